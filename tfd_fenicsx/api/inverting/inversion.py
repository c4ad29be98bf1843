"""The cases of an inversion: checked, read, and put on their clocks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ...errors import InputError, Note, in_case, require_choice, require_count, require_positive
from ...inverse.estimates import listed
from ...inverse.settings import METHODS, Settings
from ...io.records.frames import is_frame
from ...io.records.read import Record
from ...io.records.source import reading_once
from ...models.build import ModelBuilder
from ...models.reduction.error_estimate import NotReducible
from ...problem.experiment import Experiment
from ...problem.problem import Problem
from ...problem.sensors import FILE_NAME_RULE, is_file_name
from ...stepping.grid import Grid
from ...stepping.history import history_kind
from ..forward.meshing import sensors_of, with_mesh_for
from ..inputs.measurements import Measurements
from ..inputs.records import from_arrays
from ..inputs.sources import Sources, require_problem
from ..profiles import with_profile_points
from ..results.assembly import finished
from ..results.recovery import Recovery
from .by_steps import invert_by_steps, require_formula
from .free_curves import FitTask, FreeCurves

# Smoothed data holds no more detail than this many steps can follow.
_MOST_SMOOTHED_STEPS = 1024
_COMMON_SETTINGS = ("noise_model", "intervals", "max_iterations")  # to all cases of a joint fit
_FULL_BY_CHOICE = 'model = "full" was asked for'


class Inversion:
    """One case: a problem with its data, read and checked. Collective.

    `given` has the other arguments of `invert`, by name.
    """

    def __init__(self, problem: Problem, given: dict[str, Any], name: str = "") -> None:
        require_problem(problem)
        self.name = name
        options = dict(given)
        take = options.pop  # what is left at the end are the options of the method
        self.method = take("method")
        self._history = take("history")
        require_choice("method", self.method, METHODS)
        self._snapshots = require_count("snapshots", take("snapshots"), least=0)
        sensors = take("sensors")
        model = take("model")
        petsc = take("petsc")
        start = take("start")
        unit = take("unit")
        end = take("end")
        window = take("window")
        steps = take("steps")
        scheme = take("scheme")
        interval = take("interval")
        record = take("times"), take("readings"), take("data"), interval
        self.settings = Settings.of(take("bounds"), options)
        sensors = sensors_of(problem, sensors, model)
        self._measured = Measurements(problem, sensors, _one_record(*record), interval)
        self._sources = Sources.of(
            problem, start, self._measured, unit=unit, end=end, sensors=sensors
        )
        self.clock = self._sources.clock
        self.time_unit = self._sources.time_unit
        builder = ModelBuilder.of(problem, sensors, model, petsc, self._sources.scope.tables)
        data, self._unfitted = self._measured.merged(
            builder.experiment, self.clock, self._sources.units, window
        )
        self.builder, data, self._notes = with_profile_points(builder, data)
        if end is not None and self._unfitted:  # a window may end before it
            end = min(require_positive("end", end), data.end)
        self._data = data.until(end)
        end = self._data.end if end is None else end
        if steps is None:
            steps = self._data.natural_steps(end)
            steps = min(steps, _MOST_SMOOTHED_STEPS) if self.method == "auto" else steps
        self._grid = Grid(problem.alpha, end, steps, scheme)
        history_kind(self._history, steps)

    def task(self) -> FitTask | None:
        """The case as the fit takes it, or None if marching must take the fit's place."""
        builder = self.builder
        data = self._data.within(self._grid.end)
        unknown = FreeCurves.of(builder, self.settings, self._sources.clock, data.end)
        if not unknown.curves:
            experiment = builder.parametric(self.settings.estimate_alpha)
            data = replace(data, fitted_at_start=_informed_at_start(experiment))
        task = FitTask(unknown, data, self.settings, self._snapshots, False, self.name)
        reduced = builder.automatic or builder.model != "full"
        return task if reduced else self._on_the_full_model(task, _FULL_BY_CHOICE)

    def without_reduction(self, task: FitTask, error: NotReducible) -> FitTask | None:
        """The task on another model, after its reduced one has failed; or None, as for `task`."""
        if not self.builder.automatic:
            raise error
        builder = replace(task.unknown.builder, untrainable=True)
        if builder.is_small and not task.unknown.builder.untrainable:
            return replace(task, unknown=replace(task.unknown, builder=builder))
        return self._on_the_full_model(task, f"the reduced model does not converge: {error.reason}")

    def _on_the_full_model(self, task: FitTask, reason: str) -> FitTask | None:
        if self.builder.problem.curves:
            labels = listed([curve.label for curve in task.unknown.curves])
            raise InputError(
                f"The fit of {labels} needs the reduced model, but {reason}. Give a formula with "
                "parameters in place of each curve."
            )
        if self.settings.potential is None:
            self._notes.append(_without_the_fit(self.builder, self.settings, self.method, reason))
            return None
        return replace(task, full=True)

    def by_steps(self) -> Recovery:
        """The result of one of the paper's methods."""
        method = self.method
        settings = self.settings
        self._notes += settings.ignored_by("marching" if method == "auto" else method)
        self._notes += require_formula(self.builder, method)
        guess = self._sources.potential(settings.initial_guess, "initial_guess")
        settings = replace(settings, initial_guess=guess)
        data = self._data.averaged()
        grid = self._grid
        zero = self._sources.potential(0.0)
        self.builder, notes = with_mesh_for(self.builder, zero, self.clock, grid.end, grid.times)
        self._notes += notes
        return self.finished(
            invert_by_steps(
                self.builder, data, settings, self._grid, method, self._snapshots, self._history
            )
        )

    def finished(self, result: Recovery, task: FitTask | None = None) -> Recovery:
        """The result with its labels and all its warnings. `task` is the one that was fitted."""
        notes = list(self._notes)
        builder = self.builder
        if task is not None:
            builder = replace(builder, problem=task.unknown.builder.problem)  # on the last mesh
            notes += self.settings.ignored_by("fit", bool(builder.problem.curves))
            notes += task.unknown.notes
        units = self._measured.units(builder.sensors)
        result = replace(result, unfitted=self._unfitted)
        return finished(result, builder, self._sources, notes, units)


def _informed_at_start(experiment: Experiment) -> tuple[int, ...]:
    """The sensors whose reading at t = 0 depends on a fitted parameter.

    A flux is left out, since at t = 0 it may be infinite.
    """
    equation = experiment.equation
    initial = [*equation.initial.values(), *(r.initial for r in equation.reservoirs if r.initial)]
    unknown_start = any(part.parameters for part in initial)
    at_zero = all(part.number == 0 for part in initial)
    return tuple(
        index
        for index, sensor in enumerate(experiment.sensors)
        if sensor.kind != "flux"
        and (unknown_start or sensor.offset.parameters or (sensor.gain.parameters and not at_zero))
    )


def _one_record(times: Any, readings: Any, data: Any, interval: float | None) -> Any:
    """The record of the sensors without data of their own, from the arguments of `invert`."""
    if times is None and readings is None:
        return data
    given = [part for part in (times, readings) if part is not None]
    if data is None and len(given) == 1 and is_frame(given[0]):  # its index has the times
        return given[0]
    if data is not None or readings is None or (times is None) == (interval is None):
        raise InputError("Give the readings once: with times, with an interval, or as data.")
    if times is None:
        times = require_positive("interval", interval) * np.arange(len(readings))
    return (times, readings) if is_frame(readings) else from_arrays(times, readings, "invert")


def _without_the_fit(builder: ModelBuilder, settings: Settings, method: str, reason: str) -> Note:
    """The note for marching in place of the fit, unless only the fit can do what is asked."""
    unknown = [p.name for p in builder.problem.declared if p.unknown]
    unknown += ["alpha"] * settings.estimate_alpha
    if method == "fit" or unknown:
        beside = f" beside {listed(unknown)}" if unknown else ""
        instead = "" if unknown else ', or use method = "marching"'
        raise InputError(
            f"The fit of a free potential{beside} needs the reduced model, but {reason}. Give the "
            f"potential as a number or a formula (inverse.potential){instead}."
        )
    return Note(
        "fallback",
        f"The fit is not available, because {reason}. Marching instead, on data smoothed for "
        "its noise level; there is no error band.",
    )


def are_repeats(data: Any) -> bool:
    """Whether `data` is a list of records, and not one of times and readings."""
    if not (isinstance(data, list) and data):
        return False
    first = data[0]
    if isinstance(first, tuple):
        return all(np.ndim(part) > 0 for part in first)
    # Two columns of one table, which are indexed by its row numbers, are times and readings.
    index = getattr(first, "index", None) if is_frame(first) and np.ndim(first) == 1 else None
    column = index is not None and index.name is None and index.dtype.kind == "i"
    if column and len(data) == 2:
        return False
    return is_frame(first) or isinstance(first, str | os.PathLike | Mapping | Record)


def repeat_names(records: Sequence[Any]) -> list[str]:
    """A name for each run: its file's, or else that with its folder's, or else "run1" and so on."""
    files: list[Any] = [one.get("file") if isinstance(one, dict) else one for one in records]
    if all(isinstance(file, str | os.PathLike) for file in files):
        paths = [Path(file).expanduser().resolve() for file in files]
        twice = [path for path in paths if paths.count(path) > 1]
        if twice and not any(isinstance(one, dict) for one in records):
            raise InputError(f"{twice[0].name} is given twice. Give each run's record once.")
        for names in [p.stem for p in paths], [f"{p.parent.name}-{p.stem}" for p in paths]:
            distinct = len({name.casefold() for name in names}) == len(names)
            if distinct and all(map(is_file_name, names)):
                return names
    return [f"run{number}" for number in range(1, len(records) + 1)]


@reading_once()
def joint_inversions(experiments: Sequence[Any], common: dict[str, Any]) -> list[Inversion]:
    """Check the experiments, and read their data. Collective."""
    if not experiments or not all(isinstance(e, Mapping) and "problem" in e for e in experiments):
        raise InputError(
            "A joint fit takes a list with a dict for each experiment, as in "
            '[{"problem": first, "data": "a.csv"}, {"problem": second, "data": "b.csv"}].'
        )
    inversions: dict[str, Inversion] = {}
    for number, experiment in enumerate(experiments, 1):
        given = common | dict(experiment)
        name = given.pop("name", f"case{number}")
        problem = given.pop("problem")
        if not (isinstance(name, str) and is_file_name(name)) or name in inversions:
            raise InputError(
                f"Each case of a joint fit needs a name of its own, of {FILE_NAME_RULE}, "
                f"which {name!r} is not."
            )
        with in_case(name):
            inversions[name] = Inversion(problem, given, name)
            for earlier in inversions.values():
                _require_alike(earlier, inversions[name])
    return list(inversions.values())


def _require_alike(first: Inversion, other: Inversion) -> None:
    """Refuse an `other` case that cannot be fitted jointly with the `first`."""
    if other.method not in ("auto", "fit"):
        raise InputError(f'A joint fit needs method = "fit", not {other.method!r}.')
    if other.settings.potential is None or other.builder.problem.curves:
        raise InputError(
            "A joint fit finds parameters, and no free curve. Give the potential, and each curve, "
            "as a number or a formula, as in potential = 0 (inverse.potential)."
        )
    for key in _COMMON_SETTINGS:
        value = getattr(other.settings, key)
        expected = getattr(first.settings, key)
        if value != expected:
            raise InputError(
                f"{key} is {value!r}, but {expected!r} in {first.name}. It holds for the whole of "
                "a joint fit, so give all cases the same."
            )
    units = {first.time_unit, other.time_unit} - {""}
    if (first.clock.unit or other.clock.unit) and len(units) > 1:
        raise InputError(
            f'The unit of t is "{other.time_unit}", but "{first.time_unit}" in {first.name}. The '
            "cases of a joint fit share their parameters, so give all the same time.unit."
        )
    comms = (one.builder.problem.mesh.comm for one in (first, other))
    if MPI.Comm.Compare(*comms) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"The mesh lies on other ranks than that of {first.name}.")
