"""What both fits share: the iterate, the treatment of its noise, and the form of the answer."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtrit

from ...errors import InputError
from ...expressions.formula import Values
from ..forward.forward_map import ROUGH, Forward
from ..noise import outliers
from ..noise.covariance import Noise
from ..priors.marginal_likelihood import Misfit
from .gauss_newton import LeastSquares
from .unknowns import Unknowns

_MOST_REFINEMENT = 8
# The few readings just after a jump converge slowly, and are weighted down instead: none counts
# for more than this in the sum of squared errors.
_SLOW_READING = 0.03
# A start is good enough if its residuals are within this many noise levels, or this share of the
# readings' variation. Otherwise other guesses are tried.
_GOOD_LEVELS, _GOOD_SHARE = 2.0, 0.1
# A sensor is not explained if its residuals keep this share of its readings' sum of squares, and
# these stand this many noise levels high in the root mean square.
_UNEXPLAINED, _SIGNAL = 0.8, 3.0
# However long the noise's memory, the steps between readings still tell its size.
_LEAST_FREEDOM = 8
_CONFIDENCE = 0.975  # one side of a 95% interval


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The uncertainty of a finished fit, as standard deviations.

    Attributes:
        potential: of rho at the samples.
        root: a square root of the covariance of the unknowns' coordinates.
        reach: as in `Derivatives`.
        dof: the effective number of fitted coefficients.
    """

    potential: np.ndarray
    root: np.ndarray
    reach: np.ndarray
    dof: float


class State:
    """The iterate: `values`, a free curve's `rho` if there is one, their `readings` and `noise`.

    It is whole at every moment, so that Ctrl-C leaves a result.
    """

    def __init__(
        self, forward: Forward, unknowns: Unknowns, values: Values, rho: np.ndarray | None
    ) -> None:
        self.forward, self.data, self.unknowns = forward, forward.data, unknowns
        self.values, self.rho = values, rho
        self.noise = Noise.of(self.data, forward.bins, forward.settings.noise)
        self.robust = forward.settings.noise_model == "auto"
        self.refinement: float = 1
        self.iterations, self.converged = 0, False
        self.readings = np.full(self.data.values.shape, np.nan)
        self.set_suspects_aside(self.data.values)  # a wild reading would spoil even the start

    @property
    def alpha(self) -> float:
        return self.values["alpha"]

    @property
    def theta(self) -> np.ndarray:
        return self.unknowns.theta(self.values)

    @property
    def residual(self) -> np.ndarray:
        return self.data.values - self.readings

    def evaluate(self) -> None:
        self.readings = self.forward.readings(self.values, self.rho, self.refinement)

    def refine(self) -> bool:
        """Halve the steps until their error, over the whole record, is that of one reading."""
        first = self.refinement
        refinement = self.forward.steering(self.rho, self.alpha, first / 2)
        other = self.forward.readings(self.values, self.rho, refinement + (refinement == first))
        while True:
            error = (self.readings - other) / 2  # a third, were the order exactly 2
            self.noise = noise = replace(self.noise, grid_error=error)
            squares = np.minimum((error / noise.deviations) ** 2, _SLOW_READING)
            if squares[noise.kept].sum() <= 1 or self.refinement >= _MOST_REFINEMENT:
                return self.refinement > first
            self.refinement, other = 2 * self.refinement, self.readings
            self.evaluate()

    def misfit(self, noise: Noise, residual: np.ndarray | None = None) -> Misfit:
        count = int(noise.kept.sum() - (~self.unknowns.measured).sum())
        scatter = noise.scatter(self.residual if residual is None else residual).sum()
        return Misfit(float(scatter), max(count, 1), noise.known)

    def set_suspects_aside(self, residual: np.ndarray) -> None:
        if self.robust:
            self._set_aside(outliers.candidates(self.noise, residual, self.alpha), residual)

    def review_outliers(self, doubt: np.ndarray) -> bool:
        """Whether the readings set aside have changed. `doubt` is as for `confirmed`."""
        if not self.robust:
            return False
        before, residual = self.noise.kept, self.residual
        self._set_aside(outliers.confirmed(self.noise, residual, self.alpha, doubt), residual)
        return not np.array_equal(self.noise.kept, before)

    def _set_aside(self, bad: np.ndarray, residual: np.ndarray) -> None:
        if self.rho is not None:
            bad = bad & ~outliers.in_gaps(self.noise, self.data.values, residual, bad)
        self.noise = replace(self.noise, kept=self.data.present & ~bad)

    def rough_problem(self, unknowns: Unknowns) -> LeastSquares:
        """The formula's fit on long steps, to start from."""
        predict = partial(self.forward.readings, rho=None, refinement=ROUGH)
        return LeastSquares(predict, predict, unknowns, self.data.values, self.noise)

    def good_start(self, readings: np.ndarray) -> bool:
        values = np.where(self.noise.kept, self.data.values, np.nan)
        variation = np.nanstd(values, axis=0)
        allowed = np.maximum(_GOOD_LEVELS * self.noise.deviations, _GOOD_SHARE * variation)
        return bool(np.nanmedian(abs(values - readings) / allowed) < 1)

    def unexplained(self) -> tuple[np.ndarray, np.ndarray]:
        """Which sensors have a signal, and of which of those the model explains next to nothing."""
        data, kept = self.data, self.noise.kept
        signal, left = (np.where(kept, v**2, 0).sum(axis=0) for v in (data.values, self.residual))
        floor = np.fmax(data.noise, self.noise.floor) ** 2 * kept.sum(axis=0)
        heard = signal > _SIGNAL**2 * floor
        return heard, heard & (left > _UNEXPLAINED * signal)

    def require_some_sense(self) -> None:
        """Refuse a fit that explains nothing, whose potential would be an arbitrary number."""
        heard, unexplained = self.unexplained()
        if not (heard.any() and unexplained[heard].all()):
            return
        data = self.data
        worst = np.nanmedian(abs(self.residual), axis=0) / data.scales
        sensor = int(np.argmax(worst * heard))
        _, measured = data.series(sensor)
        model = self.readings[data.present[:, sensor], sensor]
        raise InputError(
            f"The fit explains none of the data: {data.labels[sensor]} reads from "
            f"{measured.min():.3g} to {measured.max():.3g}, and the best model from "
            f"{model.min():.3g} to {model.max():.3g}. Check the sign and the units of the readings "
            "(a sensor's gain and offset correct them), the signs of sources and fluxes, the "
            "sensors' positions, and the guesses and bounds."
        )

    def quantile(self, dof: float) -> float:
        """The half-width of a 95% interval in standard deviations: Student's t if need be."""
        noise = self.noise
        if not noise.estimated.any():
            return float(ndtri(_CONFIDENCE))
        left = min(noise.kept.sum() - dof, max(noise.independent_readings, _LEAST_FREEDOM))
        return float(stdtrit(max(left, 1), _CONFIDENCE))
