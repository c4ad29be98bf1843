"""A problem at the values and the curves that a fit has found."""

from dataclasses import replace
from typing import Any, cast, get_args

import numpy as np

from ...errors import InputError, Note
from ...inverse.estimates import listed
from ...io.records.clock import as_instant
from ...problem.problem import Problem
from ...problem.readings import Samples
from ...problem.units import TimeUnit, shared_unit
from ..inputs.records import Clock
from ..results.recovery import JointRecovery, Recovery

_SLACK = 1e-12  # of the fit's end, by which a run may pass it through rounding


def end_of(fitted: Recovery | JointRecovery | None, end: float | None) -> float:
    """The `end` that was given, or else that of the fit's record."""
    if not isinstance(fitted, Recovery | JointRecovery | None):
        raise InputError(
            f"fitted must be a result of invert, not {type(fitted).__name__}. Open a folder with "
            "load(path)."
        )
    if end is not None:
        return end
    if not isinstance(fitted, Recovery):
        raise InputError("Give the end: the last time to solve for (time.end).")
    return float(fitted.times[-1])


def unit_of(fitted: Recovery | JointRecovery, unit: TimeUnit | None) -> TimeUnit | None:
    """The unit of t for a solve: that of the fit, in which its values hold."""
    cases = fitted.cases.values() if isinstance(fitted, JointRecovery) else [fitted]
    fit_unit = shared_unit([case.units.time for case in cases])
    if unit and fit_unit and unit != fit_unit:
        raise InputError(
            f'time.unit is "{unit}", but the values of the fit hold for times in {fit_unit!r}. '
            "Leave it out, or fit again with it."
        )
    return cast(TimeUnit, fit_unit) if fit_unit in get_args(TimeUnit) else unit


def at_fitted_values(
    problem: Problem, potential: Any, fitted: Recovery | JointRecovery, end: float
) -> tuple[Problem, Any]:
    """The problem and the potential to solve for.

    Constants of the problem stay, and so does a `potential` that is not None.
    """
    if fitted.partial or not fitted.converged:
        raise InputError("This fit did not finish, so its values mean little. Run it again.")
    values = {name: item.value for name, item in fitted.parameters.items()}
    curves, fitted_potential = _functions(fitted)
    missing = [p.name for p in problem.declared if p.unknown and p.name not in values]
    missing += [f"{name}(t)" for name in problem.curves or () if name not in curves]
    if missing:
        raise InputError(
            f"The fit has no value for {listed(missing)}. Give a number, or use another fit."
        )
    if isinstance(fitted, Recovery) and fitted.alpha_error is not None:
        values["alpha"] = fitted.alpha
    potential = fitted_potential if potential is None else potential
    if potential is None:
        raise InputError(
            "The cases of this joint fit share no formula for the potential. Give one."
        )
    tables = {name: curves[name] for name in problem.curves or ()}
    limited = {f"{name}(t)": table for name, table in tables.items()}
    for label, table in ({"the potential": potential} | limited).items():
        if isinstance(table, Samples) and end > table.places[-1] * (1 + _SLACK):
            raise InputError(
                f"The fit knows {label} only up to t = {table.places[-1]:.6g}, before the end, "
                f"{end:.6g}. To predict beyond that, fit a formula in its place."
            )
    parameters = {
        p.name: values.get(p.name, p.value) if p.fitted else p.value for p in problem.declared
    }
    return replace(
        problem,
        alpha=values.get("alpha", problem.alpha),
        parameters=parameters,
        tables={**(problem.tables or {}), **tables},
        curves=None,
    ), potential


def with_fitted_start(clock: Clock, fitted: Recovery | JointRecovery | None) -> Clock:
    """The clock of a solve. If it has no stamp for t = 0, it takes the fit's."""
    if clock.stated is None and isinstance(fitted, Recovery) and fitted.units.start:
        return replace(clock, stated=as_instant(fitted.units.start))
    return clock


def clock_notes(fitted: Recovery | JointRecovery | None, start: str) -> list[Note]:
    """A solve reads no sensor's record, so its tables may put t = 0 at another `start`."""
    fit_start = fitted.units.start if isinstance(fitted, Recovery) else ""
    if not (fit_start and start) or fit_start == start:
        return []
    run_start, fit_start = (stamp[:19].replace("T", " ") for stamp in (start, fit_start))
    text = (
        f"t = 0 is {run_start} in the tables of this run, but was {fit_start} in the fit. Unless "
        "that is meant, give time.start as a date and a time."
    )
    return [Note("clock", text)]


def _functions(fitted: Recovery | JointRecovery) -> tuple[dict[str, Samples], Any]:
    """The fit's curves by name, and its potential: a formula, a number or a table."""
    if isinstance(fitted, JointRecovery):
        formulas = {case.formula for case in fitted.cases.values()}
        return {}, formulas.pop() if len(formulas) == 1 else None
    columns = [fitted.potential, *(curve.values for curve in fitted.curves.values())]
    times, values = fitted.resolved or (fitted.times, np.column_stack(columns))
    # Before the first sample of an older folder or of the paper's methods, its value holds.
    times, rows = np.unique(np.r_[0, times], return_index=True)
    potential, *curves = (Samples(times, np.r_[part[0], part][rows]) for part in values.T)
    tables = dict(zip(fitted.curves, curves, strict=True))
    if fitted.formula is not None:
        return tables, fitted.formula
    stated = fitted.penalty is None and fitted.method == "fit" and not np.ptp(potential.values)
    return tables, float(potential.values[0]) if stated else potential
