"""A table's columns one by one: their names and units, and what their cells look like."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ....errors import suggestion
from ..layout import LENGTH_UNIT, TIME_NAME, column_kind
from ..numbers import MISSING
from ..source import Source, quoted
from ..table import Table

# What pandas and xarray call an index that had no name.
NO_NAME = re.compile(r"|unnamed: \d+|index|level_\d|dim_\d", re.I)
_INDEX_NAME = re.compile(
    rf"{NO_NAME.pattern}|#"
    r"|(?:index|idx|id|i|k|n|no|nr|num|number|row|line|rec|record|sample|scan|step)"
    r"[ _]?(?:#|no|nr|num|number|id)?\.?",
    re.I,
)
# Columns for marks and remarks, which are often empty. HOBO's name the logger and no sensor.
EVENT_NAME = re.compile(
    r"(?:comments?|notes?|remarks?|events?|flags?|status|coupler \w+|host connect\w*|button \w+"
    r"|started|stopped|end of file|\w+ batt\w*)(?: ?\(.*)?|.*\(LGR S/N: \d+\)",
    re.I,
)
_UNIT_IN_NAME = re.compile(
    r", (\S+) \(LGR .*|[(\uff08]([^()]*)[)\uff09]$|\[([^\[\]]*)\]$|(?:,| /| in) ([^\s,]+)$"
    r"|[/_ ]([mµμun]?s|sec|seconds|min|minutes|h|hours|d|days|[cmµμunk]m)$"
)
# The first rows show how a column steps, and a long file is not converted twice.
_HEAD = 200


def label(table: Table, column: int) -> str:
    return table.names[column] or f"column {column + 1}"


def unit_of(table: Table, column: int) -> str:
    """The unit in the row under the names, or in a name like "t (ms)", "t/ms" or "t_ms"."""
    if unit := table.units[column].strip("()[] -"):
        return unit
    return split_unit(table.names[column])[1]


def split_unit(name: str) -> tuple[str, str]:
    """A column's name without its unit, and that unit."""
    if match := _UNIT_IN_NAME.search(name):
        return name[: match.start()].strip(), next(filter(None, match.groups()), "").strip()
    return name, ""


def kind_of(table: Table, column: int) -> str:
    filled = (cell for cell in table.columns[column] if cell.lower() not in MISSING)
    step = len(table.lines) // 100 + 1
    spread = table.columns[column][::step]
    cells = [*itertools.islice(filled, 20), *spread]
    if (
        all(re.fullmatch(r"\d+[A-Za-z]", cell) for cell in cells)
        and len({c[-1] for c in cells}) > 1
    ):
        return "text"  # names such as 1a and 1b, and no numbers with a unit
    return column_kind(cells)


def is_time(table: Table, column: int) -> bool:
    return bool(TIME_NAME.match(table.names[column])) or kind_of(table, column) == "time"


def is_length(table: Table, column: int) -> bool:
    return bool(LENGTH_UNIT.fullmatch(unit_of(table, column)))


def first_values(table: Table, column: int) -> np.ndarray:
    """The numbers in the first rows, read loosely, since the decimal mark is not yet known."""
    cells = (
        cell.replace(",", ".").replace("\u2212", "-") for cell in table.columns[column][:_HEAD]
    )
    found = (re.match(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", cell) for cell in cells)
    values = np.array([float(match[0]) for match in found if match])
    return values[abs(values) < np.finfo(float).max / 4]  # so that no difference overflows


def counts_rows(table: Table, column: int) -> bool:
    """Whether it goes 0, 1, 2, ... or 1, 2, 3, ..."""
    cells = list(table.columns[column][:_HEAD])
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def is_index(table: Table, column: int) -> bool:
    """Whole numbers that count, under a name like "No.", or first and alone in having none."""
    name = table.names[column]
    cells = table.columns[column]
    if not _INDEX_NAME.fullmatch(name) or (not name and (column or not any(table.names))):
        return False
    cells = [cell for cell in cells if cell.lower() not in MISSING]
    if not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    # A logger that was restarted repeats some numbers.
    ones = sum(b - a == 1 for a, b in itertools.pairwise(map(int, cells)))
    return len(set(cells)) == len(cells) or 2 * ones >= len(cells)


def named_columns(table: Table, wanted: Sequence[str | int], source: Source) -> list[int]:
    """The positions of the columns that a user asked for."""
    found = [position(table, column, source) for column in wanted]
    if len(set(found)) < len(found):
        raise source.error(f"columns = {list(wanted)} takes a column twice. List each once.")
    return found


def headed(table: Table, name: str, bare: bool = True) -> list[int]:
    """The columns with this very name; or else, if `bare`, those that add a unit to it."""
    labels = [label(table, at) for at in range(len(table.columns))]
    exact = [at for at, text in enumerate(labels) if text == name]
    return exact or [at for at, text in enumerate(labels) if bare and split_unit(text)[0] == name]


def position(table: Table, wanted: str | int, source: Source) -> int:
    """The position of a column given by name, or by number from 1."""
    everything = range(len(table.columns))
    if isinstance(wanted, str):
        full = [f"{name} {unit}" for name, unit in zip(table.names, table.units, strict=True)]
        matches = headed(table, wanted, bare=False) or [
            at for at in everything if folded(wanted) in map(folded, (label(table, at), full[at]))
        ]
        matches = matches or headed(table, wanted)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise source.error(
                f"several columns match {quoted(wanted)}: {listed(table, matches)}. "
                "Give its number instead."
            )
        if not re.fullmatch(r"[0-9]{1,6}", wanted):
            known = [quoted(label(table, at))[1:-1] for at in everything[:50]]
            raise source.error(f"no column {quoted(wanted)}. {suggestion(wanted, known)}")
    if int(wanted) - 1 not in everything:
        raise source.error(
            f"no column {wanted}. Their numbers start at 1: {listed(table, everything)}."
        )
    return int(wanted) - 1


def folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def listed(table: Table, columns: Sequence[int]) -> str:
    shown = (f"{at + 1} {quoted(table.names[at] or table.columns[at][0])}" for at in columns[:12])
    return ", ".join(shown) + (", ..." if columns[12:] else "")
