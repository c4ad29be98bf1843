# mypy: ignore-errors
"""The state of a fit: its iterate, its readings and its noise."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ....inverse.fit.unknowns import Unknowns
from ....inverse.forward.forward_map import ForwardMap, Iterate
from ....inverse.observations import CaseObservations
from ....inverse.priors.marginal_likelihood import Misfit
from ..noise import outliers, saturation
from ..noise.covariance import Noise
from .finite_differences import ExactDerivatives, Predictor
from .least_squares import LeastSquares

# A start is good enough if its residuals are within this many noise levels, or this share of the
# readings' variation. Otherwise other guesses are tried.
_GOOD_LEVELS = 2.0
_GOOD_SHARE = 0.1
# A sensor is not explained if its residuals keep this share of its readings' sum of squares, and
# these stand this many noise levels high in the root mean square.
_UNEXPLAINED = 0.8
_SIGNAL = 3.0
# However long the noise's memory, the steps between readings still tell its size.
_LEAST_FREEDOM = 8
_CONFIDENCE = 0.975  # one side of a 95% interval


class Unexplained(Exception):
    """The fit ends, since it explains none of the data. Its state shows how."""


class State[F: ForwardMap]:
    """The iterate of a fit, with its `readings`, and the `noise` that weights them.

    It is whole at every moment, so that Ctrl-C leaves a result.
    """

    def __init__(self, forward: F, unknowns: Unknowns, iterate: Iterate) -> None:
        self.forward = forward
        self.observations = forward.observations
        self.unknowns = unknowns
        self.guess = iterate
        self.iterate = iterate
        self.noise = self._stated = Noise.of(forward.bins, forward.settings.noise)
        self._measured: Noise | None = None
        self.robust = forward.settings.noise_model != "independent"
        self.refinement: float = 1
        self.iterations = 0
        self.converged = False
        self.readings = np.full(len(self.observations), np.nan)
        self._piles = saturation.piles(self.observations) * self.robust
        self.set_candidates_aside(self.observations.values)  # a gross error would spoil the start

    @property
    def alpha(self) -> float:
        return self.iterate.alpha

    @property
    def numbers(self) -> np.ndarray:
        return self.unknowns.of(self.iterate.values)

    @property
    def theta(self) -> np.ndarray:
        return self.unknowns.theta(self.numbers)

    @property
    def residual(self) -> np.ndarray:
        return self.observations.values - self.readings

    def _current(self, noise: Noise) -> Noise:
        return replace(noise, kept=self.noise.kept, grid_error=self.noise.grid_error)

    @property
    def measured(self) -> Noise:
        """The noise that the residuals show, which may correlate where the weights do not."""
        return self.noise if self._measured is None else self._current(self._measured)

    @property
    def stated_noise(self) -> Noise:
        """The noise as the user gave it, at the present readings."""
        return self._current(self._stated).restated(self.readings)

    @property
    def saturated(self) -> np.ndarray:
        """Which readings are left out because their sensor was at the end of its range."""
        return self._piles != 0

    def at(self, numbers: np.ndarray) -> Iterate:
        """The iterate, with these numbers for the scalar unknowns."""
        return self.iterate.moved(self.unknowns.named(numbers))

    def predictor(self, refinement: float) -> Predictor:
        """The readings as a function of the scalar unknowns alone."""
        iterate = self.iterate
        named = self.unknowns.named
        return lambda numbers: self.forward.predict(iterate.moved(named(numbers)), refinement)

    def differentiator(self, refinement: float) -> ExactDerivatives:
        """The derivatives of that `predictor` which need no difference."""
        iterate = self.iterate
        named = self.unknowns.named
        exact = self.forward.exact_derivatives
        return lambda numbers: exact(iterate.moved(named(numbers)), refinement)

    def least_squares(self, refinement: float, coarse: float) -> LeastSquares:
        """The problem in the scalar unknowns, with derivatives at the `coarse` refinement."""
        slopes = self.predictor(coarse), self.differentiator(coarse)
        return LeastSquares(self.predictor(refinement), self.unknowns, self.noise, *slopes)

    def evaluate(self) -> None:
        self.readings = self.forward.predict(self.iterate, self.refinement)

    def refine(self) -> bool:
        """Halve the steps until their error, over the whole record, is that of one reading."""
        first = self.refinement
        deviations = np.where(self.noise.kept, self.noise.deviations, np.inf)
        refined = self.forward.refine(self.iterate, first, self.readings, deviations)
        self.refinement, self.readings, _ = refined
        return self.refinement > first

    def misfit(self, noise: Noise) -> Misfit:
        count = int(noise.kept.sum() - (~self.unknowns.measured).sum())
        return Misfit(float(noise.scatter(self.residual).sum()), max(count, 1), noise.known)

    def set_candidates_aside(self, residual: np.ndarray) -> None:
        """Leave out the abrupt readings, until a fit without them can confirm or clear them."""
        if self.robust:
            self._set_aside(
                outliers.candidates(self.noise, residual, self.alpha, self.saturated), residual
            )

    def review_outliers(self, variances: np.ndarray) -> bool:
        """Whether the readings set aside have changed. `variances` are as for `confirmed`."""
        noise = self.measured
        residual = self.residual
        piled = self.saturated
        self._piles = saturation.confirmed(noise, residual, self._piles)
        self._set_aside(outliers.confirmed(noise, residual, self.alpha, variances, piled), residual)
        return not np.array_equal(self.noise.kept, noise.kept)

    def _set_aside(self, bad: np.ndarray, residual: np.ndarray) -> None:
        if self.forward.curves:
            assert isinstance(self.observations, CaseObservations)
            bad = bad & ~outliers.in_gaps(self.observations, residual, bad)
        self.noise = replace(self.noise, kept=~bad & ~self.saturated)

    def good_start(self, readings: np.ndarray) -> bool:
        observations = self.observations
        kept = self.noise.kept
        variation = np.array(
            [observations.values[s.rows][kept[s.rows]].std() for s in observations.series]
        )
        allowed = np.maximum(
            _GOOD_LEVELS * self.noise.deviations, _GOOD_SHARE * variation[observations.owner]
        )
        return bool(np.median((abs(observations.values - readings) / allowed)[kept]) < 1)

    def unexplained(self) -> tuple[np.ndarray, np.ndarray]:
        """Which series have a signal, and of which of those the model explains next to nothing."""
        observations = self.observations
        kept = self.noise.kept
        signal, whole, left = (
            observations.totals(kept * v**2)
            for v in (
                observations.values - observations.baseline,
                observations.values,
                self.residual,
            )
        )
        floor = np.fmax(observations.roughness, self.noise.floor) ** 2 * observations.totals(kept)
        # The baseline is no part of the signal, unless the model misses it too.
        signal = np.where(left > _UNEXPLAINED * whole, whole, signal)
        heard = signal > _SIGNAL**2 * floor
        return heard, heard & (left > _UNEXPLAINED * signal)

    @property
    def failed(self) -> bool:
        """Whether the model explains nothing, so that the unknowns are arbitrary numbers."""
        heard, unexplained = self.unexplained()
        return bool(heard.any() and unexplained[heard].all())

    def require_some_sense(self) -> None:
        if self.failed:
            raise Unexplained

    def quantile(self, dof: float) -> float:
        """The half-width of a 95% interval in standard deviations: Student's t if need be."""
        if not (noise := self.measured).estimated.any():
            return float(ndtri(_CONFIDENCE))
        left = min(noise.kept.sum() - dof, max(noise.independent_readings, _LEAST_FREEDOM))
        return float(stdtrit(max(left, 1), _CONFIDENCE))
