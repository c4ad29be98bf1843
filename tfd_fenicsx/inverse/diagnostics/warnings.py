"""Reasons not to trust a fit. Each gives at most one warning, whatever the number of sensors."""

from collections.abc import Sequence

import numpy as np

from ...errors import Note
from ..estimates import listed
from ..fit.curve_fit import CurveFit
from ..fit.state import State
from ..forward.time_grids import CELLS
from ..noise import outliers
from ..noise.correlation import drifts
from ..noise.covariance import PRECISION
from ..observations import Observations
from .constancy import Explanation, NuisanceParameter

# Relative misfits below this are the numerics' own, whatever their pattern.
_EXACT = 10 * PRECISION
_BLURRED = 3 / CELLS  # the share of the record, on each side of a jump, that the nodes blur
# Residuals are structured if neighbours correlate by this many standard errors, and by this much.
_SIGNIFICANT, _MATERIAL = 3.5, 0.1
_UNDERSTATED = 1.5  # residuals over the stated noise
_FEWEST_RESIDUALS = 8
_SPIKE = 2  # the most readings between two jumps that may be there for their sake alone
# The curve follows the noise if it has this many coefficients per reading; or, as a spline of the
# first order, which is what noise looks like, this many in all.
_BUSY_SHARE, _BUSY_FREEDOM = 0.6, 30
# The signal is too weak in a tenth of the record if a change of the potential there by its own size
# would move the readings by fewer than this many standard deviations.
_WINDOWS, _WEAK = 10, 3


def sensors(observations: Observations, chosen: np.ndarray) -> str:
    if chosen.size > 1 and chosen.all():
        return "all sensors"
    return listed([observations.series[i].label for i in np.flatnonzero(chosen)], most=3)


def _times(times: np.ndarray) -> str:
    return listed([f"{t:.6g}" for t in times], most=5)


def jump_times(fit: CurveFit) -> np.ndarray:
    nodes = fit.prior.nodes
    found = [item.node for item in fit.choice.change_points if item.kind == "jump"]
    return np.sort([fit.observations.end * (nodes[i - 1] + nodes[i]) / 2 for i in found])


def unexplained_notes(state: State) -> list[Note]:
    if not (lost := state.unexplained()[1]).any():
        return []
    return [
        Note(
            "unexplained",
            f"The fit explains next to nothing of {sensors(state.observations, lost)}. Check the "
            "sign, the units and the position.",
        )
    ]


def described(labels: Sequence[str], nuisance: NuisanceParameter) -> str:
    if nuisance.kind not in ("gain", "offset"):
        return "alpha" if nuisance.kind == "alpha" else f"the {nuisance.kind}"
    owner = "all sensors" if nuisance.sensor is None else labels[nuisance.sensor]
    return f"the {nuisance.kind} of {owner}"


def explanation_notes(state: State, explanations: Sequence[Explanation]) -> list[Note]:
    def clause(item: Explanation) -> str:
        what, change = described(state.observations.table.labels, item.nuisance), item.change
        if item.nuisance.kind == "alpha":
            return f"alpha is {state.alpha * (1 + change):.3f}"
        if item.nuisance.kind != "offset":
            return f"{what} is {1 + change:.3f} times as large"
        if item.nuisance.sensor is None:
            return f"{what} changes by {change:+.1%} of their largest readings"
        return f"{what} changes by {change * state.observations.scales[item.nuisance.sensor]:+.3g}"

    if not explanations:
        return []
    return [
        Note(
            "other-cause",
            "Something else may explain the data: a constant potential of "
            f"{explanations[0].potential:.4g} fits about as well if "
            f"{', or if '.join(map(clause, explanations))}. The band leaves that out. Make it a "
            "parameter, with the error that it may have.",
        )
    ]


def initial_misfit_notes(fit: CurveFit) -> list[Note]:
    worst = abs(fit.residual)[fit.noise.kept].max()
    if not fit.initial_misfit or worst <= 10 * _EXACT * fit.observations.scales.max():
        return []
    return [
        Note(
            "initial-value",
            "No plausible potential explains the first readings, which are off by up to "
            f"{worst:.2g}: they were discounted, and the potential just after t = 0 is unreliable. "
            "Check the start time and the initial value. (Uniform steps do this to readings from "
            "`solve`: make test data with `synthesize`.)",
        )
    ]


def _standardised(fit: State, index: int) -> np.ndarray:
    """A series' residuals over their noise, but for those that are known to be off."""
    noise, own = fit.noise, fit.observations.series[index].rows
    times, rows, decays = fit.observations.coordinates[own], noise.kept[own].copy(), np.empty(0)
    if isinstance(fit, CurveFit):
        for jump in jump_times(fit) / fit.observations.end:
            rows &= abs(times - jump) > _BLURRED
        decays = fit.prior.decays if fit.initial_misfit else decays
    residual = fit.residual[own][rows]
    discounted = np.exp(-times[rows, None] / decays)
    residual -= discounted @ np.linalg.lstsq(discounted, residual)[0]
    if not residual.size or residual.std() + abs(residual.mean()) < 10 * noise.floor[index]:
        return np.empty(0)
    return residual / np.hypot(noise.deviations[own], noise.grid_error[own])[rows]


def _drift_notes(fit: State) -> list[Note]:
    correlation = fit.noise.correlation
    if correlation is None or not drifts(fit.noise):
        return []
    return [
        Note(
            "pattern",
            f"The residuals are structured: they drift over times of about "
            f"{correlation.length * fit.observations.end:.2g}. The errors allow for that as noise, "
            "but the model may be wrong. Check its constants and boundaries, and the sensors' "
            "gains and offsets.",
        )
    ]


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


def _level_notes(fit: State, residuals: list[np.ndarray]) -> list[Note]:
    sizes = np.array([np.sqrt(np.mean(r**2)) if r.size else 0 for r in residuals])
    counts = np.array([max(r.size, 1) for r in residuals])
    limit = np.maximum(_UNDERSTATED, 1 + _SIGNIFICANT / np.sqrt(2 * counts))
    if not (large := (sizes > limit) & ~fit.noise.estimated).any():
        return []
    return [
        Note(
            "understated-noise",
            f"The residuals of {sensors(fit.observations, large)} are up to "
            f"{sizes[large].max():.1f} times the given noise: that is understated, or the model is "
            "wrong. The errors and the band are too narrow.",
        )
    ]


def _busy_notes(fit: State, dof: float) -> list[Note]:
    if (
        not isinstance(fit, CurveFit)
        or (fit.observations.roughness < _EXACT * fit.observations.scales).all()
    ):
        return []
    rough = fit.choice.family.order == 1 and dof > _BUSY_FREEDOM
    if not (rough or dof > _BUSY_SHARE * fit.noise.kept.sum()):
        return []
    return [
        Note(
            "follows-noise",
            "The potential follows the data's small fluctuations. If these are structured noise or "
            "outliers, or the readings are too few, it is wrong in detail and the band too narrow. "
            "Check the noise level, or give it.",
        )
    ]


def residual_notes(fit: State, dof: float) -> list[Note]:
    """The first of the faults that the residuals show. Each of them would cause the later ones."""
    residuals = [_standardised(fit, sensor) for sensor in range(len(fit.observations.series))]
    if sum(r.size for r in residuals) < _FEWEST_RESIDUALS:
        return _busy_notes(fit, dof)
    pattern = _drift_notes(fit) if fit.noise.correlation else _structure_notes(fit, residuals)
    return _level_notes(fit, residuals) or pattern or _busy_notes(fit, dof)


def outlier_notes(fit: State) -> list[Note]:
    observations, noise = fit.observations, fit.noise
    far, fate = ~noise.kept, "set aside"
    if not fit.robust:
        far = outliers.confirmed(noise, fit.residual, fit.alpha, np.zeros(noise.bins.size))
        fate = 'kept, and may pull the fit. noise_model = "auto" sets outliers aside'
    if count := int(far.sum()):
        return [
            Note(
                "outliers",
                f"{count} {'reading is an outlier' if count == 1 else 'readings are outliers'}, of "
                f"{sensors(observations, observations.totals(far) > 0)} at "
                f"t = {_times(np.unique(observations.times[far]))}. "
                f"{'It was' if count == 1 else 'They were'} {fate}.",
            )
        ]
    if not isinstance(fit, CurveFit) or (noise.deviations < 10 * noise.floors).all():
        return []
    # The fit can also pass through a bad reading, by two jumps back to back.
    jumps = jump_times(fit)
    between = np.diff(np.searchsorted(observations.samples, jumps / observations.end + _BLURRED))
    if not (spikes := np.unique(jumps[:-1][between <= _SPIKE])).size:
        return []
    return [
        Note(
            "outliers",
            f"The potential spikes at t = {_times(spikes)} for the sake of single readings, which "
            "may be outliers. If so, blank those cells and run again.",
        )
    ]


def signal_notes(fit: CurveFit) -> list[Note]:
    """Where would the data hardly notice if the potential changed by its own size?"""
    edges, nodes = np.linspace(0, 1, _WINDOWS + 1), fit.prior.nodes
    windows = (edges[:-1] <= nodes[:, None]) & (nodes[:, None] <= edges[1:])
    effects = fit.tangent.columns("curve") @ windows / fit.noise.row_deviations[:, None]
    weak = np.linalg.norm(effects, axis=0) * (1 + np.median(abs(fit.rho))) < _WEAK
    tenth = fit.observations.end / _WINDOWS
    ends = edges[np.flatnonzero(np.diff(np.r_[False, weak, False]))] * fit.observations.end
    segments = [f"{a:.4g} to {b:.4g}" for a, b in ends.reshape(-1, 2) if b - a > 1.5 * tenth]
    if not segments:  # its neighbours do tell about a single tenth
        return []
    return [
        Note(
            "weak-signal",
            f"From t = {listed(segments)} "
            "the signal is too small, or the samples too few, to inform the potential: there it "
            "only continues its neighbours.",
        )
    ]


def order_notes(fit: CurveFit) -> list[Note]:
    if "alpha" not in fit.unknowns.names or len(fit.observations.series) > 1:
        return []
    return [
        Note(
            "one-sensor",
            "With one sensor, some potential fits the data for every alpha: this estimate of alpha "
            "rests on the potential being smooth near t = 0. A second sensor pins it down.",
        )
    ]
