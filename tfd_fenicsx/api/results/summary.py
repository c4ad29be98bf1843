"""A result in words: one account for the terminal, `print`, a notebook and the report."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np

from ...inverse.estimates import Estimate
from ...problem.units import superscript

_STRONG = 0.7  # a correlation at which one value explains half the variance of another
_MOST_PAIRS = 6  # of those that are named, the strongest first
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
        yield from (*self.findings, *self._strong(), *self.facts)

    def _strong(self) -> list[str]:
        if self.correlations is None:
            return []
        pairs = strong_correlations(list(self.estimates), self.correlations)
        if pairs[_MOST_PAIRS + 1 :]:
            pairs[_MOST_PAIRS:] = [f"and {len(pairs) - _MOST_PAIRS} more"]
        return [f"Strong correlations: {'; '.join(pairs)}"] if pairs else []

    def text(self) -> str:
        lines = [*self.lines(), *(f"Warning: {note}" for note in self.warnings)]
        return "\n  ".join(map(_printable, [self.title, *lines]))

    def values_html(self) -> str:
        """The estimates, the findings and the facts."""
        rows = [[name, *_cells(item)] for name, item in self.estimates.items()]
        head = ["Parameter", "Value", "Standard deviation", "95% interval"]
        return (
            table_html(head, rows) * bool(rows)
            + _paragraph([*self.findings, *self._strong()])
            + _paragraph(self.facts)
        )

    def warnings_html(self) -> str:
        notes = (inert(note) for note in self.warnings)
        return "".join(f'<p class="warning"><strong>Warning:</strong> {note}</p>' for note in notes)

    def html(self) -> str:
        body = f"<p><strong>{inert(self.title)}</strong></p>{self.values_html()}"
        # The classes keep a notebook from typesetting a name with dollar signs in it.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}{self.warnings_html()}</div>'


def _printable(text: str) -> str:
    """Warnings quote users' files, whose control characters must not reach a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def inert(text: str) -> str:
    """One line of a user's text, as HTML that shows it and does nothing."""
    return escape(_printable(text))


def _paragraph(lines: Sequence[str]) -> str:
    return f"<p>{'<br>'.join(map(_line, lines))}</p>" if lines else ""


def _line(text: str) -> str:
    """A line that starts with a space is the row of a table, and keeps its columns."""
    shown = inert(text)
    return f'<code style="white-space: pre">{shown}</code>' if text.startswith(" ") else shown


def table_html(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join(_row("td", row) for row in rows)
    return f"<table><thead>{_row('th', head)}</thead><tbody>{body}</tbody></table>"


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{inert(cell)}</{tag}>' for cell in cells)}</tr>"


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
    rows = [[f"{end} ({unit})" if unit else end for end in ("From", "To")] + ["Value", "Error"]]
    for level in levels:
        value = level["value"]
        error = level["error"]
        numbers = (_rounded(x if abs(x) > error / 100 else 0, error) for x in (value, error))
        rows.append([f"{level['from']:.6g}", f"{level['to']:.6g}", *numbers])
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]
