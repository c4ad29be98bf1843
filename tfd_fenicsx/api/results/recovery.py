"""The results of a fit and of a joint fit, and their findings in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import batched
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, code_of
from ...inverse.estimates import VARIES, Estimate, Recovered, RecoveredCurve, listed
from ...io.records.read import Record
from ...problem.parameters import PotentialLike, sample_potential
from ...problem.units import shared_unit
from ..inputs.sources import plain_potential
from .result import Result, describe
from .summary import Summary, caption, rounded, two_digits, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...plot.figures import AxesLike

EDGES = ("lower", "upper", "outer_lower", "outer_upper")  # of a curve's bands, as in its table
_LEAST_PROBABILITY = 0.001  # that is printed: the model's own doubt is larger
_TABLE_COLUMNS = 4  # unknowns side by side in a table, which then fits a terminal
# Of more levels than the first number, only the second number are printed.
_MOST_LEVELS = 12
_FIRST_LEVELS = 6


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Recovery(Result, Recovered):
    """A recovered potential. `times` are the steps after t = 0, or for the fit the samples."""

    def _summary(self) -> Summary:
        estimates = _estimates(self)
        findings = [*_error_lines(estimates, self.error_reason), *_order_lines(estimates, [self])]
        if not self.curves:
            power = "" if self.alpha == 1 else f"^{self.alpha:.3g}"
            unit = f" per {self.units.time}{power}" if self.units.time else ""
            findings += _curve_lines("The potential", self.potential_curve, self, unit)
        for name, curve in self.curves.items():
            findings += _curve_lines(f"The curve {name}(t)", curve, self, "")
        facts = [*_misfit_lines(self), f"Method {self.method}: {describe(self)}"]
        facts += [] if self.converged else ["The iteration did not converge."]
        title = super()._summary().title
        return Summary(title, facts, estimates, findings, self.warnings, self.correlations)

    def report(self, path: str | Path) -> None:
        """Write the findings, the warnings and the picture as one page of HTML. Collective."""
        self._summary().write_page(self.snapshots.comm, path, self.plot)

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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class JointRecovery:
    """What several experiments give together.

    Attributes:
        parameters: the estimates of the shared unknowns by name, alpha among them if it was
            estimated; and then those that are one case's own, as CASE.NAME.
        correlations: their matrix, in that order.
        separate: for each unknown that several cases have, its estimate from each case that
            determines it alone.
        error_reason: why the errors differ from the plain ones, if they do.
        cases: by name, each case's own `Recovery` at the joint values.
        warnings, partial: as in a `Recovery`.
    """

    cases: Mapping[str, Recovery]
    parameters: Mapping[str, Estimate]
    correlations: np.ndarray | None = None
    separate: Mapping[str, Mapping[str, Estimate]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    partial: bool = False

    @property
    def _first(self) -> Recovery:
        return next(iter(self.cases.values()))

    @property
    def converged(self) -> bool:
        return all(case.converged for case in self.cases.values())

    @property
    def scatter(self) -> dict[str, float]:
        """For each unknown that several cases determine alone, its standard deviation over them."""
        return {
            name: float(np.std([estimate.value for estimate in by_case.values()], ddof=1))
            for name, by_case in self.separate.items()
            if len(by_case) > 1
        }

    @property
    def error_reason(self) -> str | None:
        return self._first.error_reason

    @property
    def warning_codes(self) -> tuple[str, ...]:
        return tuple(code_of(text) for text in self.warnings)

    def plot(self, path: str | Path | None = None) -> "Figure | None":
        """Draw the cases side by side on rank 0, and return the figure there. Collective."""
        from ...plot.figures import render
        from ...plot.recovery import draw_cases

        captions = [caption(*pair) for pair in self.parameters.items()]
        return render(self._first.snapshots.comm, partial(draw_cases, self.cases, captions), path)

    def plot_runs(self, path: str | Path | None = None) -> "Figure | None":
        """Draw each case's own values beside the joint ones, as `plot` draws. Collective."""
        from ...plot.figures import render
        from ...plot.recovery import draw_runs

        if not self.separate:
            raise InputError("No case determines a parameter alone, so there is nothing to draw.")
        draw = partial(draw_runs, list(self.cases), self.separate, self.parameters)
        return render(self._first.snapshots.comm, draw, path)

    def report(self, path: str | Path) -> None:
        """Write the findings, the warnings and the picture as one page of HTML. Collective."""
        self._summary().write_page(self._first.snapshots.comm, path, self.plot)

    def _summary(self) -> Summary:
        findings = [
            *_error_lines(self.parameters, self.error_reason),
            *_order_lines(self.parameters, list(self.cases.values())),
            *_run_lines(self),
        ]
        cases = self.cases.items()
        facts = [f"{name}: {line}" for name, case in cases for line in _misfit_lines(case)]
        title = f"{'Partial ' * self.partial}JointRecovery of {listed(list(self.cases))}"
        return Summary(title, facts, self.parameters, findings, self.warnings, self.correlations)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _estimates(result: Recovery) -> dict[str, Estimate]:
    """The fitted parameters, and then alpha if it was estimated."""
    estimates = dict(result.parameters)
    if result.alpha_error is not None and result.alpha_interval is not None:
        errors = result.alpha_error, *result.alpha_interval, result.alpha_plain_error or np.nan
        estimates["alpha"] = Estimate(result.alpha, *errors)
    return estimates


def _captions(result: Recovery) -> list[str]:
    """The fitted values, with the level of each curve that may well be constant."""
    estimates = _estimates(result)
    for name, curve in (result.curves or {"potential": result.potential_curve}).items():
        best = curve.constant
        if best is not None and best.probability >= VARIES:
            estimates[f"constant {name}"] = Estimate(best.value, best.error, np.nan, np.nan)
    return [caption(*pair) for pair in estimates.items()]


def _misfit_lines(result: Recovery) -> Iterator[str]:
    """The misfit and the noise, in the readings' unit if they have one."""
    units = dict(zip(result.sensor_names, result.units.readings, strict=False))
    units |= {name: profile.units[1] for name, profile in result.profiles.items()}
    unit = shared_unit(list(units.values()))
    misfit, noise = (f"{size:.3g} {unit}".rstrip() for size in (result.misfit, result.noise))
    if result.correlation_time:
        noise += f", correlated over a time of {result.units.duration(result.correlation_time)}"
    yield f"Misfit {misfit}, noise {noise}"
    if result.noise_by_sensor:
        levels = [
            f"{level:.3g} {units.get(name, '')}".rstrip() + f" ({name})"
            for name, level in result.noise_by_sensor.items()
        ]
        yield f"Noise by sensor: {listed(levels, most=6)}"
    if result.outliers:
        yield f"Readings set aside: {len(result.outliers)}"


def _error_lines(estimates: Mapping[str, Estimate], reason: str | None) -> Iterator[str]:
    """The plain errors of a fit of constants, with the `reason` why ours differ."""
    plain = [
        f"{two_digits(item.plain_error)} ({name})"
        for name, item in estimates.items()
        if np.isfinite(item.plain_error)
    ]
    if plain:
        why = f"Those above differ because {reason}" if reason else "The residuals look independent"
        yield f"Plain errors, for independent residuals: {listed(plain, most=10)}. {why}."


def _order_lines(estimates: Mapping[str, Estimate], cases: Sequence[Recovery]) -> Iterator[str]:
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
    exact = {"alpha"} if result.alpha == 1 else set()
    sensitivity = curve.sensitivity or {}
    moves = sorted((move, what) for what, move in sensitivity.items() if what not in exact)
    if moves:
        yield _band_line(curve, result.times > 0, unit)
        # Of the gains and of the offsets, only the one that matters most.
        largest = sorted({what.split()[0]: (move, what) for move, what in moves}.values())[::-1]
        texts = [f"{two_digits(move)} ({what})" for move, what in largest]
        yield f"An error of 1% would move it by {listed(texts, most=5)}."
    if curve.levels:
        yield from _level_lines(curve.levels, result.units.time)


def _level_lines(levels: Sequence[Mapping[str, float]], unit: str) -> Iterator[str]:
    """A table of levels. `unit` is that of the time.

    >>> print(*_level_lines([{"from": 0, "to": 60, "value": 2.34, "error": 0.1}], ""), sep="\\n")
      From  To  Value  Error
         0  60   2.34   0.10
    """
    shown = levels if len(levels) <= _MOST_LEVELS else levels[:_FIRST_LEVELS]
    rows = [[f"{end} ({unit})" if unit else end for end in ("From", "To")] + ["Value", "Error"]]
    for level in shown:
        error = level["error"]
        numbers = (
            rounded(x if abs(x) > error / 100 else 0, error) for x in (level["value"], error)
        )
        rows.append([f"{level['from']:.6g}", f"{level['to']:.6g}", *numbers])
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    yield from ("".join(map(str.rjust, row, widths)) for row in rows)
    if len(shown) < len(levels):
        yield f"and {len(levels) - len(shown)} more, which the result's table of levels has."


def _run_lines(result: JointRecovery) -> Iterator[str]:
    """Tables of each case's own values, of their scatter, and of the joint values."""

    def cell(estimate: Estimate | None) -> str:
        return with_error(estimate.value, estimate.error) if estimate else ""

    scatter = {name: two_digits(size) for name, size in result.scatter.items()}
    if result.separate:
        yield "Each run alone, and the standard deviation between the runs:"
    for names in batched(result.separate, _TABLE_COLUMNS):
        rows = [["", *names]]
        for case in result.cases:
            rows.append([case, *(cell(result.separate[name].get(case)) for name in names)])
        rows.append(["Scatter", *(scatter.get(name, "") for name in names)])
        rows.append(["Joint", *(cell(result.parameters.get(name)) for name in names)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        yield from ("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
