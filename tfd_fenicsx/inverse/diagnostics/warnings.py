"""Reasons not to trust a fit. Each gives at most one warning, whatever the number of sensors."""

import numpy as np

from ...errors import Note, counted
from ..estimates import listed
from ..fit.finite_differences import try_predict
from ..fit.state import State
from ..fit.uncertainty import redundancies
from ..noise import outliers
from ..noise.covariance import PRECISION
from ..observations import Observations

# Relative misfits below this are the numerics' own, whatever their pattern.
EXACT = 10 * PRECISION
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
_EXTENTS = {"t": "times", "x": "distances"}
CHECK = "Check the model's constants and boundaries, and the sensors' gains and offsets."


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
    _, unexplained = state.unexplained()
    if not unexplained.any():
        return []
    observations = state.observations
    sizes = abs(state.residual)
    worst = np.array([np.median(sizes[one.rows]) for one in observations.series])
    series = observations.series[
        int(np.argmax(np.where(unexplained, worst / observations.scales, -1)))
    ]
    measured = observations.values[series.rows]
    model = state.readings[series.rows]
    # If a sign is wrong, the fit makes the model vanish. So the sign is checked at the guesses.
    guessed = try_predict(state.forward.predict, state.guess)
    agree = guessed is not None and measured @ guessed[series.rows] > 0
    signs = "" if agree else "the signs of the readings, the sources and the fluxes, "
    what = (
        "none of the data"
        if state.failed
        else f"next to nothing of {sensors(observations, unexplained)}"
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


def residual_notes(fit: State) -> list[Note]:
    """The first of the faults that the residuals show. Each of them would cause the later ones."""
    series = _standardised(fit)
    if sum(own.size for own in series) < _FEWEST_RESIDUALS:
        return []
    neighbours, structured = _neighbour_correlations(series)
    if not structured.any():
        return _level_notes(fit, series)
    if fit.robust:
        return _poor_fit_notes(fit) or _level_notes(fit, series) or _pattern_notes(fit, series)
    whose = f" of {sensors(fit.observations, structured[:-1])}" if structured[:-1].any() else ""
    text = (
        f"The residuals{whose} are structured (correlation {neighbours[structured].max():.2f} "
        "between neighbours): the model does not explain the data, or the noise is correlated. "
        'The errors and the band are too narrow. noise_model = "auto" allows for correlation.'
    )
    return _level_notes(fit, series) or [Note("pattern", text)]


def correlation_time(fit: State, chosen: slice) -> float | None:
    """The time over which the residuals of the `chosen` series correlate, if they do."""
    observations = fit.observations
    spans = [one.span if one.axis == "t" else 0.0 for one in observations.series[chosen]]
    if fit.noise.correlation is not None:
        return fit.noise.correlation.length * max(spans) or None
    if not (fit.robust and _neighbour_correlations(_standardised(fit)[chosen])[1].any()):
        return None
    return float((_memories(fit)[chosen] * spans).max()) or None


def _memories(fit: State) -> np.ndarray:
    """The integral of each series' autocorrelation, as a share of its record."""
    counts = fit.observations.totals(fit.noise.kept).clip(1)
    return redundancies(fit.noise, fit.residual) / 2 / counts


def _sizes(fit: State, values: np.ndarray) -> np.ndarray:
    """Each series' root mean square over its kept readings, and at least the noise's floor."""
    totals = fit.observations.totals
    kept = fit.noise.kept
    return np.maximum(np.sqrt(totals(kept * values**2) / totals(kept).clip(1)), fit.noise.floor)


def _standardised(fit: State) -> list[np.ndarray]:
    """Each series' residuals over their noise; or none, if the fit is exact."""
    exact = _sizes(fit, fit.residual) < EXACT * fit.observations.scales
    series = fit.noise.by_series(fit.residual / fit.noise.deviations)
    return [own[:0] if is_exact else own for own, is_exact in zip(series, exact, strict=True)]


def _neighbour_correlations(series: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The lag-1 correlation of each series and then of all, and which of them are significant."""
    sums = np.array([[own[1:] @ own[:-1], own @ own, own.size] for own in series])
    products, squares, counts = np.vstack([sums, sums.sum(axis=0)]).T
    correlations = products / squares.clip(np.finfo(float).tiny)
    # Among many sensors, one will stand out by chance.
    limits = np.sqrt((_SIGNIFICANT**2 + 2 * np.log(len(series))) / counts.clip(1))
    return correlations, correlations > np.maximum(limits, _MATERIAL)


def _poor_fit_notes(fit: State) -> list[Note]:
    observations = fit.observations
    misfits = _sizes(fit, fit.residual)
    start = fit.forward.initial_readings(fit.iterate)[observations.owner]
    shares = misfits / _sizes(fit, observations.values - start)
    white = _sizes(fit, fit.noise.white_part(fit.residual).deviations)
    # A sensor that the signal hardly reaches has nothing to explain.
    has_signal, _ = fit.unexplained()
    poor = (misfits > _ABOVE_WHITE * white) & (shares > _POOR) & has_signal
    if not poor.any():
        return []
    text = (
        f"The model misses {sensors(observations, poor)} by up to {shares[poor].max():.0%} of the "
        "signal, in a pattern. Something is missing from the model, or the noise is slow, and the "
        f"errors allow for that only roughly. Look at the residuals. {CHECK}"
    )
    return [Note("poor-fit", text)]


def _pattern_notes(fit: State, series: list[np.ndarray]) -> list[Note]:
    """For residuals that correlate over a long stretch. `series` are the `_standardised` ones."""
    memories = _memories(fit) * [own.size > 0 for own in series]
    readings = 2 * memories * [own.size for own in series]
    if 2 * memories.max() < _SLOW_SHARE and readings.max() < _SLOW_READINGS:
        return []
    slowest = fit.observations.series[int(memories.argmax())]
    extent = slowest.units.duration(memories.max() * slowest.span)
    effect = "The errors allow for that, and a better model would narrow them."
    if fit.forward.curves:
        effect = f"The curve may have taken up more of that than its band allows for. {CHECK}"
    text = (
        f"The residuals have a slight pattern, over {_EXTENTS[slowest.axis]} of about {extent}: "
        f"the model is not exact, or the noise is slow. {effect}"
    )
    return [Note("pattern", text)]


def _level_notes(fit: State, series: list[np.ndarray]) -> list[Note]:
    """For residuals that are larger than the stated noise."""
    counts = np.array([own.size for own in series]).clip(1)
    sizes = np.sqrt([own @ own for own in series] / counts)
    limits = np.maximum(_UNDERSTATED, 1 + _SIGNIFICANT / np.sqrt(2 * counts))
    large = (sizes > limits) & ~fit.noise.estimated
    if not large.any():
        return []
    allowed = fit.forward.settings.noise_model == "auto" and not fit.forward.curves
    effect = "allow for that" if allowed else "are too narrow"
    text = (
        f"The residuals of {sensors(fit.observations, large)} are up to {sizes[large].max():.1f} "
        f"times the given noise: that is understated, or the model is not exact. The errors "
        f"{effect}. Check the noise, or leave it out."
    )
    return [Note("understated-noise", text)]
