"""Run one of the paper's two methods on a problem: put the data on the steps, and report."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, Interrupted, Note
from ...fem.flow import flow_notes
from ...inverse.data import Data, start_notes
from ...inverse.estimates import bound_notes
from ...inverse.paper import Task, fixed_point, gains, marching, smooth
from ...inverse.settings import Settings
from ...models.build import ModelBuilder
from ...models.maximum_principle import overshoot_notes
from ...models.reduced_order import march_any
from ...models.reduction.error_estimate import ShiftRange
from ...models.reduction.reductor import Reduction
from ...problem.parameters import sample_potential
from ...problem.sensors import calibration
from ...runtime.parallel import on_root, together
from ...stepping.grid import Grid
from ...stepping.history import history_kind
from ..forward.meshing import with_mesh_for
from ..forward.runs import pulse_notes
from ..results.assembly import by_time, on_the_mesh, snapshot_steps
from ..results.recovery import Recovery
from .inversion import Inversion

_EXACT = 1e-6  # data with less relative noise than this is not smoothed
_FEWEST_TO_SMOOTH = 12  # readings of a sensor
# A step has no solution if rho reaches minus the scheme's leading weight.
# So rho is cut off at this share of that.
_SOLVABLE = 0.9
_TYPICAL = 5.0  # the model is built for potentials up to this, in units of end^-alpha
# A reduced model's estimate is that of its last round but one, so it may well exceed its tolerance.
_ESTIMATE_MARGIN = 100


def _smoothed(data: Data, noise: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
    """The `values` on the grid, of shape (times, sensors), with each noisy column smoothed."""
    values = values.copy()
    for sensor in np.flatnonzero(noise > _EXACT * data.scale).tolist():
        times, readings = data.series(sensor)
        if times.size >= _FEWEST_TO_SMOOTH:
            values[:, sensor] = smooth(times, readings, values[0, sensor], noise[sensor], grid)
    return values


def _obstacles(builder: ModelBuilder) -> Iterator[tuple[str, str]]:
    """What the paper's formula cannot take: each reason, and any remedy besides the fit."""
    problem = builder.problem
    equation = builder.experiment.equation
    unknown = [parameter.name for parameter in problem.declared if parameter.unknown]
    unknown += [f"{curve}(t)" for curve in problem.curves or ()]
    if unknown:
        names = ", ".join(unknown)
        yield f"recovers the potential alone, but {names} must be found too", "give numbers"
    for profile in builder.experiment.profiles:
        yield f"needs readings at every step, but {profile.label} has one time", "leave it out"
    for sensor in builder.sensors:
        label = sensor.label
        if sensor.kind == "flux":
            reason = f"divides the equation for u by a reading of u, but {label} reads a flux"
            yield reason, "leave that sensor out"
        if sensor.kind == "total" and equation.ambient.number != 0:
            yield f"divides by u less its ambient value, but {label} reads a total", "a mean"
        if sensor.drifts or sensor.lag.number != 0:
            fault = "a gain or an offset of time" if sensor.drifts else "a lag"
            yield f"takes a reading for the value of u at its time, but {label} has {fault}", ""
    for reservoir in equation.reservoirs:
        name = reservoir.name
        yield f"takes the potential to act on all that is stored, but it does not act on {name}", ""
    if any("u" in part.arguments for part in equation.capacity.values()):
        yield "divides the equation by the capacity, which may therefore not depend on u", ""


def require_formula(builder: ModelBuilder, method: str) -> list[Note]:
    """Refuse what the paper's formula cannot take, and return notes on what it ignores."""
    title = f"Method {method!r}"
    for reason, remedy in _obstacles(builder):
        alternative = f", or {remedy}" if remedy else ""
        raise InputError(f'{title} {reason}. Use method = "fit"{alternative}.')
    measured = [parameter.name for parameter in builder.problem.declared if parameter.fitted]
    texts = (
        f"{title} gives no band, so the error stated for {name} has no effect." for name in measured
    )
    return [Note("unused-option", text) for text in texts]


def _noise(data: Data, settings: Settings) -> np.ndarray:
    """Each sensor's level: as stated for it, as stated for all, or from its roughness."""
    levels = np.full_like(data.noise, settings.noise or data.noise)
    for sensor, stated in enumerate(data.stated_noise.T):
        given = stated[data.present[:, sensor] & ~np.isnan(stated)]
        if given.size:
            levels[sensor] = np.sqrt(np.mean(given**2))
    return levels


def _reduction_notes(model: Reduction, span: ShiftRange) -> list[Note]:
    """The model was built before the potential was known: does it hold for that? Collective."""
    error = model.estimate(span)
    text = (
        f"The reduced model's error is about {error:.1e} at the recovered potential. Run again "
        "with a lower bound near the result."
    )
    return [Note("reduction", text)] if error > _ESTIMATE_MARGIN * model.tolerance else []


def invert_by_steps(case: Inversion) -> Recovery:
    """Recover the potential by one of the paper's methods. Collective.

    The method "auto" is marching on smoothed data.
    """
    grid = case.grid
    method = "marching" if case.method == "auto" else case.method
    notes = [*case.notes, *case.settings.ignored_by(method), *require_formula(case.builder, method)]
    guess = case.sources.potential(case.settings.initial_guess, "initial_guess")
    zero = case.sources.potential(0.0)
    builder, of_mesh = with_mesh_for(case.builder, zero, case.sources.clock, grid.end, grid.times)
    builder.check_size(grid, case.history, min(case.snapshots, grid.steps))
    case = replace(case, builder=builder, data=case.data.averaged(), notes=(*notes, *of_mesh))
    return case.finished(_recovered(case, method, guess))


def _recovered(case: Inversion, method: str, guess: Any) -> Recovery:
    """The result of the `method` on the case's mesh, from this first `guess` of the potential."""
    builder = case.builder
    data = case.data
    grid = case.grid
    comm = builder.problem.mesh.comm
    settings = replace(case.settings, lowest=max(case.settings.lowest, -_SOLVABLE * grid.leading))
    bounds = settings.lowest, settings.highest
    if settings.lowest >= settings.highest:
        raise InputError("The bounds are too far below zero for these steps. Use more steps.")
    with together(comm):
        guess = sample_potential(guess, grid.times[1:], "initial_guess")
        ambient = builder.experiment.equation.ambient(t=grid.times)
    noise = _noise(data, settings)
    scale, offset = calibration(builder.sensors, {})
    offset = offset + np.outer(ambient, scale)  # the reading at which rho has no effect
    first_readings = data.values[data.present.argmax(axis=0), range(noise.size)]
    provisional, _ = data.on_grid(grid, first_readings)
    if case.method != "auto":
        gains(provisional - offset, grid)  # this refuses bad data before the model is built
    typical = np.clip([0, _TYPICAL * grid.end**-grid.alpha], *bounds)
    with builder.open(grid, *typical, inverse=True) as model:
        exact = model.sites.exact_start()
        discrete = model.model.initial_readings
        measured, notes = data.on_grid(grid, np.where(np.isnan(exact), discrete, exact))
        values = measured
        if case.method == "auto":
            values = on_root(comm, lambda: _smoothed(data, noise, measured, grid))
        keep = snapshot_steps(case.snapshots, grid.steps)
        sweep = partial(
            march_any, model.model, grid, history=case.history, keep=keep, always_lagged=True
        )
        gain = gains(values - offset, grid)
        task = Task(sweep, grid, values, gain, settings, builder.other_orders)
        solver, start = (fixed_point, guess) if method == "fixed-point" else (marching, discrete)
        path, iteration = model.run(partial(solver, task, start))
    rho = path.potential
    rows = slice(1, len(rho) + 1)
    if not len(rho):
        raise Interrupted
    notes += flow_notes(builder.experiment, grid.end, builder.degree)
    notes += start_notes(data, exact, discrete)
    notes += bound_notes(rho, bounds)
    notes += overshoot_notes(model, grid.times[: rows.stop], path.readings, rho, scheme=grid.scheme)
    notes += pulse_notes(builder.experiment, None, grid, remedy="Use many more steps, or the fit.")
    if isinstance(model, Reduction):
        span = ShiftRange.of(grid.alpha, grid.end, grid.step, rho.min(), rho.max())
        notes += _reduction_notes(model, span)
    if settings.lowest > case.settings.lowest and rho.min() <= settings.lowest:
        text = f"The potential was cut off at {settings.lowest:.3g}: use more steps."
        notes.append(Note("on-bound", text))
    if path.complete and not iteration.get("converged", True):
        text = (
            f"The iteration did not converge: its update was still {iteration['updates'][-1]:.2e} "
            f"after {iteration['iterations']} iterations. Raise max_iterations, or use method = "
            '"marching".'
        )
        notes.append(Note("not-converged", text))
    return Recovery(
        times=grid.times[rows],
        potential=rho,
        readings=path.readings[1:],
        data=measured[rows],
        method=method,
        misfit=float(np.sqrt(np.mean((path.readings[1:] - measured[rows]) ** 2))),
        noise=float(np.sqrt(np.mean(noise**2))),
        warnings=(*model.notes, *notes),
        partial=not path.complete,
        alpha=grid.alpha,
        history=history_kind(case.history, grid.steps),
        **iteration,
        **on_the_mesh(model, by_time(grid, path.states)),
    )
