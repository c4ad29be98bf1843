"""A result in words: one account for the terminal, `print`, a notebook and the report."""

import math
import sys
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from ... import __version__
from ...errors import InputError
from ...inverse.estimates import Estimate
from ...problem.units import superscript
from ...runtime.parallel import on_root

_STRONG = 0.7  # a correlation at which one value explains half the variance of another
_MOST_PAIRS = 6  # of those that are named, the strongest first
_MOST_CORRELATED = 16  # a larger matrix cannot be read; its strong entries are named in any case
_PLAIN_NUMBERS = 1e-3, 1e5  # outside this range, a picture writes a power of ten


class Provenance(NamedTuple):
    """What it takes to repeat one case.

    That is the `name` and `text` of its file, the value of each key that was `stated`, and the
    SHA-256 of each file that it read.
    """

    name: str
    text: str
    stated: Mapping[str, str]
    checksums: Mapping[str, str]


def versions() -> dict[str, str]:
    return {
        "tfd_fenicsx": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "python": sys.version.split()[0],
    }


@dataclass(frozen=True)
class Summary:
    """What was fitted, the `findings` on it, and then the `facts` of the run, as plain text.

    `correlations` are those of the `estimates`, in their order.
    """

    title: str
    facts: Sequence[str]
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    correlations: np.ndarray | None = None

    def lines(self) -> Iterator[str]:
        """The body of the text. The command line prints the title and the warnings itself."""
        yield from (_estimate_line(name, estimate) for name, estimate in self.estimates.items())
        yield from (*self.findings, *self.strong_correlations(), *self.facts)

    def strong_correlations(self) -> list[str]:
        """A line that names them, if there are any."""
        if self.correlations is None:
            return []
        names = list(self.estimates)
        matrix = self.correlations
        strong = np.argwhere(abs(np.tril(matrix, -1)) >= _STRONG)
        pairs = sorted(strong, key=lambda pair: -abs(matrix[*pair]))
        texts = [f"{names[j]} and {names[i]} {matrix[i, j]:+.2f}" for i, j in pairs]
        if len(texts) > _MOST_PAIRS + 1:
            texts[_MOST_PAIRS:] = [f"and {len(texts) - _MOST_PAIRS} more"]
        return [f"Strong correlations: {'; '.join(texts)}"] if texts else []

    def estimate_rows(self) -> list[list[str]]:
        return [[name, *_cells(estimate)] for name, estimate in self.estimates.items()]

    def correlation_rows(self) -> list[list[str]]:
        """The matrix below its diagonal, under its headings; or nothing, if it is not shown."""
        names = list(self.estimates)
        if self.correlations is None or not 1 < len(names) <= _MOST_CORRELATED:
            return []
        rows = [["", *names[:-1]]]
        for i, row in enumerate(self.correlations[1:, :-1], 1):
            rows.append([names[i], *(f"{x:+.2f}" if j < i else "" for j, x in enumerate(row))])
        return rows

    def text(self) -> str:
        lines = [*self.lines(), *(f"Warning: {note}" for note in self.warnings)]
        return "\n  ".join(map(_printable, [self.title, *lines]))

    def html(self) -> str:
        return str(macros().cell(self))

    def page(
        self, picture: bytes | None, command: str = "", cases: Sequence[Provenance] = ()
    ) -> str:
        """The report, with a PNG `picture`. A result from Python has no `command` or `cases`."""
        names = ", ".join(case.name for case in cases)
        title = f"Fit of {names}" if names else "Fit"
        encoded = b64encode(picture or b"").decode()
        return str(macros().page(title, self, encoded, command, cases, versions()))

    def write_page(self, comm: MPI.Comm, path: Any, plot: Callable[[Any], Any]) -> None:
        """Write the report, with the picture that `plot` draws. Collective."""
        picture = BytesIO()
        plot(picture)
        try:
            on_root(comm, lambda: Path(path).write_text(self.page(picture.getvalue()), "utf-8"))
        except (OSError, TypeError) as error:
            raise InputError(f"Cannot write the report to {path}: {error}") from None


def _printable(text: str) -> str:
    """Warnings quote users' files, whose control characters must not reach a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


@cache
def macros() -> Any:
    """The macros of `report.html`. They show any text as it is, and let it do nothing."""
    import jinja2

    environment = jinja2.Environment(
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else _printable(value),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    template = Path(__file__).with_name("report.html").read_text("utf-8")
    return environment.from_string(template).module


def rounded(value: float, error: float) -> str:
    """To the second digit of its error.

    >>> rounded(1677.31, 43), rounded(0.0017623, 1.1e-4), rounded(16773.1, 4300)
    ('1677', '0.00176', '16800')
    """
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.4g}"
    digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 1), 12)
    text = f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def two_digits(size: float) -> str:
    return rounded(size, size)


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} +- {two_digits(error)}"


def _cells(estimate: Estimate) -> list[str]:
    """The value, its error and its interval."""
    error = estimate.error
    if not math.isfinite(error):
        state = "unfinished" if math.isnan(error) else "not determined"
        return [f"{estimate.value:.4g}", state, ""]
    lower, upper = (rounded(end, min(error, abs(end))) for end in (estimate.lower, estimate.upper))
    return [rounded(estimate.value, error), two_digits(error), f"{lower} to {upper}"]


def caption(name: str, estimate: Estimate) -> str:
    """An estimate in short, for a picture.

    >>> caption("D", Estimate(2.75e-7, 1.04e-8, 0, 1)), caption("k", Estimate(2.2491, 0.013, 2, 3))
    ('D = (2.75 ± 0.10)·10⁻⁷', 'k = 2.249 ± 0.013')
    """
    if not math.isfinite(estimate.error):
        return f"{name} = {estimate.value:.4g} ({_cells(estimate)[1]})"
    size = max(abs(estimate.value), estimate.error)
    plain = _PLAIN_NUMBERS[0] <= size < _PLAIN_NUMBERS[1] or not size
    power = 0 if plain else math.floor(math.log10(size))
    digits = min(max(1 - math.floor(math.log10(estimate.error or 1)) + power, -5), 12)
    numbers = (round(x / 10.0**power, digits) for x in (estimate.value, estimate.error))
    text = " ± ".join(f"{x:.{max(digits, 0)}f}" for x in numbers).replace("-", "\N{MINUS SIGN}")
    return f"{name} = ({text})·10{superscript(power)}" if power else f"{name} = {text}"


def _estimate_line(name: str, estimate: Estimate) -> str:
    if math.isnan(estimate.error):
        return f"{name} = {estimate.value:.6g} (unfinished)"
    if math.isinf(estimate.error):
        return f"{name} is not determined (the fit left it at {estimate.value:.4g})"
    value, error, interval = _cells(estimate)
    return f"{name} = {value} +- {error} (standard deviation; 95% from {interval})"
