"""The numbers that the fit looks for besides a free curve: parameters, and alpha."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from ...errors import InputError
from ...expressions import formula
from ...expressions.formula import TimeRole, Values, time_roles
from ...problem.parameters import Parameter
from ..estimates import listed
from ..forward.forward_map import CaseForwardMap
from ..forward.joint_map import JointCase
from ..observations import CaseObservations

LEAST_ALPHA = 0.05
# The longest step, in units of an unknown's size: a factor of ten in a logarithm.
LONGEST_STEP = math.log(10)
# The readings are far from linear in alpha over a step of more than 0.15.
_ALPHA_SIZE = 0.15 / LONGEST_STEP
_ALPHAS = (0.3, 0.5, 0.7, 0.85, 1.0)  # orders to start again from
# A time moves by at most a quarter of the record in a step, and is scanned at this many values.
_TIME_STEP = 0.25 / LONGEST_STEP
_SCANNED_TIMES = 32
# A frequency is scanned within this factor of its guess, at no more than this many values.
_SCANNED_RANGE = 4
_MOST_SCANNED = 256
# A logarithm stays within this of its guess's, so that no power of the value overflows.
_FARTHEST = 30 * math.log(10)


@dataclass(frozen=True)
class Unknown:
    """A number to fit. Its *coordinate* is its value, or if `logarithmic` the log of that.

    Attributes:
        start: the guess, or the measured value.
        error: the standard deviation of a measured value; infinite for a guess.
        size: a step in the coordinate over which the readings may be far from linear. If it is
            zero, the value's own size is taken.
        scan: values to try in turn, if the misfit has many local minima in it.
    """

    name: str
    start: float
    error: float = math.inf
    bounds: tuple[float, float] = (-math.inf, math.inf)
    logarithmic: bool = False
    size: float = 0.0
    scan: tuple[float, ...] = ()

    @classmethod
    def of(cls, parameter: Parameter, positive: Collection[str]) -> "Unknown":
        """A parameter's unknown. A measured value's prior is normal, so it gets no logarithm."""
        name = parameter.name
        value = parameter.value
        low, high = parameter.bounds
        scales = value > 0 and (name in positive or low >= 0)
        if scales and parameter.unknown:
            return cls(name, value, math.inf, (max(low, 0.0), high), logarithmic=True, size=1.0)
        return cls(name, value, parameter.error, (max(low, 0.0) if scales else low, high))

    def as_time(self, role: TimeRole, end: float, spacing: float) -> "Unknown":
        """The unknown as a time, a period or a frequency, with bounds and values to scan.

        The bounds are those of what a record of this `end` and this `spacing` can show.
        """
        if role.kind in ("switch", "shift"):
            limits = (0.0 if role.kind == "switch" else -end, end)
            values = np.linspace(*limits, _SCANNED_TIMES + 1)[:-1]
            size = _TIME_STEP * end
            if role.kind == "shift":  # as in 1 / sqrt(t + t0), it may act from beyond the record
                limits = (-math.inf, math.inf)
        else:
            # From the Nyquist frequency down, in steps that move the last phase by a quarter turn.
            top = min(math.pi / spacing, _SCANNED_RANGE * role.rate)
            rates = np.arange(role.rate / _SCANNED_RANGE, top, math.pi / 2 / end)
            rates = rates[np.argsort(abs(rates - role.rate))[:_MOST_SCANNED]]
            power = 1 if role.kind == "frequency" else -1
            fastest = abs(self.start) * (math.pi / spacing / role.rate) ** power
            limits = (-fastest, fastest) if power > 0 else (fastest, math.inf)
            values = np.sort(self.start * (rates / role.rate) ** power)
            size = abs(self.start) * min(1 / (role.rate * end), 1)
        low, high = np.clip([min(limits[0], self.start), max(limits[1], self.start)], *self.bounds)
        scan = tuple(values[(low < values) & (values < high)].tolist())
        size = min(size / self.start, 1) if self.logarithmic else size
        return replace(self, bounds=(float(low), float(high)), size=size, scan=scan)

    @property
    def measured(self) -> bool:
        return self.error < math.inf


class Unknowns:
    """The scalar unknowns of a fit, as vectors: their values, or `numbers`, and their coordinates.

    Attributes:
        guesses, bounds: those of the values. The bounds have the shape (2, unknowns).
        start, low, high: the same for the coordinates, theta.
    """

    def __init__(self, items: Iterable[Unknown]) -> None:
        self._items = tuple(items)
        self.names = [item.name for item in self]
        self.measured = np.array([item.measured for item in self], dtype=bool)
        self.logarithmic = np.array([item.logarithmic for item in self], dtype=bool)
        self.guesses = np.array([item.start for item in self], dtype=float)
        self.bounds = np.reshape([item.bounds for item in self], (-1, 2)).T
        self._sizes = np.array([item.size for item in self])
        self.errors = np.array([item.error for item in self])
        self.start = self._coordinates(self.guesses)
        farthest = np.where(self.logarithmic, _FARTHEST, np.inf)
        limits = self._coordinates(self.bounds)
        self.low, self.high = limits.clip(self.start - farthest, self.start + farthest)

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Unknown:
        return self._items[index]

    def of(self, values: Values) -> np.ndarray:
        """The unknowns' numbers, from values by name."""
        return np.array([values[name] for name in self.names], dtype=float)

    def named(self, numbers: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, numbers.tolist(), strict=True))

    def _coordinates(self, numbers: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.where(self.logarithmic, numbers, 1).clip(np.finfo(float).tiny))
        return np.where(self.logarithmic, logarithms, numbers)

    def theta(self, numbers: np.ndarray) -> np.ndarray:
        """The coordinates of these numbers."""
        return self._coordinates(numbers).clip(self.low, self.high)

    def numbers(self, theta: np.ndarray) -> np.ndarray:
        """The numbers at these coordinates."""
        return np.where(self.logarithmic, self.slopes(theta), theta).clip(*self.bounds)

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """Each value's derivative by its coordinate."""
        with np.errstate(over="ignore"):  # the end of an interval may be infinite
            return np.exp(np.where(self.logarithmic, theta, 0))

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """The size of each coordinate; zero where nothing tells it, as for a guess of zero."""
        by_value = np.where(self.start == 0, 0, np.maximum(abs(theta), abs(self.start) / 10))
        by_error = np.where(self.measured, self.errors, 0)
        return np.where(self._sizes > 0, self._sizes, np.maximum(by_value, by_error))


def _shared_names(forward: CaseForwardMap) -> set[str]:
    return {p.name for p in forward.models.parameters if p.shared}


def _spacing(observations: CaseObservations) -> float:
    """The median time between samples."""
    return observations.end * float(np.median(np.diff(observations.samples, prepend=0)))


def unknowns_of(
    forward: CaseForwardMap, alpha: float, peers: Collection[CaseForwardMap] = ()
) -> Unknowns:
    """The parameters in the user's order, and alpha last.

    A time or a period that is shared with `peers` may be any that one of their records can show.
    """
    experiment = forward.models.experiment
    positive = set(experiment.positive)
    roles = experiment.time_roles
    tree = forward.formula.tree
    if tree is not None:
        positive |= formula.pole_names(tree)
        roles += time_roles(tree, forward.formula.nominal)
        if forward.settings.lowest >= 0:
            positive |= formula.scale_names(tree)
    items = {p.name: Unknown.of(p, positive) for p in forward.models.parameters}
    for role in roles:
        if role.name in items and not items[role.name].measured:
            sharing = (p for p in peers if role.name in _shared_names(p) & _shared_names(forward))
            records = [case.observations for case in (forward, *sharing)]
            end = max(record.end for record in records)
            spacing = min(map(_spacing, records))
            items[role.name] = items[role.name].as_time(role, end, spacing)
    if forward.settings.estimate_alpha:
        bounds = min(LEAST_ALPHA, alpha), 1.0
        items["alpha"] = Unknown("alpha", alpha, bounds=bounds, size=_ALPHA_SIZE, scan=_ALPHAS)
    return Unknowns(items.values())


def joint_unknowns(
    forwards: Mapping[str, CaseForwardMap], alphas: Mapping[str, float]
) -> tuple[list[JointCase], Unknowns]:
    """The cases, each with the fit's names for its unknowns; and all unknowns, shared ones first.

    A measured parameter is shared only if all cases state the same value and error for it.
    """
    declared = {
        case: unknowns_of(f, alphas[case], forwards.values()) for case, f in forwards.items()
    }
    statements = {
        (item.name, item.start, item.error)
        for case, forward in forwards.items()
        for item in declared[case]
        if item.measured and item.name in _shared_names(forward)
    }
    stated = [name for name, *_ in statements]
    groups: dict[str, dict[str, Unknown]] = {}
    cases = []
    for case, forward in forwards.items():
        private = {p.name for p in forward.models.parameters if not p.shared}
        names = {}
        for item in declared[case]:
            apart = item.name in private or (item.measured and stated.count(item.name) > 1)
            names[item.name] = f"{case}.{item.name}" if apart else item.name
            groups.setdefault(names[item.name], {})[case] = item
        cases.append(JointCase(case, forward, alphas[case], names))
    order = sorted(groups, key=lambda name: "." in name)
    return cases, Unknowns(_merged(name, groups[name]) for name in order)


def _merged(name: str, by_case: Mapping[str, Unknown]) -> Unknown:
    """One unknown within the bounds of all, from the measured value or the middle guess."""
    items = list(by_case.values())
    low = max(item.bounds[0] for item in items)
    high = min(item.bounds[1] for item in items)
    lead = max(items, key=lambda item: (item.measured, item.logarithmic))
    starts = [item.start for item in items if item.start > 0 or not lead.logarithmic]
    start = lead.start if lead.measured else float(np.clip(median_low(starts), low, high))
    if not (low < high and low <= start <= high):
        raise InputError(
            f"{name} is shared by {listed(list(by_case))}, but no value suits the bounds of all. "
            "Widen them, or set shared = false."
        )
    scan = tuple(value for value in lead.scan if low <= value <= high)
    return replace(lead, name=name, start=start, bounds=(low, high), scan=scan)
