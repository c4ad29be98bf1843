"""A result in words: one account for the terminal, `print`, a notebook and the report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...inverse.estimates import Estimate
from ...problem.units import superscript

_STRONG = 0.7  # a correlation at which one value explains half the variance of another
_MOST_PAIRS = 6  # of those that are named, the strongest first
# Of more levels than the first number, only the second number are printed.
_MOST_LEVELS = 12
_FIRST_LEVELS = 6
_PLAIN_NUMBERS = 1e-3, 1e5  # outside this range, a picture writes a power of ten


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
        yield from (_estimate_line(name, item) for name, item in self.estimates.items())
        yield from self.all_findings()
        yield from self.facts

    def all_findings(self) -> list[str]:
        """The findings, and a line on the strong correlations if there are any."""
        pairs = []
        if self.correlations is not None:
            pairs = strong_correlations(list(self.estimates), self.correlations)
        if len(pairs) > _MOST_PAIRS + 1:
            pairs[_MOST_PAIRS:] = [f"and {len(pairs) - _MOST_PAIRS} more"]
        if not pairs:
            return list(self.findings)
        return [*self.findings, f"Strong correlations: {'; '.join(pairs)}"]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The headings of the table of estimates, and its rows."""
        head = ["Parameter", "Value", "Standard deviation", "95% interval"]
        return head, [[name, *_cells(item)] for name, item in self.estimates.items()]

    def text(self) -> str:
        lines = [*self.lines(), *(f"Warning: {note}" for note in self.warnings)]
        return "\n  ".join(map(_printable, [self.title, *lines]))

    def html(self) -> str:
        return str(macros().cell(self))


def _printable(text: str) -> str:
    """Warnings quote users' files, whose control characters must not reach a terminal."""
    if text.isprintable():
        return text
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


def _rounded(value: float, error: float) -> str:
    """To the second digit of its error.

    >>> _rounded(1677.31, 43), _rounded(0.0017623, 1.1e-4), _rounded(16773.1, 4300)
    ('1677', '0.00176', '16800')
    """
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.4g}"
    digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 1), 12)
    text = f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def two_digits(size: float) -> str:
    return _rounded(size, size)


def with_error(value: float, error: float) -> str:
    return f"{_rounded(value, error)} +- {_rounded(error, error)}"


def _cells(item: Estimate) -> list[str]:
    """The value, its error and its interval."""
    if not math.isfinite(item.error):
        return [
            f"{item.value:.4g}",
            "unfinished" if math.isnan(item.error) else "not determined",
            "",
        ]
    lower, upper = (_rounded(end, min(item.error, abs(end))) for end in (item.lower, item.upper))
    return [
        _rounded(item.value, item.error),
        _rounded(item.error, item.error),
        f"{lower} to {upper}",
    ]


def caption(name: str, item: Estimate) -> str:
    """An estimate in short, for a picture.

    >>> caption("D", Estimate(2.75e-7, 1.04e-8, 0, 1)), caption("k", Estimate(2.2491, 0.013, 2, 3))
    ('D = (2.75 ± 0.10)·10⁻⁷', 'k = 2.249 ± 0.013')
    """
    if not math.isfinite(item.error):
        return f"{name} = {item.value:.4g} ({_cells(item)[1]})"
    size = max(abs(item.value), item.error)
    plain = _PLAIN_NUMBERS[0] <= size < _PLAIN_NUMBERS[1] or not size
    power = 0 if plain else math.floor(math.log10(size))
    digits = min(max(1 - math.floor(math.log10(item.error or 1)) + power, -5), 12)
    value, error = (
        f"{round(x / 10.0**power, digits):.{max(digits, 0)}f}" for x in (item.value, item.error)
    )
    text = f"{value} ± {error}".replace("-", "\N{MINUS SIGN}")
    return f"{name} = ({text})·10{superscript(power)}" if power else f"{name} = {text}"


def _estimate_line(name: str, item: Estimate) -> str:
    if math.isnan(item.error):
        return f"{name} = {item.value:.6g} (unfinished)"
    if math.isinf(item.error):
        return f"{name} is not determined (the fit left it at {item.value:.4g})"
    value, error, interval = _cells(item)
    return f"{name} = {value} +- {error} (standard deviation; 95% from {interval})"


def strong_correlations(names: Sequence[str], matrix: np.ndarray) -> list[str]:
    pairs = [(i, j) for i in range(len(names)) for j in range(i) if abs(matrix[i, j]) >= _STRONG]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    return [f"{names[j]} and {names[i]} {matrix[i, j]:+.2f}" for i, j in pairs]


def level_lines(levels: Sequence[Mapping[str, float]], unit: str = "") -> list[str]:
    """A table of levels, in columns of equal width. `unit` is that of the time.

    >>> print(*level_lines([{"from": 0, "to": 60, "value": 2.34, "error": 0.1}]), sep="\\n")
      From  To  Value  Error
         0  60   2.34   0.10
    """
    if not levels:
        return []
    if len(levels) > _MOST_LEVELS:
        more = f"and {len(levels) - _FIRST_LEVELS} more, which the result's table of levels has."
        return [*level_lines(levels[:_FIRST_LEVELS], unit), more]
    rows = [[f"{end} ({unit})" if unit else end for end in ("From", "To")] + ["Value", "Error"]]
    for level in levels:
        value = level["value"]
        error = level["error"]
        numbers = (_rounded(x if abs(x) > error / 100 else 0, error) for x in (value, error))
        rows.append([f"{level['from']:.6g}", f"{level['to']:.6g}", *numbers])
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]
