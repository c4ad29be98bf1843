"""An inversion's result as tables, and as keys of its summary."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..api.results.recovery import EDGES, Recovery
from ..inverse.estimates import RecoveredCurve
from ..io.results.tables import sensor_columns
from ..problem.readings import Profile
from .run import Tables


def recovery_tables(result: Recovery) -> Tables:
    """The columns of each CSV file of a fit, by the file's name without its ending."""
    tables = {"potential": _curve_table(result.times, "rho", result.potential_curve)}
    if result.levels:
        tables["levels"] = _level_table(result.levels)
    for name, curve in result.curves.items():
        tables[f"curves/{name}"] = _curve_table(result.times, "value", curve)
        if curve.levels:
            tables[f"curves/{name}.levels"] = _level_table(curve.levels)
    tables["readings"] = _readings(result)
    tables["model"] = sensor_columns(result.times, result.readings, result.sensor_names)
    if result.smooth is not None:
        tables["smooth"] = sensor_columns(*result.smooth, result.sensor_names)
    if result.resolved is not None:
        names = ["rho", *(f"{name}(t)" for name in result.curves)]
        tables["resolved"] = sensor_columns(*result.resolved, names)
    if result.unfitted:
        tables["unfitted"] = _unfitted(result)
    for name, profile in result.profiles.items():
        tables[f"profiles/{name}"] = _profile_table(profile)
        line = profile.smooth
        if line:
            tables[f"profiles/{name}.smooth"] = {"x": line.places, "model": line.values}
    return tables


def table_names(curves: Iterable[str], profiles: Iterable[str]) -> list[str]:
    """The files that `recovery_tables` may be written to, but for the potential's levels."""
    names = ["potential", "readings", "model", "smooth", "resolved", "unfitted"]
    names += [f"curves/{name}{part}" for name in curves for part in ("", ".levels")]
    names += [f"profiles/{name}{part}" for name in profiles for part in ("", ".smooth")]
    return [f"{name}.csv" for name in names]


def _profile_table(profile: Profile) -> dict[str, np.ndarray]:
    assert profile.data is not None and profile.set_aside is not None
    return {
        "x": profile.positions,
        "data": profile.data,
        "model": profile.readings,
        "residual": profile.data - profile.readings,
        "outlier": profile.set_aside.astype(int),
    }


def _unfitted(result: Recovery) -> dict[str, np.ndarray]:
    places, values = zip(*result.unfitted.values(), strict=True)
    names = np.repeat(list(result.unfitted), [part.size for part in places])
    return {"place": np.concatenate(places), "sensor": names, "data": np.concatenate(values)}


def _curve_table(times: np.ndarray, heading: str, curve: RecoveredCurve) -> dict[str, np.ndarray]:
    edges = {name: getattr(curve, name) for name in EDGES if getattr(curve, name) is not None}
    return {"t": times, heading: curve.values} | edges


def _level_table(levels: Sequence[Mapping[str, float]]) -> dict[str, np.ndarray]:
    return {key: np.array([level[key] for level in levels], dtype=float) for key in levels[0]}


def recovery_facts(result: Recovery) -> dict[str, Any]:
    """The keys that a fit adds to `summary.json`."""
    facts = {key: getattr(result, key) for key in result.summarised()}
    facts["curves"] = {name: curve.summary() for name, curve in result.curves.items()}
    facts["outliers"] = [
        {key: value for key, value in vars(item).items() if value is not None}
        for item in result.outliers
    ]
    return {key: value for key, value in facts.items() if value is not None}


def _readings(result: Recovery) -> dict[str, np.ndarray]:
    """A row for each reading, sensor by sensor."""
    sensors, rows = np.nonzero(~np.isnan(result.data.T))
    data = result.data[rows, sensors]
    model = result.readings[rows, sensors]
    return {
        "t": result.times[rows],
        "sensor": np.array(result.sensor_names)[sensors],
        "data": data,
        "model": model,
        "residual": data - model,
        "outlier": result.set_aside[rows, sensors].astype(int),
    }
