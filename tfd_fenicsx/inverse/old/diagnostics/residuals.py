# mypy: ignore-errors
"""What the residuals show: understated noise, a pattern, or a curve that follows the noise."""

import numpy as np

from ....errors import Note
from ..fit.curves.curve_fit import BLURRED, CurveFit
from ..fit.state import State
from ..noise.correlation import is_slow
from ..noise.covariance import Noise, autocorrelations
from .warnings import EXACT, sensors

# Residuals are structured if neighbours correlate by this many standard errors, and by this much.
_SIGNIFICANT = 3.5
_MATERIAL = 0.1
_UNDERSTATED = 1.5  # residuals over the stated noise
_FEWEST_RESIDUALS = 8
# A fit is poor if its residuals exceed this share of the readings' change since t = 0, and this
# many times their own white part. Good models of real records leave a few per cent.
_POOR = 0.1
_ABOVE_WHITE = 2.0
# The curve follows the noise if it has this many coefficients per reading; or, as a spline of the
# first order, which is what noise looks like, this many in all.
_BUSY_SHARE = 0.6
_BUSY_FREEDOM = 30
_EXTENTS = {"t": "times", "x": "distances"}
_CHECK = "Check the model's constants and boundaries, and the sensors' gains and offsets."


def _standardised(fit: State, noise: Noise, index: int) -> np.ndarray:
    """A series' residuals over their noise, but for those that are known to be off."""
    own = fit.observations.series[index].rows
    times = fit.observations.coordinates[own]
    rows = noise.kept[own].copy()
    decays = np.empty(0)
    if isinstance(fit, CurveFit) and fit.observations.series[index].axis == "t":
        for jump in fit.edges:
            rows &= abs(times - jump) > BLURRED
        decays = fit.decays if fit.initial_misfit else decays
    residual = fit.residual[own][rows]
    discounted = np.exp(-times[rows, None] / decays)
    residual -= discounted @ np.linalg.lstsq(discounted, residual)[0]
    if not residual.size or residual.std() + abs(residual.mean()) < 10 * noise.floor[index]:
        return np.empty(0)
    return residual / np.hypot(noise.deviations[own], noise.grid_error[own])[rows]


def _relative_misfits(fit: State) -> tuple[np.ndarray, np.ndarray]:
    """Each series' residuals, over its readings' change since t = 0, and over their white part."""
    observations = fit.observations
    kept = fit.noise.kept

    def sizes(values: np.ndarray) -> np.ndarray:
        squares = observations.totals(kept * values**2) / observations.totals(kept).clip(1)
        return np.maximum(np.sqrt(squares), fit.noise.floor)

    misfits = sizes(fit.residual)
    response = observations.values - fit.forward.initial_readings(fit.iterate)[observations.owner]
    return misfits / sizes(response), misfits / sizes(fit.noise.white_part(fit.residual).deviations)


def _correlation_notes(fit: State, residuals: list[np.ndarray]) -> list[Note]:
    """For residuals whose correlation the errors allow for: is the pattern slight, or not?"""
    noise = fit.measured
    (shares, above_white) = _relative_misfits(fit)
    assert noise.correlation is not None
    patterned = above_white > _ABOVE_WHITE
    # A sensor that the signal hardly reaches has nothing to explain.
    if (poor := patterned & (shares > _POOR) & fit.unexplained()[0]).any():
        text = (
            f"The model misses {sensors(fit.observations, poor)} by up to "
            f"{shares[poor].max():.0%} of the signal, in a pattern. Something is "
            "missing from the model, or the noise is slow, and the errors allow for that only "
            f"roughly. Look at the residuals. {_CHECK}"
        )
        return [Note("poor-fit", text)]
    # Beside a free curve the fitted correlation is kept brief, so the residuals are asked too.
    memories = [autocorrelations(r).sum() / r.size if r.size else 0.0 for r in residuals]
    if not is_slow(noise, memory := max(noise.correlation.length, *memories)):
        return []
    effect = "The errors allow for that, and a better model would narrow them."
    if isinstance(fit, CurveFit):
        effect = (
            "The curve may have taken up more of that error than its band allows for. " + _CHECK
        )
    series = fit.observations.series[int(np.argmax(memories))]
    extent = series.units.duration(min(memory, 1) * series.span)
    text = (
        f"The residuals have a slight pattern, over {_EXTENTS[series.axis]} of about {extent}: the "
        f"model is not exact, or the noise is slow. {effect}"
    )
    return [Note("pattern", text)]


def _structure_notes(fit: State, residuals: list[np.ndarray]) -> list[Note]:
    """For independent noise: do neighbours correlate, at one sensor or over all of them?"""
    sums = np.array([[r[1:] @ r[:-1], r @ r, r.size] for r in residuals])
    products, squares, counts = np.vstack([sums, sums.sum(axis=0)]).T
    memory = products / squares.clip(np.finfo(float).tiny)
    # Among many sensors, one will stand out by chance.
    limit = np.sqrt((_SIGNIFICANT**2 + 2 * np.log(len(residuals))) / counts.clip(1))
    if not (structured := memory > np.maximum(limit, _MATERIAL)).any():
        return []
    whose = f" of {sensors(fit.observations, structured[:-1])}" if structured[:-1].any() else ""
    remedy = "" if fit.robust else ' noise_model = "auto" allows for correlation.'
    return [
        Note(
            "pattern",
            f"The residuals{whose} are structured (correlation {memory[structured].max():.2f} "
            "between neighbours): the model does not explain the data, or the noise is "
            f"correlated. The errors and the band are too narrow.{remedy}",
        )
    ]


def _level_notes(fit: State) -> list[Note]:
    stated = fit.stated_noise
    residuals = [_standardised(fit, stated, index) for index in range(stated.levels.size)]
    sizes = np.array([np.sqrt(np.mean(r**2)) if r.size else 0 for r in residuals])
    counts = np.array([max(r.size, 1) for r in residuals])
    limit = np.maximum(_UNDERSTATED, 1 + _SIGNIFICANT / np.sqrt(2 * counts))
    if not (large := (sizes > limit) & ~stated.estimated).any():
        return []
    own_level = fit.measured is not fit.noise or not isinstance(fit, CurveFit)
    allowed = own_level and fit.forward.settings.noise_model == "auto"
    effect = "allow for that" if allowed else "are too narrow"
    text = (
        f"The residuals of {sensors(fit.observations, large)} are up to {sizes[large].max():.1f} "
        f"times the given noise: that is understated, or the model is not exact. The errors "
        f"{effect}. Check the noise, or leave it out."
    )
    return [Note("understated-noise", text)]


def _busy_notes(fit: State, dof: float) -> list[Note]:
    observations = fit.observations
    if (
        not isinstance(fit, CurveFit)
        or (observations.roughness < EXACT * observations.scales).all()
    ):
        return []
    # A correlation that was measured, and did not weight the fit, has been overstated already.
    first_order = [c.best.family.order == 1 and not c.selector.levels for c in fit.priors.curves]
    rough = (
        any(first_order) and dof > _BUSY_FREEDOM * len(first_order) and fit.measured is fit.noise
    )
    if not (rough or dof > _BUSY_SHARE * fit.noise.kept.sum()):
        return []
    remedy = "Give the noise level" if fit.stated_noise.estimated.any() else "Check the noise level"
    text = (
        f"{fit.forward.curves[int(np.argmax(first_order))].title} follows the data's small "
        "fluctuations. If these are structured noise or outliers, or the readings are too few, it "
        "is wrong in detail and the band too narrow. "
        f"{remedy}, or fit a formula."
    )
    return [Note("follows-noise", text)]


def residual_notes(fit: State, dof: float) -> list[Note]:
    """The first of the faults that the residuals show. Each of them would cause the later ones."""
    residuals = [_standardised(fit, fit.noise, index) for index in range(fit.noise.levels.size)]
    if sum(r.size for r in residuals) < _FEWEST_RESIDUALS:
        return _busy_notes(fit, dof)
    if fit.measured.correlation is None:
        return _level_notes(fit) or _structure_notes(fit, residuals) or _busy_notes(fit, dof)
    pattern = _correlation_notes(fit, residuals)
    poor = [note for note in pattern if note.code == "poor-fit"]
    return poor or _level_notes(fit) or pattern or _busy_notes(fit, dof)
