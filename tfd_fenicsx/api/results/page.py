"""The report: one page of HTML that needs no network, and runs nothing."""

import sys
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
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
from .summary import Summary, inert, table_html

_MOST_CORRELATED = 16  # a larger matrix cannot be read; its strong entries are named in any case
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 52rem; margin: 0 auto; padding: 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc; }
h3 { font-size: 1rem; }
section { overflow-x: auto; }
img { max-width: 100%; }
table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 1.2rem 0.2rem 0; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e4e4e4; }
.keys td { font: 0.85rem/1.6 ui-monospace, monospace; }
.keys td:last-child { overflow-wrap: anywhere; }
.matrix td, .matrix th { text-align: right; white-space: nowrap; }
pre { background: #f5f5f5; padding: 0.8rem; overflow-x: auto; font-size: 0.85rem; }
.warning { border-left: 4px solid #d98e04; background: #fff8e8; padding: 0.4rem 0.8rem; }
@media (max-width: 30rem) { table { font-size: 0.85rem; } th, td { padding-right: 0.6rem; } }
@media print { pre { white-space: pre-wrap; } }
</style>
"""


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


def _section(title: str, body: str, kind: str = "") -> str:
    return f'<h2>{title}</h2>\n<section class="{kind}">{body}</section>\n' if body else ""


def _correlations(summary: Summary) -> str:
    names = list(summary.estimates)
    matrix = summary.correlations
    if matrix is None or not 1 < len(names) <= _MOST_CORRELATED:
        return ""
    rows = (
        [name, *(f"{value:+.2f}" if j < i else "" for j, value in enumerate(matrix[i, :-1]))]
        for i, name in enumerate(names[1:], 1)
    )
    return table_html(["", *names[:-1]], rows)


def _to_repeat(provenance: Provenance) -> Iterator[str]:
    if provenance.command:
        yield f"<pre>{inert(provenance.command)}</pre>"
    yield table_html(["Software", "Version"], versions().items())
    for case in provenance.cases:
        yield f"<h3>{inert(case.name)}</h3>"
        yield table_html(["File", "SHA-256"], case.checksums.items())
        lines = (inert(line.expandtabs()) for line in case.text.splitlines())
        yield "<pre>" + "\n".join(lines) + "</pre>"


def page(summary: Summary, picture: bytes | None, provenance: Provenance) -> str:
    """The report of a result, with its picture as a PNG."""
    names = ", ".join(case.name for case in provenance.cases)
    title = f"Fit of {names}" if names else "Fit"
    image = ""
    if picture is not None:
        source = f"data:image/png;base64,{b64encode(picture).decode()}"
        image = f'<img alt="The data, the fitted model and the residuals" src="{escape(source)}">'
    stated = "".join(
        f"<h3>{inert(case.name)}</h3>" * (len(provenance.cases) > 1)
        + table_html(["Key", "Value"], case.stated.items())
        for case in provenance.cases
    )
    parts = [
        f"<title>{inert(title)}</title>\n<h1>{inert(title)}</h1>\n<p>{inert(summary.title)}</p>\n",
        _section("What was found", summary.values_html()),
        _section("Warnings", summary.warnings_html() or "<p>There are none.</p>"),
        _section("The fit", image),
        _section("Correlations", _correlations(summary), "matrix"),
        _section("What was stated", stated, "keys"),
        _section("To repeat the run", "".join(_to_repeat(provenance)), "keys"),
    ]
    return f"{_HEAD}{''.join(parts)}</html>\n"


def write_page(comm: MPI.Comm, path: Any, summary: Summary, plot: Callable[[Any], Any]) -> None:
    """Write the report of a result that `plot` draws. Collective."""
    plot(picture := BytesIO())

    def write() -> None:
        try:
            Path(path).write_text(page(summary, picture.getvalue(), Provenance()), "utf-8")
        except (OSError, TypeError) as error:
            raise InputError(f"Cannot write the report to {path}: {error}") from None

    on_root(comm, write)
