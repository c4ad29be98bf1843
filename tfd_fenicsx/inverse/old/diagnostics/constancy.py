# mypy: ignore-errors
"""Does a free curve vary at all, and could something else explain it?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit

from ....inverse.estimates import VARIES, Constant
from ....inverse.fit.unknowns import Unknown, Unknowns
from ....inverse.forward.forward_map import ROUGH, Iterate
from ....inverse.layout import Layout
from ....inverse.priors.averaging import evidence_of_change
from ....inverse.priors.curve_prior import INITIAL_MISFIT
from ....inverse.priors.joint import JointPrior
from ....inverse.priors.marginal_likelihood import plain_evidence, plain_posterior
from ....inverse.priors.selection import log_chance
from ....inverse.priors.single import CurvePrior
from ..fit.curves.curve_fit import CurveFit
from ..fit.curves.curve_step import Tangent
from ..fit.curves.initial_guess import level_unknown
from ..fit.finite_differences import Derivatives
from ..fit.least_squares import LeastSquares, Minimum, covariance_factor
from ..noise.correlation import cost, drifts, most_likely
from ..noise.covariance import Noise
from .sensitivity import NuisanceParameter, Sensitivity

_LARGEST_CHANGE = 0.12  # beyond this, an error in a stated constant is no longer a small one
_ITERATIONS = 8  # a constant that needs more is far from explaining the data
# A rival fits about as well if its extra misfit is within chance at this level. Since real data
# fits no model exactly, it is also enough that it leaves at most this share of the curve's
# variation, in the root mean square.
_SIGNIFICANCE = 0.01
_LEFT_OVER = 0.5
# If the fit has put something down to a drift or an initial misfit, its own misfit is no reference.
# A rival must then leave at most this share of the constant's misfit beyond the readings'
# roughness, plus this share of that roughness, which is itself uncertain.
_LEFT_OF_DRIFT = 0.1
_ROUGHNESS_DOUBT = 0.15
# Only so many competing models are fitted in earnest: those that, linearised, keep at most this
# share of the constant's extra misfit.
_MOST_RIVALS = 3
_PROMISING = 0.3
_AT_THE_START = 4.0  # deviations, by which a rival may move away from a reading at t = 0


@dataclass(frozen=True)
class Explanation:
    """A constant `level` fits about as well, once `nuisance` changes by the share `change`."""

    nuisance: NuisanceParameter
    change: float
    level: float


class _Reference(NamedTuple):
    """A noise and the best constant under it, with the `least` squares and the most `allowed`."""

    noise: Noise
    best: Minimum
    least: float
    allowed: float


class ConstancyTest:
    """Compares the fitted curve with this `index` with the best constant in its place.

    Beside other free curves the constant is that of the linearised problem, which fits them anew,
    and no other cause is sought.
    """

    def __init__(self, fit: CurveFit, index: int, sensitivity: Sensitivity) -> None:
        self._fit = fit
        self._index = index
        self._sensitivity = sensitivity
        self._observations = fit.observations
        self._alone = len(fit.forward.curves) == 1
        # Both rivals must be free to move the scalars and the other curves.
        self._priors = fit.priors
        forward = fit.forward
        if fit.priors.is_sequential or not self._alone:
            again = partial(CurvePrior.reweighed, least=0.0)
            self._priors = fit.priors.revised(fit.priors.problem, again, scalars_first=False)
        self._curve = self._priors.curves[index]
        self._tangent, self._problem = fit.tangent, self._curve.best.family.problem
        if self._curve.scale_free and len(fit.unknowns):
            self._tangent = self._tangent_at_a_constant()
            whole = JointPrior(self._priors.curves, self._tangent.problem(fit), scalars_first=False)
            self._problem = whole.alone(index)
        if not self._alone:
            self.constant = self._linearised_constant()
            return
        # The level that the data weighs as it does the curve.
        weights = abs(fit.noise.whiten(fit.tangent.columns("curve"))).sum(axis=0) + 1e-300
        level = float(np.average(fit.iterate.curves[index], weights=weights))
        # Long steps serve, once their error near the answer is taken out.
        flat = fit.iterate.with_curve(index, level)
        fine, coarse = (
            forward.predict(flat, forward.coarsened(flat, r)) for r in (fit.refinement / 2, ROUGH)
        )
        self._correction = fine - coarse
        self._level = level_unknown(forward, index, fit.alpha, level)
        self._layout = Layout(scalars=len(fit.unknowns), level=1, change=1)
        self._best = self._solve(np.r_[fit.numbers, level], None, fit.noise)
        self.constant = self._constant()

    def _tangent_at_a_constant(self) -> Tangent:
        """The fit's tangent, but with the scalars' columns taken where the curve is constant.

        At the curve itself, a scalar that multiplies its effect has that whole effect as its
        column. In the linearised problem it could then stand in for the curve's shape.
        """
        fit = self._fit
        tangent = self._fit.tangent
        flat = fit.iterate.with_curve(self._index, fit.iterate.curves[self._index].mean())

        def predict(numbers: np.ndarray) -> np.ndarray:
            return fit.forward.predict(flat.moved(fit.unknowns.named(numbers)), tangent.refinement)

        slopes = Derivatives.of(predict, fit.unknowns, fit.numbers, fit.noise)
        design = tangent.design.copy()
        design[:, tangent.layout["scalars"]] = slopes.columns * tangent.slopes.widths
        return replace(tangent, design=design)

    def _flat(self, numbers: np.ndarray) -> Iterate:
        """The iterate with a constant curve, for the numbers of a `_solve`."""
        iterate = self._fit.at(numbers[self._layout["scalars"]])
        return iterate.with_curve(self._index, numbers[self._layout["level"]].item())

    def _change(self, numbers: np.ndarray) -> float:
        return float(numbers[self._layout["change"]].sum())

    def _solve(
        self, start: np.ndarray, nuisance: NuisanceParameter | None, noise: Noise
    ) -> Minimum:
        """Fit the scalars and a constant curve, and the change of a nuisance parameter."""
        unknowns = [*self._fit.unknowns, self._level]
        if nuisance is not None:
            most = 2 * _LARGEST_CHANGE
            up = min(most, 1 / self._fit.alpha - 1) if nuisance.kind == "alpha" else most
            unknowns.append(
                Unknown(f"the {nuisance.kind}", 0.0, bounds=(-most, up), size=_LARGEST_CHANGE)
            )
            start = np.r_[start, 0.0]

        def predict(numbers: np.ndarray) -> np.ndarray:
            flat = self._flat(numbers)
            change = self._change(numbers)
            return self._sensitivity.readings(flat, nuisance, change) + self._correction

        return LeastSquares(predict, Unknowns(unknowns), noise).solve(start, _ITERATIONS)

    def _value(self, found: Minimum) -> float:
        flat = self._flat(found.numbers)
        return float((self._fit.forward.units(flat.alpha) * flat.curves)[self._index, 0])

    def _constant(self) -> Constant:
        fit = self._fit
        best = self._best
        factor = covariance_factor(best.derivatives, fit.noise)
        flat = self._flat(best.numbers)
        level = factor[self._layout["level"]][0]
        names = fit.unknowns.names
        if "alpha" in names and fit.forward.curves[self._index].is_potential:
            slope = np.log(self._observations.end) * flat.curves[self._index, 0]
            level = level - slope * factor[names.index("alpha")]
        error = self._scatter(best.squares, len(factor)) * np.linalg.norm(level)
        unit = fit.forward.units(flat.alpha)[self._index, 0]
        return Constant(self._value(best), float(unit * error), self._probability())

    def _scatter(self, squares: float, fitted: int) -> float:
        """A constant that fits badly is not known as well as the noise alone would have it."""
        return float(np.sqrt(max(squares / max(self._fit.noise.bins.size - fitted, 1), 1)))

    def _constant_directions(self) -> np.ndarray:
        """The prior of a constant curve, as columns of that curve's own problem."""
        embed = self._curve.best.family.problem.layout.embed
        nuisance = [embed("nuisance")] * self._curve.initial_misfit
        return np.hstack([embed("curve", self._curve.prior.level), embed("scalars"), *nuisance])

    def _linearised_constant(self) -> Constant:
        problem = self._problem
        directions = self._constant_directions()
        found = plain_posterior(problem, directions)
        squares = float(((problem.target - problem.design @ found.mean) ** 2).sum())
        error = (
            self._scatter(squares, directions.shape[1]) * np.sqrt(found.variance[0]) / found.factor
        )
        unit = self._fit.forward.units(self._fit.alpha)[self._index, 0]
        return Constant(float(unit * found.mean[0]), float(unit * error), self._probability())

    def _probability(self) -> float:
        """The probability of a constant, from even odds. It may have its own correlation."""
        fit = self._fit
        curve = self._curve
        directions = self._constant_directions()
        problem = self._problem
        chance = log_chance([INITIAL_MISFIT] * curve.initial_misfit)
        matrix = np.column_stack([problem.design @ directions, problem.target])
        constant = plain_evidence(matrix, problem.misfit) + chance
        if fit.forward.settings.noise_model == "correlated" and self._alone:
            raw = np.column_stack(
                [self._tangent.design @ directions, self._tangent.target(fit, fit.noise)]
            )

            def evidence(noise: Noise) -> float:
                return plain_evidence(noise.whiten(raw), fit.misfit(noise)) + chance

            other = most_likely(fit.noise, evidence, curve=True)[1]
            constant = max(constant, other + fit.noise.log_volume + cost(fit.noise, curve=True))
        return float(expit(constant - evidence_of_change(curve.choices, curve.selector)))

    def _flattens(self, nuisance: NuisanceParameter, change: float) -> bool:
        """Whether this change takes away most of the variation of a curve that varies."""
        fit = self._fit
        shifts = self._sensitivity.shifts
        weights = self._sensitivity.weights
        if self.constant.probability >= VARIES or nuisance not in shifts:
            return False
        curve = (fit.forward.units(fit.alpha) * fit.iterate.curves)[self._index]
        curves = np.array([curve, curve - change * shifts[nuisance][self._index]])
        before, after = (curves - (curves @ weights)[:, None]) ** 2 @ weights
        return bool(after <= _LEFT_OVER**2 * before)

    def _reference(self) -> _Reference | None:
        """What another cause is measured against; None if the constant needs no other cause."""
        fit = self._fit
        varies = self.constant.probability < VARIES
        if drifts(fit.noise) or fit.initial_misfit or (fit.measured.correlation and not varies):
            noise = fit.noise.white_part(fit.residual)
            best = self._solve(self._best.numbers, None, noise)
            least = float(noise.bins.size)
            if best.squares < (1 + 2 * _ROUGHNESS_DOUBT) * least:
                return None
            allowed = _LEFT_OF_DRIFT * (best.squares - least) + _ROUGHNESS_DOUBT * least
            return _Reference(noise, best, least, least + allowed)
        if not varies:
            return None
        least = float((fit.noise.white(fit.residual) ** 2).sum())
        chance = chdtri(max(fit.priors.posterior.dof - len(self._best.numbers), 1), _SIGNIFICANCE)
        return _Reference(fit.noise, self._best, least, least + chance)

    def explanations(self) -> list[Explanation]:
        """The small changes with which a constant fits about as well as the curve, best first."""
        if not self._alone or (reference := self._reference()) is None:
            return []
        noise, best, least, allowed = reference
        promising = least + _PROMISING * (best.squares - least)
        found = []
        for nuisance in self._promising(best, noise, promising):
            rival = self._solve(best.numbers, nuisance, noise)
            change = self._change(rival.numbers)
            if rival.squares > promising or abs(change) > _LARGEST_CHANGE:
                continue
            if self._start_rules_out(nuisance, change, self._flat(rival.numbers)):
                continue
            if rival.squares <= allowed or self._flattens(nuisance, change):
                found.append((rival.squares, Explanation(nuisance, change, self._value(rival))))
        return [explanation for _, explanation in sorted(found, key=lambda pair: pair[0])]

    def _start_rules_out(self, nuisance: NuisanceParameter, change: float, flat: Iterate) -> bool:
        """Whether a gain or an offset contradicts a reading at t = 0, which is not fitted."""
        fit = self._fit
        observations = self._observations
        if nuisance.kind not in ("gain", "offset") or observations.table.times[0] > 0:
            return False
        firsts = observations.firsts[: len(observations.table.names)]
        start = fit.forward.initial_readings(flat)
        moves = change * self._sensitivity.instrument(nuisance, start[observations.owner])[firsts]
        gaps = observations.table.values[0] - start[: len(firsts)]
        further = abs(gaps - moves) - abs(gaps)
        return bool((further > _AT_THE_START * fit.noise.deviations[firsts]).any())

    def _promising(self, best: Minimum, noise: Noise, most: float) -> list[NuisanceParameter]:
        """The nuisance parameters that, linearised about `best`, leave at most these squares."""
        nuisances, effects = self._sensitivity.effects(self._flat(best.numbers), noise)
        fitted = noise.whiten(best.derivatives.columns @ covariance_factor(best.derivatives, noise))
        effects -= fitted @ (fitted.T @ effects)  # what the other unknowns cannot imitate
        pull = noise.white(self._observations.values - best.readings) @ effects
        novelty = (effects**2).sum(axis=0) + _LARGEST_CHANGE**-2
        left = best.squares - pull**2 / novelty
        left[abs(pull / novelty) > 2 * _LARGEST_CHANGE] = np.inf
        return [nuisances[i] for i in np.argsort(left)[:_MOST_RIVALS] if left[i] <= most]
