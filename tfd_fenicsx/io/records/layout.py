"""How a text's lines split into cells, and which of them name the columns."""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...errors import counted
from ...problem.units import time_unit_in
from .clock import CLOCK, DATE
from .source import MAX_COLUMNS, Source, as_list, quoted
from .table import LENGTH_UNIT, POSITION_NAME, TIME_NAME, TRUTH, column_kind, kind

SEPARATORS = "\t;|, "
BLANK = ' \t\v\f\x1c\x1d\x1e\x1f\xa0,;|"'
COMMENT = re.compile(r'\s*"?(?:#(?!(?:N/?[ABDV]|DIV/0|VALUE|NUM|NULL|REF)\b)|%|!|//)')
_UNIT_CELL = re.compile(rf"-|#|[(\[].*[)\]]|{LENGTH_UNIT.pattern}|TS|h+:.*")
# A line such as "Range = 100 cm" or "Unit : deck box", or the title of a section of such.
_SETTING = re.compile(r"\s*(?:[^=,;|\t]+\s[=:]|[^=,;|\s]+=|\[[^\[\]]{4,}\]\s*$|~)")
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d+,\d+(?:[eE][-+]?\d+)?")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, not stripped. The separator " " stands for any run of blanks."""
    if separator == " ":
        if '"' in line or not line.isascii():
            return [word.strip('"') for word in re.findall(r'"[^"]*"|[^ \t]+', line)]
        return line.split()
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def is_date_and_clock(first: str, second: str) -> bool:
    return bool(DATE.fullmatch(first.strip()) and CLOCK.fullmatch(second.strip()))


def count_values(cells: Sequence[str]) -> int:
    """How many numbers and times are among a row's first cells. A date and its clock are one."""
    cells = cells[:30]
    pairs = sum(map(is_date_and_clock, cells, cells[1:]))
    return sum(kind(cell) in ("number", "time") for cell in cells) - pairs


@dataclass(frozen=True)
class Layout:
    """The shape of a typical row of data."""

    separator: str
    example: list[str]
    keys: list[int]  # the columns that hold numbers or times
    widest: int  # the most cells that a row has

    @property
    def needed(self) -> int:
        """The fewest cells that a row of data may have."""
        return self.keys[-1] + 1

    def kinds(self, cells: Sequence[str]) -> list[str]:
        """The kind of those of a row's `cells` that should hold a number or a time."""
        return [kind(cells[key]) for key in self.keys if key < len(cells)]


def find_layout(sample: Sequence[str], source: Source) -> Layout:
    """The layout under which a `sample` of lines, with comments, looks most like a table."""
    lines = [line for line in sample if not COMMENT.match(line)]
    by_separator = {mark: [split(line, mark) for line in lines] for mark in SEPARATORS}
    counts = {mark: list(map(count_values, rows)) for mark, rows in by_separator.items()}
    numeric = [line for line, *each in zip(lines, *counts.values(), strict=True) if any(each)]
    if _is_one_column(numeric, sample, source):
        if source.timed:
            raise source.error(f"found a single column of numbers. {source.offer_interval}")
        example = next(line for line in numeric if kind(line.strip(BLANK)) == "number").rstrip()
        column = example.count("\t")  # it may be indented, or be a sheet's second
        return Layout("\t", example.split("\t"), [column], column + 1)

    def most_rows(least: int) -> int:
        return max(sum(count >= least for count in each) for each in counts.values())

    # Without times, one column of numbers may stand beside text.
    least = 1 if not source.timed and 2 * most_rows(2) <= most_rows(1) else 2
    if not most_rows(least):
        wanted = f"a {source.word} and a reading" if source.timed else "a reading"
        raise source.error(
            f"found no rows with {wanted}. Give a row per {source.word}, in columns separated by "
            f"commas, semicolons, tabs or spaces. {source.offer_interval * bool(numeric)}".strip()
        )
    tables = {
        mark: [row for row, count in zip(rows, counts[mark], strict=True) if count >= least]
        for mark, rows in by_separator.items()
    }

    def merit(mark: str) -> tuple[int, int]:
        """The more rows of data a separator gives, and the less text in them, the better."""
        texts = sum(kind(cell) == "text" for row in tables[mark] for cell in row[:30])
        return len(tables[mark]), -texts

    # Commas and spaces also occur inside cells, so any other separator that works comes first.
    plain = (mark for mark in "\t;|" if 2 * len(tables[mark]) > most_rows(least))
    separator = next(plain, None) or max(", ", key=merit)
    widths = {mark: Counter(map(len, rows)) for mark, rows in tables.items()}
    # Tabs may only align the cells, unless a line, such as that of the names, fills all columns.
    widest = max(widths["\t"], default=0)
    filled = any(all(row) and len(row) == widest for row in by_separator["\t"])
    if separator == "\t" and len(widths["\t"]) > 1 and len(widths[" "]) == 1 and not filled:
        separator = " "
    source.limit(max(widths[separator]), MAX_COLUMNS, "columns")
    _, width = max((count, width) for width, count in widths[separator].items())
    rows = [row for row in tables[separator] if len(row) == width]
    kinds = [column_kind(cells) for cells in zip(*rows, strict=True)]
    keys = [key for key in range(width) if kinds[key] in ("number", "time")]
    # A row may lack a flag, as it may lack a remark.
    unflagged = [key for key in keys if rows[0][key].strip().lower() not in TRUTH]
    keys = unflagged if len(unflagged) > source.timed else keys
    if len(keys) <= source.timed:
        raise source.error("numbers do not line up in columns. Give every row the same columns.")
    return Layout(separator, rows[len(rows) // 2], keys, max(widths[separator]))


def _is_one_column(numeric: list[str], sample: Sequence[str], source: Source) -> bool:
    """Whether most `numeric` lines hold one number. In 2,5 the comma may also part two cells."""

    def is_lone(line: str) -> bool:
        if re.fullmatch(r'"[^"]*"', line):
            return kind(line[1:-1]) == "number"
        parted = re.search(r" \d|\t", line) or line.count(",") > (source.decimal == ",")
        return kind(line) == "number" and not parted

    pairs = [line for line in numeric if _DECIMAL_COMMA.fullmatch(line.strip())]
    lone = [line for line in numeric if is_lone(line.strip()) and line not in pairs]
    if 2 * (len(lone) + len(pairs)) <= len(numeric):
        return False
    if len(lone) > len(pairs) and (len(lone) > 2 or not source.timed):
        return True
    if source.decimal == "," and not source.timed:
        return True
    above = sample[: min(map(sample.index, pairs + lone))]
    if not pairs or source.decimal == "." or (above and "," in above[-1]):
        return False
    example = quoted(pairs[0].strip())
    if source.timed:
        times, readings = zip(*(pair.split(",") for pair in dict.fromkeys(pairs)), strict=True)
        text = f"{example} may be one number with a decimal comma. {source.offer_interval}"
        if len(set(times)) < len(times) or any(re.match(r"0\d", cell) for cell in readings):
            raise source.error(f'{text} If it is a {source.word} and a reading, set decimal = ".".')
        source.note(f'{text} It was taken for two, which decimal = "." confirms.')
        return False
    if lone:
        return True
    if source.sensors is None and source.columns is None:
        raise source.error(
            f'{example} may be one number or two. Set decimal = "," or decimal = ".".'
        )
    # Pairs throughout are single numbers if only one column is wanted.
    wanted = [1] * (source.sensors or 0) if source.columns is None else list(source.columns)
    return wanted == [1] and not any(as_list(source.noise_column))


def find_names(
    head: Mapping[int, str], first_row: str, layout: Layout, source: Source
) -> tuple[list[str], list[str]]:
    """The names and the units, or empty lists. `head` has the lines above the data, by number."""

    def names_axis(cell: str) -> bool:
        along_x = source.axis == "x"
        return bool(TIME_NAME.match(cell) or (along_x and POSITION_NAME.match(cell)))

    def is_unit(cell: str) -> bool:
        return bool(_UNIT_CELL.fullmatch(cell) or (cell.islower() and time_unit_in(cell)))

    def merit(number: int) -> tuple[int, ...]:
        """The signs that a line holds the names, the strongest first."""
        cells = rows[number]
        kinds = layout.kinds(cells)
        complete = kinds.count("missing") < 2
        timed = any(names_axis(cell) and not is_unit(cell) for cell in cells)
        named = not is_unit(cells[layout.keys[0]])
        return complete, number in textual, number not in comments, timed, named, number

    comments = {number for number, line in head.items() if COMMENT.match(line)}
    settings = [n for n, line in head.items() if n not in comments and _SETTING.match(line)]
    # In or above a list of settings, some line may have as many words as there are columns.
    end_of_list = settings[-2] if settings[1:] else 0
    rows: dict[int, list[str]] = {}
    for number, line in list(head.items())[-50:]:
        cells = _header_cells(line, first_row, layout)
        delimited = len(cells) == 1 or (layout.separator != " " and layout.separator in line)
        timed = any(map(names_axis, cells)) and ":" not in cells
        if cells and (delimited or timed or (number > end_of_list and number not in settings)):
            rows[number] = cells
    textual = [n for n, cells in rows.items() if not {"number", "time"} & {*layout.kinds(cells)}]
    least = min(2, len(layout.keys))
    titled = [n for n, cells in rows.items() if sum(map(bool, cells)) >= least or not cells[0]]
    number = max(titled, key=merit, default=0)
    names = rows.get(number, [])
    below = next((n for n in head if n > number), 0)
    has_units = below in textual and (below == number + 1 or is_unit(rows[below][layout.keys[0]]))
    units = rows[below] if has_units else []
    used = {number, below if has_units else number, *comments}
    skipped = {n: line for n, line in head.items() if n not in used}

    if not names and skipped and layout.separator == "," and "." not in "".join(layout.example):
        n, line = max(skipped.items())
        count = len(split(line, ","))
        if 1 < count < layout.needed:
            raise source.error(
                f"{quoted(line)} names {counted(count, 'column')}, and the rows have "
                f"{layout.needed}. Name each column. If commas also mark decimals, save with "
                "semicolons instead.",
                n,
            )
    timed = any(map(names_axis, names))
    if not timed and "number" in layout.kinds(names):
        source.note("took this line for the names of the columns.", number)
    for n, cells in rows.items():
        if timed and n > number and n not in comments and "number" in layout.kinds(cells):
            raise source.error(
                f"{quoted(cells[layout.keys[0]])} stands where a number or a time should. "
                "Correct it, or start the line with # to skip it.",
                n,
            )
    if any(names[layout.widest :]):
        source.note("there are more names than columns. Check that they line up.", number)
    source.note_skipped(skipped, "text above the data")
    return names, units


def _header_cells(line: str, first_row: str, layout: Layout) -> list[str]:
    """The cells of a line if it could name the columns or give their units, or else none."""
    if COMMENT.match(line) and not re.match(r"#[,;\t]", line):
        line = line.lstrip(" #%!/")
    ways = [split(line, layout.separator)]
    if layout.separator in " \t":
        ways.append(re.split(r"\s{2,}|\t", line.strip()))
        ways.append(re.findall(r"\S+(?: [(\[][^()\[\]]*[)\]])?", line))  # a word and its unit
        ways.append(re.split(r"(?<=[)\]])\s+", line.strip()))  # several words and their unit
        ways.append(line.split(","))
    width = len(layout.example)
    # R quotes its names and the names of its rows, and gives that first column no name.
    from_r = line[:1] == first_row[:1] == '"' and first_row.count('"') < 2 * width
    for way in ways:
        cells = [" ".join(cell.split()) for cell in way]
        if len(cells) == width - 1 and from_r and layout.example[-1].strip():
            cells.insert(0, "")
        elif (
            len(cells) == width - 1
            and layout.separator == " "
            and is_date_and_clock(*layout.example[:2])
        ):
            cells.insert(1, "")
        delimited = way is ways[0] and layout.separator != " "
        if len(cells) >= layout.needed if delimited else len(cells) == width:
            return cells if layout.kinds(cells)[0] in ("text", "missing") else []
    return []
