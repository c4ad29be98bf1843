"""Sensors: what each one measures, and how that becomes its reading."""

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, counted, require_count, require_keys
from ..expressions.coefficient import Coefficient, not_negative
from ..expressions.formula import Values
from ..expressions.scope import Scope

type Kind = Literal["point", "mean", "total", "flux", "reservoir"]
# A list of points; or a dict with such a list as "points", and a dict for each named sensor.
type SensorsLike = ArrayLike | Mapping[str, Any]

KINDS: tuple[Kind, ...] = get_args(Kind.__value__)
ENTRIES = (*KINDS, "profile")  # a profile is a `ProfileSensor`, and no `Sensor`
_KEYS = (*ENTRIES, "gain", "offset", "lag", "data", "noise", "window")
_SUPPORTS = ("region", "boundary", "weight")
_PROFILE_KEYS = ("time", "from", "to", "points")
_PROFILE_POINTS = 101  # of a profile that is computed, and not measured
_MOST_POINTS = 10**6
FILE_NAME_RULE = "letters, digits, spaces and _ . + -"
_FILE_NAME = re.compile(r"\w[\w .+-]*")
_STAMP = re.compile(r"\d:\d|\d([-/.])\w+\1\d")
_NO_GAIN = Coefficient.of_tree("gain", 1.0)
_NO_OFFSET = Coefficient.of_tree("offset", 0.0)
_NO_LAG = Coefficient.of_tree("lag", 0.0)


@dataclass(frozen=True, eq=False)
class Support:
    """What an integral is taken over. A bare word may be any of three things: the mesh decides.

    `meanings` lists those of "region", "boundary" and "weight" that it may have. If it cannot be
    read as a weight's formula, `fault` says why. With a `condition`, it is the facets of the
    boundary condition with that index.
    """

    given: Any
    meanings: tuple[str, ...]
    weight: Coefficient | None = None
    fault: str = ""
    condition: int | None = None


@dataclass(frozen=True, eq=False)
class Sensor:
    """A sensor that reads `gain * value + offset`. `name` heads a column; `label` is for prose.

    With a lag it reads y in place of the value, where `lag y' = value - y`.
    """

    name: str
    label: str
    kind: Kind
    point: np.ndarray | None
    support: Support | None
    gain: Coefficient = _NO_GAIN
    offset: Coefficient = _NO_OFFSET
    lag: Coefficient = _NO_LAG

    @property
    def title(self) -> str:
        """The label, to start a sentence."""
        return self.label[0].upper() + self.label[1:]

    @property
    def key(self) -> str:
        return f"sensors.{self.name}.{self.kind}"

    @property
    def drifts(self) -> bool:
        """Whether its gain or its offset depends on time."""
        return not (self.gain.steady and self.offset.steady)

    def matches(self, other: "Sensor") -> bool:
        """Whether the two would give the same readings, under the same name."""

        def facts(sensor: Sensor) -> list[Any]:
            place = sensor.support.given if sensor.support else np.asarray(sensor.point).tolist()
            # A callable has no tree, and a model holds only its value at t = 0.
            parts = [x.tree or x.scalar({}) for x in (sensor.gain, sensor.offset, sensor.lag)]
            return [sensor.name, sensor.kind, place, *parts]

        return facts(self) == facts(other)

    def coefficients(self) -> list[Coefficient]:
        weight = self.support and self.support.weight
        return [self.gain, self.offset, self.lag, *([weight] if weight else [])]


@dataclass(frozen=True, eq=False)
class ProfileSensor:
    """A sensor that reads `gain * u + offset` along a line.

    A *position* on it is x on an interval, and otherwise the distance from the first of its ends.

    Attributes:
        time: a number, or a stamp that only the records' clock can place.
        ends: of shape (2, 3); or None, for all of an interval.
        count: the number of even positions that a solve gives.
    """

    name: str
    time: Any
    ends: np.ndarray | None
    on_interval: bool
    count: int
    gain: Coefficient
    offset: Coefficient

    @property
    def label(self) -> str:
        return f"profile {self.name!r}"

    @property
    def key(self) -> str:
        return f"sensors.{self.name}.profile"

    def even_positions(self, box: np.ndarray) -> np.ndarray:
        """`count` positions from end to end, on a mesh with this bounding box of shape (2, 3)."""
        ends = box if self.ends is None else self.ends
        if self.on_interval:
            return np.linspace(ends[:, 0].min(), ends[:, 0].max(), self.count)
        return np.linspace(0, np.linalg.norm(ends[1] - ends[0]), self.count)

    def points(self, positions: np.ndarray) -> np.ndarray:
        """The coordinates of these positions, of shape (positions, 3)."""
        if self.on_interval:
            return np.outer(positions, [1.0, 0.0, 0.0])
        assert self.ends is not None
        start, stop = self.ends
        return start + np.outer(positions, stop - start) / np.linalg.norm(stop - start)

    def calibration(self, values: Values, time: float) -> tuple[float, float]:
        """Its gain and its offset."""
        return self.gain.scalar(values, time), self.offset.scalar(values, time)


@dataclass(frozen=True, eq=False)
class CellPoints:
    """This rank's share of `count` points of a mesh.

    The points with these `indices` lie in these `cells`, at the `reference` coordinates there.
    """

    count: int
    indices: np.ndarray
    cells: np.ndarray
    reference: np.ndarray


def calibration(sensors: Sequence[Sensor], values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The sensors' gains, and their offsets, at t = 0. A model reads with these at all times."""
    gains = [sensor.gain.scalar(values) for sensor in sensors]
    return np.array(gains), np.array([sensor.offset.scalar(values) for sensor in sensors])


def drift(
    sensors: Sequence[Sensor], values: Values, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Factors and summands that turn readings with the calibration of t = 0 into those of `times`.

    Each broadcasts to the shape (times, sensors).
    """
    rows = times.size if any(sensor.drifts for sensor in sensors) else 1
    factors = np.ones((rows, len(sensors)))
    summands = np.zeros((rows, len(sensors)))
    for index, sensor in enumerate(sensors):
        if sensor.drifts:
            gain = sensor.gain.at(values)
            offset = sensor.offset.at(values)
            factors[:, index] = gain(t=times) / gain.scalar({})
            summands[:, index] = offset(t=times) - factors[:, index] * offset.scalar({})
    return factors, summands


def drifted(
    sensors: Sequence[Sensor], values: Values, times: np.ndarray, readings: np.ndarray
) -> np.ndarray:
    """A model's readings, of shape (times, sensors), with the gains and offsets of their times."""
    if not any(sensor.drifts for sensor in sensors):
        return readings
    factors, summands = drift(sensors, values, times)
    return factors * readings + summands


def lags(sensors: Sequence[Sensor], values: Values) -> np.ndarray:
    """The sensors' time constants."""
    return np.array([not_negative(sensor.lag, values) for sensor in sensors])


def plain_points(given: Any, dimension: int, axes: int) -> np.ndarray:
    """The positions of the sensors that have no names."""
    points = given.get("points") if isinstance(given, Mapping) else given
    return checked_points(points, dimension, axes)


def named_sensors(given: Any) -> dict[str, Mapping[str, Any]]:
    """The entries of the sensors that have names, with their keys checked."""
    if not isinstance(given, Mapping):
        return {}
    entries = {name: entry for name, entry in given.items() if name != "points"}
    for name, entry in entries.items():
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"A sensor's name must be one line of text, not {name!r}.")
        if not isinstance(entry, Mapping):
            raise InputError(
                f"sensors.{name} must be a table of keys, such as {{ point = [0.5] }}. Sensors "
                "without names go in sensors.points."
            )
        require_keys(f"sensors.{name}", entry, _KEYS)
        if sum(kind in entry for kind in ENTRIES) != 1:
            raise InputError(f"sensors.{name}: give exactly one of {', '.join(ENTRIES)}.")
    return entries


def profile_entries(given: Any) -> dict[str, Mapping[str, Any]]:
    """The entries of the sensors that are profiles."""
    return {name: entry for name, entry in named_sensors(given).items() if "profile" in entry}


def checked_sensors(
    given: Any, scope: Scope, dimension: int, axes: int
) -> tuple[tuple[Sensor, ...], tuple[ProfileSensor, ...]]:
    """The sensors that read in time, and the profiles, for a mesh of `dimension` in `axes`.

    The plain points come first, as u1, u2 and so on.
    """
    sensors = [
        Sensor(f"u{number}", f"sensor {number}", "point", point, None)
        for number, point in enumerate(plain_points(given, dimension, axes), 1)
    ]
    profiles = []
    taken = {"t", *(sensor.name for sensor in sensors)}
    for name, entry in named_sensors(given).items():
        if name in taken:
            raise InputError(f"sensors.{name}: another column of the results has this name.")
        if "profile" in entry:
            profiles.append(_profile(name, entry, scope, dimension, axes))
        else:
            sensors.append(_named(name, entry, scope, dimension, "xyz"[:axes]))
    return tuple(sensors), tuple(profiles)


def _named(name: str, entry: Mapping[str, Any], scope: Scope, dimension: int, space: str) -> Sensor:
    key = f"sensors.{name}"
    kind = next(kind for kind in KINDS if kind in entry)
    point = None
    support = None
    if kind == "point":
        point = checked_point(f"{key}.point", entry[kind], dimension)
    elif kind in ("flux", "reservoir"):
        support = Support(entry[kind], ("boundary",))
    else:
        support = _support(f"{key}.{kind}", entry[kind], scope, space)
    gain, offset = _gain_and_offset(key, entry, scope)
    lag = scope.coefficient(f"{key}.lag", entry.get("lag", 0), "")
    not_negative(lag, {})
    return Sensor(name, f"sensor {name!r}", kind, point, support, gain, offset, lag)


def _gain_and_offset(
    key: str, entry: Mapping[str, Any], scope: Scope
) -> tuple[Coefficient, Coefficient]:
    """The checked gain and offset of the sensor with this `entry`."""
    gain = scope.coefficient(f"{key}.gain", entry.get("gain", 1), "t")
    if gain.scalar({}) == 0:
        # With every parameter kept as a name, the formula lists those that it holds.
        symbolic = replace(scope, fitted=frozenset(scope.values))
        names = symbolic.coefficient(key, entry["gain"], "t").nominal
        guesses = ", ".join(f"{name} = {value:g}" for name, value in names.items())
        remedy = f" Give another guess or value than {guesses}." if names else ""
        when = "" if gain.steady else " at t = 0"
        raise InputError(f"{key}.gain is zero{when}, so the sensor would read nothing.{remedy}")
    return gain, scope.coefficient(f"{key}.offset", entry.get("offset", 0), "t")


def _support(key: str, given: Any, scope: Scope, space: str) -> Support:
    """Check what a mean or a total is taken over. `space` has the mesh's coordinates, as "xy"."""
    if isinstance(given, Mapping):
        if len(given) != 1 or not set(given) <= set(_SUPPORTS):
            raise InputError(f"{key}: give exactly one of {', '.join(_SUPPORTS)}.")
        ((meaning, given),) = given.items()
        weight = scope.coefficient(key, given, space) if meaning == "weight" else None
        return Support(given, (meaning,), weight)
    if isinstance(given, numbers.Integral) or (isinstance(given, str) and given.isdigit()):
        return Support(given, ("region", "boundary"))
    if not isinstance(given, str):
        return Support(given, ("weight",), scope.coefficient(key, given, space))
    try:
        return Support(given, _SUPPORTS, scope.coefficient(key, given, space))
    except InputError as error:
        return Support(given, ("region", "boundary"), fault=str(error))


def _numbers(given: Any) -> np.ndarray:
    """`given` as an array. If it is not finite numbers, a 3D array, which every caller refuses."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return np.empty((0, 0, 0))
    return values if np.isfinite(values).all() else np.empty((0, 0, 0))


def checked_point(name: str, given: Any, dimension: int) -> np.ndarray:
    """A position of shape (3,), for a mesh of `dimension`."""
    point = np.atleast_1d(_numbers(given))
    if point.ndim != 1 or not dimension <= point.size <= 3:
        raise InputError(
            f"{name} must have {counted(dimension, 'coordinate')} on this mesh, such as "
            f"{[0.0] * dimension}, not {given!r}."
        )
    return np.pad(point, (0, 3 - point.size))


def checked_points(given: Any, dimension: int, axes: int, name: str = "sensors") -> np.ndarray:
    """Positions of shape (points, 3), for a mesh of `dimension` in a space of `axes`.

    A flat list is one point, or in 1D a point per number.

    >>> checked_points([0.25, 0.5], 1, 1)[:, 0].tolist(), len(checked_points([0.25, 0.5], 2, 2))
    ([0.25, 0.5], 1)
    """
    if given is None or (hasattr(given, "__len__") and len(given) == 0):
        return np.empty((0, 3))
    points = _numbers(given)
    if points.ndim < 2:
        points = points.reshape((-1, 1) if axes == 1 else (1, -1))
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise InputError(
            f"{name} must be a list of points with {counted(dimension, 'coordinate')} each on "
            f"this mesh, such as {[[0.0] * dimension]}, not {given!r}."
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _profile(
    name: str, entry: Mapping[str, Any], scope: Scope, dimension: int, axes: int
) -> ProfileSensor:
    key = f"sensors.{name}.profile"
    given = entry["profile"]
    if not is_file_name(name):
        raise InputError(
            f"sensors.{name}: a profile's name is also its file's, so use only "
            f"{FILE_NAME_RULE} in it."
        )
    if not isinstance(given, Mapping) or "time" not in given:
        raise InputError(f"{key} must have the time at which it was taken, as in {{ time = 60 }}.")
    require_keys(key, given, _PROFILE_KEYS)
    if "lag" in entry:
        raise InputError(f"sensors.{name}: a profile is read at one time, so it can have no lag.")
    return ProfileSensor(
        name,
        _time(f"{key}.time", given["time"], scope),
        _ends(key, given, dimension, axes),
        axes == 1,
        require_count(f"{key}.points", given.get("points", _PROFILE_POINTS), 2, _MOST_POINTS),
        *_gain_and_offset(f"sensors.{name}", entry, scope),
    )


def _time(key: str, given: Any, scope: Scope) -> Any:
    """A profile's time: a formula of constants as its number, and anything else as it is."""
    if not isinstance(given, str) or looks_like_stamp(given):
        return given
    time = scope.coefficient(key, given, "")
    if time.parameters:
        raise InputError(f"{key} must be known, but {min(time.parameters)} is being fitted.")
    return time.scalar({})


def _ends(key: str, given: Mapping[str, Any], dimension: int, axes: int) -> np.ndarray | None:
    if axes == 1 and "from" not in given and "to" not in given:
        return None
    if "from" not in given or "to" not in given:
        example = f"from = {[0.0] * axes}, to = {[1.0] + [0.0] * (axes - 1)}"
        raise InputError(f"{key} needs both ends of its line, as in {example}.")
    ends = np.array([checked_point(f"{key}.{k}", given[k], dimension) for k in ("from", "to")])
    if np.array_equal(*ends):
        raise InputError(f"{key}: from and to are the same point, which gives no line.")
    return ends


def is_file_name(name: str) -> bool:
    """Whether a name can also be that of a file or a folder among the results."""
    return _FILE_NAME.fullmatch(name) is not None


def looks_like_stamp(text: str) -> bool:
    """Whether a text is a date or a time of day, and not a formula.

    >>> looks_like_stamp("2024-03-05"), looks_like_stamp("14:00"), looks_like_stamp("2024 - 3")
    (True, True, False)
    """
    return _STAMP.search(text) is not None
