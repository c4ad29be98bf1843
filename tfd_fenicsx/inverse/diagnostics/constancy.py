"""Does a free curve vary at all, and could something other than the potential explain it?"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit

from ..estimates import VARIES, Constant
from ..fit.curve_fit import CurveFit
from ..fit.finite_differences import try_predict
from ..fit.initial_guess import level_unknown
from ..fit.least_squares import LeastSquares, Minimum, covariance_factor
from ..fit.unknowns import Unknown, Unknowns
from ..forward.forward_map import ROUGH, Iterate
from ..layout import Layout
from ..noise.correlation import cost, drifts, most_likely
from ..noise.covariance import Noise
from ..priors.averaging import evidence_of_change
from ..priors.curve_prior import INITIAL_MISFIT, ORDERS
from ..priors.marginal_likelihood import plain_evidence
from ..priors.selection import log_chance

PERCENT = 0.01
_LARGEST_CHANGE = 0.12  # beyond this, an error in a stated constant is no longer a small one
_TAKEN_UP = 0.02  # the share of an effect that the error of a difference over 1% may leave
_ITERATIONS = 8  # a constant that needs more is far from explaining the data
# A rival fits about as well if its extra misfit is within chance at this level. Since real data
# fits no model exactly, it is also enough that it leaves at most this share of the curve's
# variation, in the root mean square.
_SIGNIFICANCE, _LEFT_OVER = 0.01, 0.5
# If the fit has put something down to a drift or an initial misfit, its own misfit is no reference.
# A rival must then leave at most this share of the constant's misfit beyond the readings'
# roughness, plus this share of that roughness, which is itself uncertain.
_LEFT_OF_DRIFT, _ROUGHNESS_DOUBT = 0.1, 0.15
# Only so many competing models are fitted in earnest: those that, linearised, keep at most this
# share of the constant's extra misfit.
_MOST_RIVALS, _PROMISING = 3, 0.3
_AT_THE_START = 4.0  # deviations, by which a rival may move away from a reading at t = 0


@dataclass(frozen=True)
class NuisanceParameter:
    """Something that the user stated, and that may be a little off.

    `kind` is "gain", "offset", "alpha" or one of `Experiment.stated_terms`. The first two are those
    of one `sensor`, or of all if that is None. An offset is a share of its largest reading.
    """

    kind: str
    sensor: int | None = None


@dataclass(frozen=True)
class Explanation:
    """A constant `potential` fits about as well, once `nuisance` changes by the share `change`."""

    nuisance: NuisanceParameter
    change: float
    potential: float


class _Reference(NamedTuple):
    """A noise and the best constant under it, with the `least` squares and the most `allowed`."""

    noise: Noise
    best: Minimum
    least: float
    allowed: float


class ConstancyTest:
    """Compares a fitted curve of `dof` coefficients with the best constant potential."""

    def __init__(self, fit: CurveFit, dof: float) -> None:
        self._fit, self._dof, self._observations = fit, dof, fit.observations
        forward = fit.forward
        # The level that the data weighs as it does the curve.
        weights = abs(fit.noise.whiten(fit.tangent.columns("curve"))).sum(axis=0) + 1e-300
        level = float(np.average(fit.rho, weights=weights))
        # Long steps serve, once their error near the answer is taken out.
        flat = replace(fit.iterate, rho=forward.level(level))
        fine, coarse = (
            forward.predict(flat, forward.coarsened(flat, r)) for r in (fit.refinement / 2, ROUGH)
        )
        self._correction = fine - coarse
        self._level = level_unknown(forward, fit.alpha, level)
        self._layout = Layout(scalars=len(fit.unknowns), level=1, change=1)
        self._best = self._solve(np.r_[fit.numbers, level], None, fit.noise)
        self.constant = self._constant()

    def _nuisances(self) -> Iterator[NuisanceParameter]:
        yield from map(NuisanceParameter, self._fit.forward.models.experiment.stated_terms)
        if "alpha" not in self._fit.unknowns.names:
            yield NuisanceParameter("alpha")
        sensors = range(len(self._observations.series))
        for sensor in [*sensors, None] if len(sensors) > 1 else sensors:
            yield from (NuisanceParameter("gain", sensor), NuisanceParameter("offset", sensor))

    def _instrument(self, nuisance: NuisanceParameter, readings: np.ndarray) -> np.ndarray:
        """The readings' derivative by a gain or an offset."""
        owner = self._observations.owner
        whole = readings if nuisance.kind == "gain" else self._observations.scales[owner]
        return whole if nuisance.sensor is None else whole * (owner == nuisance.sensor)

    def _readings(
        self, iterate: Iterate, nuisance: NuisanceParameter | None = None, change: float = 0.0
    ) -> np.ndarray:
        """The readings on long steps, with a nuisance parameter changed by this share."""
        forward, kind = self._fit.forward, nuisance.kind if nuisance else None
        if kind == "alpha":  # it is rho itself that stays
            assert iterate.rho is not None
            unit = self._observations.end ** (change * iterate.alpha)
            iterate = Iterate(
                {**iterate.values, "alpha": (1 + change) * iterate.alpha}, unit * iterate.rho
            )
        model = forward.models.at(iterate.values, {kind: 1 + change} if kind else None)
        table = forward.table(iterate, forward.coarsened(iterate, ROUGH), model)
        readings = self._observations.flat(table) + self._correction
        if nuisance and kind in ("gain", "offset"):
            readings += change * self._instrument(nuisance, readings)
        return readings

    def _effects(
        self, iterate: Iterate, noise: Noise
    ) -> tuple[list[NuisanceParameter], np.ndarray]:
        """The nuisance parameters, and the whitened derivative of the bins by each."""
        base = self._readings(iterate)
        nuisances, columns = [], []
        for nuisance in self._nuisances():
            if nuisance.kind in ("gain", "offset"):
                slope = self._instrument(nuisance, base)
            else:  # downwards, since alpha may be 1
                moved = try_predict(partial(self._readings, iterate, nuisance), -PERCENT)
                if moved is None or np.array_equal(moved, base):  # as where there is no source
                    continue
                slope = (base - moved) / PERCENT
            nuisances.append(nuisance)
            columns.append(noise.bins.means(slope, noise.kept))
        return nuisances, noise.whiten(np.column_stack(columns))

    def _flat(self, numbers: np.ndarray) -> Iterate:
        """The iterate with a constant potential, for the numbers of a `_solve`."""
        rho = self._fit.forward.level(numbers[self._layout["level"]].item())
        return replace(self._fit.at(numbers[self._layout["scalars"]]), rho=rho)

    def _change(self, numbers: np.ndarray) -> float:
        return float(numbers[self._layout["change"]].sum())

    def _solve(
        self, start: np.ndarray, nuisance: NuisanceParameter | None, noise: Noise
    ) -> Minimum:
        """Fit the scalars and a constant potential, and the change of a nuisance parameter."""
        unknowns = [*self._fit.unknowns, self._level]
        if nuisance is not None:
            most = 2 * _LARGEST_CHANGE
            up = min(most, 1 / self._fit.alpha - 1) if nuisance.kind == "alpha" else most
            unknowns.append(
                Unknown(f"the {nuisance.kind}", 0.0, bounds=(-most, up), size=_LARGEST_CHANGE)
            )
            start = np.r_[start, 0.0]

        def predict(numbers: np.ndarray) -> np.ndarray:
            return self._readings(self._flat(numbers), nuisance, self._change(numbers))

        return LeastSquares(predict, Unknowns(unknowns), noise).solve(start, _ITERATIONS)

    def _potential(self, found: Minimum) -> float:
        return float(self._fit.forward.potential_at_samples(self._flat(found.numbers))[0])

    def _constant(self) -> Constant:
        fit, best, end = self._fit, self._best, self._observations.end
        factor, flat = covariance_factor(best.derivatives, fit.noise), self._flat(best.numbers)
        level, names = factor[self._layout["level"]][0], fit.unknowns.names
        unit = end**flat.alpha
        if "alpha" in names:
            level = (
                level - np.log(end) * unit * self._potential(best) * factor[names.index("alpha")]
            )
        # A constant that fits badly is not known as well as the noise alone would have it.
        scatter = np.sqrt(max(best.squares / max(fit.noise.bins.size - len(factor), 1), 1))
        error = scatter * np.linalg.norm(level) / unit
        return Constant(self._potential(best), float(error), self._probability())

    def _probability(self) -> float:
        """The probability of a constant, from even odds. It may have its own correlation."""
        fit, tangent = self._fit, self._fit.tangent
        starts = [INITIAL_MISFIT] * fit.initial_misfit
        level = tangent.columns("curve") @ fit.prior.polynomials(1)
        others = [tangent.columns("scalars"), *(tangent.columns("nuisance") for _ in starts)]
        matrix = np.column_stack([level, *others, tangent.target(fit, fit.noise)])

        def evidence(noise: Noise) -> float:
            return plain_evidence(noise.whiten(matrix), fit.misfit(noise)) + log_chance(starts)

        varying, constant = evidence_of_change(fit.choices, len(ORDERS)), evidence(fit.noise)
        if fit.forward.settings.noise_model == "correlated":
            other = most_likely(fit.noise, evidence, curve=True)[1]
            constant = max(constant, other + fit.noise.log_volume + cost(fit.noise, curve=True))
        return float(expit(constant - varying))

    @cached_property
    def _responses(self) -> tuple[list[NuisanceParameter], np.ndarray, np.ndarray]:
        """The `_effects` at the answer, and how far the curve's nodes would fall with each."""
        fit = self._fit
        nuisances, effects = self._effects(fit.iterate, fit.noise)
        return nuisances, effects, fit.shifts(effects)[fit.tangent.layout["curve"]]

    def _flattens(self, nuisance: NuisanceParameter, change: float) -> bool:
        """Whether this change takes away most of the variation of a curve that varies."""
        fit, (nuisances, _, shifts) = self._fit, self._responses
        if self.constant.probability >= VARIES or nuisance not in nuisances:
            return False
        curve = fit.rho / self._observations.end**fit.alpha
        curves = np.array([curve, curve - change * shifts[:, nuisances.index(nuisance)]])
        before, after = (curves - (curves @ fit.sample_weights)[:, None]) ** 2 @ fit.sample_weights
        return bool(after <= _LEFT_OVER**2 * before)

    def sensitivity(self) -> dict[NuisanceParameter, float]:
        """The root mean square move of rho for 1% in each nuisance parameter.

        One is left out if the guessed unknowns take it up, as a fitted diffusivity does.
        """
        fit = self._fit
        nuisances, effects, shifts = self._responses
        moves = (PERCENT * np.sqrt(fit.sample_weights @ shifts**2)).tolist()
        guessed = fit.noise.whiten(fit.slopes.columns[:, ~fit.unknowns.measured])
        guessed /= np.linalg.norm(guessed, axis=0).clip(np.finfo(float).tiny)
        left = effects - guessed @ np.linalg.lstsq(guessed, effects, _TAKEN_UP**2)[0]
        own = np.linalg.norm(left, axis=0) > _TAKEN_UP * np.linalg.norm(effects, axis=0)
        return {item: move for item, move, kept in zip(nuisances, moves, own, strict=True) if kept}

    def _reference(self) -> _Reference | None:
        """What another cause is measured against; None if the constant needs no other cause."""
        fit = self._fit
        varies = self.constant.probability < VARIES
        if drifts(fit.noise) or fit.initial_misfit or (fit.measured.correlation and not varies):
            noise = fit.noise.white_part(fit.residual)
            best, least = self._solve(self._best.numbers, None, noise), float(noise.bins.size)
            if best.squares < (1 + 2 * _ROUGHNESS_DOUBT) * least:
                return None
            allowed = _LEFT_OF_DRIFT * (best.squares - least) + _ROUGHNESS_DOUBT * least
            return _Reference(noise, best, least, least + allowed)
        if not varies:
            return None
        least = float((fit.noise.white(fit.residual) ** 2).sum())
        chance = chdtri(max(self._dof - len(self._best.numbers), 1), _SIGNIFICANCE)
        return _Reference(fit.noise, self._best, least, least + chance)

    def explanations(self) -> list[Explanation]:
        """The small changes with which a constant fits about as well as the curve, best first."""
        if (reference := self._reference()) is None:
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
                found.append((rival.squares, Explanation(nuisance, change, self._potential(rival))))
        return [explanation for _, explanation in sorted(found, key=lambda pair: pair[0])]

    def _start_rules_out(self, nuisance: NuisanceParameter, change: float, flat: Iterate) -> bool:
        """Whether a gain or an offset contradicts a reading at t = 0, which is not fitted."""
        fit, observations = self._fit, self._observations
        if nuisance.kind not in ("gain", "offset") or observations.table.times[0] > 0:
            return False
        firsts = [series.rows.start for series in observations.series]
        start = fit.forward.initial_readings(flat)
        moves = change * self._instrument(nuisance, start[observations.owner])[firsts]
        gaps = observations.table.values[0] - start
        further = abs(gaps - moves) - abs(gaps)
        return bool((further > _AT_THE_START * fit.noise.deviations[firsts]).any())

    def _promising(self, best: Minimum, noise: Noise, most: float) -> list[NuisanceParameter]:
        """The nuisance parameters that, linearised about `best`, leave at most these squares."""
        nuisances, effects = self._effects(self._flat(best.numbers), noise)
        fitted = noise.whiten(best.derivatives.columns @ covariance_factor(best.derivatives, noise))
        effects -= fitted @ (fitted.T @ effects)  # what the other unknowns cannot imitate
        pull = noise.white(self._observations.values - best.readings) @ effects
        novelty = (effects**2).sum(axis=0) + _LARGEST_CHANGE**-2
        left = best.squares - pull**2 / novelty
        left[abs(pull / novelty) > 2 * _LARGEST_CHANGE] = np.inf
        return [nuisances[i] for i in np.argsort(left)[:_MOST_RIVALS] if left[i] <= most]
