"""Long tables: several series in one column, and another that says whose each row is."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..layout import POSITION_NAME
from ..numbers import MISSING
from ..options import Where
from ..source import Source, quoted
from ..table import Table
from .clocks import time_parts
from .names import EVENT_NAME, headed, is_time, kind_of, label, split_unit
from .where import as_value, series_names, shown, spelt

_SERIES_NAME = re.compile(
    r"(?:sensor|probe|channel|chan|ch|device|node|logger|station|site|well|location|variable"
    r"|parameter|series|species)(?:[ _.]?(?:id|name|no|nr|number|#))?\.?",
    re.I,
)
_FLAG_NAME = re.compile(
    r"(?:.*[ _.])?(?:flags?|status|state|mode|quality|qualifiers?|q[ac]|qf|valid|ok)(?:[ _.].*)?",
    re.I,
)
_SWITCHES = {"on", "off", "true", "false", "yes", "no", "open", "closed", "ok", "good", "bad"}
# The share of rows that must keep a pattern, since a logger loses some.
_MOSTLY = 0.8
# Sensors that are read in turn change at least this often, even at rates of seven to one.
_OFTEN = 0.25
# Series that are mixed zigzag. A flag leaves the path of the readings as long as its parts'.
_ZIGZAG = 2
_HEAD = 500  # rows, which show whether numbers recur in turn


@dataclass(frozen=True, eq=False)
class _Groups:
    """The rows of a table by the `names` in one column. `codes` has each row's."""

    names: list[str]
    codes: np.ndarray
    times: np.ndarray

    @property
    def changes(self) -> int:
        return int(np.count_nonzero(np.diff(self.codes)))

    def stacked(self) -> bool:
        """Each name has one block of rows, and the times start again in the next."""
        if self.changes != len(self.names) - 1:
            return False
        starts = np.r_[0, np.flatnonzero(np.diff(self.codes)) + 1]
        low, high = (end.reduceat(self.times, starts) for end in (np.minimum, np.maximum))
        overlap = np.minimum(high[1:], high[:-1]) > np.maximum(low[1:], low[:-1])
        return bool(overlap.mean() > 0.5)

    def side_by_side(self, complete: bool) -> bool:
        """Most times have several names; or, if `complete`, nearly every time has them all."""
        distinct, places = np.unique(self.times, return_inverse=True)
        width = int(self.codes.max()) + 1
        each = np.bincount(np.unique(places * width + self.codes) // width)
        if complete:
            return len(distinct) > 1 and bool(each.mean() > _MOSTLY * len(self.names))
        return bool((each > 1).mean() > 0.5)

    def zigzag(self, readings: np.ndarray) -> bool:
        """The readings vary much less from row to row under each name than all together."""
        rows = np.flatnonzero(~np.isnan(readings))
        rows = rows[np.argsort(self.times[rows], kind="stable")]
        parted = rows[np.argsort(self.codes[rows], kind="stable")]
        within = abs(np.diff(readings[parted]))[np.diff(self.codes[parted]) == 0]
        return bool(abs(np.diff(readings[rows])).sum() > _ZIGZAG * within.sum() > 0)


def _in_turn(cells: Sequence[str]) -> bool:
    """Whether each of several values is nearly always followed by the same other one."""
    head = list(cells[:_HEAD])
    if not 1 < len(set(head)) <= len(head) / 2:
        return False
    following: dict[str, list[str]] = {}
    for cell, after in itertools.pairwise(head):
        following.setdefault(cell, []).append(after)
    usual = (max(map(c.count, {*c} - {cell}), default=0) for cell, c in following.items())
    return sum(usual) > _MOSTLY * (len(head) - 1)


def require_one_series(
    table: Table,
    axis: int | None,
    times: np.ndarray,
    readings: Mapping[int, np.ndarray],
    settled: Collection[int],
    where: Where | None,
    source: Source,
) -> None:
    """Refuse rows that some column shows to be of several series.

    `times` come from the column `axis`, if any, and `readings` are by column. The columns that
    are `settled` were asked for by the user, and are not in question.
    """
    ordered = bool((times[1:] > times[:-1]).all() or (times[1:] < times[:-1]).all())
    parts = [] if axis is None else time_parts(table, axis) if source.axis == "t" else [axis]
    kinds = {at: kind_of(table, at) for at in range(len(table.columns))}
    # A column of words makes a better offer than one of numbers that goes with it.
    for column in sorted(kinds.keys() - {*parts, *settled}, key=lambda at: kinds[at] != "text"):
        others = [values for at, values in readings.items() if at != column]
        cells = table.columns[column]
        name = split_unit(table.names[column])[0]
        worded = kinds[column] == "text"
        named = bool(_SERIES_NAME.fullmatch(name))
        moment = source.axis == "x" and is_time(table, column)
        if not others or (ordered and not (worded or named or moment or _in_turn(cells))):
            continue
        found = series_names(cells)
        names = [found.texts[at] for at in np.unique(found.places)]
        filled = [text for text in names if text.lower() not in MISSING]
        if len(filled) < 2:
            continue
        if 2 * len(filled) > len(cells) and not (moment and not ordered):
            continue  # remarks, readings, or the stamps of a scan
        groups = _Groups(names, found.places.astype(np.int64), times)
        flag = _FLAG_NAME.fullmatch(name) or EVENT_NAME.fullmatch(name)
        if moment or (named and worded) or groups.stacked():
            several = True
        elif flag or {text.lower() for text in filled} <= _SWITCHES:
            several = False
        elif worded:
            several = groups.side_by_side(False) or _in_turn(cells)
            if not several and any(map(groups.zigzag, others)):
                several = groups.changes >= _OFTEN * len(cells)
                if not several:
                    source.note(
                        f"the readings jump where column {quoted(label(table, column))} changes. "
                        + _offer(table, column, filled, where)
                    )
        elif named or POSITION_NAME.match(name) or name.lower() == "id":
            mixed = named and column not in readings and any(map(groups.zigzag, others))
            several = mixed or groups.side_by_side(False) or _in_turn(cells)
        else:
            in_turn = _in_turn(cells) and any(map(groups.zigzag, others))
            several = in_turn or groups.side_by_side(True)
        if several:
            what = "profiles at several times" if moment else "several series"
            raise source.error(
                f"column {quoted(label(table, column))} parts the rows into {what}: "
                f"{shown(filled)}. {_offer(table, column, filled, where)}"
            )


def _offer(table: Table, column: int, names: list[str], where: Where | None) -> str:
    name = table.names[column]
    key = name if name and headed(table, name) == [column] else column + 1
    one = spelt({**(where or {}), key: as_value(names[0])})
    return (
        f"Choose one with {one}. To keep several together, as replicates, list them: "
        f"[{shown(names)}]."
    )
