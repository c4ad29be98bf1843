"""Files that hold several tables, each after an empty line and under its own names."""

from dataclasses import dataclass

from .layout import BLANK, SEPARATORS, TIME_NAME, count_values, kind, split
from .source import Expected, Source, quoted

_LONGEST_HEAD = 500  # lines of text that are searched for the first row under them
_CLEARLY_LARGER = 2  # tables nearer in size than this factor may be two runs, and equally meant


@dataclass
class _Block:
    heading: int | None  # the line of its names
    names: list[str]
    first: list[str]  # the cells of its first row of data
    lines: list[int]  # with its titles
    size: int

    @property
    def is_series(self) -> bool:
        """Unlike a list of settings or of statistics, it has rows and a time for each."""
        kinds = list(map(kind, self.first))
        timed = kinds[0] == "number" or "time" in kinds or any(map(TIME_NAME.match, self.names))
        return self.size > 1 and timed


def other_tables(lines: list[str], rows: list[int], expected: Expected, source: Source) -> set[int]:
    """The `rows` that belong to other tables than the one that is meant."""
    blocks = _blocks(lines, rows)
    if len(blocks) < 2:
        return set()
    source.several_tables = True
    series = [block for block in blocks if block.is_series]
    named = [block for block in series if {*expected.names} <= {*block.names}]
    meant = max(named or blocks, key=lambda block: block.size)
    largest = max(block.size for block in blocks)
    if not meant.is_series or (not expected.names and largest > _CLEARLY_LARGER * meant.size):
        return set()
    for rival in named or series:
        if rival is not meant and _CLEARLY_LARGER * rival.size > meant.size:
            one, two = sorted(block.lines[0] + 1 for block in (rival, meant))
            raise source.error(
                f"a second table starts here, after that on line {one}. Name the columns of one "
                "with columns = [...], or keep one table in a file.",
                two,
            )
    others = [block for block in blocks if block is not meant]
    if not (expected.names and len(named) == 1):
        first = others[0].lines[0] if others[0].heading is None else others[0].heading
        source.note(
            f"read the longest series in {len(blocks)} tables, and not {quoted(lines[first])} "
            f"on line {first + 1}.",
            meant.lines[0] + 1,
        )
    return {at for block in others for at in block.lines}


def _blocks(lines: list[str], rows: list[int]) -> list[_Block]:
    """The tables among `rows`. Parts under the same names are one."""
    starts: list[tuple[int, int, str, int | None]] = []
    reached = -1
    for index, at in enumerate(rows):
        if index and (lines[at - 1].strip(BLANK) or lines[at][0].isdigit() or index <= reached):
            continue
        ahead = range(index, min(index + _LONGEST_HEAD, len(rows)))
        data = next(((n, mark) for n in ahead if (mark := _separator(lines[rows[n]]))), None)
        reached = data[0] if data else ahead[-1]
        if data:
            heading = _heading(lines, rows[index:reached], rows[reached], data[1])
            if heading is not None or not starts:
                starts.append((index, reached, data[1], heading))
    blocks: dict[tuple[str, ...], _Block] = {}
    stops = [start[0] for start in starts[1:]] + [len(rows)] * bool(starts)
    for (index, body, separator, heading), stop in zip(starts, stops, strict=True):
        names = [] if heading is None else _cells(lines[heading], separator)
        first = _cells(lines[rows[body]], separator)
        if heading is None and kind(first[0]) == "text":
            continue  # settings, which are skipped like any text above the data
        # The first table's names may have been missed, and so be no sign of a second.
        top = next(iter(blocks.values()), None)
        again = top and heading and lines[heading] in (lines[n] for n in top.lines[:_LONGEST_HEAD])
        new = _Block(heading, names, first, [], 0)
        block = top if top and again else blocks.setdefault(tuple(names), new)
        block.lines += rows[index:stop]
        block.size += stop - body
    return list(blocks.values())


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in split(line, separator)]


def _separator(line: str) -> str | None:
    """The separator under which `line` is a row of data, if there is one."""
    return next((mark for mark in SEPARATORS if count_values(split(line, mark)) > 1), None)


def _heading(lines: list[str], head: list[int], row: int, separator: str) -> int | None:
    """The first of the last lines of `head` that give a word for each cell of `row`."""
    width = len(split(lines[row].rstrip(BLANK), separator))
    found = None
    for at in reversed(head):
        kinds = [kind(cell) for cell in split(lines[at], separator)]
        if len(kinds) < width or "number" in kinds or "time" in kinds:
            break
        if kinds.count("text") > 1:
            found = at
            if any(map(TIME_NAME.match, _cells(lines[at], separator))):
                break
    return found
