"""The result of a joint fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ...errors import code_of
from ...inverse.estimates import Estimate, listed
from .page import write_page
from .recovery import Recovery, misfit_lines, order_lines
from .summary import Summary, caption, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class JointRecovery:
    """What several experiments give together.

    Attributes:
        parameters: the estimates of the shared unknowns by name, alpha among them if it was
            estimated; and then those that are one case's own, as CASE.NAME.
        correlations: their matrix, in that order.
        separate: for each shared unknown, its estimate from each case that determines it alone.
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
    def warning_codes(self) -> tuple[str, ...]:
        return tuple(code_of(text) for text in self.warnings)

    def plot(self, path: str | Path | None = None) -> "Figure | None":
        """Draw the cases side by side on rank 0, and return the figure there. Collective."""
        from ...plot.recovery import plot_cases

        cases = {name: (case, case.units) for name, case in self.cases.items()}
        captions = [caption(*pair) for pair in self.parameters.items()]
        return plot_cases(self._comm, cases, captions, path)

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
    findings = list(order_lines(result.parameters))
    for name, by_case in result.separate.items():
        own = [f"{with_error(item.value, item.error)} ({case})" for case, item in by_case.items()]
        findings.append(f"{name} from each case alone: {listed(own, most=10)}")
    facts = [
        f"{name}: {line}" for name, case in result.cases.items() for line in misfit_lines(case)
    ]
    title = f"{'Partial ' * result.partial}JointRecovery of {listed(list(result.cases))}"
    return Summary(title, facts, result.parameters, findings, result.warnings, result.correlations)
