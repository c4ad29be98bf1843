"""The readings that a fit explains: one flat vector, made of a series for each sensor."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np

from ..problem.units import Units
from .data import Data, NoiseLaw, rough_level

# Coordinates are rounded, so that a sample on a node stays on it in any units.
_DIGITS = 13


def slices(sizes: Iterable[int]) -> list[slice]:
    """The places of blocks of these sizes, one after another."""
    return [slice(*ends) for ends in pairwise([0, *accumulate(map(int, sizes))])]


def shares_of(times: np.ndarray, end: float) -> np.ndarray:
    """Times as shares of a record. A positive one stays positive."""
    return (times / end).round(_DIGITS).clip(10.0**-_DIGITS * (times > 0))


@dataclass(frozen=True)
class Series:
    """One sensor's block of `rows`. `name` is for tables, and `label` for messages.

    It runs along the time or, if it is a profile, along the position. `span` is the time or the
    distance that a unit of its coordinates stands for, and `units` write either in a message.
    """

    name: str
    label: str
    rows: slice
    span: float
    units: Units
    axis: Literal["t", "x"] = "t"
    noise_law: NoiseLaw | None = None


@dataclass(eq=False)
class Observations:
    """The readings that are fitted, sensor by sensor.

    Noise and outliers work along the `coordinates` of one series at a time.

    Attributes:
        values, stated_noise: an entry for each reading.
        places: each reading's time, or its position in a profile.
        coordinates: the places, in order within a series, from 0 to 1.
        baseline: the part of each reading that is only an offset. Sizes are measured from it.
        scales, roughness: each series' size, and the noise level that its differences show.
        owner: the index of each reading's series.
    """

    series: tuple[Series, ...]
    values: np.ndarray
    stated_noise: np.ndarray
    places: np.ndarray
    coordinates: np.ndarray
    baseline: np.ndarray
    scales: np.ndarray
    roughness: np.ndarray

    def __post_init__(self) -> None:
        sizes = [one.rows.stop - one.rows.start for one in self.series]
        self.owner = np.repeat(np.arange(len(sizes)), sizes)

    def __len__(self) -> int:
        return self.values.size

    @property
    def firsts(self) -> list[int]:
        """The row of each series' first reading."""
        return [one.rows.start for one in self.series]

    @property
    def signal(self) -> np.ndarray:
        """Each reading, less its baseline."""
        return self.values - self.baseline

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Each series' sum."""
        return np.bincount(self.owner, values, len(self.series))


def joined(cases: Mapping[str, Observations]) -> Observations:
    """The observations of several cases in turn. Each label names its case."""
    series = []
    start = 0
    for name, case in cases.items():
        for one in case.series:
            rows = slice(start + one.rows.start, start + one.rows.stop)
            series.append(replace(one, label=f"{one.label} of {name}", rows=rows))
        start += len(case)
    names = "values", "stated_noise", "places", "coordinates", "baseline", "scales", "roughness"
    arrays = (np.concatenate([getattr(case, name) for case in cases.values()]) for name in names)
    return Observations(tuple(series), *arrays)


class CaseObservations(Observations):
    """Those of one case: first the columns of its `table`, and then its profiles.

    Attributes:
        times: each reading's, as a share of the record's `end`.
        samples: the distinct ones of those, in order.
    """

    def __init__(self, data: Data) -> None:
        self.table = data
        self.end = data.end
        profiles = data.profiles
        columns, rows = np.nonzero(data.fitted.T)
        self._cells = rows * len(data.names) + columns
        sizes = [*data.fitted.sum(axis=0), *(one.values.size for one in profiles)]
        blocks = iter(slices(sizes))
        series = [
            Series(name, label, next(blocks), self.end, data.units, "t", data.noise_laws.get(index))
            for index, (name, label) in enumerate(zip(data.names, data.labels, strict=True))
        ]
        places = [data.times[rows]]
        coordinates = [self.scaled(data.times[rows])]
        for one in profiles:
            # As in time, the first reading lies a typical step from the origin.
            step = np.ptp(one.positions) / one.positions.size or 1.0
            span = float(np.ptp(one.positions) + step)
            along = Units(one.units[0])
            series.append(
                Series(one.name, one.label, next(blocks), span, along, "x", one.noise_law)
            )
            places.append(one.positions)
            coordinates.append(shares_of(one.positions - one.positions[0] + step, span))
        scales = np.r_[data.scales, [one.scale for one in profiles]]
        super().__init__(
            tuple(series),
            np.concatenate([self.flat(data.values), *(one.values for one in profiles)]),
            np.concatenate([self.flat(data.stated_noise), *(p.stated_noise for p in profiles)]),
            np.concatenate(places),
            np.concatenate(coordinates),
            np.repeat(np.r_[data.baselines, [one.baseline for one in profiles]], sizes),
            np.where(scales > 0, scales, scales.max()),
            np.r_[data.noise, [rough_level(one.positions, one.values) for one in profiles]],
        )
        later = np.repeat(data.profile_times, sizes[len(data.names) :])
        self.times = np.r_[coordinates[0], self.scaled(later)] if profiles else self.coordinates
        self.samples = self.scaled(data.samples)

    def scaled(self, times: np.ndarray) -> np.ndarray:
        return shares_of(times, self.end)

    def flat(self, table: np.ndarray) -> np.ndarray:
        """The entries of an array of shape (times, sensors) that are readings."""
        return table.take(self._cells)

    def tabled(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """The inverse of `flat`, with `fill` where there is no reading. Profiles are left out."""
        table = np.full(self.table.values.shape, fill)
        table.put(self._cells, values[: self._cells.size])
        return table

    def by_profile(self, values: np.ndarray) -> list[np.ndarray]:
        """Each profile's part of an array with an entry for each reading."""
        return [values[one.rows] for one in self.series if one.axis == "x"]
