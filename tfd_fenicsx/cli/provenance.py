"""What it takes to repeat a run: its command, its case, and the checksums of its files."""

import json
import os
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..api.results.page import CaseProvenance
from ..io.results.manifest import digest
from ..runtime.parallel import on_root
from .case import Case


def command_line(cases: Sequence[Case], data: Path | None = None) -> str:
    words = ["tfd", "invert", *(str(case.path) for case in cases)]
    words += ["--data", str(data)] if data else []
    words += [word for override in cases[0].overrides for word in ("--set", override)]
    ranks = cases[0].comm.size
    return shlex.join(["mpirun", "-n", str(ranks)] * (ranks > 1) + words)


def _stated(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _stated(value, f"{prefix}{key}.")
        else:
            text = (
                value
                if isinstance(value, str)
                else json.dumps(value, ensure_ascii=False, default=str)
            )
            yield f"{prefix}{key}", text


def case_provenance(case: Case, data: Sequence[Path]) -> CaseProvenance:
    """Taken before the work, since a logger may go on writing to its file. Collective."""

    def read() -> CaseProvenance:
        files = (file for file in dict.fromkeys([*case.inputs, *data]) if file.is_file())
        checksums = {os.path.relpath(file, case.path.parent): digest(file) for file in files}
        stated = dict(_stated(case.keys.model_dump(exclude_unset=True, by_alias=True)))
        return CaseProvenance(case.path.name, case.text, stated, checksums)

    return on_root(case.comm, read)
