"""`invert`: check what is asked, and hand it to a method."""

from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, Interrupted, Note, require_choice, require_count, require_positive
from ..expressions.table import RecordLike
from ..inverse.data import Data
from ..inverse.estimates import listed
from ..inverse.settings import METHODS, Options, Settings
from ..io.records.formats.frames import is_frame
from ..models.build import ModelBuilder, ModelLike, PetscOptions
from ..models.reduction.failure import NotReducible
from ..models.reduction.reductor import Reduction
from ..problem.problem import Problem
from ..problem.sensors import SensorsLike
from ..runtime.watch import watching
from ..stepping.convolution import SchemeName
from ..stepping.grid import Grid
from ..stepping.history import HistoryKind, history_kind
from .by_steps import invert_by_steps, require_formula
from .free_curves import FreeCurves
from .measurements import Measurements
from .records import Start, from_arrays
from .results.assembly import finished
from .results.recovery import Recovery
from .sources import Sources, require_problem

# Smoothed data holds no more detail than this many steps can follow.
_MOST_SMOOTHED_STEPS = 1024


def invert(
    problem: Problem,
    times: ArrayLike | None = None,
    readings: ArrayLike | None = None,
    *,
    sensors: SensorsLike | None = None,
    data: RecordLike | None = None,
    start: Start | None = None,
    interval: float | None = None,
    method: Literal["auto", "fit", "marching", "fixed-point"] = "auto",
    bounds: tuple[float, float] = (0.0, np.inf),
    end: float | None = None,
    steps: int | None = None,
    scheme: SchemeName = "euler",
    snapshots: int = 0,
    model: ModelLike = "auto",
    history: HistoryKind = "auto",
    petsc: PetscOptions | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> Recovery:
    """Recover the potential, or the problem's curves, and its unknown parameters. Collective.

    Every rank passes the same data.

    Args:
        problem: the equation, with guesses for its unknown parameters.
        times: numbers; or durations or dates, which count in seconds.
        readings: a row per time, and a column for each sensor without data of its own. NaN marks
            a missing reading. Columns of pandas and xarray go by name if they have the sensors'.
        sensors: as for `solve`. A named sensor may also have its own "data", and a "noise": a
            standard deviation, one for each reading, a share such as "2%", or {"column": ...}.
        data: in place of `times` and `readings`: a path, `{"file": path, "columns": ...}`, a
            record, a pair `(times, readings)`, or a pandas or xarray object indexed by time.
        start: the time, in all records and tables, that is t = 0. Earlier rows are left out.
        interval: the time between rows, for readings without times.
        method: "fit", "marching" or "fixed-point". "auto" fits if a reduced model converges, and
            otherwise marches on smoothed data.
        bounds: on the potential.
        end, steps: by default the data's own. The fit chooses its own steps, scheme and history.
        scheme, snapshots, model, history, petsc, progress: as for `solve`.

    Options of the fit:
        potential: a number, or a formula of t and parameters, in place of the free curve. Where
            the problem has `curves`, it is 0 by default, and may call them.
        noise_model: "auto" allows for outliers, correlated noise and a model that is not exact;
            "correlated" trusts the model; "independent" is plain least squares.
        intervals: of parameters beside a `potential`: "linear", "profile", or "auto" for a
            profile where the linear one is rough.
        penalty: of the free potential: "smooth", "jumps", "levels" or "auto".
        breaks: the times at which it is known to be able to jump.
        noise: its standard deviation in the data's units; by default estimated.
        weight: of the penalty; by default estimated.
        estimate_alpha: recover the order too, starting from the problem's.

    Options of the fixed-point method:
        initial_guess: a potential in any form that `solve` takes; 2 by default.
        tolerance, max_iterations: stop at this relative update (1e-8), or give up (200).
        norm, omega: `p` (2) and the weight (50 / end) of the norms of the updates.
    """
    require_problem(problem)
    require_choice("method", method, METHODS)
    require_count("snapshots", snapshots, least=0)
    settings = Settings.of(bounds, options)
    if sensors is None and isinstance(model, Reduction):
        sensors = model.experiment.stated_sensors
    common = _one_record(times, readings, data, interval)
    measured = Measurements.read(problem, sensors, common, interval)
    sources = Sources.of(problem, start, measured.records, sensors=sensors)
    builder = ModelBuilder.of(problem, sensors, model, petsc, sources.scope.tables)
    whole = measured.merged(builder.sensors, sensors, sources.clock, trim=start is not None)
    used = whole.until(end)
    end = used.end if end is None else end
    if steps is None:
        steps = used.natural_steps(end)
        steps = min(steps, _MOST_SMOOTHED_STEPS) if method == "auto" else steps
    grid = Grid(problem.alpha, end, steps, scheme)
    history_kind(history, steps)
    notes: list[Note] = []
    with watching(problem.mesh.comm, progress):
        result = None
        if method in ("auto", "fit"):
            fitted = used.within(end)
            unknown = FreeCurves.of(builder, settings, sources.clock, fitted.end)
            result = _fitted(unknown, fitted, settings, method, snapshots, notes)
        if result is None:
            notes += settings.ignored_by("marching" if method == "auto" else method)
            notes += require_formula(builder, method)
            guess = sources.potential(settings.initial_guess, "initial_guess")
            settings = replace(settings, initial_guess=guess)
            result = invert_by_steps(builder, used, settings, grid, method, snapshots, history)
    units = measured.units(builder.sensors)
    if result.partial and result.warning_codes[:1] == ("unexplained",):
        cause, failure = result.warnings[0], InputError(result.warnings[0])
        result = finished(replace(result, warnings=()), builder, sources, notes, units)
        failure.partial = replace(result, warnings=(cause, *result.warnings))
        raise failure
    result = finished(result, builder, sources, notes, units)
    if result.partial:
        raise Interrupted(result)
    return result


def _one_record(times: Any, readings: Any, data: Any, interval: float | None) -> Any:
    """The common record, in whichever way it was given."""
    if times is None and readings is None:
        return data
    alone = readings if times is None else times if readings is None else None
    if data is None and is_frame(alone):
        return alone
    if data is not None or readings is None or (times is None) == (interval is None):
        raise InputError("Give the readings once: with times, with an interval, or as data.")
    if times is None:
        times = require_positive("interval", interval) * np.arange(len(readings))
    return (times, readings) if is_frame(readings) else from_arrays(times, readings, "invert")


def _fitted(
    unknown: FreeCurves,
    data: Data,
    settings: Settings,
    method: str,
    snapshots: int,
    notes: list[Note],
) -> Recovery | None:
    """The fit's result, or None if marching must take its place. It adds to the `notes`."""
    from .by_fit import invert_by_fit, invert_on_full_model  # SciPy is slow to import

    builder, reason = unknown.builder, 'model = "full" was asked for'
    ignored = [*settings.ignored_by("fit", bool(builder.problem.curves)), *unknown.notes]
    if builder.automatic or builder.model != "full":
        try:
            result = invert_by_fit(unknown, data, settings, snapshots)
            notes += ignored
            return result
        except NotReducible as error:
            if not builder.automatic:
                raise
            reason = f"the reduced model does not converge: {error.reason}"
    if builder.problem.curves:
        labels = listed([curve.label for curve in unknown.curves])
        raise InputError(
            f"The fit of {labels} needs the reduced model, but {reason}. Give a formula with "
            "parameters in place of each curve."
        )
    if settings.potential is None:
        notes.append(_without_the_fit(builder, settings, method, reason))
        return None
    notes += ignored
    return invert_on_full_model(unknown, data, settings, snapshots)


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
