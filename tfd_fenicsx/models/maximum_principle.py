"""Warn of a solution that leaves the range that the maximum principle allows."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import Note
from ..expressions.formula import Values
from ..fem.coefficients import START
from ..fem.subdomains import position
from ..problem.ranges import Range, Ranges
from ..problem.sensors import Sensor, calibration
from ..runtime.parallel import on_root
from .full_order import FullModel
from .reduction.reductor import Reduction

# The solution may leave its range by this share of that range, or of its own if that is wider.
_ALLOWED = 0.01
# A range below this share of the solution's size is no more than the solver's error.
_ROUNDING = 1e-5
# The start of bdf2 overshoots by up to half of a jump, and by under 1% after this many steps.
_SETTLING = 5


class _Sample(NamedTuple):
    """The solution somewhere: at a sensor, or at a node of a field."""

    u: float
    time: float
    place: str


def overshoot_notes(
    model: FullModel | Reduction,
    times: np.ndarray,
    readings: np.ndarray,
    potential: ArrayLike,
    states: Mapping[float, np.ndarray] | None = None,
    *,
    scheme: str | None = None,
    values: Values | None = None,
) -> list[Note]:
    """Look at the readings, and at the first and the last of `states` after t = 0. Collective.

    Args:
        times, readings: a row each.
        potential: its values, or just the least and the largest.
        states: by time.
        scheme: that of uniform steps, if `times` are those.
        values: of the fitted parameters, if not the model's own.
    """
    experiment = model.experiment
    states = states or {}
    comm = model.space.mesh.comm
    settled = _SETTLING if scheme == "bdf2" else 0
    first_row = settled + 1 if settled else 0
    if times.size <= first_row:
        return []
    extremes = model.extremes.gathered(comm)
    ranges = Ranges(model.box, max([times.max(), *states]), values or {}, extremes)
    later = sorted(t for t in states if t > (times[settled] if settled else 0))
    samples = [sample for t in {*later[:1], *later[-1:]} for sample in _field(model, t, states[t])]

    def judge() -> list[Note]:
        data = ranges.of_data(experiment.equation)
        sensed = list(_sensed(experiment.sensors, ranges, readings))
        if START in extremes:  # the projection of a resolved start may exceed it, harmlessly
            ends = [*data, *(u[0] for _, u in sensed if times[0] == 0)]
            ends += extremes[START] if not values else []
            data = min(ends), max(ends)
        rho = np.asarray(potential, dtype=float)
        allowed = ranges.of_solution(experiment.equation, data, (rho.min(), rho.max()))
        for sensor, u in sensed:
            worst = first_row + np.array([u[first_row:].argmin(), u[first_row:].argmax()])
            samples.extend(_Sample(u[row], times[row], f"at {sensor.label}") for row in worst)
        # Only backward Euler for a linear problem keeps the range with steps of any size.
        steps_too = scheme == "bdf2" or (scheme == "euler" and experiment.equation.nonlinear)
        return _verdict(samples, allowed, steps_too)

    return on_root(comm, judge)


def _sensed(
    sensors: tuple[Sensor, ...], ranges: Ranges, readings: np.ndarray
) -> Iterator[tuple[Sensor, np.ndarray]]:
    """The sensors that read a value of u, or a mean with a weight of one sign; and those values."""
    gains, offsets = calibration(sensors, ranges.values)
    for sensor, u in zip(sensors, ((readings - offsets) / gains).T, strict=True):
        weight = sensor.support and sensor.support.weight
        low, high = ranges.of(weight) if weight and sensor.kind == "mean" else (1, 1)
        if sensor.kind in ("point", "mean") and not sensor.drifts and (low >= 0 or high <= 0):
            yield sensor, u


def _field(model: FullModel | Reduction, time: float, state: np.ndarray) -> list[_Sample]:
    """The field's least and largest value, on each rank."""
    if isinstance(model, Reduction) and not model.goal.fields:
        return []
    state = model.expander()(state)
    extreme_dofs = [] if not state.size else [int(state.argmin()), int(state.argmax())]
    values = [_Sample(state[dof], time, f"near {_position(model, dof)}") for dof in extreme_dofs]
    return [value for part in model.space.mesh.comm.allgather(values) for value in part]


def _position(model: FullModel | Reduction, dof: int) -> str:
    """The position of a dof, without tabulating all of them."""
    space = model.space
    geometry = space.mesh.geometry
    cell, node = divmod(int((space.dofmap.list == dof).argmax()), space.dofmap.list.shape[1])
    corners = np.ascontiguousarray(geometry.x[geometry.dofmaps[0][cell], : geometry.dim])
    x = geometry.cmaps[0].push_forward(space.element.interpolation_points[[node]], corners)[0]
    return position(x, model.box)


def _verdict(samples: list[_Sample], allowed: Range, steps_too: bool) -> list[Note]:
    """A warning on the worst sample outside the range. With `steps_too`, steps may be to blame."""
    if not samples:
        return []
    low, high = allowed
    values = np.array([sample.u for sample in samples])
    spanned = np.r_[values, [end for end in allowed if np.isfinite(end)]]
    slack = _ALLOWED * max(np.ptp(spanned), _ROUNDING * abs(spanned).max())
    beyond = np.maximum(low - values, values - high)
    if beyond.max() <= slack:
        return []
    # A sensor's reading is what the user sees first.
    at_sensor = np.array([sample.place.startswith("at") for sample in samples]) & (beyond > slack)
    u, time, place = samples[int(np.where(at_sensor | ~at_sensor.any(), beyond, 0).argmax())]
    limit = f"below {low:.4g}" if u < low else f"above {high:.4g}"
    text = (
        f"The solution is {u:.4g} {place} at t = {time:.4g}, but its data does not allow it "
        f"{limit}. A front or a boundary layer is too sharp for the cells. Refine or grade the "
        "mesh there" + (", or use more steps." if steps_too else ".")
    )
    return [Note("overshoot", text)]
