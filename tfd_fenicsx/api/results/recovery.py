"""The one result type of all inverse methods."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...inverse.estimates import VARIES, Estimate, Recovered, RecoveredCurve, listed
from ...io.records.read import Record
from ...problem.potential import PotentialLike, sample_potential
from ..sources import plain_potential
from .result import Result, describe
from .summary import Summary, level_lines, strong_correlations, two_digits, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...plot.figures import AxesLike

_LEAST_PROBABILITY = 0.001  # that is printed: the model's own doubt is larger


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Recovery(Result, Recovered):
    """A recovered potential. `times` are the steps after t = 0, or for the fit the samples."""

    def _summary(self) -> Summary:
        own = summary_of(self)
        unfinished = [] if self.converged else ["The iteration did not converge."]
        aside = [f"Readings set aside: {len(self.outliers)}"] if self.outliers else []
        facts = [*own.facts, *unfinished, *aside]
        return replace(own, title=super()._summary().title, facts=facts)

    def plot(
        self,
        path: str | Path | None = None,
        *,
        truth: PotentialLike | None = None,
        ax: "AxesLike | None" = None,
    ) -> "Figure | None":
        """Draw the potential and any curves, the data and the residuals on rank 0. Collective.

        Args:
            path: where to save the picture. Without one it is shown.
            truth: a potential to compare with, in any form that `solve` takes.
            ax: Matplotlib axes for the first of those panels, in that order. With fewer axes than
                panels, a constant potential is left out.

        Returns:
            The new figure on rank 0. None on the other ranks, and with `ax`.
        """
        from ...plot.curves import Labels, plot_recovery

        if isinstance(truth := plain_potential(truth, "truth"), Record):
            truth = truth.times, truth.readings[:, 0]

        def true(times: np.ndarray) -> np.ndarray:
            if np.ndim(truth) != 1:
                return sample_potential(truth, times)
            later = self.times[self.times > 0]  # it has a value for each of these
            return np.interp(times, later, sample_potential(truth, later))

        labels, compared = Labels(self.sensor_names, self.units), None if truth is None else true
        return plot_recovery(self.snapshots.comm, self, labels, compared, path, ax)


def summary_of(result: Recovery) -> Summary:
    """What an inversion found."""
    memory = result.correlation_time
    correlated = f", correlated over a time of {memory:.2g}" if memory else ""
    facts = [
        f"Method {result.method}: {describe(result)}",
        f"Misfit {result.misfit:.3g}, noise {result.noise:.3g}{correlated}",
    ]
    if result.noise_by_sensor:
        levels = [f"{level:.3g} ({name})" for name, level in result.noise_by_sensor.items()]
        facts.append(f"Noise by sensor: {listed(levels, most=6)}")
    estimates = dict(result.parameters)
    if result.alpha_error is not None and result.alpha_interval is not None:
        estimates["alpha"] = Estimate(result.alpha, result.alpha_error, *result.alpha_interval)
    findings = list(_order_lines(result))
    if not result.curves:
        findings += _curve_lines("The potential", result.potential_curve, result)
    for name, curve in result.curves.items():
        findings += _curve_lines(f"The curve {name}(t)", curve, result)
    if result.correlations is not None and (
        pairs := strong_correlations(list(estimates), result.correlations)
    ):
        findings.insert(0, f"Strong correlations: {'; '.join(pairs)}")
    return Summary("", facts, estimates, findings, result.warnings)


def _order_lines(result: Recovery) -> Iterator[str]:
    if result.alpha_interval is None or result.alpha_error is None:
        return
    if result.alpha_interval[1] >= 1:
        yield "Ordinary diffusion fits as well: alpha = 1 is inside the interval."
    else:
        errors = (1 - result.alpha) / result.alpha_error
        yield f"Ordinary diffusion does not fit this model: alpha is {errors:.1f} errors below 1."


def _curve_lines(title: str, curve: RecoveredCurve, result: Recovery) -> Iterator[str]:
    if (constant := curve.constant) is not None:
        chance, best = constant.probability, with_error(constant.value, constant.error)
        odds = f"below {_LEAST_PROBABILITY:g}" if chance < _LEAST_PROBABILITY else f"{chance:.2g}"
        verdict = "varies" if chance < VARIES else "may well be constant"
        yield f"{title} {verdict}: a constant has probability {odds}, and the best is {best}."
    elif curve.sensitivity:
        yield f"{title} is not determined."
    if curve.sensitivity and curve.lower is not None and curve.upper is not None:
        band = np.sqrt(np.mean((curve.upper - curve.lower)[result.times > 0] ** 2)) / 2
        # Of the gains and of the offsets, only the one that matters most.
        rising = sorted(curve.sensitivity.items(), key=lambda pair: pair[1])
        largest = sorted({what.split()[0]: (move, what) for what, move in rising}.values())
        moves = listed([f"{two_digits(move)} ({what})" for move, what in reversed(largest)], most=5)
        yield f"Its band is +- {two_digits(band)}. An error of 1% would move it by {moves}."
    yield from level_lines(curve.levels or ())
