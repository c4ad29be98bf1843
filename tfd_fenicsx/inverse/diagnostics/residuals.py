"""What the residuals of a fit show: a poor fit, understated noise, or a pattern."""

import numpy as np

from ...errors import Note
from ..fit.state import State
from ..fit.uncertainty import redundancies
from .warnings import sensors

# Residuals are structured if neighbours correlate by this many standard errors, and by this much.
_SIGNIFICANT = 3.5
_MATERIAL = 0.1
_UNDERSTATED = 1.5  # residuals over the stated noise
_FEWEST_RESIDUALS = 8
_NUMERICS = 10  # residuals within this many times the noise's floor are the model's own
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
    exact = _sizes(fit, fit.residual) < _NUMERICS * fit.noise.floor
    series = fit.noise.by_series(fit.residual / fit.noise.deviations)
    return [own[:0] if is_exact else own for own, is_exact in zip(series, exact, strict=True)]


def _neighbour_correlations(series: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """That of each series and then of all together, and which of them are beyond chance."""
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
    heard, _ = fit.unexplained()
    poor = (misfits > _ABOVE_WHITE * white) & (shares > _POOR) & heard
    if not poor.any():
        return []
    text = (
        f"The model misses {sensors(observations, poor)} by up to {shares[poor].max():.0%} of the "
        "signal, in a pattern. Something is missing from the model, or the noise is slow, and the "
        f"errors allow for that only roughly. Look at the residuals. {CHECK}"
    )
    return [Note("poor-fit", text)]


def _pattern_notes(fit: State, series: list[np.ndarray]) -> list[Note]:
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
