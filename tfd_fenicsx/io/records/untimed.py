"""Records with no time column: a lone column of numbers, and rows that count the time."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

from .layout import BLANK, COMMENT, SEPARATORS, Layout, count_values, kind, split
from .source import Expected, Source, quoted

_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d+,\d+(?:[eE][-+]?\d+)?")
# Under the names, a row of these is a rule or says that there is no unit. "" is a missing cell.
_RULE = BLANK.replace('"', "") + "-\u2013\u2014"


def lone_column(
    sample: Sequence[str], remark: str, expected: Expected, source: Source
) -> Layout | None:
    """The layout of a file with a number per line, or None. `remark` is the comment above it."""
    if not _is_one_column(sample, remark, expected, source):
        return None
    if expected.timed:
        raise source.error(f"found a single column of numbers. {source.offer_interval}")
    example = next(line for line in sample if kind(line.strip(BLANK)) == "number").rstrip()
    column = example.count("\t")  # it may be indented, or be a sheet's second
    return Layout("\t", example.split("\t"), [column], column + 1)


def _is_one_column(sample: Sequence[str], remark: str, expected: Expected, source: Source) -> bool:
    """Whether most rows hold one number. The comma in 2,5 may mark decimals or part two cells."""
    lines = [line.strip() for line in sample]
    rows = [line for line in lines if any(count_values(split(line, mark)) for mark in SEPARATORS)]
    pairs = [line for line in rows if _DECIMAL_COMMA.fullmatch(line)]
    lone = [line for line in rows if _is_lone(line, expected.decimal) and line not in pairs]
    if 2 * (len(lone) + len(pairs)) <= len(rows):
        return False
    if len(lone) > len(pairs) and (len(lone) > 2 or not expected.timed):
        return True
    if not pairs or expected.decimal == ".":
        return False
    above = [remark] * bool(remark) + lines[: min(map(lines.index, pairs + lone))]
    named = bool(above) and "," in above[-1]
    if expected.timed:
        if not named:
            _doubt_pairs(pairs, source)
        return False
    if expected.decimal == "," or (lone and not named):
        return True
    if not named and expected.values is None:
        raise source.error(
            f"{quoted(pairs[0])} may be one number or two. "
            'Name the decimal mark: decimal = "," or decimal = ".".'
        )
    return not named and expected.values == 1


def _is_lone(line: str, decimal: str | None) -> bool:
    if re.fullmatch(r'"[^"]*"', line):
        return kind(line[1:-1]) == "number"
    parted = re.search(r" \d|\t", line) or line.count(",") > (decimal == ",")
    return kind(line) == "number" and not parted


def _doubt_pairs(pairs: list[str], source: Source) -> None:
    """Refuse unnamed pairs like 2,5 that make poor times and readings, and note the others."""
    times, readings = zip(*(pair.split(",") for pair in dict.fromkeys(pairs)), strict=True)
    if len(set(times)) < len(times) or any(re.match(r"0\d", cell) for cell in readings):
        raise source.error(
            f"rows like {quoted(pairs[0])} look like one column with decimal commas. "
            f'{source.offer_interval} If they are a {source.word} and a reading, set decimal = ".".'
        )
    source.note(
        f'took {quoted(pairs[0])} for a {source.word} and a reading, which decimal = "." '
        f"confirms. It may be one number with a decimal comma. {source.offer_interval}"
    )


def counted_rows(lines: list[str], body: list[int], layout: Layout, source: Source) -> list[int]:
    """The lines of a table with no time column: `body`, and the rows of missing readings.

    The rows count the time, so none may be lost.
    """

    def is_missing(line: str) -> bool:
        cells = split(line, layout.separator)
        return len(cells) >= layout.needed and all(kind(cell) == "missing" for cell in cells)

    first = body[0]
    while first and lines[first - 1].strip(_RULE) and is_missing(lines[first - 1]):
        first -= 1
    _require_no_spoilt_start(lines, first, layout, source)
    spaced = len(body) > 2 and all(b - a == 2 for a, b in itertools.pairwise(body))
    counted = set(body)
    for at in range(first, body[-1]):
        line = lines[at]
        if at in counted or (spaced and at > body[0] and not line.strip()):
            continue
        if line.strip(" ") and is_missing(line):
            counted.add(at)
        else:
            raise source.error(
                f"with interval, it is open whether this line stands for a {source.word}. "
                "Write NaN for each missing reading, or remove the line.",
                at + 1,
            )
    return sorted(counted)


def _require_no_spoilt_start(lines: list[str], first: int, layout: Layout, source: Source) -> None:
    """A spoilt first reading would pass for a name, and every time would be one row off."""
    above = [line for line in lines[max(first - 2, 0) : first] if not COMMENT.match(line)]
    if not above or above[-1] != lines[first - 1]:
        return
    cells = split(unicodedata.normalize("NFKC", above[-1]), layout.separator)
    cells = [cells[key].strip() for key in layout.keys if key < len(cells)]
    under_names = len(above) > 1 and above[0].strip(BLANK)
    sign = r".*\d[.,]\d+|[-+]?\d.*" if under_names else r"[-+]?\d+[.,]\d.*"
    if any(re.fullmatch(sign, cell) for cell in cells):
        raise source.error(
            f"{quoted(above[-1])} may be a spoilt first row. Correct it, or start the line with # "
            "if it names the columns.",
            first,
        )
