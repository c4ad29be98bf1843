"""What the command line says and writes of a result."""

from typing import Any

import numpy as np

from ..api.results.recovery import Recovery, summary_of
from ..errors import InputError, Note
from ..inverse.estimates import RecoveredCurve
from ..io.results.tables import sensor_columns
from ..problem.potential import sample_potential
from .run import Run


def report_recovery(run: Run, result: Recovery, failure: InputError | None = None) -> None:
    """Print an inversion's findings, unless it is a `failure`, and publish its files."""
    truth = _compare(run, result)
    run.facts |= _facts(result)
    for line in summary_of(result).lines() if failure is None else ():
        run.terminal.say(line)
    if truth is not None and failure is None:
        run.terminal.say(
            f"Root mean square error against the case's potential: {run.facts['error']:.3g}"
        )
    tables = {"potential": _curve_table(result.times, "rho", result.potential_curve)}
    for name, curve in result.curves.items():
        tables[f"curves/{name}"] = _curve_table(result.times, "value", curve)
    model = sensor_columns(result.times, result.readings, result.sensor_names)
    run.publish(
        result,
        tables | {"readings": _readings(result), "model": model},
        lambda at: result.plot(at("potential"), truth=truth),
        failure,
    )


def _curve_table(times: np.ndarray, heading: str, curve: RecoveredCurve) -> dict[str, np.ndarray]:
    columns = {"t": times, heading: curve.values}
    if curve.lower is not None and curve.upper is not None:
        columns |= {"lower": curve.lower, "upper": curve.upper}
    return columns


def _facts(result: Recovery) -> dict[str, Any]:
    facts = {key: getattr(result, key) for key in result.summarised()}
    facts["curves"] = {name: curve.summary() for name, curve in result.curves.items()}
    return {key: value for key, value in facts.items() if value is not None}


def _readings(result: Recovery) -> dict[str, np.ndarray]:
    """A row for each reading, sensor by sensor."""
    sensors, rows = np.nonzero(~np.isnan(result.data.T))
    data, model = result.data[rows, sensors], result.readings[rows, sensors]
    return {
        "t": result.times[rows],
        "sensor": np.array(result.sensor_names)[sensors],
        "data": data,
        "model": model,
        "residual": data - model,
        "outlier": result.set_aside[rows, sensors].astype(int),
    }


def _compare(run: Run, result: Recovery) -> Any:
    """The case's potential, if it can be set beside the result. It must not cost us the result."""
    if run.potential is None:
        return None
    later = result.times > 0
    try:
        error = result.potential[later] - sample_potential(run.potential, result.times[later])
    except InputError as fault:
        run.notes.append(
            Note("not-compared", f"The result is not compared with equation.potential: {fault}")
        )
        return None
    run.facts["error"] = float(np.sqrt(np.mean(error**2)))
    return run.potential
