"""What each column of a table could be, before any is chosen."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from ..layout import POSITION_NAME, TIME_NAME
from ..numbers import TRUTH
from ..source import Source
from ..table import Table
from .names import EVENT_NAME, is_index, kind_of

_ID_NAME = re.compile(r"y|id|.*[ _](?:id|no|nr)\.?", re.I)


@dataclass(frozen=True)
class Roles:
    """Columns by their position in the table."""

    usable: list[int]  # numbers or stamps
    timed: list[int]
    indices: list[int]
    tags: list[int]  # True and False, or one place or identifier throughout
    empty: list[int]  # named, with no value
    text: list[int]

    @classmethod
    def of(cls, table: Table, taken: Collection[int], source: Source) -> Self:
        """The columns that are `taken` serve another end."""
        kinds = {at: kind_of(table, at) for at in range(len(table.columns)) if at not in taken}
        usable = [at for at in kinds if kinds[at] in ("number", "time")]
        if not usable:
            raise source.error(
                "no column holds numbers throughout. Choose some with columns = [...]."
            )
        named = [at for at in kinds if not EVENT_NAME.fullmatch(table.names[at])]
        return cls(
            usable,
            timed=[at for at in usable if kinds[at] == "time" or TIME_NAME.match(table.names[at])],
            indices=[at for at in usable if is_index(table, at)],
            tags=[at for at in usable if _is_tag(table, at)],
            empty=[at for at in named if kinds[at] == "missing" and table.names[at]],
            text=[at for at in named if kinds[at] == "text"],
        )

    def sensors(self, spare: Collection[int], count: int | None) -> list[int]:
        """The columns that are not `spare`.

        An empty one is a dead sensor, if the count allows. Tags are readings if it needs them.
        """
        values = [at for at in self.usable if at not in spare]
        plain = [at for at in values if at not in self.tags] or values
        empty = [at for at in self.empty if at not in spare]
        ways = (plain + empty, plain, values, values + empty)
        return sorted(next((way for way in ways if count in (None, len(way))), plain))


def _is_tag(table: Table, column: int) -> bool:
    name = table.names[column]
    cells = table.columns[column]
    if POSITION_NAME.match(name) or _ID_NAME.fullmatch(name):
        return all(cell == cells[0] for cell in cells)
    return any(cell.lower() in TRUTH for cell in cells[:20])
