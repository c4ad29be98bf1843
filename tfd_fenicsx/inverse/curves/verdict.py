"""Does a free curve vary at all, and could something else explain it?"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit

from ..estimates import VARIES, Constant
from ..fit.finite_differences import Derivatives
from ..fit.least_squares import LeastSquares, Minimum
from ..fit.unknowns import Unknown, Unknowns
from ..forward.forward_map import ROUGH, Iterate
from ..noise import Noise
from .band import DECADE_STEP, CurveErrors, variance_profile
from .fit import CurveFit
from .noise import CorrelationSearch, correlation_cost, is_slow
from .posterior import Linearised
from .prior import Prior
from .scores import log_sum
from .search import ORDERS
from .sensitivity import Nuisance, Sensitivity, changed_readings, effects_at, instrument_effect
from .start import level_unknown

# For the verdict, the logarithm of the walk's variance is uniform over this many decades, from
# where its strongest mode equals the noise. A fainter walk is a constant for all purposes.
_DECADES = 6
_DECIDED = 30.0  # a gap in log probability that no further prior could close
_LARGEST_CHANGE = 0.12  # beyond this, an error in a stated constant is no longer a small one
_ITERATIONS = 8  # a constant that needs more is far from explaining the data
# A rival fits about as well if its extra misfit is within chance at this level. Since real data
# fits no model exactly, it is also enough that it leaves at most this share of the curve's
# variation, in the root mean square.
_SIGNIFICANCE = 0.01
_LEFT_OVER = 0.5
# If the fit has allowed for a drift or an initial misfit, its misfit is no standard for a rival.
# A rival must then leave at most this share of the constant's misfit beyond the readings'
# roughness, plus this share of that roughness, which is itself uncertain.
_LEFT_OF_DRIFT = 0.1
_ROUGHNESS_DOUBT = 0.15
# Only so many competing models are fitted in earnest: those that, linearised, keep at most this
# share of the constant's extra misfit.
_MOST_RIVALS = 3
_PROMISING = 0.3
_AT_THE_START = 4.0  # deviations, by which a rival may move away from a reading at t = 0


class Explanation(NamedTuple):
    """A constant `level` fits about as well, once `nuisance` changes by the share `change`."""

    nuisance: Nuisance
    change: float
    level: float


def _problem_at_a_constant(fit: CurveFit, index: int) -> Linearised:
    """The fit's problem, but with the scalars' columns taken where the curve is constant.

    At the curve itself, a scalar that multiplies its effect has that whole effect as its column. In
    the linearised problem it could then stand in for the curve's shape.
    """
    problem = fit.problem()
    flat = fit.iterate.with_curve(index, fit.iterate.curves[index].mean())

    def predict(numbers: np.ndarray) -> np.ndarray:
        return fit.forward.predict(flat.moved(fit.unknowns.named(numbers)), min(fit.refinement, 1))

    columns = (
        Derivatives.of(predict, fit.unknowns, fit.numbers, fit.noise).columns * fit.slopes.widths
    )
    shift = (columns - problem.columns) @ fit.slopes.standardised(fit.theta)
    return replace(problem, columns=columns, target=problem.target + shift)


def _evidence_of_change(fit: CurveFit, index: int, rival: float) -> float:
    """The log evidence for a curve that varies, with equal chances for all orders."""
    search = fit.search(fit.problem(), index)
    priors = [choice.prior for choice in fit.choices[index]]
    top = search.weighed(priors[0]).score
    if top > rival + _DECIDED:
        return top
    curve = fit.forward.curves[index]
    if curve.penalty == "levels":
        # A single jump at any place is among them, or a constant would have no rival.
        stepped = [search.scored(prior).score for prior in priors if prior.points or curve.breaks]
        return log_sum(np.array(stepped or [search.with_one_jump(priors[0])]))
    search = search.with_variance(None)
    logs = []
    for prior in priors:
        faint = search.decades(prior.order)[0]
        visible = replace(prior, variance=max(prior.variance, 10**faint))
        decades, scores = variance_profile(search, visible)
        logs.append(log_sum(scores[decades > faint - DECADE_STEP / 2]))
    return log_sum(np.array(logs)) + math.log(DECADE_STEP / _DECADES / len(ORDERS))


class Verdict:
    """Compares the fitted curve with this `index` with the best `constant` in its place.

    Beside other free curves the constant is that of the linearised problem, which fits them anew,
    and no other cause is sought.
    """

    def __init__(self, fit: CurveFit, index: int, errors: CurveErrors) -> None:
        self._fit = fit
        self._index = index
        self._alone = len(fit.forward.curves) == 1
        self._count = len(fit.unknowns)
        self._noise = replace(fit.noise, stated=fit.deviations)
        problem = _problem_at_a_constant(fit, index) if fit.scalars_first else fit.problem()
        domains = list(problem.domains)
        domains[index] = replace(domains[index], breaks=())
        search = fit.search(replace(problem, domains=tuple(domains)), index)
        flat_prior = Prior(initial_misfit=fit.priors[index].initial_misfit)
        posterior = search.posterior(flat_prior)
        evidence = search.scored(flat_prior).score
        if fit.forward.settings.noise_model == "correlated" and self._alone:
            # The constant may have a correlation of its own.
            white = search.problem.under(correlation=None)
            limits = np.full(len(fit.observations), np.inf)
            noises = CorrelationSearch(white, [flat_prior], limits, False, 0.0)
            other = [*noises.likeliest(False), noises.independent][0]
            evidence = max(
                evidence, other.choice.score + correlation_cost(problem, fit.correlation)
            )
        self._probability = float(expit(evidence - _evidence_of_change(fit, index, evidence)))

        nodal = fit.iterate.curves[index]
        unit = fit.forward.units(fit.alpha)[index, 0]
        level = posterior.mean[index, 0]
        squares = ((posterior.residual / problem.weights.deviations) ** 2).sum()
        error = self._scatter(squares) * math.sqrt(posterior.variance[index, 0]) / posterior.factor
        self.constant = Constant(float(unit * level), float(unit * error), self._probability)
        # No summary of a curve lies outside its band.
        reach = 2 * errors.deviations[index] / unit
        self._range = (nodal - reach).min(), (nodal + reach).max()
        if not self._alone:
            self.constant = replace(self.constant, value=float(unit * np.clip(level, *self._range)))
            return
        start = float(np.clip(level, nodal.min(), nodal.max()))
        # Long steps serve, once their error near the answer is taken out.
        forward = fit.forward
        flat = fit.iterate.with_curve(index, start)
        fine, coarse = (
            forward.predict(flat, forward.coarsened(flat, r)) for r in (fit.refinement / 2, ROUGH)
        )
        self._correction = fine - coarse
        self._level = level_unknown(forward, index, fit.alpha, start)
        self._best = self._solve(np.r_[fit.numbers, start], None, self._noise)
        noise = self._noise
        best = self._best
        if self._probability < VARIES and np.ndim(fit.noise.growth):
            # A rejected constant's misfit is no noise. Weights that fall as the signal grows would
            # only pull it towards the least readings.
            noise = replace(noise, stated=fit.deviations / fit.noise.growth)
            best = self._solve(best.numbers, None, noise)
        self.constant = self._constant(best, noise)

    def _flat(self, numbers: np.ndarray) -> Iterate:
        """The iterate with a constant curve, for `numbers` of the scalars and then the level."""
        return self._fit.at(numbers[: self._count]).with_curve(self._index, numbers[self._count])

    def _change(self, numbers: np.ndarray) -> float:
        return float(numbers[self._count + 1 :].sum())

    def _value(self, numbers: np.ndarray) -> float:
        flat = self._flat(numbers)
        return float((self._fit.forward.units(flat.alpha) * flat.curves)[self._index, 0])

    def _solve(self, start: np.ndarray, nuisance: Nuisance | None, noise: Noise) -> Minimum:
        """Fit the scalars and a constant curve, and the change of a nuisance."""
        fit = self._fit
        unknowns = [*fit.unknowns, self._level]
        if nuisance is not None:
            most = 2 * _LARGEST_CHANGE
            bounds = -most, min(most, 1 / fit.alpha - 1) if nuisance.kind == "alpha" else most
            unknowns.append(
                Unknown(f"the {nuisance.kind}", 0.0, bounds=bounds, size=_LARGEST_CHANGE)
            )
            start = np.r_[start, 0.0]

        def predict(numbers: np.ndarray) -> np.ndarray:
            readings = changed_readings(fit, self._flat(numbers), nuisance, self._change(numbers))
            return readings + self._correction

        return LeastSquares(predict, Unknowns(unknowns), noise).solve(start, _ITERATIONS)

    def _scatter(self, squares: float) -> float:
        """A constant that fits badly is not known as well as the noise alone would have it."""
        return math.sqrt(max(squares / max(self._noise.kept.sum() - self._count - 1, 1), 1))

    def _constant(self, best: Minimum, noise: Noise) -> Constant:
        """The constant of the `best` fit under this `noise`, in the curve's own unit."""
        fit = self._fit
        numbers = best.numbers
        unit = fit.forward.units(self._flat(numbers).alpha)[self._index, 0]
        factor = best.derivatives.covariance_factor(noise)
        of_level = factor[self._count]
        names = fit.unknowns.names
        if "alpha" in names and fit.forward.curves[self._index].is_potential:
            slope = np.log(fit.observations.end) * numbers[self._count]
            of_level = of_level - slope * factor[names.index("alpha")]
        error = self._scatter(best.squares) * unit * np.linalg.norm(of_level)
        value = self._value(numbers)
        low, high = fit.forward.units(fit.alpha)[self._index, 0] * np.array(self._range)
        if low <= value <= high:
            return Constant(value, float(error), self._probability)
        # The scalars have run off, to imitate the curve's shape. So they keep the fit's values.
        bounds = tuple(np.clip(self._range, *self._level.bounds))

        def predict(level: np.ndarray) -> np.ndarray:
            return (
                changed_readings(fit, fit.iterate.with_curve(self._index, level[0]))
                + self._correction
            )

        unknowns = Unknowns([replace(self._level, bounds=bounds)])
        held = LeastSquares(predict, unknowns, self._noise).solve(unknowns.guesses, _ITERATIONS)
        unit = fit.forward.units(fit.alpha)[self._index, 0]
        error = self._scatter(held.squares) * abs(
            held.derivatives.covariance_factor(self._noise).item()
        )
        return Constant(float(unit * held.numbers[0]), float(unit * error), self._probability)

    def explanations(self, sensitivity: Sensitivity) -> list[Explanation]:
        """The small changes with which a constant fits about as well as the curve, best first."""
        if not self._alone:
            return []
        fit = self._fit
        varies = self._probability < VARIES
        noise: Noise = self._noise
        best = self._best
        correlation = fit.correlation
        drifts = fit.equivalent is None and is_slow(correlation, fit.domains[0].spacing)
        if drifts or fit.priors[0].initial_misfit or (correlation and not varies):
            noise = fit.noise.white_part(fit.residual)
            best = self._solve(best.numbers, None, noise)
            least = float(noise.kept.sum())
            if best.squares < (1 + 2 * _ROUGHNESS_DOUBT) * least:
                return []
            allowed = _LEFT_OF_DRIFT * (best.squares - least) + _ROUGHNESS_DOUBT * least
        elif varies:
            least = float((noise.whiten(fit.residual) ** 2).sum())
            allowed = chdtri(max(fit.dof - len(best.numbers), 1), _SIGNIFICANCE)
        else:
            return []
        promising = least + _PROMISING * (best.squares - least)
        explanations = []
        for nuisance in self._promising(best, noise, promising):
            rival = self._solve(best.numbers, nuisance, noise)
            change = self._change(rival.numbers)
            if rival.squares > promising or abs(change) > _LARGEST_CHANGE:
                continue
            if self._start_rules_out(nuisance, change, self._flat(rival.numbers)):
                continue
            flattens = varies and self._flattens(sensitivity, nuisance, change)
            if rival.squares <= least + allowed or flattens:
                explanation = Explanation(nuisance, change, self._value(rival.numbers))
                explanations.append((rival.squares, explanation))
        return [pair[1] for pair in sorted(explanations, key=lambda pair: pair[0])]

    def _promising(self, best: Minimum, noise: Noise, most: float) -> list[Nuisance]:
        """The nuisances that, linearised about `best`, leave at most these squares."""
        effects = effects_at(self._fit, self._flat(best.numbers))
        columns = noise.whiten(np.column_stack(list(effects.values())))
        fitted = noise.whiten(best.derivatives.columns @ best.derivatives.covariance_factor(noise))
        columns -= fitted @ (fitted.T @ columns)  # what the other unknowns cannot imitate
        pull = noise.whiten(self._fit.observations.values - best.readings) @ columns
        novelty = (columns**2).sum(axis=0) + _LARGEST_CHANGE**-2
        left = best.squares - pull**2 / novelty
        left[abs(pull / novelty) > 2 * _LARGEST_CHANGE] = np.inf
        return [list(effects)[i] for i in np.argsort(left)[:_MOST_RIVALS] if left[i] <= most]

    def _flattens(self, sensitivity: Sensitivity, nuisance: Nuisance, change: float) -> bool:
        """Whether this change takes away most of the curve's variation."""
        if nuisance not in sensitivity.shifts:
            return False
        fit = self._fit
        nodal = (fit.forward.units(fit.alpha) * fit.iterate.curves)[self._index]
        curve = np.interp(fit.observations.samples, fit.forward.nodes, nodal)
        changed = curve - change * sensitivity.shifts[nuisance][self._index]
        return bool(changed.std() <= _LEFT_OVER * curve.std())

    def _start_rules_out(self, nuisance: Nuisance, change: float, flat: Iterate) -> bool:
        """Whether a gain or an offset contradicts a reading at t = 0, which is not fitted."""
        fit = self._fit
        observations = fit.observations
        if not nuisance.of_sensors or observations.table.times[0] > 0:
            return False
        firsts = observations.firsts[: len(observations.table.names)]
        start = fit.forward.initial_readings(flat)
        moves = change * instrument_effect(fit, nuisance, start[observations.owner])[firsts]
        gaps = observations.table.values[0] - start[: len(firsts)]
        further = abs(gaps - moves) - abs(gaps)
        return bool((further > _AT_THE_START * fit.deviations[firsts]).any())
