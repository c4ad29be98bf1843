"""Reasons not to trust a fit. Each gives at most one warning, whatever the number of sensors."""

from dataclasses import replace

import numpy as np

from ...errors import Note, counted
from .. import outliers
from ..estimates import listed
from ..noise import PRECISION
from ..observations import Observations
from .finite_differences import try_predict
from .state import State
from .uncertainty import redundancies

EXACT = 10 * PRECISION  # a relative misfit below this is numerical error, whatever its pattern
_STEPS_SHARE = 1 / 3  # of the misfit, above which the error of the time steps is its likely cause
# Residuals are structured if neighbours correlate by this many standard errors, and by this much.
_SIGNIFICANT = 3.5
_MATERIAL = 0.1
_UNDERSTATED = 1.5  # residuals over the stated noise
_FEWEST_RESIDUALS = 8
# A fit is poor if its residuals exceed this share of the readings' change since t = 0, and this
# many times their own white part. Good models of real records leave a few per cent.
_POOR = 0.1
_ABOVE_WHITE = 2.0
# Residuals that stay alike over this share of a record, or over this many readings, have a pattern.
# Those with a shorter memory are ordinary noise.
_SLOW_SHARE = 0.1
_SLOW_READINGS = 20
_CHECK = "Check the model's constants and boundaries, and the sensors' gains and offsets."


def _sensors(observations: Observations, chosen: np.ndarray) -> str:
    """The labels of the `chosen` series, for a message."""
    if chosen.size > 1 and chosen.all():
        return "all sensors"
    return listed([observations.series[i].label for i in np.flatnonzero(chosen)], most=3)


def _places(observations: Observations, chosen: np.ndarray) -> str:
    """Where the `chosen` readings were taken, as "t = 1 and 2", or for a profile as "x = 3"."""
    texts: dict[str, dict[str, None]] = {}  # by axis, without repeats
    for row in sorted(np.flatnonzero(chosen), key=observations.places.__getitem__):
        series = observations.series[observations.owner[row]]
        texts.setdefault(series.axis, {})[series.units.moment(observations.places[row])] = None
    return ", and at ".join(f"{axis} = {listed([*texts[axis]], most=5)}" for axis in sorted(texts))


def unexplained_notes(fit: State) -> list[Note]:
    """For sensors of which the fit explains next to nothing. The worst of them is described."""
    _, unexplained = fit.unexplained()
    if not unexplained.any():
        return []
    observations = fit.observations
    misfits = np.array([np.median(abs(fit.residual[one.rows])) for one in observations.series])
    worst = observations.series[np.where(unexplained, misfits / observations.scales, -1).argmax()]
    measured = observations.values[worst.rows]
    model = fit.readings[worst.rows]
    # If a sign is wrong, the fit makes the model vanish. So the sign is checked at the guesses.
    guessed = try_predict(fit.forward.predict, fit.guess)
    agree = guessed is not None and measured @ guessed[worst.rows] > 0
    signs = "" if agree else "the signs of the readings, the sources and the fluxes, "
    partly = f"next to nothing of {_sensors(observations, unexplained)}"
    text = (
        f"The fit explains {'none of the data' if fit.failed else partly}: {worst.label} reads "
        f"from {measured.min():.3g} to {measured.max():.3g}, and the best model from "
        f"{model.min():.3g} to {model.max():.3g}. Check {signs}the units (a sensor's gain and "
        "offset correct them), the sensors' positions, and the guesses and bounds."
    )
    return [Note("unexplained", text)]


def saturation_notes(fit: State) -> list[Note]:
    """For readings that were left out because a sensor was at the end of its range."""
    observations = fit.observations
    runs = []
    for series in observations.series:
        values = observations.values[series.rows]
        for level in np.unique(values[fit.saturated[series.rows]]):
            at = observations.places[series.rows][values == level]
            runs.append(
                f"{series.label} reads exactly {level:.6g} in {at.size} readings from "
                f"{series.axis} = {series.units.moment(at[0])} to {series.units.moment(at[-1])}"
            )
    if not runs:
        return []
    text = f"A sensor seems saturated: {listed(runs, most=2)}. Those readings were left out."
    text += ' If it was not, noise_model = "independent" keeps them.'
    return [Note("saturated", text)]


def outlier_notes(fit: State) -> list[Note]:
    """For the outliers that were set aside; or, if the fit keeps all readings, that it has kept."""
    observations = fit.observations
    far = ~fit.noise.kept & ~fit.saturated
    fate = "set aside. Check that in the picture"
    if not fit.robust:
        variances = fit.step_error**2
        far = outliers.confirmed(fit.noise, fit.residual, fit.alpha, variances, fit.saturated)
        fate = 'kept, and may pull the fit. noise_model = "auto" sets outliers aside'
    count = int(far.sum())
    if not count:
        return []
    text = (
        f"{count} {'reading is an outlier' if count == 1 else 'readings are outliers'}, of "
        f"{_sensors(observations, observations.totals(far) > 0)} at {_places(observations, far)}. "
        f"{'It was' if count == 1 else 'They were'} {fate}."
    )
    return [Note("outliers", text)]


def step_notes(fit: State) -> list[Note]:
    """For time steps whose error could not be brought well below the misfit and the noise."""
    error = np.linalg.norm(fit.noise.whiten(fit.step_error))
    misfit = np.linalg.norm(fit.noise.whiten(fit.residual))
    size = np.sqrt(np.mean(fit.step_error[fit.noise.kept] ** 2))
    exact = size < EXACT * fit.observations.scales.max()
    if exact or error <= _STEPS_SHARE * max(misfit, np.sqrt(fit.noise.kept.sum())):
        return []
    text = (
        f"The fit's own time steps leave an error of about {size:.2g}, which shorter steps hardly "
        "lower. Much of the misfit is that, and no fault of the model or the data."
    )
    return [Note("coarse-steps", text)]


def convergence_notes(fit: State) -> list[Note]:
    if fit.converged:
        return []
    text = (
        f"The fit did not converge in {counted(fit.iterations, 'iteration')}. Check the model "
        "against the data, and the guesses and bounds."
    )
    return [Note("not-converged", text)]


def residual_notes(fit: State, among: np.ndarray | bool = True) -> list[Note]:
    """The first fault that the residuals show, `among` a mask of the readings."""
    return Residuals(fit, among).notes()


class Residuals:
    """The residuals of a fit, at those of its kept readings that are `among` a mask.

    A series that is fitted exactly counts as having none.
    """

    def __init__(self, fit: State, among: np.ndarray | bool = True) -> None:
        self._fit = fit
        self._observations = fit.observations
        noise = replace(fit.noise, kept=fit.noise.kept & among)
        self._noise = noise
        inexact = self._noise.sizes(fit.residual) >= EXACT * fit.observations.scales
        kept = fit.observations.totals(noise.kept)
        self._counts = inexact * kept
        scaled = noise.by_series(inexact[fit.observations.owner] * fit.residual / noise.deviations)
        self._squares = np.array([values @ values for values in scaled])
        self._products = np.array([values[1:] @ values[:-1] for values in scaled])
        # The integral of each series' autocorrelation, as a share of its record.
        self._memories = redundancies(noise, fit.residual) / 2 / kept.clip(1)

    def _structure(self, chosen: slice = slice(None)) -> np.ndarray:
        """The lag-1 correlation of each `chosen` series and then of all; 0 unless significant."""
        sums = np.array([self._products, self._squares, self._counts])[:, chosen]
        products, squares, counts = np.c_[sums, sums.sum(axis=1)]
        correlations = products / squares.clip(np.finfo(float).tiny)
        # Among many sensors, one will stand out by chance.
        limits = np.sqrt((_SIGNIFICANT**2 + 2 * np.log(sums.shape[1])) / counts.clip(1))
        return correlations * (correlations > np.maximum(limits, _MATERIAL))

    def correlation_time(self, chosen: slice) -> float | None:
        """The time over which the residuals of the `chosen` series correlate, if they do."""
        spans = [one.span if one.axis == "t" else 0.0 for one in self._observations.series[chosen]]
        if self._noise.correlation is not None:
            return self._noise.correlation.length * max(spans) or None
        if not (self._fit.robust and self._structure(chosen).any()):
            return None
        return float((self._memories[chosen] * spans).max()) or None

    def notes(self) -> list[Note]:
        """The first of the faults that they show. Each would cause the later ones."""
        if self._counts.sum() < _FEWEST_RESIDUALS:
            return []
        structure = self._structure()
        if not structure.any():
            return self._level_notes()
        if self._fit.robust:
            return self._poor_fit_notes() or self._level_notes() or self._pattern_notes()
        structured = structure[:-1] > 0
        whose = f" of {_sensors(self._observations, structured)}" if structured.any() else ""
        text = (
            f"The residuals{whose} are structured (correlation {structure.max():.2f} between "
            "neighbours): the model does not explain the data, or the noise is correlated. The "
            'errors and the band are too narrow. noise_model = "auto" allows for correlation.'
        )
        return self._level_notes() or [Note("pattern", text)]

    def _poor_fit_notes(self) -> list[Note]:
        fit = self._fit
        observations = self._observations
        misfits = self._noise.sizes(fit.residual)
        start = fit.forward.initial_readings(fit.iterate)[observations.owner]
        shares = misfits / self._noise.sizes(observations.values - start)
        white = self._noise.sizes(self._noise.white_part(fit.residual).deviations)
        # A sensor that the signal hardly reaches has nothing to explain.
        has_signal, _ = fit.unexplained()
        poor = (misfits > _ABOVE_WHITE * white) & (shares > _POOR) & has_signal
        if not poor.any():
            return []
        text = (
            f"The model misses {_sensors(observations, poor)} by up to {shares[poor].max():.0%} of "
            "the signal, in a pattern. Something is missing from the model, or the noise is slow, "
            f"and the errors allow for that only roughly. Look at the residuals. {_CHECK}"
        )
        return [Note("poor-fit", text)]

    def _pattern_notes(self) -> list[Note]:
        """For residuals that correlate over a long stretch."""
        memories = self._memories * (self._counts > 0)
        if 2 * memories.max() < _SLOW_SHARE and 2 * max(memories * self._counts) < _SLOW_READINGS:
            return []
        slowest = self._observations.series[memories.argmax()]
        extent = slowest.units.duration(memories.max() * slowest.span)
        effect = "The errors allow for that, and a better model would narrow them."
        if self._fit.forward.curves:
            effect = f"The curve may have taken up more of that than its band allows for. {_CHECK}"
        over = "times" if slowest.axis == "t" else "distances"
        text = (
            f"The residuals have a slight pattern, over {over} of about {extent}: the model is "
            f"not exact, or the noise is slow. {effect}"
        )
        return [Note("pattern", text)]

    def _level_notes(self) -> list[Note]:
        """For residuals that are larger than the stated noise."""
        forward = self._fit.forward
        counts = self._counts.clip(1)
        sizes = np.sqrt(self._squares / counts)
        limits = np.maximum(_UNDERSTATED, 1 + _SIGNIFICANT / np.sqrt(2 * counts))
        large = (sizes > limits) & ~self._noise.estimated
        if not large.any():
            return []
        allowed = forward.settings.noise_model == "auto" and not forward.curves
        text = (
            f"The residuals of {_sensors(self._observations, large)} are up to "
            f"{sizes[large].max():.1f} times the given noise: that is understated, or the model is "
            f"not exact. The errors {'allow for that' if allowed else 'are too narrow'}. Check the "
            "noise, or leave it out."
        )
        return [Note("understated-noise", text)]
