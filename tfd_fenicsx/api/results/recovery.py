"""The one result type of all inverse methods."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...inverse.estimates import VARIES, Estimate, Recovered, RecoveredCurve, listed
from ...io.records.read import Record
from ...problem.parameters import PotentialLike, sample_potential
from ...problem.units import shared_unit
from ..inputs.sources import plain_potential
from .page import write_page
from .result import Result, describe
from .summary import Summary, caption, level_lines, two_digits, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...plot.figures import AxesLike

EDGES = ("lower", "upper", "outer_lower", "outer_upper")  # of a curve's bands, as in its table
_LEAST_PROBABILITY = 0.001  # that is printed: the model's own doubt is larger


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Recovery(Result, Recovered):
    """A recovered potential. `times` are the steps after t = 0, or for the fit the samples."""

    def _summary(self) -> Summary:
        summary = summary_of(self)
        unfinished = [] if self.converged else ["The iteration did not converge."]
        return replace(summary, title=super()._summary().title, facts=[*summary.facts, *unfinished])

    def report(self, path: str | Path) -> None:
        """Write the findings, the warnings and the picture as one page of HTML. Collective."""
        write_page(self.snapshots.comm, path, self._summary(), self.plot)

    def plot(
        self,
        path: str | Path | None = None,
        *,
        truth: PotentialLike | None = None,
        ax: "AxesLike | None" = None,
    ) -> "Figure | None":
        """Draw what varies, the data with the model, and the residuals on rank 0. Collective.

        Args:
            path: where to save the picture, as .png, .svg or .pdf. Without one it is shown.
            truth: a potential to compare with, in any form that `solve` takes.
            ax: Matplotlib axes for the first of those panels, in that order. With fewer axes than
                panels, a constant potential is left out.

        Returns:
            The new figure on rank 0. None on the other ranks, and with `ax`.
        """
        from ...plot.figures import render
        from ...plot.recovery import draw_fit

        truth = plain_potential(truth, "truth")
        if isinstance(truth, Record):
            truth = truth.times, truth.readings[:, 0]

        def true_potential(times: np.ndarray) -> np.ndarray:
            if np.ndim(truth) != 1:
                return sample_potential(truth, times)
            later = self.times[self.times > 0]  # an array has a value for each of these
            return np.interp(times, later, sample_potential(truth, later))

        draw = partial(draw_fit, self, _captions(self), None if truth is None else true_potential)
        return render(self.snapshots.comm, draw, path, ax)


def _estimates(result: Recovery) -> dict[str, Estimate]:
    """The fitted parameters, and then alpha if it was estimated."""
    estimates = dict(result.parameters)
    if result.alpha_error is not None and result.alpha_interval is not None:
        plain = result.alpha_plain_error or np.nan
        estimates["alpha"] = Estimate(
            result.alpha, result.alpha_error, *result.alpha_interval, plain
        )
    return estimates


def _captions(result: Recovery) -> list[str]:
    """The fitted values, with the level of each curve that may well be constant."""
    estimates = _estimates(result)
    for name, curve in (result.curves or {"potential": result.potential_curve}).items():
        best = curve.constant
        if best is not None and best.probability >= VARIES:
            estimates[f"constant {name}"] = Estimate(best.value, best.error, np.nan, np.nan)
    return [caption(*pair) for pair in estimates.items()]


def misfit_lines(result: Recovery) -> Iterator[str]:
    """The misfit and the noise, in the readings' unit if they have one."""
    units = dict(zip(result.sensor_names, result.units.readings, strict=False))
    units |= {name: profile.units[1] for name, profile in result.profiles.items()}
    unit = shared_unit(list(units.values()))
    duration = result.correlation_time
    misfit, noise = (f"{size:.3g} {unit}".rstrip() for size in (result.misfit, result.noise))
    correlated = (
        f", correlated over a time of {result.units.duration(duration)}" if duration else ""
    )
    yield f"Misfit {misfit}, noise {noise}{correlated}"
    if result.noise_by_sensor:
        levels = [
            f"{level:.3g} {units.get(name, '')}".rstrip() + f" ({name})"
            for name, level in result.noise_by_sensor.items()
        ]
        yield f"Noise by sensor: {listed(levels, most=6)}"
    if result.outliers:
        yield f"Readings set aside: {len(result.outliers)}"


def summary_of(result: Recovery) -> Summary:
    """What an inversion found."""
    estimates = _estimates(result)
    findings = [*error_lines(estimates, result.error_reason), *order_lines(estimates, [result])]
    if not result.curves:
        time = result.units.time
        rate = f" per {time}" if result.alpha == 1 else f" per {time}^{result.alpha:.3g}"
        findings += _curve_lines("The potential", result.potential_curve, result, rate * bool(time))
    for name, curve in result.curves.items():
        findings += _curve_lines(f"The curve {name}(t)", curve, result, "")
    facts = [*misfit_lines(result), f"Method {result.method}: {describe(result)}"]
    return Summary("", facts, estimates, findings, result.warnings, result.correlations)


def error_lines(estimates: Mapping[str, Estimate], reason: str | None) -> Iterator[str]:
    """The plain errors of a fit of constants, with the `reason` why ours differ."""
    plain = [
        f"{two_digits(item.plain_error)} ({name})"
        for name, item in estimates.items()
        if np.isfinite(item.plain_error)
    ]
    if plain:
        why = f"Those above differ because {reason}" if reason else "The residuals look independent"
        yield f"Plain errors, for independent residuals: {listed(plain, most=10)}. {why}."


def order_lines(estimates: Mapping[str, Estimate], cases: Sequence[Recovery]) -> Iterator[str]:
    """The verdict on ordinary diffusion, if alpha was estimated, with the misfits of the cases."""
    order = estimates.get("alpha")
    if order is None or np.isnan(order.error):
        return
    misfits = [
        f"{case.misfit_at_alpha_1:.3g} against {case.misfit:.3g}"
        for case in cases
        if case.misfit_at_alpha_1 is not None
    ]
    verdict = "fits as well" if order.upper >= 1 else "does not fit this model"
    evidence = f"alpha = 1 is {'inside' if order.upper >= 1 else 'outside'} the interval"
    if misfits and (cases[0].penalty or cases[0].curves):
        # A free curve can take up most of a wrong order, so there the misfits decide nothing.
        evidence += f". With alpha = 1, another curve leaves a misfit of {listed(misfits)}"
    elif misfits:
        evidence = f"the best fit with alpha = 1 has a misfit of {listed(misfits)}"
    yield f"Ordinary diffusion {verdict}: {evidence}."


def _band_line(curve: RecoveredCurve, rows: np.ndarray, unit: str) -> str:
    """The bands' median half-widths over these `rows`, which a few spikes cannot set."""
    bands = {
        "if the stated constants are exact": (curve.lower, curve.upper),
        "if each is uncertain by 10%": (curve.outer_lower, curve.outer_upper),
    }
    parts = [
        f"+- {two_digits(float(np.median((upper - lower)[rows])) / 2)}{unit} {assumption}"
        for assumption, (lower, upper) in bands.items()
        if lower is not None and upper is not None
    ]
    return f"Its 95% band is typically {', and '.join(parts)}."


def _curve_lines(title: str, curve: RecoveredCurve, result: Recovery, unit: str) -> Iterator[str]:
    """Whether a curve varies, what would move it, and its levels. `unit` follows its values."""
    constant = curve.constant
    if constant is not None:
        chance = constant.probability
        best = with_error(constant.value, constant.error)
        odds = f"below {_LEAST_PROBABILITY:g}" if chance < _LEAST_PROBABILITY else f"{chance:.2g}"
        verdict = "varies" if chance < VARIES else "may well be constant"
        yield f"{title} {verdict}: a constant has probability {odds}, and the best is {best}{unit}."
    elif curve.sensitivity:
        yield f"{title} is not determined."
    # Whoever states alpha = 1 means ordinary diffusion, and not a number to within 1%.
    sensitivity = [
        pair
        for pair in (curve.sensitivity or {}).items()
        if (pair[0], result.alpha) != ("alpha", 1)
    ]
    if sensitivity:
        yield _band_line(curve, result.times > 0, unit)
        # Of the gains and of the offsets, only the one that matters most.
        rising = sorted(sensitivity, key=lambda pair: pair[1])
        largest = sorted({what.split()[0]: (move, what) for what, move in rising}.values())
        moves = listed([f"{two_digits(move)} ({what})" for move, what in reversed(largest)], most=5)
        yield f"An error of 1% would move it by {moves}."
    yield from level_lines(curve.levels or (), result.units.time)
