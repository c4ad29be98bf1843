"""The result of a joint fit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import batched
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ...errors import InputError, code_of
from ...inverse.estimates import Estimate, listed
from .page import write_page
from .recovery import Recovery, error_lines, misfit_lines, order_lines
from .summary import Summary, caption, two_digits, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLE_COLUMNS = 4  # unknowns side by side in a table, which then fits a terminal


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
    def converged(self) -> bool:
        return all(case.converged for case in self.cases.values())

    @property
    def scatter(self) -> dict[str, float]:
        """For each unknown that several cases determine alone, its standard deviation over them."""
        values = {name: [one.value for one in own.values()] for name, own in self.separate.items()}
        return {name: float(np.std(own, ddof=1)) for name, own in values.items() if len(own) > 1}

    @property
    def error_reason(self) -> str | None:
        return next(iter(self.cases.values())).error_reason

    @property
    def warning_codes(self) -> tuple[str, ...]:
        return tuple(code_of(text) for text in self.warnings)

    def plot(self, path: str | Path | None = None) -> "Figure | None":
        """Draw the cases side by side on rank 0, and return the figure there. Collective."""
        from ...plot.figures import render
        from ...plot.recovery import draw_cases

        captions = [caption(*pair) for pair in self.parameters.items()]
        return render(self._comm, partial(draw_cases, self.cases, captions), path)

    def plot_runs(self, path: str | Path | None = None) -> "Figure | None":
        """Draw each case's own values beside the joint ones, as `plot` draws. Collective."""
        from ...plot.figures import render
        from ...plot.recovery import draw_runs

        if not self.separate:
            raise InputError("No case determines a parameter alone, so there is nothing to draw.")
        draw = partial(draw_runs, list(self.cases), self.separate, self.parameters)
        return render(self._comm, draw, path)

    def report(self, path: str | Path) -> None:
        """Write the findings, the warnings and the picture as one page of HTML. Collective."""
        write_page(self._comm, path, joint_summary(self), self.plot)

    @property
    def _comm(self) -> MPI.Comm:
        return next(iter(self.cases.values())).snapshots.comm

    def __repr__(self) -> str:
        return joint_summary(self).text()

    def _repr_html_(self) -> str:
        return joint_summary(self).html()


def joint_summary(result: JointRecovery) -> Summary:
    """What a joint fit found."""
    findings = [
        *error_lines(result.parameters, result.error_reason),
        *order_lines(result.parameters, list(result.cases.values())),
        *_run_lines(result),
    ]
    facts = [
        f"{name}: {line}" for name, case in result.cases.items() for line in misfit_lines(case)
    ]
    title = f"{'Partial ' * result.partial}JointRecovery of {listed(list(result.cases))}"
    return Summary(title, facts, result.parameters, findings, result.warnings, result.correlations)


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
