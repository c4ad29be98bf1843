"""Events in a run's data and potential: where steps must land, and what uniform steps miss."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import Note
from ...expressions.coefficient import Coefficient
from ...expressions.discontinuities import Events, events
from ...expressions.table import Table
from ...problem.experiment import Experiment
from ...runtime.parallel import on_root
from ...stepping.grid import Grid

_REMEDY = "Leave out steps, and they are chosen to land on it; or use many more."


def as_coefficient(potential: Any) -> Coefficient | None:
    """A potential from `Sources` as a function of time; None if it has a value for each step."""
    if isinstance(potential, Coefficient):
        return potential
    if isinstance(potential, tuple) and len(potential) == 2 and np.size(potential[0]) > 1:
        return Coefficient.of_tree("potential", (Table.of("potential", *potential), "t"))
    return None


def pulse_notes(
    experiment: Experiment, potential: Any, grid: Grid, remedy: str = _REMEDY
) -> list[Note]:
    """A warning for each term with a short pulse that the uniform steps get wrong. Collective."""
    parts = experiment.timed(as_coefficient(potential))
    if not parts:
        return []
    points = experiment.sample_points(parts)

    def notes() -> list[Note]:
        searches = (events(part, grid.end, points) for part in parts)
        return [
            Note("missed-pulse", f"{note} {remedy}")
            for one in searches
            for note in _missed(one, grid)
        ]

    return on_root(experiment.problem.mesh.comm, notes)


def _missed(search: Events, grid: Grid) -> Iterator[str]:
    """A sentence on a pulse that the steps of `grid` get wrong, if there is one."""
    missed = search.missed(grid.steps, grid.rule.start_correction)
    if missed is None:
        return
    pulse, taken, total = missed
    amount = f"take {taken / total:.0%} of its total" if taken * total > 0 else "miss it"
    rise = pulse.rise if pulse.rise > search.times[0] else 0.0
    what = f"has a pulse at t = {rise:.6g}, about {pulse.fall - rise:.3g} long"
    if pulse.fall == search.times[-1]:
        what = f"changes sharply at t = {rise:.6g}, just before the end"
    yield f"{search.name} {what}, and steps of {grid.step:.3g} {amount}."
