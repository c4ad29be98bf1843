# mypy: ignore-errors
"""Reasons not to trust a fit. Each gives at most one warning, whatever the number of sensors."""

from collections.abc import Sequence

import numpy as np

from ....errors import Note
from ....inverse.estimates import listed
from ....inverse.free_curve import FreeCurve
from ....inverse.observations import Observations
from ..fit.curves.curve_fit import BLURRED, CurveFit
from ..fit.finite_differences import try_predict
from ..fit.state import State
from ..noise import outliers
from ..noise.covariance import PRECISION
from .constancy import Explanation
from .sensitivity import NuisanceParameter

# Relative misfits below this are the numerics' own, whatever their pattern.
EXACT = 10 * PRECISION
_SPIKE = 2  # the most readings between two jumps that may be there for their sake alone
# The signal is too weak in a tenth of the record if a change of a curve there by its own size
# would move the readings by fewer than this many standard deviations.
_WINDOWS = 10
_WEAK = 3
_CONSTANTS = {
    "alpha": "alpha",
    "initial": "the initial value",
    "dirichlet": "the Dirichlet value",
    "ambient": "the ambient value",
    "robin": "the Robin coefficient",
}


def sensors(observations: Observations, chosen: np.ndarray) -> str:
    if chosen.size > 1 and chosen.all():
        return "all sensors"
    return listed([observations.series[i].label for i in np.flatnonzero(chosen)], most=3)


def _places(observations: Observations, chosen: np.ndarray) -> str:
    """Where the `chosen` readings were taken, as "t = 1 and 2", or for a profile as "x = 3"."""
    found: dict[str, dict[str, float]] = {}
    for series in observations.series:
        for place in np.unique(observations.places[series.rows][chosen[series.rows]]):
            found.setdefault(series.axis, {})[series.units.moment(place)] = place
    lists = ((axis, sorted(texts, key=texts.__getitem__)) for axis, texts in found.items())
    return ", and at ".join(f"{axis} = {listed(texts, most=5)}" for axis, texts in lists)


def unexplained_notes(state: State) -> list[Note]:
    """For sensors of which the fit explains next to nothing. The worst of them is described."""
    if not (lost := state.unexplained()[1]).any():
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


def described(labels: Sequence[str], nuisance: NuisanceParameter) -> str:
    if nuisance.kind not in ("gain", "offset"):
        return _CONSTANTS.get(nuisance.kind, f"the {nuisance.kind}")
    owner = "all sensors" if nuisance.sensor is None else labels[nuisance.sensor]
    return f"the {nuisance.kind} of {owner}"


def explanation_notes(
    state: State, curve: FreeCurve, explanations: Sequence[Explanation]
) -> list[Note]:
    labels = [series.label for series in state.observations.series]

    def clause(item: Explanation) -> str:
        what = described(labels, item.nuisance)
        change = item.change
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
            f"Something else may explain the data: {curve.label} is about constant, at "
            f"{explanations[0].level:.4g}, if {', or if '.join(map(clause, explanations))}. "
            "The verdict and the band leave that out. Make it a parameter, with the error that it "
            "may have.",
        )
    ]


def initial_misfit_notes(fit: CurveFit) -> list[Note]:
    worst = abs(fit.residual)[fit.noise.kept].max()
    if not fit.initial_misfit or worst <= 10 * EXACT * fit.observations.scales.max():
        return []
    curve = fit.forward.curves[0]
    return [
        Note(
            "initial-value",
            f"No plausible {curve.noun} explains the first readings, which are off by up to "
            f"{worst:.2g}: they were discounted, and {curve.label} just after t = 0 is unreliable. "
            "Check the start time and the initial value. (Uniform steps do this to readings from "
            "`solve`: make test data with `synthesize`.)",
        )
    ]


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
    noise = fit.noise
    far = ~noise.kept & ~fit.saturated
    fate = "set aside. Check that in the picture"
    if not fit.robust:
        far = outliers.confirmed(
            noise, fit.residual, fit.alpha, np.zeros(noise.bins.size), fit.saturated
        )
        fate = 'kept, and may pull the fit. noise_model = "auto" sets outliers aside'
    if count := int(far.sum()):
        return [
            Note(
                "outliers",
                f"{count} {'reading is an outlier' if count == 1 else 'readings are outliers'}, of "
                f"{sensors(observations, observations.totals(far) > 0)} at "
                f"{_places(observations, far)}. "
                f"{'It was' if count == 1 else 'They were'} {fate}.",
            )
        ]
    if not isinstance(fit, CurveFit) or (noise.deviations < 10 * noise.floors).all():
        return []
    # The fit can also pass through a bad reading, by two jumps back to back.
    for curve, prior in zip(fit.forward.curves, fit.priors.curves, strict=True):
        between = np.diff(np.searchsorted(fit.observations.samples, prior.jumps + BLURRED))
        if (spikes := fit.observations.end * prior.jumps[:-1][between <= _SPIKE]).size:
            times = listed([fit.forward.data.units.moment(time) for time in spikes], most=5)
            text = (
                f"{curve.title} spikes at t = {times} for the sake of single readings, "
                "which may be outliers. If so, blank those cells and run again."
            )
            return [Note("outliers", text)]
    return []


def signal_notes(fit: CurveFit, index: int) -> list[Note]:
    """Where would the data hardly notice if one curve changed by its own size?"""
    edges = np.linspace(0, 1, _WINDOWS + 1)
    nodes = fit.forward.nodes
    windows = (edges[:-1] <= nodes[:, None]) & (nodes[:, None] <= edges[1:])
    effects = fit.tangent.design[:, fit.priors.nodes_of(index)] @ windows
    effects /= fit.noise.row_deviations[:, None]
    weak = np.linalg.norm(effects, axis=0) * (1 + np.median(abs(fit.iterate.curves[index]))) < _WEAK
    tenth = fit.observations.end / _WINDOWS
    ends = edges[np.flatnonzero(np.diff(np.r_[False, weak, False]))] * fit.observations.end
    long = [pair for pair in ends.reshape(-1, 2) if np.ptp(pair) > 1.5 * tenth]
    segments = [" to ".join(map(fit.forward.data.units.moment, pair)) for pair in long]
    if not segments:  # its neighbours do tell about a single tenth
        return []
    return [
        Note(
            "weak-signal",
            f"From t = {listed(segments)} the signal is too small, or the samples too few, to "
            f"inform {fit.forward.curves[index].label}: there it only continues its neighbours. "
            "Disregard it there, or add a sensor.",
        )
    ]


def order_notes(fit: CurveFit) -> list[Note]:
    alone = len(fit.observations.series) == 1
    if not ("alpha" in fit.unknowns.names and alone and fit.forward.curves[0].is_potential):
        return []
    return [
        Note(
            "one-sensor",
            "With one sensor, some potential fits the data for every alpha: this estimate of alpha "
            "rests on the potential being smooth near t = 0. A second sensor pins it down.",
        )
    ]


def confounding_notes(fit: CurveFit) -> list[Note]:
    pairs = zip(fit.forward.curves, fit.errors.confounded, strict=True)
    if not (labels := [curve.label for curve, confounded in pairs if confounded]):
        return []
    text = (
        f"The data cannot tell {listed(labels)} apart: a change in one can be made up for by "
        "another. The bands are as wide as the curves' own sizes allow. Add a sensor near each, or "
        "state one of them."
    )
    return [Note("undetermined", text)]
