"""Does a free curve vary at all, and could something other than the potential explain it?"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtri, expit

from ...expressions.formula import Values
from ..estimates import VARIES, Constant
from ..fit.curve_fit import CurveFit
from ..fit.finite_differences import try_predict
from ..fit.gauss_newton import LeastSquares, LeastSquaresSolution, covariance_factor
from ..fit.initial_guess import LEVEL, at_level, level_unknown
from ..fit.unknowns import Unknown, Unknowns
from ..forward.forward_map import ROUGH
from ..noise.correlation import cost, drifts, most_likely
from ..noise.covariance import Noise
from ..priors.averaging import evidence_of_change
from ..priors.curve_prior import INITIAL_MISFIT, ORDERS
from ..priors.marginal_likelihood import plain_evidence
from ..priors.selection import log_chance

PERCENT = 0.01
_NUDGE = "the nudge"  # as a share. No parameter can have this name.
_LARGEST_NUDGE = 0.12  # beyond this, an error in a stated constant is no longer a small one
_TAKEN_UP = 0.02  # the share of an effect that the error of a difference over 1% may leave
_ITERATIONS = 8  # a constant that needs more is far from explaining the data
# A rival fits about as well if its extra misfit is within chance at this level. Since real data
# fits no model exactly, it may also keep the first of these shares of the constant's extra misfit,
# as long as that is at most the second of the curve's whole misfit.
_SIGNIFICANCE, _LEFT_OVER, _WORSE = 0.01, 0.02, 1.0
# If the fit has put something down to a drift or an initial misfit, its own misfit is no yardstick.
# A rival must then leave at most this share of the constant's misfit beyond the readings'
# roughness, plus this share of that roughness, which is itself uncertain.
_LEFT_OF_DRIFT, _ROUGHNESS_DOUBT = 0.1, 0.15
# Only so many competing models are fitted in earnest: those that, linearised, keep at most this
# share of the constant's extra misfit.
_MOST_RIVALS, _PROMISING = 3, 0.3


@dataclass(frozen=True)
class NuisanceParameter:
    """Something that the user stated, and that may be a little off.

    `kind` is "gain", "offset", "diffusivity", "source" or "alpha". The first two are those of one
    `sensor`, or of all if that is None. An offset is a share of the sensor's largest reading.
    """

    kind: str
    sensor: int | None = None


@dataclass(frozen=True)
class Explanation:
    """A constant `potential` fits about as well, once `doubt` changes by the share `change`."""

    doubt: NuisanceParameter
    change: float
    potential: float


class ConstancyTest:
    """The questions that are put to a finished fit. `dof` is its number of coefficients."""

    def __init__(self, fit: CurveFit, dof: float) -> None:
        self._fit, self._freedom, self._scales = fit, dof, fit.data.scales
        # The level that the data weighs as it does the curve.
        weights = abs(fit.noise.whiten(fit.tangent.design[:, : fit.rho.size])).sum(axis=0) + 1e-300
        start = {**fit.values, LEVEL: float(np.average(fit.rho, weights=weights))}
        # Long steps serve, once their error near the answer is taken out.
        fine, coarse = (at_level(fit.forward, start, r) for r in (fit.refinement / 2, ROUGH))
        self._correction = fine - coarse
        self._unknowns = [*fit.unknowns, level_unknown(fit.forward, fit.alpha, start[LEVEL])]
        self._best = self._solve(start, None, fit.noise)
        self.constant = self._constant()

    def _doubts(self) -> Iterator[NuisanceParameter]:
        yield from map(NuisanceParameter, ("diffusivity", "source"))
        if "alpha" not in self._fit.unknowns.names:
            yield NuisanceParameter("alpha")
        sensors = range(self._scales.size)
        for sensor in [*sensors, None] if len(sensors) > 1 else sensors:
            yield from (NuisanceParameter("gain", sensor), NuisanceParameter("offset", sensor))

    def _instrument(self, doubt: NuisanceParameter, readings: np.ndarray) -> np.ndarray:
        """The readings' derivative by a gain or an offset."""
        chosen = True if doubt.sensor is None else np.arange(self._scales.size) == doubt.sensor
        whole = readings if doubt.kind == "gain" else np.broadcast_to(self._scales, readings.shape)
        return whole * chosen

    def _readings(
        self, doubt: NuisanceParameter | None, rho: np.ndarray | None, values: Values
    ) -> np.ndarray:
        """On long steps, with the nudge and, unless `rho` is given, the level in `values`."""
        forward, change = self._fit.forward, values.get(_NUDGE, 0.0)
        kind = doubt.kind if doubt else None
        own = {name: value for name, value in values.items() if name not in (LEVEL, _NUDGE)}
        own["alpha"] *= 1 + change * (kind == "alpha")
        # It is rho itself that stays as alpha changes.
        unit = self._fit.data.end ** (own["alpha"] - values["alpha"])
        rho = unit * (forward.level(values[LEVEL]) if rho is None else rho)
        perturbations = {kind: 1 + change} if kind in ("diffusivity", "source") else None
        readings = forward.readings(
            own, rho, forward.steering(rho, own["alpha"], ROUGH), perturbations
        )
        readings += self._correction
        if doubt and kind in ("gain", "offset"):
            readings += change * self._instrument(doubt, readings)
        return readings

    def _effects(
        self, values: Values, rho: np.ndarray | None, noise: Noise
    ) -> tuple[list[NuisanceParameter], np.ndarray]:
        """The doubts, and the whitened derivative of the bins by each."""
        base = self._readings(None, rho, values)
        doubts, columns = [], []
        for doubt in self._doubts():
            if doubt.kind in ("gain", "offset"):
                slope = self._instrument(doubt, base)
            else:  # downwards, since alpha may be 1
                moved = try_predict(
                    partial(self._readings, doubt, rho), {**values, _NUDGE: -PERCENT}
                )
                if moved is None or np.array_equal(moved, base):  # as where there is no source
                    continue
                slope = (base - moved) / PERCENT
            doubts.append(doubt)
            columns.append(noise.bins.means(slope, noise.kept))
        return doubts, noise.whiten(np.column_stack(columns))

    def _solve(
        self, start: Values, doubt: NuisanceParameter | None, noise: Noise
    ) -> LeastSquaresSolution:
        fit, unknowns = self._fit, list(self._unknowns)
        if doubt is not None:
            most = 2 * _LARGEST_NUDGE
            up = min(most, 1 / fit.alpha - 1) if doubt.kind == "alpha" else most
            unknowns.append(Unknown(_NUDGE, 0.0, bounds=(-most, up), size=_LARGEST_NUDGE))
            start = {**start, _NUDGE: 0.0}
        predict = partial(self._readings, doubt, None)
        problem = LeastSquares(predict, predict, Unknowns(unknowns), fit.data.values, noise)
        return problem.solve(start, _ITERATIONS)

    def _potential(self, solution: LeastSquaresSolution) -> float:
        return float(solution.values[LEVEL] / self._fit.data.end ** solution.values["alpha"])

    def _constant(self) -> Constant:
        fit, best = self._fit, self._best
        root, _ = covariance_factor(best.derivatives, fit.noise)
        level, names = root[-1], fit.unknowns.names
        if "alpha" in names:
            level = level - np.log(fit.data.end) * best.values[LEVEL] * root[names.index("alpha")]
        # A constant that fits badly is not known as well as the noise alone would have it.
        scatter = np.sqrt(max(best.squares / max(fit.noise.bins.size - len(root), 1), 1))
        error = scatter * np.linalg.norm(level) / fit.data.end ** best.values["alpha"]
        return Constant(self._potential(best), float(error), self._probability())

    def _probability(self) -> float:
        """By the ratio of evidences, from even odds. The constant may have its own correlation."""
        fit = self._fit
        design, nodes, extras = fit.tangent.design, fit.rho.size, len(fit.unknowns)
        starts = [INITIAL_MISFIT] * fit.initial_misfit
        level = design[:, :nodes] @ fit.prior.polynomials(1)
        others = design[:, nodes : None if starts else nodes + extras]
        matrix = np.column_stack([level, others, fit.target(fit.noise)])

        def evidence(noise: Noise) -> float:
            return plain_evidence(noise.whiten(matrix), fit.misfit(noise)) + log_chance(starts)

        varying, constant = evidence_of_change(fit.choices, len(ORDERS)), evidence(fit.noise)
        if fit.robust:
            other = most_likely(fit.noise, evidence, curve=True)[1]
            constant = max(constant, other + fit.noise.log_volume + cost(fit.noise, curve=True))
        return float(expit(constant - varying))

    def sensitivity(self) -> dict[NuisanceParameter, float]:
        """How far 1% in each doubt would move rho, in the root mean square over the samples.

        A doubt is left out if the guessed unknowns take it up, as a fitted diffusivity does.
        """
        fit = self._fit
        doubts, effects = self._effects(fit.values, fit.rho, fit.noise)
        moves = fit.over_samples(fit.shifts(PERCENT * effects)[: fit.rho.size])
        guessed = fit.noise.whiten(fit.tangent.slopes.columns[:, ~fit.unknowns.measured])
        guessed /= np.linalg.norm(guessed, axis=0).clip(np.finfo(float).tiny)
        left = effects - guessed @ np.linalg.lstsq(guessed, effects, _TAKEN_UP**2)[0]
        own = np.linalg.norm(left, axis=0) > _TAKEN_UP * np.linalg.norm(effects, axis=0)
        return {
            doubt: float(move) for doubt, move, kept in zip(doubts, moves, own, strict=True) if kept
        }

    def _yardstick(self) -> tuple[Noise, LeastSquaresSolution, float, float] | None:
        """A noise, the best constant under it, the least squares in reach, and the most allowed."""
        fit = self._fit
        if drifts(fit.noise) or fit.initial_misfit:
            noise = fit.noise.white_part(fit.residual)
            best, least = self._solve(self._best.values, None, noise), float(noise.bins.size)
            if best.squares < (1 + 2 * _ROUGHNESS_DOUBT) * least:
                return None
            allowed = _LEFT_OF_DRIFT * (best.squares - least) + _ROUGHNESS_DOUBT * least
            return noise, best, least, least + allowed
        if self.constant.probability >= VARIES:
            return None
        least = float((fit.noise.white(fit.residual) ** 2).sum())
        chance = chdtri(max(self._freedom - len(self._unknowns), 1), _SIGNIFICANCE)
        allowed = max(chance, min(_LEFT_OVER * (self._best.squares - least), _WORSE * least))
        return fit.noise, self._best, least, least + allowed

    def explanations(self) -> list[Explanation]:
        """The small changes with which a constant fits about as well as the curve, best first."""
        if (yardstick := self._yardstick()) is None:
            return []
        noise, best, least, allowed = yardstick
        promising = least + _PROMISING * (best.squares - least)
        found = []
        for doubt in self._promising(best, noise, promising):
            rival = self._solve(best.values, doubt, noise)
            change = rival.values[_NUDGE]
            if rival.squares <= min(allowed, promising) and abs(change) <= _LARGEST_NUDGE:
                found.append((rival.squares, Explanation(doubt, change, self._potential(rival))))
        return [explanation for _, explanation in sorted(found, key=lambda pair: pair[0])]

    def _promising(
        self, best: LeastSquaresSolution, noise: Noise, most: float
    ) -> list[NuisanceParameter]:
        """The doubts that, linearised about the `best` constant, leave at most these squares."""
        doubts, effects = self._effects(best.values, None, noise)
        fitted = noise.whiten(covariance_factor(best.derivatives, noise)[1])
        effects -= fitted @ (fitted.T @ effects)  # what the other unknowns cannot imitate
        pull = noise.white(self._fit.data.values - best.readings) @ effects
        novelty = (effects**2).sum(axis=0) + _LARGEST_NUDGE**-2
        left = best.squares - pull**2 / novelty
        left[abs(pull / novelty) > 2 * _LARGEST_NUDGE] = np.inf
        return [doubts[i] for i in np.argsort(left)[:_MOST_RIVALS] if left[i] <= most]
