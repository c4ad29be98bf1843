"""The unknowns' values, errors and intervals, and what the data leaves undetermined."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import null_space

from ...errors import Note
from ...expressions.formula import Values
from ..estimates import Estimate, listed
from ..fit.constants import Fit
from ..fit.finite_differences import try_predict
from ..fit.profile_likelihood import ProfileLikelihood
from ..fit.state import State
from ..fit.uncertainty import NORMAL_QUANTILE, Uncertainty
from ..fit.unknowns import Unknown
from ..forward.forward_map import COARSE

# A combination is undetermined if it is so uncertain that each of its unknowns, moved as far alone,
# would change the readings by this many times their size. Only a near cancellation allows that.
UNDETERMINED = 1.0
_ROUNDING = 0.03  # an exponent this near to a whole number, or to a half, is written as one
_PROBE = 0.5  # the relative move by which a product is told from a sum
_ON_BOUND = 0.05  # in standard deviations, which is as well as the fit converges
_DISAGREES = 3.5  # stated errors, between a measured value and the fitted one
# A vague unknown is moved by powers of this factor, to see on which side it ceases to act.
_FAR = 10.0
_MOST_DECADES = 12
# A profile costs several fits. So by default only this many unknowns are examined: those whose
# intervals change the readings most.
_MOST_PROFILES = 8


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, whose rows have few terms."""
    rows = rows.copy()
    done = 0
    for column in range(rows.shape[1]):
        if done < len(rows) and abs(rows[done:, column]).max() > _ROUNDING:
            pivot = done + int(abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return rows


def written(names: list[str], numbers: np.ndarray, product: bool) -> str:
    """A product with these exponents, or a sum with these factors. The first of them is 1.

    >>> written(["T", "S", "c"], np.array([1, -1.01, 0.5]), product=True)
    'T / S * c^0.5'
    >>> written(["a", "b"], np.array([1, -2.0]), product=False)
    'a - 2 * b'
    """
    text = ""
    for name, number in zip(names, numbers, strict=True):
        size = abs(number)
        if abs(size - (near := round(2 * size) / 2)) < _ROUNDING and (near or product):
            size = near
        if size:
            term = (
                name if size == 1 else f"{name}^{size:.2g}" if product else f"{size:.3g} * {name}"
            )
            sign = ("*/" if product else "+-")[int(number < 0)]
            text += f" {sign} {term}" if text else term
    return text


class Estimates:
    """`by_name` and `correlations` follow the unknowns' order. `notes` are the warnings.

    With `linear`, no interval comes from a profile: the state need not be at a minimum.
    """

    def __init__(self, state: State, uncertainty: Uncertainty, linear: bool = False) -> None:
        self._state = state
        self._unknowns = state.unknowns
        self._theta = state.theta
        self._uncertainty = uncertainty
        # What the data determines is judged by the plain errors, whatever the residuals' pattern.
        self._plain = uncertainty.spread.plain if uncertainty.spread else uncertainty.factor
        directions = uncertainty.factor / uncertainty.deviations[:, None]
        self.correlations = directions @ directions.T
        np.fill_diagonal(self.correlations, 1)
        self.notes: list[Note] = []
        lost = self._idle(uncertainty) | self._undetermined(uncertainty)
        self._profiled = {} if linear else self._profiles(uncertainty, ~lost)
        self.by_name = {}
        for index, item in enumerate(self._unknowns):
            estimate = Estimate(state.iterate.values[item.name], math.inf, *item.bounds)
            if not lost[index]:
                estimate = self._estimate(index)
            if uncertainty.spread:
                slope = self._unknowns.slopes(self._theta)[index]
                plain = float(slope * np.linalg.norm(self._plain[index]))
                finite = estimate.error < math.inf
                estimate = replace(estimate, plain_error=plain if finite else math.inf)
            self.by_name[item.name] = estimate

    def _names(self, chosen: np.ndarray) -> list[str]:
        return [self._unknowns.names[index] for index in np.flatnonzero(chosen)]

    def _idle(self, uncertainty: Uncertainty) -> np.ndarray:
        """The guessed unknowns that do not act on the readings at all."""
        used = self._state.forward.used
        idle = np.isinf(uncertainty.reach)
        if nowhere := [name for name in self._names(idle) if name not in used]:
            self.notes.append(
                Note(
                    "undetermined",
                    f"No formula uses {listed(nowhere)}, so the fit says nothing about "
                    f"{'it' if len(nowhere) == 1 else 'them'}. Check the spelling in the formulas.",
                )
            )
        idle &= ~self._unknowns.measured
        if unfelt := [name for name in self._names(idle) if name in used]:
            self.notes.append(
                Note(
                    "undetermined",
                    f"The data does not determine {listed(unfelt)}: near the values given, the "
                    "readings do not depend on it. Try another guess.",
                )
            )
        return idle

    def _undetermined(self, uncertainty: Uncertainty) -> np.ndarray:
        """The guessed unknowns that owe most of their variance to undetermined combinations."""
        guessed = ~self._unknowns.measured & np.isfinite(uncertainty.reach)
        # One that has ceased to act has a derivative of no meaning, so it is held where it is.
        faded = guessed & np.array([self._faded(item) for item in self._unknowns], dtype=bool)
        guessed &= ~faded
        held = np.linalg.qr(self._plain[faded].T)[0]
        factor = self._plain - self._plain @ held @ held.T
        scaled = guessed[:, None] * factor / uncertainty.reach[:, None]
        directions, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        loose = directions[:, sizes > UNDETERMINED] * sizes[sizes > UNDETERMINED]
        involved = (loose**2).sum(axis=1) > (scaled**2).sum(axis=1) / 2
        involved &= guessed
        if involved.any():
            factors = (uncertainty.reach * self._unknowns.slopes(self._theta))[involved]
            self.notes.append(self._note(self._names(involved), factors[:, None] * loose[involved]))
        return involved

    def _profiles(
        self, uncertainty: Uncertainty, known: np.ndarray
    ) -> dict[str, tuple[float, float]]:
        """The intervals from the profile likelihood, where they are asked for or needed."""
        state = self._state
        kind = self._state.forward.settings.intervals
        if kind == "linear" or state.forward.curves or not state.converged:
            return {}
        usable = known & np.array([not self._faded(item) for item in self._unknowns], dtype=bool)
        spreads = uncertainty.deviations / uncertainty.reach
        chosen = [int(index) for index in np.argsort(-spreads) if usable[index]]
        # An unknown that does not act would stay where it is, and so narrow the others' profiles.
        if not chosen or (kind == "auto" and not usable.all()):
            return {}
        assert isinstance(state, Fit)
        profile = ProfileLikelihood(state, uncertainty)
        if kind == "auto":
            chosen = [index for index in chosen[:_MOST_PROFILES] if profile.is_rough(index)]
        return {self._unknowns.names[index]: profile.interval(index) for index in chosen}

    def _note(self, names: list[str], moves: np.ndarray) -> Note:
        """`moves` has a column for each change of these values that the data does not notice."""
        found = list(self._determined(names, moves))
        if not found:
            curves = " or ".join(curve.noun for curve in self._state.forward.curves)
            why = f": the free {curves} makes up for any change" if curves else ""
            return Note(
                "undetermined",
                f"The data does not determine {listed(names)}{why}. State a value with its error, "
                "or add a sensor.",
            )
        return Note(
            "undetermined",
            f"The data cannot tell {listed(names)} apart: only {listed(found)} "
            f"{'is' if len(found) == 1 else 'are'} determined. Fix one of them, or state its "
            "value with an error.",
        )

    def _determined(self, names: list[str], moves: np.ndarray) -> Iterator[str]:
        """The products, or else the sums, of these values that `moves` leave as they are."""
        values = np.array([self._state.iterate.values[name] for name in names])
        product = bool(values.all())
        if product:
            share = moves[:, 0] / values
            share *= _PROBE / abs(share).max()
            curved, straight = (
                self._change(dict(zip(names, values * factor, strict=True)))
                for factor in (np.exp(share), 1 + share)
            )
            product = curved <= straight
        moves = moves / values[:, None] if product else moves
        for row in _echelon(null_space((moves / np.linalg.norm(moves, axis=0)).T).T):
            yield written(names, row, product)

    def _readings(self, moved: Values) -> np.ndarray | None:
        state = self._state
        predict = partial(
            state.forward.predict, refinement=state.forward.coarsened(state.iterate, COARSE)
        )
        return try_predict(predict, state.iterate.moved(moved))

    @cached_property
    def _unmoved(self) -> np.ndarray | None:
        return self._readings({})

    def _change(self, moved: Values) -> float:
        """How much the readings change, in the norm of the noise."""
        if (readings := self._readings(moved)) is None or self._unmoved is None:
            return math.inf
        return self._norm(readings - self._unmoved)

    def _norm(self, change: np.ndarray) -> float:
        noise = self._state.noise
        return float(np.linalg.norm((change / noise.deviations)[noise.kept]))

    @cached_property
    def _far_changes(self) -> dict[str, tuple[float, float]]:
        """The `_change` with each positive unknown far lower, and far higher."""
        values = self._state.iterate.values

        def both(name: str) -> tuple[float, float]:
            down, up = (self._change({name: values[name] * k}) for k in (1 / _FAR, _FAR))
            return down, up

        return {item.name: both(item.name) for item in self._unknowns if item.logarithmic}

    def _faded(self, item: Unknown) -> bool:
        """Whether the data notices neither a far lower value nor a far higher one."""
        return item.logarithmic and max(self._far_changes[item.name]) <= NORMAL_QUANTILE

    def _estimate(self, index: int) -> Estimate:
        item = self._unknowns[index]
        value = self._state.iterate.values[item.name]
        at = self._theta[index]
        deviation = self._uncertainty.deviations[index]
        quantile = float(self._uncertainty.quantiles[index])
        half = quantile * deviation
        error = float(deviation * (value if item.logarithmic else 1))
        if abs(value - item.start) > _DISAGREES * item.error:
            self.notes.append(
                Note(
                    "stated-value",
                    f"The data puts {item.name} at {value:.4g}, which is "
                    f"{abs(value - item.start) / item.error:.0f} errors from the stated "
                    f"{item.start:.4g}. Check that value and its error, and the model.",
                )
            )
        if item.name in self._profiled:
            lower, upper = self._profiled[item.name]
            open_below = lower == -math.inf or (item.logarithmic and lower == 0)
            if not (open_below and upper == math.inf):
                return self._from_profile(item, error, quantile, open_below)
            # A pattern in the residuals may raise the profile's limit beyond all its values.
            if (
                quantile * np.linalg.norm(self._plain[index])
                > self._unknowns.sizes(self._theta)[index]
            ):
                return self._unbounded(item)
        if item.logarithmic:
            # Where an unknown has ceased to act, its derivative is rounding, and may be large.
            down, up = self._far_changes[item.name]
            if half > 1 or min(down, up) <= NORMAL_QUANTILE:
                return self._one_sided(item, error, half, likely_upwards=down < up)
        self._note_bound(item, [error, error])
        return Estimate(value, error, item.value(at - half), item.value(at + half))

    def _from_profile(
        self, item: Unknown, error: float, quantile: float, open_below: bool
    ) -> Estimate:
        """The profile's interval. If both its ends are found, the error is taken from its width."""
        value = self._state.iterate.values[item.name]
        lower, upper = self._profiled[item.name]
        sides = [min(error, value - lower or error), min(error, upper - value or error)]
        if not self._note_bound(item, sides) and (open_below or upper == math.inf):
            self._note_one_side(item, *(("above", upper) if open_below else ("below", lower)))
        if item.bounds[0] < lower and upper < item.bounds[1]:
            error = (upper - lower) / (2 * quantile)
        return Estimate(value, error, lower, upper)

    def _unbounded(self, item: Unknown) -> Estimate:
        text = f"The data does not determine {item.name}: the readings hardly depend on it."
        text += " State its value, or add a sensor."
        self.notes.append(Note("undetermined", text))
        return Estimate(self._state.iterate.values[item.name], math.inf, *item.bounds)

    def _note_one_side(self, item: Unknown, side: str, limit: float) -> None:
        text = f"The data bounds {item.name} only from {side}, by about {limit:.3g}."
        text += " Quote that limit, and not its value."
        self.notes.append(Note("one-sided", text))

    def _note_bound(self, item: Unknown, errors: list[float]) -> bool:
        """Whether the value is on a bound, beside its `errors` downwards and upwards."""
        value = self._state.iterate.values[item.name]
        if item.name == "alpha" and 1 - value <= _ON_BOUND * errors[1]:  # ordinary diffusion
            return False
        for bound, error in zip(item.bounds, errors, strict=True):
            if abs(bound - value) <= _ON_BOUND * error:
                self.notes.append(
                    Note(
                        "on-bound",
                        f"{item.name} ends on its bound, {bound:g}, so its error is one-sided. "
                        "Unless that value is true, the bound is too tight or the model wrong.",
                    )
                )
                return True
        return False

    def _one_sided(
        self, item: Unknown, error: float, half: float, likely_upwards: bool
    ) -> Estimate:
        """The readings are nearer to linear in this value or its reciprocal than in its log."""
        value = self._state.iterate.values[item.name]
        (low, high) = item.bounds
        if (felt := self._felt_move(item, likely_upwards)) is None:
            return self._unbounded(item)
        upwards, factor = felt
        # If the data misses a longer move than the derivative allows, that was only rounding.
        reach = 1 + half if half > 1 and 1 + half >= factor / _FAR else factor
        if upwards:
            high = limit = min(value * reach, high)
            side = "above"
            errors = [error, value]
        else:
            low = limit = max(value / reach, low)
            side = "below"
            errors = [value, error]
        if not self._note_bound(item, errors):
            self._note_one_side(item, side, limit)
        return Estimate(value, error, float(low), float(high))

    def _shows(self, item: Unknown, value: float) -> bool:
        """Whether the data tells this value from the fitted one, and not by rounding."""
        state = self._state
        moved = {item.name: value}
        if not NORMAL_QUANTILE < (change := self._change(moved)) < math.inf:
            return False
        rounding = state.forward.rounding(state.iterate.moved(moved))
        return bool(change > rounding * self._norm(state.readings))

    def _felt_move(self, item: Unknown, likely_upwards: bool) -> tuple[bool, float] | None:
        """Whether a vague unknown acts upwards or downwards, and a factor that the data shows."""
        value = self._state.iterate.values[item.name]
        directions = [likely_upwards, not likely_upwards]
        # Beyond where it has run to and ceased to act, the model shows only its own errors.
        if self._faded(item) and not item.start / _FAR < value < item.start * _FAR:
            directions = [value < item.start]
        for factor in _FAR ** np.arange(1, _MOST_DECADES + 1):
            for upwards in directions:
                if self._shows(item, value * factor if upwards else value / factor):
                    return upwards, factor
        return None
