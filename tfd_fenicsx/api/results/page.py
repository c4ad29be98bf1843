"""The report: one page of HTML that needs no network, and runs nothing."""

import sys
from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from ... import __version__
from ...errors import InputError
from ...runtime.parallel import on_root
from .summary import Summary, macros

_MOST_CORRELATED = 16  # a larger matrix cannot be read; its strong entries are named in any case


@dataclass(frozen=True)
class CaseProvenance:
    """What it takes to repeat one case.

    Attributes:
        name, text: those of its file.
        stated: the value of each key that was set.
        checksums: the SHA-256 of each file that it read.
    """

    name: str
    text: str
    stated: Mapping[str, str]
    checksums: Mapping[str, str]


@dataclass(frozen=True)
class Provenance:
    """The `command` that ran, and its `cases`. A result from Python knows of neither."""

    command: str = ""
    cases: Sequence[CaseProvenance] = field(default_factory=tuple)


def versions() -> dict[str, str]:
    return {
        "tfd_fenicsx": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "python": sys.version.split()[0],
    }


def _correlations(summary: Summary) -> list[list[str]]:
    """The rows of the matrix below its diagonal, with their headings; none if it is not shown."""
    names = list(summary.estimates)
    matrix = summary.correlations
    if matrix is None or not 1 < len(names) <= _MOST_CORRELATED:
        return []
    rows = [["", *names[:-1]]]
    for i, name in enumerate(names[1:], 1):
        cells = [f"{value:+.2f}" if j < i else "" for j, value in enumerate(matrix[i, :-1])]
        rows.append([name, *cells])
    return rows


def page(summary: Summary, picture: bytes | None, provenance: Provenance) -> str:
    """The report of a result, with its picture as a PNG."""
    names = ", ".join(case.name for case in provenance.cases)
    title = f"Fit of {names}" if names else "Fit"
    encoded = b64encode(picture or b"").decode()
    return str(
        macros().page(title, summary, encoded, _correlations(summary), provenance, versions())
    )


def write_page(comm: MPI.Comm, path: Any, summary: Summary, plot: Callable[[Any], Any]) -> None:
    """Write the report of a result that `plot` draws. Collective."""
    picture = BytesIO()
    plot(picture)

    def write() -> None:
        try:
            Path(path).write_text(page(summary, picture.getvalue(), Provenance()), "utf-8")
        except (OSError, TypeError) as error:
            raise InputError(f"Cannot write the report to {path}: {error}") from None

    on_root(comm, write)
