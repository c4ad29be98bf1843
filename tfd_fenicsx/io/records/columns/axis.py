"""Which column holds the times, or a profile's positions, where the user does not say."""

import numpy as np

from ....errors import InputError
from ..layout import POSITION_NAME, TIME_UNIT
from ..source import Source
from ..table import Table
from .names import NO_NAME, counts_rows, first_values, is_length, listed, split_unit, unit_of
from .roles import Roles

# Steps within this share of their median are even: a logger's jitter, or rounded digits.
_JITTER = 0.05
# Noise turns a reading back at up to half of its steps. Misplaced rows turn a time at few.
_TURNS = 0.25


def find_axis(table: Table, roles: Roles, sensors: int | None, source: Source) -> tuple[int, bool]:
    """The column, and whether it says that it is one of times, or of positions."""
    if source.axis == "x":
        return _position(table, roles, source)
    if roles.timed:
        return roles.timed[0], True
    first, *rest = roles.usable
    if _in_time_units(table, first):
        return first, True
    others = [at for at in roles.usable if at not in roles.indices]
    after = [at for at in others if at != first]
    counter = first in roles.indices or counts_rows(table, first)
    if counter and after[1:] and _in_time_units(table, after[0]) and not _turns(table, after[0]):
        return after[0], True
    if first in roles.indices and len(others) > (sensors or 1):
        if not _is_even(table, others[0]):
            raise _doubt(table, source)
        return others[0], False
    name = table.names[first]
    if first in roles.indices and NO_NAME.fullmatch(name) and counts_rows(table, first):
        raise _doubt(table, source)
    if name and rest and not POSITION_NAME.match(name) and _turns(table, first):
        raise _doubt(table, source)
    return first, False


def _position(table: Table, roles: Roles, source: Source) -> tuple[int, bool]:
    free = [at for at in roles.usable if at not in roles.timed + roles.indices + roles.tags]
    named = [at for at in free if POSITION_NAME.match(table.names[at])]
    lengths = [at for at in free if is_length(table, at)]
    found = [at for at in named if at in lengths] or named or lengths[:1] or free[:1]
    if len(found) != 1 or not (named or (free[1:] and found[0] == free[0]) or len(lengths) == 1):
        raise _doubt(table, source)
    column = found[0]
    stem = split_unit(table.names[found[0]])[0]
    if column in lengths or (named and len(stem) > 1):
        return column, True
    # Another name needs the cells to bear it out. So does a letter: X is also a mole fraction.
    rivals = [at for at in free if at != column and (at in lengths or _is_ruled(table, at))]
    plain = not stem or (named and stem.islower())
    if not _is_even(table, column) and (rivals or not plain):
        raise _doubt(table, source)
    return column, bool(named)


def _doubt(table: Table, source: Source) -> InputError:
    return source.error(
        f"it is open which column holds the {source.word}: "
        f"{listed(table, range(len(table.columns)))}. Choose the {source.word} and then each "
        f"sensor with columns = [...]. {source.offer_interval}"
    )


def _in_time_units(table: Table, column: int) -> bool:
    """As in "age (d)" or "hours". A name of one letter, such as h, tells nothing."""
    name = table.names[column]
    worded = len(name) > 2 and TIME_UNIT.fullmatch(name.lower())
    return bool(worded or TIME_UNIT.fullmatch(unit_of(table, column)))


def _turns(table: Table, column: int) -> bool:
    """Whether it goes up and down, as a reading does."""
    steps = np.diff(first_values(table, column))
    return bool(min((steps > 0).sum(), (steps < 0).sum()) > max(1, _TURNS * steps.size))


def _even(steps: np.ndarray) -> bool:
    """Whether three in four are alike, which leaves room for gaps."""
    if steps.size < 2 or not (usual := np.median(steps)):
        return False
    return bool(np.mean(abs(steps - usual) <= _JITTER * abs(usual)) >= 0.75)


def _is_even(table: Table, column: int) -> bool:
    """Whether its values lie on a regular grid, with or without replicates."""
    return not _turns(table, column) and _even(np.diff(np.unique(first_values(table, column))))


def _is_ruled(table: Table, column: int) -> bool:
    """Whether it steps evenly from row to row, over too many rows for that to be chance."""
    steps = np.diff(first_values(table, column))
    return steps.size > 3 and _even(steps)
