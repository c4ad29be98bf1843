"""A result in words: the same account for the terminal, for `print` and for a notebook."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np

from ...inverse.estimates import Estimate

_STRONG = 0.7  # a correlation at which one value explains half the variance of another


@dataclass(frozen=True)
class Summary:
    """Lines of plain text, with the `estimates` between the `facts` and the `findings`."""

    title: str
    facts: Sequence[str]
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def lines(self) -> Iterator[str]:
        """The body of the text. The command line prints the title and the warnings itself."""
        yield from self.facts
        yield from (_estimate_line(name, item) for name, item in self.estimates.items())
        yield from self.findings

    def text(self) -> str:
        lines = [*self.lines(), *(f"Warning: {note}" for note in self.warnings)]
        return "\n  ".join(map(_printable, [self.title, *lines]))

    def html(self) -> str:
        parts = [f"<p><strong>{_inert(self.title)}</strong></p>", _paragraph(self.facts)]
        if self.estimates:
            head = _row("th", ["Parameter", "Value", "Standard deviation", "95% interval"])
            rows = (_row("td", [name, *_cells(item)]) for name, item in self.estimates.items())
            parts.append(f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>")
        parts.append(_paragraph(self.findings))
        parts += [f"<p><strong>Warning:</strong> {_inert(note)}</p>" for note in self.warnings]
        # The classes keep a notebook from typesetting a name with dollar signs in it.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _printable(text: str) -> str:
    """Warnings quote users' files, whose control characters must not reach a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _inert(text: str) -> str:
    return escape(_printable(text))


def _paragraph(lines: Sequence[str]) -> str:
    return f"<p>{'<br>'.join(map(_line, lines))}</p>" if lines else ""


def _line(text: str) -> str:
    """A line that starts with a space is the row of a table, and keeps its columns."""
    inert = _inert(text)
    return f'<code style="white-space: pre">{inert}</code>' if text.startswith(" ") else inert


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{_inert(cell)}</{tag}>' for cell in cells)}</tr>"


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


def level_lines(levels: Sequence[Mapping[str, float]]) -> list[str]:
    """A table of levels, in columns of equal width.

    >>> print(*level_lines([{"from": 0, "to": 60, "value": 2.34, "error": 0.1}]), sep="\\n")
      From  To  Value  Error
         0  60   2.34   0.10
    """
    if not levels:
        return []
    rows = [["From", "To", "Value", "Error"]]
    for level in levels:
        value, error = level["value"], level["error"]
        numbers = (_rounded(x if abs(x) > error / 100 else 0, error) for x in (value, error))
        rows.append([f"{level['from']:.6g}", f"{level['to']:.6g}", *numbers])
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]
