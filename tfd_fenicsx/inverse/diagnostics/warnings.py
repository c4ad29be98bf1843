"""Reasons not to trust a fit. Each gives at most one warning, whatever the number of sensors."""

import numpy as np

from ...errors import Note, counted
from ..estimates import listed
from ..fit.finite_differences import try_predict
from ..fit.state import State
from ..noise import outliers
from ..noise.covariance import PRECISION
from ..observations import Observations

# Relative misfits below this are the numerics' own, whatever their pattern.
EXACT = 10 * PRECISION
_STEPS_SHARE = 1 / 3  # of the misfit, above which the error of the time steps is its likely cause


def sensors(observations: Observations, chosen: np.ndarray) -> str:
    """The labels of the `chosen` series, for a message."""
    if chosen.size > 1 and chosen.all():
        return "all sensors"
    return listed([observations.series[i].label for i in np.flatnonzero(chosen)], most=3)


def _places(observations: Observations, chosen: np.ndarray) -> str:
    """Where the `chosen` readings were taken, as "t = 1 and 2", or for a profile as "x = 3"."""
    places: dict[str, dict[str, float]] = {}
    for series in observations.series:
        for place in np.unique(observations.places[series.rows][chosen[series.rows]]):
            places.setdefault(series.axis, {})[series.units.moment(place)] = place
    lists = ((axis, sorted(texts, key=texts.__getitem__)) for axis, texts in places.items())
    return ", and at ".join(f"{axis} = {listed(texts, most=5)}" for axis, texts in lists)


def unexplained_notes(state: State) -> list[Note]:
    """For sensors of which the fit explains next to nothing. The worst of them is described."""
    _, lost = state.unexplained()
    if not lost.any():
        return []
    observations = state.observations
    sizes = abs(state.residual)
    worst = np.array([np.median(sizes[one.rows]) for one in observations.series])
    series = observations.series[int(np.argmax(np.where(lost, worst / observations.scales, -1)))]
    measured = observations.values[series.rows]
    model = state.readings[series.rows]
    # The fit answers a wrong sign by fading the model out, so it is the guesses that show it.
    guessed = try_predict(state.forward.predict, state.guess)
    agree = guessed is not None and measured @ guessed[series.rows] > 0
    signs = "" if agree else "the signs of the readings, the sources and the fluxes, "
    what = (
        "none of the data" if state.failed else f"next to nothing of {sensors(observations, lost)}"
    )
    text = (
        f"The fit explains {what}: {series.label} reads from {measured.min():.3g} to "
        f"{measured.max():.3g}, and the best model from {model.min():.3g} to {model.max():.3g}. "
        f"Check {signs}the units (a sensor's gain and offset correct them), the sensors' "
        "positions, and the guesses and bounds."
    )
    return [Note("unexplained", text)]


def saturation_notes(fit: State) -> list[Note]:
    observations = fit.observations
    runs = []
    for series in observations.series:
        values = observations.values[series.rows]
        times = observations.places[series.rows]
        for level in np.unique(values[fit.saturated[series.rows]]):
            at = times[values == level]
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
    observations = fit.observations
    far = ~fit.noise.kept & ~fit.saturated
    fate = "set aside. Check that in the picture"
    if not fit.robust:
        far = outliers.confirmed(
            fit.noise, fit.residual, fit.alpha, fit.step_error**2, fit.saturated
        )
        fate = 'kept, and may pull the fit. noise_model = "auto" sets outliers aside'
    count = int(far.sum())
    if not count:
        return []
    text = (
        f"{count} {'reading is an outlier' if count == 1 else 'readings are outliers'}, of "
        f"{sensors(observations, observations.totals(far) > 0)} at {_places(observations, far)}. "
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
