"""The cases of an inversion: checked, read, and put on their clocks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

from mpi4py import MPI

import numpy as np

from ...errors import InputError, Note, in_case, require_choice, require_count, require_positive
from ...expressions.coefficient import Coefficient
from ...inverse.data import Data, natural_steps
from ...inverse.estimates import listed
from ...inverse.free_curve import FreeCurve
from ...inverse.settings import Method, Settings
from ...io.records.frames import is_frame
from ...io.records.read import Record
from ...io.records.source import reading_once
from ...models.build import ModelBuilder
from ...models.reduction.error_estimate import NotReducible
from ...problem.experiment import Experiment
from ...problem.parameters import Parameter
from ...problem.readings import Samples
from ...problem.sensors import FILE_NAME_RULE, is_file_name
from ...stepping.grid import Grid
from ...stepping.history import HistoryKind, history_kind
from ..forward.meshing import sensors_of
from ..inputs.measurements import Measurements
from ..inputs.records import from_arrays
from ..inputs.sources import Sources, require_problem
from ..profiles import with_profile_points
from ..results.assembly import finished
from ..results.recovery import Recovery
from .free_curves import FreeCurves

# Smoothed data holds no more detail than this many steps can follow.
_MOST_SMOOTHED_STEPS = 1024
_COMMON_SETTINGS = ("noise_model", "intervals", "max_iterations")  # to all cases of a joint fit
_ZERO = Coefficient.of_tree("potential", 0.0)


class MustMarch(Exception):
    """A free potential has no reduced model, so marching must find it. The argument says why."""


@dataclass(frozen=True, eq=False)
class Inversion:
    """One case: a problem with its data, read and checked. Its methods are collective.

    Attributes:
        name: its name in a joint fit, and otherwise empty.
        grid, history: the steps of the paper's methods. The fit takes only the grid's end.
        units, unfitted: each sensor's unit, and its readings outside its window.
        notes: the warnings so far.
        potential, curves: what a fit looks for besides the parameters. `for_fit` sets them.
        full: whether a fit runs on the full model.
    """

    name: str
    method: str
    settings: Settings
    builder: ModelBuilder
    data: Data
    sources: Sources
    grid: Grid
    history: HistoryKind
    snapshots: int
    units: tuple[str, ...]
    unfitted: Mapping[str, Samples]
    notes: tuple[Note, ...]
    potential: Coefficient = _ZERO
    curves: tuple[FreeCurve, ...] = ()
    full: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any], name: str = "") -> "Inversion":
        """The case that these arguments of `invert` state."""
        problem = given["problem"]
        require_problem(problem)
        require_choice("method", given["method"], get_args(Method))
        snapshots = require_count("snapshots", given["snapshots"], least=0)
        settings = Settings.of(given["bounds"], given["options"])
        sensors = sensors_of(problem, given["sensors"], given["model"])
        record = _one_record(given["times"], given["readings"], given["data"], given["interval"])
        measured = Measurements(problem, sensors, record, given["interval"])
        end = given["end"]
        sources = Sources.of(
            problem, given["start"], measured, unit=given["unit"], end=end, sensors=sensors
        )
        tables = sources.scope.tables
        builder = ModelBuilder.of(problem, sensors, given["model"], given["petsc"], tables)
        data, unfitted = measured.merged(
            builder.experiment, sources.clock, sources.units, given["window"]
        )
        builder, data, notes = with_profile_points(builder, data)
        if end is not None and unfitted:  # a window may end before it
            end = min(require_positive("end", end), data.end)
        data = data.until(end)
        end = data.end if end is None else end
        steps = given["steps"]
        if steps is None:
            steps = natural_steps(data.times, end)
            steps = min(steps, _MOST_SMOOTHED_STEPS) if given["method"] == "auto" else steps
        grid = Grid(problem.alpha, end, steps, given["scheme"])
        history_kind(given["history"], steps)
        return cls(
            name,
            given["method"],
            settings,
            builder,
            data,
            sources,
            grid,
            given["history"],
            snapshots,
            measured.units(builder.sensors),
            unfitted,
            tuple(notes),
        )

    @property
    def guessed(self) -> list[Parameter]:
        """The parameters that have only a guess."""
        return [parameter for parameter in self.builder.problem.declared if parameter.unknown]

    def for_fit(self) -> "Inversion":
        """The case with its free curves, and with the readings that a fit explains."""
        builder = self.builder
        settings = self.settings
        data = self.data.within(self.grid.end)
        free = FreeCurves.of(builder, settings, self.sources.clock, data.end)
        if not free.curves:
            experiment = builder.parametric(settings.estimate_alpha)
            data = replace(data, fitted_at_start=_informed_at_start(experiment))
        ignored = settings.ignored_by("fit", bool(builder.problem.curves))
        case = replace(self, builder=free.builder, potential=free.potential, curves=free.curves)
        case = replace(case, data=data, notes=(*self.notes, *ignored, *free.notes))
        if builder.model == "full" and not builder.automatic:
            return case._on_the_full_model('model = "full" was asked for')
        return case

    def without_reduction(self, error: NotReducible) -> "Inversion":
        """The case on another model, after its reduced one has failed."""
        if not self.builder.automatic:
            raise error
        builder = replace(self.builder, untrainable=True)
        if builder.is_small and not self.builder.untrainable:
            return replace(self, builder=builder)
        return self._on_the_full_model(f"the reduced model does not converge: {error.reason}")

    def _on_the_full_model(self, reason: str) -> "Inversion":
        """The case on the full model. There, a fit has no free curve, and may raise `MustMarch`."""
        if not self.curves:
            return replace(self, full=True)
        if self.builder.problem.curves:
            raise InputError(
                f"The fit of {listed([curve.label for curve in self.curves])} needs the reduced "
                f"model, but {reason}. Give a formula with parameters in place of each curve."
            )
        others = [p.name for p in self.guessed] + ["alpha"] * self.settings.estimate_alpha
        if self.method == "auto" and not others:
            raise MustMarch(reason)
        beside = f" beside {listed(others)}" if others else ""
        instead = "" if others else ', or use method = "marching"'
        raise InputError(
            f"The fit of a free potential{beside} needs the reduced model, but {reason}. Give the "
            f"potential as a number or a formula (inverse.potential){instead}."
        )

    def finished(self, result: Recovery) -> Recovery:
        """The result with its labels and all its warnings."""
        result = replace(result, unfitted=self.unfitted)
        return finished(result, self.builder, self.sources, self.notes, self.units)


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
    """The cases of a joint fit. `common` has the arguments of `invert`. Collective."""
    if not experiments or not all(isinstance(e, Mapping) and "problem" in e for e in experiments):
        raise InputError(
            "A joint fit takes a list with a dict for each experiment, as in "
            '[{"problem": first, "data": "a.csv"}, {"problem": second, "data": "b.csv"}].'
        )
    arguments = {"name", *common} - {"options"}  # any other key is an option of the method
    inversions: dict[str, Inversion] = {}
    for number, experiment in enumerate(experiments, 1):
        name = experiment.get("name", f"case{number}")
        options = {key: experiment[key] for key in experiment if key not in arguments}
        given = {**common, **experiment, "options": common["options"] | options}
        if not (isinstance(name, str) and is_file_name(name)) or name in inversions:
            raise InputError(
                f"Each case of a joint fit needs a name of its own, of {FILE_NAME_RULE}, "
                f"which {name!r} is not."
            )
        with in_case(name):
            inversions[name] = Inversion.of(given, name)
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
    units = [case.sources.time_unit for case in (other, first)]
    if (first.sources.clock.unit or other.sources.clock.unit) and len(set(units) - {""}) > 1:
        raise InputError(
            f'The unit of t is "{units[0]}", but "{units[1]}" in {first.name}. The cases of a '
            "joint fit share their parameters, so give all the same time.unit."
        )
    comms = (one.builder.problem.mesh.comm for one in (first, other))
    if MPI.Comm.Compare(*comms) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"The mesh lies on other ranks than that of {first.name}.")
