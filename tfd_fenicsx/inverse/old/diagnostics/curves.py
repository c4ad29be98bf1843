# mypy: ignore-errors
"""What a finished fit says of each free curve: its band, levels, verdict and warnings."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ....errors import Note, NumericalError
from ....inverse.estimates import RecoveredCurve
from ..fit.curves.curve_fit import CurveFit
from ..fit.rounds import Uncertainty
from . import warnings
from .consistency import bound_notes
from .constancy import ConstancyTest
from .sensitivity import Sensitivity

# A curve may well rest on a bound. The bound is at fault if the data would take the whole band
# beyond it over this share of the record, which chance does over a fortieth.
_SHARE_BEYOND = 0.1


@dataclass
class CurveFindings:
    """The `curves` by name, and the warnings about them.

    `causes` would explain a pattern in the residuals. `grave` ones put the whole answer in doubt,
    and `lesser` ones a part.
    """

    curves: dict[str, RecoveredCurve] = field(default_factory=dict)
    causes: list[Note] = field(default_factory=list)
    grave: list[Note] = field(default_factory=list)
    lesser: list[Note] = field(default_factory=list)


def curve_findings(fit: CurveFit, uncertainty: Uncertainty) -> CurveFindings:
    found = CurveFindings(grave=warnings.confounding_notes(fit))
    sensitivity = Sensitivity(fit)
    names = [series.name for series in fit.observations.series]
    for index, curve in enumerate(fit.forward.curves):
        result = _with_band(fit, index, uncertainty)
        try:
            test = ConstancyTest(fit, index, sensitivity)
            moves = {
                warnings.described(names, nuisance).removeprefix("the "): move
                for nuisance, move in sensitivity.of_curve(index).items()
            }
            # A verdict on what the data cannot tell from another curve would be the priors' alone.
            constant = None if fit.errors.confounded[index] else test.constant
            result = replace(result, constant=constant, sensitivity=moves)
            found.causes += warnings.explanation_notes(fit, curve, test.explanations())
        except NumericalError:
            text = f"With a constant {curve.noun} the solution blows up, so none was tried."
            found.lesser.append(Note("no-verdict", text))
        if _beyond_bounds(fit, index, uncertainty.quantile).mean() > _SHARE_BEYOND:
            found.grave += bound_notes(result.values, curve.bounds, curve.title)
        found.lesser += warnings.signal_notes(fit, index)
        found.curves[curve.name] = result
    found.lesser += warnings.order_notes(fit)
    return found


def _with_band(fit: CurveFit, index: int, uncertainty: Uncertainty) -> RecoveredCurve:
    curve = fit.forward.curves[index]
    prior = fit.priors.curves[index]
    nodal = (fit.forward.units(fit.alpha) * fit.iterate.curves)[index]
    values = fit.at_samples(index, nodal)
    half = uncertainty.quantile * uncertainty.curves[index]
    lower, values, upper = np.clip([values - half, values, values + half], *curve.bounds)
    found = RecoveredCurve(
        values, lower, upper, jumps=tuple((fit.observations.end * prior.jumps).tolist())
    )
    if curve.penalty == "levels":
        return replace(found, penalty="levels", levels=_levels(fit, index, nodal))
    penalty = "jumps" if found.jumps or curve.penalty == "jumps" else "smooth"
    return replace(found, penalty=penalty, weight=curve.weight or 1 / prior.best.prior_variance)


def _levels(fit: CurveFit, index: int, nodal: np.ndarray) -> tuple[dict[str, float], ...]:
    """Each level, as it is midway between its ends."""
    end = fit.observations.end
    nodes = fit.forward.nodes
    breaks = fit.forward.curves[index].breaks
    edges = [0.0, *(breaks or (end * fit.priors.curves[index].jumps).tolist()), end]

    def midway(values: np.ndarray, start: float, stop: float) -> float:
        return float(np.interp((start + stop) / 2 / end, nodes, values))

    return tuple(
        {
            "from": a,
            "to": b,
            "value": midway(nodal, a, b),
            "error": midway(fit.errors.curves[index], a, b),
        }
        for a, b in pairwise(edges)
    )


def _beyond_bounds(fit: CurveFit, index: int, quantile: float) -> np.ndarray:
    """At which samples a curve's whole band would lie outside its bounds, were there none."""
    posterior = fit.priors.posterior
    own = fit.priors.nodes_of(index)
    low, high = (limit[index] for limit in fit.forward.limits(fit.alpha))
    excess = np.maximum(low - posterior.mean[own], posterior.mean[own] - high)
    return fit.forward.at_samples(excess - quantile * np.sqrt(posterior.variance[own])) > 0
