"""Keep the mesh from missing a narrow feature of a function: integrate it finely, or say so."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from ...errors import Note
from ...expressions import formula
from ...expressions.coefficient import Coefficient
from ...expressions.intervals import enclose
from ...runtime.parallel import together
from ..coefficients import quadrature_degree
from ..subdomains import IntegrationDomain, position, value_range
from ..terms import Integral
from ..value_ranges import ValueRanges
from .indicators import Indicator, IntervalIndicator, SampledIndicator
from .simplices import Entities, QuadratureRule, tabulate
from .subdivision import NEGLIGIBLE, RefinedCells, Subdivision, worst

# A term that may be off by more than this share of its total draws a warning.
ALLOWED = 0.01
# A term of u is checked at one u, this share of the way from its least to its largest value. An
# odd share seldom hits a zero of the term.
_TYPICAL = 0.618
# A term that is assembled at every step is checked whenever its count of evaluations has grown by
# the first factor, or its formula's bound by the second, as when a narrow feature is switched on.
_COUNT_GROWTH = 1.5
_BOUND_GROWTH = 1.5
_AHEAD = 1.25  # the bound is taken up to this multiple of the present time, so most steps need none


@dataclass(frozen=True, eq=False)
class QuadratureCorrection:
    """What takes the place of the forms' own quadrature on some cells or facets.

    Attributes:
        dofs: the local dofs of each cell, ghosts too.
        blocks: each cell's integrals of `shape v`, as a column, or of `shape u v`.
        total: the integral of the coefficient's magnitude, over the whole domain.
        change: how far the forms' own quadrature is off, summed in magnitude over the dofs.
        spot: where it is off most.
    """

    domain: IntegrationDomain
    dofs: np.ndarray
    blocks: np.ndarray
    total: float
    change: float
    spot: np.ndarray

    @classmethod
    def of(
        cls, refined: RefinedCells, space: fem.FunctionSpace, bilinear: bool
    ) -> "QuadratureCorrection":
        """The correction from the fine rule on the `refined` cells. Collective."""
        subdivision = refined.subdivision
        ids = refined.ids
        with together(subdivision.entities.comm):
            blocks, size = _moments(refined, refined.fine(), space, bilinear)
            plain, _ = _moments(refined, refined.coarse(), space, False)
        changes = abs(blocks.sum(axis=2) - plain[:, :, 0]).sum(axis=1)
        size, change = subdivision.sum([size, changes.sum()])
        return cls(
            subdivision.entities.domain(ids),
            space.dofmap.list[subdivision.entities.cells(ids)],
            blocks,
            max(size, subdivision.magnitude),
            change,
            worst(subdivision.entities.comm, changes, refined.centres),
        )

    def moments(self, local: np.ndarray | None = None) -> np.ndarray:
        """The cells' integrals with u = 1, or with the u that has these local values."""
        if local is None:
            return self.blocks.sum(axis=2)
        return (self.blocks @ local[self.dofs][:, :, None])[:, :, 0]


def _moments(
    refined: RefinedCells,
    runs: Iterable[tuple[np.ndarray, QuadratureRule, np.ndarray]],
    space: fem.FunctionSpace,
    bilinear: bool,
) -> tuple[np.ndarray, float]:
    """A correction's `blocks` by the rule in `runs`, and the integral of the magnitude."""
    element = space.element.basix_element
    blocks = np.zeros((refined.ids.size, element.dim, element.dim if bilinear else 1))
    size = 0.0
    for rows, samples, values in runs:
        weighted = values * refined.subdivision.weights(samples)
        basis = tabulate(element, samples.reference)
        right = weighted[:, :, None] * basis if bilinear else weighted[:, :, None]
        np.add.at(blocks, rows, basis.swapaxes(1, 2) @ right)
        size += abs(weighted).sum()
    return blocks, size


class AdaptiveQuadrature:
    """Finds each integral's correction, and gathers warnings. Its methods are collective."""

    def __init__(self, space: fem.FunctionSpace, coordinates: str, box: np.ndarray) -> None:
        self.space = space
        self.box = box
        self._coordinates = coordinates
        self.degree = quadrature_degree(space.element.basix_element.degree)
        self.extremes = ValueRanges()
        self._notes: dict[str, Note] = {}
        self._corrections: WeakKeyDictionary[Integral, QuadratureCorrection | None] = (
            WeakKeyDictionary()
        )
        self._schedules: WeakKeyDictionary[Hashable, CheckSchedule] = WeakKeyDictionary()

    @property
    def notes(self) -> list[Note]:
        return list(self._notes.values())

    def warn(self, name: str, spot: np.ndarray, fault: str, remedy: str) -> None:
        """One warning for each name: `{name} {fault}`, with `{near}` in it for the position."""
        near = f"near {position(spot[: self.space.mesh.geometry.dim], self.box)}"
        self._notes.setdefault(
            name, Note("unresolved", f"{name} {fault.format(near=near)}. {remedy}")
        )

    def subdivision(
        self,
        domain: IntegrationDomain,
        coefficients: Sequence[Coefficient],
        body: bool = True,
        **frozen: float,
    ) -> Subdivision | None:
        """The subdivision for the product of `coefficients`, with `t` and `u` as `frozen`.

        It is None if the product is constant in space, or holds UFL, which has no bounds. With
        `body`, its integrals include the radial weight of a round body.
        """
        if any(coefficient.expression is not None for coefficient in coefficients):
            return None
        varying = [coefficient for coefficient in coefficients if "x" in coefficient.arguments]
        if not varying:
            return None
        indicators: list[Indicator] = [
            SampledIndicator(partial(self._sample, part, frozen))
            for part in coefficients
            if part.function is not None
        ]
        trees = [_frozen(part.tree, frozen) for part in coefficients if part.tree is not None]
        if trees:
            indicators.append(IntervalIndicator(reduce(lambda a, b: ("*", a, b), trees)))
        return Subdivision(Entities(domain, self._coordinates), indicators, self.degree, body)

    def _sample(
        self, coefficient: Coefficient, frozen: dict[str, float], x: np.ndarray
    ) -> np.ndarray:
        if "u" in frozen:  # the solution need not have this value there, so NaN is no fault
            return np.nan_to_num(
                coefficient(x=x, t=frozen["t"], u=np.full(x.shape[1], frozen["u"]))
            )
        return self.extremes.include(coefficient.name, coefficient(x=x, **frozen))

    def refined(self, subdivision: Subdivision | None, strict: bool = False) -> RefinedCells | None:
        """The refined cells, or None if the forms' own quadrature serves everywhere."""
        if subdivision is None:
            return None
        ids = subdivision.marked(self.box)
        return subdivision.cut(ids, strict) if subdivision.sum(ids.size) else None

    def correction(self, integral: Integral) -> QuadratureCorrection | None:
        """An integral's correction; None if it needs none, or is not affine."""
        if not (integral.affine and integral.integrand.pointwise):
            return None
        if integral not in self._corrections:
            self._corrections[integral] = self._correction(integral)
        return self._corrections[integral]

    def _correction(self, integral: Integral) -> QuadratureCorrection | None:
        coefficients = [coefficient.at(integral.values) for coefficient in integral.coefficients]
        subdivision = self.subdivision(integral.domain, coefficients)
        refined = self.refined(subdivision, integral.integrand.strict)
        if refined is None:
            return None
        correction = QuadratureCorrection.of(refined, self.space, integral.integrand.bilinear)
        if refined.error_bound > ALLOWED * correction.total:
            self.warn(
                _varying_name(coefficients),
                refined.spot,
                "has a feature {near} that is too narrow to integrate on this mesh, so its total "
                f"may be off by more than {ALLOWED:.0%}",
                "Refine the mesh there, or give the feature a region or boundary of its own"
                f"{integral.integrand.remedy}.",
            )
        # Across a jump only the correction is smooth in the parameters, however little it changes.
        jumps = any(indicator.jumps for indicator in refined.subdivision.indicators)
        return correction if jumps or correction.change > NEGLIGIBLE * correction.total else None

    def due(self, key: Hashable, coefficients: Sequence[Coefficient], time: float) -> bool:
        """Count one more evaluation of the term `key`, and say whether to check its quadrature."""
        if key not in self._schedules:
            self._schedules[key] = CheckSchedule(
                [coefficient.at({}) for coefficient in coefficients], self.box
            )
        return self._schedules[key].due(time)

    def audit(self, integral: Integral) -> None:
        """Warn if the forms' quadrature is off for a term that can have no correction."""
        coefficients = [
            coefficient for coefficient in integral.coefficients if coefficient.expression is None
        ]
        if (
            not any("x" in coefficient.arguments for coefficient in coefficients)
            or not integral.integrand.pointwise
        ):
            return
        name = _varying_name(coefficients)
        if name in self._notes or not self.due(integral, coefficients, integral.symbols.time):
            return
        coefficients = [part.at(integral.values) for part in coefficients]
        frozen = {"t": integral.symbols.time}
        if any("u" in coefficient.arguments for coefficient in coefficients):
            low, high = value_range(self.space.mesh.comm, integral.symbols.solution.x.array)
            frozen["u"] = float(low) + _TYPICAL * (float(high) - float(low))
            if not np.isfinite(frozen["u"]):  # a blow-up, which the time loop reports
                return
        refined = self.refined(self.subdivision(integral.domain, coefficients, True, **frozen))
        if refined is None:
            return
        correction = QuadratureCorrection.of(refined, self.space, bilinear=False)
        if correction.change + refined.error_bound > ALLOWED * correction.total:
            self.warn(
                name,
                correction.spot if correction.change > refined.error_bound else refined.spot,
                f"changes too sharply for the mesh {{near}} at t = {frozen['t']:.4g}, so it may be "
                f"off by more than {ALLOWED:.0%} of its total",
                "Refine the mesh there."
                + " Only terms a(t) f(x) are integrated more finely."
                * (not integral.integrand.bilinear),
            )


def _frozen(tree: formula.Tree, values: dict[str, float]) -> formula.Tree:
    """A tree with numbers for t and u. A part that is not finite is left for the forms."""
    if isinstance(tree, tuple):
        return (tree[0], *(_frozen(operand, values) for operand in tree[1:]))
    return values.get(tree, tree) if isinstance(tree, str) else tree


def _varying_name(coefficients: Sequence[Coefficient]) -> str:
    """The name of the last coefficient that varies in space."""
    return [coefficient.name for coefficient in coefficients if "x" in coefficient.arguments][-1]


class CheckSchedule:
    """The times at which to check the quadrature of a term that is assembled at every step.

    Checking each time would cost too much. All ranks agree, without communicating.
    """

    def __init__(self, coefficients: Sequence[Coefficient], box: np.ndarray) -> None:
        self._trees = [
            part.tree for part in coefficients if part.tree is not None and "t" in part.arguments
        ]
        # Any fixed range of u serves to compare one time with another.
        self._boxes = dict(zip("xyz", map(tuple, box.T), strict=True)) | {"u": (0.0, 1.0)}
        self._uses = 0
        self._uses_at_check = 0
        self._bound_at_check = 0.0
        self._bounded_until = 0.0

    def due(self, time: float) -> bool:
        """Count one more evaluation, and say whether to check it."""
        self._uses += 1
        if self._uses < _COUNT_GROWTH * self._uses_at_check and not self._bound_has_grown(time):
            return False
        self._uses_at_check = self._uses
        self._bound_at_check = self._bound(time, time)
        self._bounded_until = 0.0
        return True

    def _bound_has_grown(self, time: float) -> bool:
        if time <= self._bounded_until:
            return False
        limit = _BOUND_GROWTH * self._bound_at_check
        if self._bound(time, _AHEAD * time) <= limit:
            self._bounded_until = _AHEAD * time
            return False
        return self._bound(time, time) > limit

    def _bound(self, start: float, end: float) -> float:
        enclosures = (enclose(tree, self._boxes | {"t": (start, end)}) for tree in self._trees)
        return float(sum(np.maximum(-bounds.low, bounds.high) for bounds in enclosures))
