"""A record, and the words that describe it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .columns.where import spelt
from .gaps import Gaps
from .options import Where
from .source import Source, quoted
from .times.instant import Instant


@dataclass(frozen=True, eq=False)
class Record:
    """A time series or a profile, and an account of how it was read."""

    times: np.ndarray  # (n,), never decreasing; a profile's positions
    readings: np.ndarray  # (n, sensors), NaN where missing
    columns: tuple[str, ...]  # time first
    description: str
    notes: tuple[str, ...]
    units: tuple[str, ...] = ()  # of each of `columns`, empty where the file gives none
    origin: Instant | None = None  # the stamp that time 0 stands for, if the times were stamps
    noise: np.ndarray | None = None  # (n, sensors) standard deviations, NaN where there are none
    gaps: tuple[Gaps, ...] = ()  # of the columns of a file that miss readings
    order: np.ndarray | None = None  # if the rows were sorted, where each stood among those read


def describe(
    names: Sequence[str],
    times: np.ndarray,
    unit: str,
    origin: Instant | None,
    where: Where | None,
    source: Source,
) -> str:
    distinct = 1 + np.count_nonzero(np.diff(times))
    rows = f"{len(times):,} rows" + (f" {spelt(where)}" if where else "")
    if distinct < len(times):
        rows += f", with replicates, at {distinct:,} {source.word}s"
    span = f"{source.axis} = {times[0]:.10g} to {times[-1]:.10g} {unit}".rstrip()
    start = f" from {origin}" if origin else ""
    return f"{source.name}: columns {', '.join(map(quoted, names))}; {rows}; {span}{start}"
