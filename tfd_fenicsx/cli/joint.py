"""`tfd invert` on several cases or repeats: a folder for each, beside the shared summary."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, repeat
from pathlib import Path
from typing import Any

import numpy as np

from ..api.invert import invert
from ..api.inverting.inversion import repeat_names
from ..api.results.joint import JointRecovery, joint_summary
from ..api.results.page import Provenance, page, versions
from ..errors import InputError, about_case, in_case
from ..io.results.folder import ResultFolder
from ..io.results.tables import SUMMARY_FORMAT
from .case import Case, possible_names
from .inverting import CaseInversion, attempt, command_line, tell
from .run import Output, require_finished, write_outputs
from .terminal import Terminal

_LONGEST_FOLDER = 60  # letters in the default folder's name


def _names(paths: Sequence[Path]) -> list[str]:
    """The cases' names: their files', or their folders' as for a/case.toml and b/case.toml."""
    for names in zip(*map(possible_names, paths), strict=True):
        if len({name.casefold() for name in names}) == len(names):
            return list(names)
    raise InputError("Two of the cases have one name, and their folders too. Name each case once.")


def _default_folder(names: Sequence[str]) -> Path:
    whole = "+".join(names)
    return Path("results") / (whole if len(whole) <= _LONGEST_FOLDER else f"{names[0]}+others")


def _summary(result: JointRecovery, interrupted: bool) -> dict[str, Any]:
    correlations = {} if result.correlations is None else {"correlations": result.correlations}
    return {
        "format": SUMMARY_FORMAT,
        "command": "invert",
        "partial": result.partial or not result.converged,
        "interrupted": interrupted,
        "cases": list(result.cases),
        "parameters": result.parameters,
        **correlations,
        "separate": result.separate,
        "scatter": result.scatter,
        "converged": result.converged,
        "warnings": result.warnings,
        "warning_codes": result.warning_codes,
        "versions": versions(),
    }


def _runs_table(result: JointRecovery) -> dict[str, np.ndarray]:
    """A row for each unknown of each case alone."""
    rows = [
        {"run": case, "parameter": name, **vars(estimate)}
        for name, by_case in result.separate.items()
        for case, estimate in by_case.items()
    ]
    headings = "run", "parameter", "value", "error", "lower", "upper", "plain_error"
    return {heading: np.array([row[heading] for row in rows]) for heading in headings}


class _JointRun:
    """A joint fit that is ready to run: its cases are read, and its folders are checked.

    With `repeats`, there is one case file, and a case for each of those records.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        overrides: Sequence[str],
        out: Path | None,
        terminal: Terminal,
        repeats: Sequence[Path],
    ) -> None:
        names = repeat_names(repeats) if repeats else _names(paths)
        cases = []
        for name, path in zip(names, paths, strict=False):
            with in_case("" if repeats else name):
                cases.append(Case.read(path, overrides))
        self._drawn = any(case.keys.output.plots for case in cases)
        self._terminal = terminal
        self._comm = cases[0].comm
        self._command = command_line(cases, repeats)
        fingerprints = "".join(case.fingerprint for case in cases)
        self._folder = ResultFolder(
            out or _default_folder([paths[0].stem, "repeats"] if repeats else names),
            self._comm,
            command="invert",
            fingerprint=hashlib.sha256(fingerprints.encode()).hexdigest(),
            names=["fit.png", "report.html", "runs.csv", "runs.png", "summary.json"],
            inputs=[*paths, *repeats],
            sources=[*paths, *repeats],
        )
        self.inversions: dict[str, CaseInversion] = {}
        for name, case, data in zip(names, cycle(cases), repeats or repeat(None), strict=False):
            with in_case(name):
                folder = self._folder.path / name
                self.inversions[name] = CaseInversion(case, folder, terminal, data)

    def with_own_notes(self, result: JointRecovery) -> JointRecovery:
        """The result with the warnings that the command line has on its cases."""
        notes = []
        for name, inversion in self.inversions.items():
            inversion.compare(result.cases[name])
            notes += [about_case(name, note) for note in inversion.run.notes]
        return replace(result, warnings=(*result.warnings, *notes))

    def write(self, result: JointRecovery, failed: bool) -> None:
        """Write the shared folder and those of the cases, as one."""
        summary = _summary(result, result.partial and not failed)
        cases = [replace(one.provenance, name=name) for name, one in self.inversions.items()]
        report = partial(page, joint_summary(result), provenance=Provenance(self._command, cases))
        drawn = self._drawn and not summary["interrupted"]
        tables = {"runs": _runs_table(result)} if result.separate else {}
        plots = {"fit": result.plot} | ({"runs": result.plot_runs} if result.separate else {})
        outputs = [Output(self._folder, summary, tables, plots if drawn else {}, report)]
        for name, inversion in self.inversions.items():
            case = replace(result.cases[name], partial=False) if failed else result.cases[name]
            outputs.append(replace(inversion.output(case, self._command), case=name))
        write_outputs(outputs, self._comm, self._terminal)


def run_joint(
    paths: Sequence[Path],
    overrides: Sequence[str],
    out: Path | None,
    terminal: Terminal,
    repeats: Sequence[Path] = (),
) -> None:
    run = _JointRun(paths, overrides, out, terminal, repeats)
    experiments = [{"name": name, **one.arguments} for name, one in run.inversions.items()]
    result, failure = attempt(lambda: invert(experiments, progress=not terminal.quiet))
    result = run.with_own_notes(result)
    tell(terminal, joint_summary(result).lines(), result.warnings, failure)
    run.write(result, failed=failure is not None)
    if failure is not None:
        raise failure
    require_finished(result)
