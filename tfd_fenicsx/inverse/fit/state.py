"""The state of a fit: its iterate, its readings and its noise."""

from dataclasses import replace

import numpy as np

from .. import outliers
from ..forward.forward_map import ForwardMap, Iterate, Part
from ..noise import Noise
from ..observations import CaseObservations
from .finite_differences import Derivatives, ExactDerivatives, Predictor, difference, steps_of
from .least_squares import LeastSquares
from .unknowns import Unknowns

# A start is good enough if its residuals are within this many noise levels, or this share of the
# readings' variation. Otherwise other guesses are tried.
_GOOD_LEVELS = 2.0
_GOOD_SHARE = 0.1
# A sensor is not explained if its residuals keep this share of its readings' sum of squares, and
# these stand this many noise levels high in the root mean square.
_UNEXPLAINED = 0.8
_SIGNAL = 3.0
# The steps' error is underestimated by up to this factor just after a jump.
_STEP_ERROR_MARGIN = 3


class Unexplained(Exception):
    """The fit ends, since it explains none of the data. Its state shows how."""


class State[F: ForwardMap]:
    """The iterate of a fit, with its `readings`, and the `noise` that weights them.

    It is whole at every moment, so that Ctrl-C leaves a result.

    Attributes:
        guess: the first iterate.
        robust: whether bad readings are set aside.
        refinement: that of the time steps, and `step_error` their estimated error at each reading.
        slopes: the readings' derivatives by the scalar unknowns, from the first iteration on.
    """

    slopes: Derivatives

    def __init__(self, forward: F, unknowns: Unknowns, iterate: Iterate) -> None:
        self.forward = forward
        self.observations = forward.observations
        self.unknowns = unknowns
        self.guess = iterate
        self.iterate = iterate
        self.noise = Noise.of(self.observations, forward.settings.noise)
        self.robust = forward.settings.noise_model != "independent"
        self.refinement: float = 1
        self.step_error = np.zeros(len(self.observations))
        self.iterations = 0
        self.converged = False
        self.readings = np.full(len(self.observations), np.nan)
        self._piles = outliers.piles(self.observations) * self.robust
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

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviations that weight the readings."""
        return self.noise.deviations

    @property
    def parts(self) -> list[Part]:
        """Each case's forward map, iterate and rows."""
        return self.forward.parts(self.iterate)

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
        return LeastSquares(
            self.predictor(refinement),
            self.unknowns,
            self.noise,
            self.predictor(coarse) if coarse < refinement else None,
            self.differentiator(coarse),
        )

    def keep(self, numbers: np.ndarray, readings: np.ndarray) -> None:
        """Move to these numbers of the scalar unknowns, at which the model has these readings."""
        self.iterate = self.at(numbers)
        self.readings = readings

    def take_noise_and_steps(self, other: "State") -> None:
        """Take the noise, the bad readings and the time steps of a fit of the same readings."""
        self.noise = other.noise
        self._piles = other._piles
        self.refinement = other.refinement

    def evaluate(self) -> None:
        """Renew the `readings`, after a change of the iterate, the steps or the basis."""
        self.readings = self.forward.predict(self.iterate, self.refinement)

    def refine(self, allowed: float = 1.0) -> bool:
        """Halve the time steps until their error is small, and return whether they were halved.

        `allowed` is the limit on the sum of the squares of that error, in standard deviations.
        """
        first = self.refinement
        deviations = np.where(self.noise.kept, self.noise.deviations, np.inf)
        refined = self.forward.refine(self.iterate, first, self.readings, deviations, allowed)
        self.refinement, self.readings, self.step_error = refined
        return self.refinement > first

    def set_candidates_aside(self, residual: np.ndarray, among: np.ndarray | bool = True) -> None:
        """Leave out the abrupt readings `among` these, until a fit can confirm or clear them."""
        if self.robust:
            abrupt = outliers.candidates(self.noise, residual, self.alpha, self.saturated)
            self._set_aside(abrupt & among, residual)

    def review_outliers(self, variances: np.ndarray) -> bool:
        """Choose the readings to set aside anew, and return whether they have changed.

        `variances` are those of the fit's prediction of each reading.
        """
        noise = self.noise
        residual = self.residual
        variances = variances + (_STEP_ERROR_MARGIN * self.step_error) ** 2
        far = outliers.confirmed(noise, residual, self.alpha, variances, self.saturated)
        self._piles = outliers.confirmed_piles(noise, residual, self._piles)
        self._set_aside(far, residual)
        return not np.array_equal(self.noise.kept, noise.kept)

    def _set_aside(self, bad: np.ndarray, residual: np.ndarray) -> None:
        if self.forward.curves:
            assert isinstance(self.observations, CaseObservations)
            bad = bad & ~outliers.in_gaps(self.observations, residual, bad)
        self.noise = replace(self.noise, kept=~bad & ~self.saturated)

    def potential_deviation(self, factor: np.ndarray) -> np.ndarray:
        """The deviation of rho at the samples that the parameters in its formula cause."""

        def potential(numbers: np.ndarray) -> np.ndarray:
            return self.forward.potential_at_samples(self.at(numbers))

        numbers = self.numbers
        gradient = np.zeros((potential(numbers).size, numbers.size))
        for index, step in enumerate(steps_of(self.unknowns, numbers)):
            if self.unknowns.names[index] in self.forward.in_potential:
                gradient[:, index] = difference(potential, self.unknowns, numbers, index, step)
        return np.linalg.norm(gradient @ factor, axis=1)

    def good_start(self, readings: np.ndarray) -> bool:
        """Whether these readings of the model are so near the data that a search may end."""
        values = self.observations.values
        variation = np.array([series.std() for series in self.noise.by_series(values)])
        allowed = np.maximum(
            _GOOD_LEVELS * self.noise.deviations, _GOOD_SHARE * variation[self.observations.owner]
        )
        return bool(np.median((abs(values - readings) / allowed)[self.noise.kept]) < 1)

    def unexplained(self) -> tuple[np.ndarray, np.ndarray]:
        """Two masks of the series: those with a signal, and those whose signal is unexplained."""
        observations = self.observations
        kept = self.noise.kept
        signal = observations.totals(kept * observations.signal**2)
        total = observations.totals(kept * observations.values**2)
        misfit = observations.totals(kept * self.residual**2)
        floor = np.fmax(observations.roughness, self.noise.floor) ** 2 * observations.totals(kept)
        # The baseline is no part of the signal, unless the model misses it too.
        signal = np.where(misfit > _UNEXPLAINED * total, total, signal)
        has_signal = signal > _SIGNAL**2 * floor
        return has_signal, has_signal & (misfit > _UNEXPLAINED * signal)

    @property
    def failed(self) -> bool:
        """Whether the model explains nothing, so that the unknowns are arbitrary numbers."""
        has_signal, unexplained = self.unexplained()
        return bool(has_signal.any() and unexplained[has_signal].all())

    def require_some_sense(self) -> None:
        """End the fit, if it has `failed`."""
        if self.failed:
            raise Unexplained
