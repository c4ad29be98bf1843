"""The unknowns' values, errors and intervals, and what the data leaves undetermined."""

import math
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.linalg import null_space

from ...errors import Code, Note
from ...expressions.formula import Values
from ..estimates import Estimate, listed
from ..forward.forward_map import COARSE
from .constants import Fit
from .finite_differences import try_predict
from .profile_likelihood import ProfileInterval, ProfileLikelihood
from .state import State
from .uncertainty import NORMAL_QUANTILE, Uncertainty, linearised_estimates
from .unknowns import Unknown

# A combination is undetermined if it is so uncertain that each of its unknowns, moved as far alone,
# would change the readings by this many times their size. Only a near cancellation allows that.
UNDETERMINED = 1.0
_ROUNDING = 0.03  # an exponent this near to a whole number, or to a half, is written as one
_NEGLIGIBLE = 1e-4  # a term with this share of another's effect on the readings is rounding
_PROBE = 0.5  # the relative move by which a product is told from a sum
_ON_BOUND = 0.05  # in standard deviations, which is as well as the fit converges
_DISAGREES = 3.5  # stated errors, between a measured value and the fitted one
# A vague unknown is moved by powers of this factor, to see on which side it ceases to act.
_FAR = 10.0
_MOST_DECADES = 12
_NOTICED = NORMAL_QUANTILE  # a change of the readings, in standard deviations


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The reduced row echelon form of orthonormal rows, in which each has few terms."""
    ranks = [np.linalg.matrix_rank(rows[:, : k + 1], tol=_ROUNDING) for k in range(rows.shape[1])]
    return np.linalg.solve(rows[:, np.diff(ranks, prepend=0) > 0], rows)


def written(names: list[str], numbers: np.ndarray, as_product: bool) -> str:
    """A product with these exponents, or a sum with these factors. The first of them is 1.

    >>> written(["T", "S", "c"], np.array([1, -1.01, 0.5]), as_product=True)
    'T / S * c^0.5'
    >>> written(["a", "b"], np.array([1, -2.0]), as_product=False)
    'a - 2 * b'
    """
    text = ""
    for name, number in zip(names, numbers, strict=True):
        size = abs(number)
        rounded = round(2 * size) / 2
        if abs(size - rounded) < _ROUNDING and (rounded or as_product):
            size = rounded
        if not size:
            continue
        term = name
        if size != 1:
            term = f"{name}^{size:.2g}" if as_product else f"{size:.3g} * {name}"
        sign = ("*/" if as_product else "+-")[int(number < 0)]
        text += f" {sign} {term}" if text else term
    return text


class _Probe:
    """Moves unknowns far from a fit's answer, and measures how much the readings change."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._values = state.iterate.values
        refinement = state.forward.coarsened(state.iterate, COARSE)
        self._predict = partial(state.forward.predict, refinement=refinement)

    @cached_property
    def _unmoved(self) -> np.ndarray | None:
        return try_predict(self._predict, self._state.iterate)

    def _norm(self, change: np.ndarray) -> float:
        noise = self._state.noise
        return float(np.linalg.norm((change / noise.deviations)[noise.kept]))

    def change(self, moved: Values) -> float:
        """The change of the readings in standard deviations; infinite if the move is invalid."""
        readings = try_predict(self._predict, self._state.iterate.moved(moved))
        if readings is None or self._unmoved is None:
            return math.inf
        return self._norm(readings - self._unmoved)

    def keeps_product(self, names: list[str], move: np.ndarray) -> bool:
        """Whether a `move` that the data does not notice goes on as a product does, or as a sum."""
        values = np.array([self._values[name] for name in names])
        shares = move / values
        shares *= _PROBE / abs(shares).max()
        curved = self.change(dict(zip(names, values * np.exp(shares), strict=True)))
        straight = self.change(dict(zip(names, values * (1 + shares), strict=True)))
        # A ratio survives both moves, so only rounding would decide between them.
        most = abs(shares).argmax()
        alone = self.change({names[most]: values[most] * np.exp(shares[most])})
        return curved <= max(straight, _ROUNDING * alone if alone < math.inf else 0)

    @cached_property
    def far_changes(self) -> dict[str, list[float]]:
        """The `change` with each positive unknown far lower, and far higher."""
        names = (item.name for item in self._state.unknowns if item.logarithmic)
        return {
            name: [self.change({name: self._values[name] * factor}) for factor in (1 / _FAR, _FAR)]
            for name in names
        }

    def faded(self, item: Unknown) -> bool:
        """Whether the data notices neither a far lower value nor a far higher one."""
        return item.logarithmic and max(self.far_changes[item.name]) <= _NOTICED

    def first_noticed_move(self, item: Unknown) -> tuple[bool, float] | None:
        """The least move of an unknown, by a power of ten, that changes the readings noticeably.

        Returns whether that move is upwards, and its factor; or None if there is none.
        """
        state = self._state
        value = self._values[item.name]
        down, up = self.far_changes[item.name]
        directions = [down < up, down >= up]
        # If the fit has taken it far from its guess and it no longer acts, look only back towards
        # the guess. Further out, the readings would change by the model's rounding alone.
        if self.faded(item) and not item.start / _FAR < value < item.start * _FAR:
            directions = [value < item.start]
        for factor, upwards in product(_FAR ** np.arange(1, _MOST_DECADES + 1), directions):
            moved = {item.name: value * factor if upwards else value / factor}
            change = self.change(moved)
            if _NOTICED < change < math.inf:
                rounding = state.forward.rounding(state.iterate.moved(moved))
                if change > rounding * self._norm(state.readings):
                    return upwards, factor
        return None


class Estimates:
    """The estimates of a finished fit's scalar unknowns.

    With `linear`, no interval comes from a profile, so the state need not be at a minimum.

    Attributes:
        by_name: each unknown's estimate, in the fit's order.
        correlations: their matrix.
        notes: the warnings.
    """

    def __init__(self, state: State, uncertainty: Uncertainty, linear: bool = False) -> None:
        self._state = state
        unknowns = state.unknowns
        self._unknowns = unknowns
        self._values = state.iterate.values
        self.uncertainty = uncertainty
        self._reach = state.slopes.reach
        self._probe = _Probe(state)
        self._faded = np.array([self._probe.faded(item) for item in unknowns], dtype=bool)
        directions = uncertainty.factor / uncertainty.deviations[:, None]
        self.correlations = directions @ directions.T
        np.fill_diagonal(self.correlations, 1)
        self.notes: list[Note] = []
        undetermined = self._idle() | self._undetermined()
        profiles = {} if linear else self._profiles(~undetermined & ~self._faded)
        self.by_name: dict[str, Estimate] = {}
        for index, estimate in enumerate(linearised_estimates(state, uncertainty)):
            item = unknowns[index]
            if undetermined[index]:
                self.by_name[item.name] = self._unknowable(item)
            else:
                self.by_name[item.name] = self._checked(index, estimate, profiles.get(index))

    def _names(self, chosen: np.ndarray) -> list[str]:
        return [self._unknowns.names[index] for index in np.flatnonzero(chosen)]

    def _warn(self, code: Code, text: str) -> None:
        self.notes.append(Note(code, text))

    def _unknowable(self, item: Unknown) -> Estimate:
        return Estimate(self._values[item.name], math.inf, *item.bounds, math.inf)

    def _idle(self) -> np.ndarray:
        """The guessed unknowns that do not act on the readings at all."""
        used = self._state.forward.used
        idle = np.isinf(self._reach)
        unused = [name for name in self._names(idle) if name not in used]
        if unused:
            self._warn(
                "undetermined",
                f"No formula uses {listed(unused)}, so the fit says nothing about "
                f"{'it' if len(unused) == 1 else 'them'}. Check the spelling in the formulas.",
            )
        idle &= ~self._unknowns.measured
        ineffective = [name for name in self._names(idle) if name in used]
        if ineffective:
            self._warn(
                "undetermined",
                f"The data does not determine {listed(ineffective)}: near the values given, the "
                "readings do not depend on it. Try another guess.",
            )
        return idle

    def _undetermined(self) -> np.ndarray:
        """The guessed unknowns that owe most of their variance to undetermined combinations.

        That is judged by the plain errors, whatever the residuals' pattern.
        """
        plain = self.uncertainty.plain
        reach = self._reach
        guessed = ~self._unknowns.measured & np.isfinite(reach)
        # The derivative by an unknown that has ceased to act is only rounding. So such unknowns
        # are held fixed: the covariance is conditioned on them.
        held = np.linalg.qr(plain[guessed & self._faded].T).Q
        factor = plain - plain @ held @ held.T
        guessed &= ~self._faded
        scaled = guessed[:, None] * factor / reach[:, None]
        directions, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        loose = (directions * sizes)[:, sizes > UNDETERMINED]
        involved = guessed & ((loose**2).sum(axis=1) > (scaled**2).sum(axis=1) / 2)
        if involved.any():
            units = (reach * self._unknowns.slopes(self._state.theta))[involved]
            self._warn_undetermined(self._names(involved), loose[involved], units)
        return involved

    def _warn_undetermined(self, names: list[str], loose: np.ndarray, units: np.ndarray) -> None:
        """`loose` has a column for each change of these values, in `units`, that goes unnoticed."""
        determined = self._determined(names, loose, units)
        if determined:
            text = (
                f"The data cannot tell {listed(names)} apart: only {listed(determined)} "
                f"{'is' if len(determined) == 1 else 'are'} determined. Fix one of them, or state "
                "its value with an error."
            )
        else:
            curves = " or ".join(curve.noun for curve in self._state.forward.curves)
            why = f": the free {curves} makes up for any change" if curves else ""
            text = (
                f"The data does not determine {listed(names)}{why}. State a value with its error, "
                "or add a sensor."
            )
        self._warn("undetermined", text)

    def _determined(self, names: list[str], loose: np.ndarray, units: np.ndarray) -> list[str]:
        """The products and sums of these values that no `loose` change moves, as text."""
        values = np.array([self._values[name] for name in names])
        invariants = null_space((loose / np.linalg.norm(loose, axis=0)).T).T
        unnoticed = np.eye(len(names)) - invariants.T @ invariants  # projects on the loose changes
        texts = []
        for row in _echelon(invariants):
            terms = abs(row) > _NEGLIGIBLE
            first = terms.argmax()
            as_product = values.all() and self._probe.keeps_product(names, units * unnoticed[first])
            factors = terms * row / units * (values if as_product else 1)
            texts.append(written(names, factors / factors[first], bool(as_product)))
        return texts

    def _profiles(self, usable: np.ndarray) -> dict[int, ProfileInterval]:
        fit = self._state
        kind = fit.forward.settings.intervals
        # An unknown that does not act would stay where it is, and so narrow the others' profiles.
        wanted = kind == "profile" or (kind == "auto" and usable.all())
        if not (wanted and isinstance(fit, Fit) and fit.converged and usable.any()):
            return {}
        return ProfileLikelihood(fit, self.uncertainty).intervals(usable, kind == "profile")

    def _checked(self, index: int, linear: Estimate, profile: ProfileInterval | None) -> Estimate:
        """The estimate of an unknown that is in no undetermined combination, with its warnings."""
        item = self._unknowns[index]
        value = linear.value
        quantile = float(self.uncertainty.quantiles[index])
        if abs(value - item.start) > _DISAGREES * item.error:
            self._warn(
                "stated-value",
                f"The data puts {item.name} at {value:.4g}, which is "
                f"{abs(value - item.start) / item.error:.0f} errors from the stated "
                f"{item.start:.4g}. Check that value and its error, and the model.",
            )
        if profile:
            open_below = profile.lower == (0 if item.logarithmic else -math.inf)
            if not (open_below and profile.upper == math.inf):
                return self._from_profile(item, linear, profile, open_below, quantile)
            # A pattern in the residuals may raise the profile's limit beyond all its values.
            plain_half = quantile * self.uncertainty.plain_deviations[index]
            if plain_half > self._unknowns.sizes(self._state.theta)[index]:
                return self._unbounded(item)
        half = quantile * self.uncertainty.deviations[index]
        # Where an unknown has ceased to act, its derivative is rounding, and may be large.
        if item.logarithmic and (half > 1 or min(self._probe.far_changes[item.name]) <= _NOTICED):
            return self._one_sided(item, linear, half)
        self._on_bound(item, [linear.error, linear.error])
        return linear

    def _from_profile(
        self, item: Unknown, linear: Estimate, profile: ProfileInterval, open_below: bool, t: float
    ) -> Estimate:
        """The estimate with the profile's interval, which reaches Student's `t` errors each way."""
        lower, upper, weight = profile
        error = linear.error
        errors = [min(error, gap or error) for gap in (linear.value - lower, upper - linear.value)]
        if not self._on_bound(item, errors) and (open_below or upper == math.inf):
            self._warn_one_sided(item, open_below, upper if open_below else lower)
        # The width gives the error unless a bound cuts it. An end that nears zero may reach it.
        if (item.bounds[0] < lower or (open_below and lower == 0)) and upper < item.bounds[1]:
            error = weight * (upper - lower) / (2 * t) + (1 - weight) * error
        return replace(linear, error=error, lower=lower, upper=upper)

    def _one_sided(self, item: Unknown, linear: Estimate, half: float) -> Estimate:
        """The estimate of a positive unknown that the data bounds on one side at most.

        The readings are then about linear in the value or its reciprocal, and not in its logarithm.
        `half` is the half-width of the linearised interval of that logarithm.
        """
        value = linear.value
        low, high = item.bounds
        noticed = self._probe.first_noticed_move(item)
        if noticed is None:
            return self._unbounded(item)
        upwards, factor = noticed
        # The linear limit serves unless the data did not notice an even longer move. Then the
        # derivative was only rounding, and the noticed move is the limit.
        if half > 1 and 1 + half >= factor / _FAR:
            factor = 1 + half
        if upwards:
            high = min(value * factor, high)
        else:
            low = max(value / factor, low)
        if not self._on_bound(item, [linear.error, value] if upwards else [value, linear.error]):
            self._warn_one_sided(item, upwards, high if upwards else low)
        return replace(linear, lower=float(low), upper=float(high))

    def _unbounded(self, item: Unknown) -> Estimate:
        self._warn(
            "undetermined",
            f"The data does not determine {item.name}: the readings hardly depend on it. State its "
            "value, or add a sensor.",
        )
        return self._unknowable(item)

    def _warn_one_sided(self, item: Unknown, from_above: bool, limit: float) -> None:
        self._warn(
            "one-sided",
            f"The data bounds {item.name} only from {'above' if from_above else 'below'}, by about "
            f"{limit:.3g}. Quote that limit, and not its value.",
        )

    def _on_bound(self, item: Unknown, errors: list[float]) -> bool:
        """Return whether the value is on a bound, and warn if so. `errors` are down and up."""
        value = self._values[item.name]
        if item.name == "alpha" and 1 - value <= _ON_BOUND * errors[1]:  # ordinary diffusion
            return False
        for bound, error in zip(item.bounds, errors, strict=True):
            if abs(bound - value) <= _ON_BOUND * error:
                self._warn(
                    "on-bound",
                    f"{item.name} ends on its bound, {bound:g}, so its error is one-sided. Unless "
                    "that value is true, the bound is too tight or the model wrong.",
                )
                return True
        return False
