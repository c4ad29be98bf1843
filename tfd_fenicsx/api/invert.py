"""`invert`: check what is asked, and hand it to a method.

`inverting/inversion.py` checks and reads each case. `inverting/by_fit.py` builds the models and
calls `run_fit` in `inverse/fit/run.py`. `inverting/by_steps.py` runs the paper's methods.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, Interrupted, Note
from ..expressions.table import RecordLike
from ..inverse.settings import Method, Options
from ..models.build import ModelLike, PetscOptions
from ..problem.problem import Problem
from ..problem.sensors import SensorsLike
from ..problem.units import TimeUnit
from ..runtime.watch import watching
from ..stepping.convolution import SchemeName
from ..stepping.history import HistoryKind
from .inputs.records import Start
from .inverting.by_steps import invert_by_steps
from .inverting.inversion import Inversion, MustMarch, are_repeats, joint_inversions, repeat_names
from .results.assembly import issue
from .results.recovery import JointRecovery, Recovery


@overload
def invert(problem: Problem, *, data: list[Any], **common: Any) -> JointRecovery: ...
@overload
def invert(
    problem: Problem,
    times: ArrayLike | None = None,
    readings: ArrayLike | None = None,
    *,
    sensors: SensorsLike | None = None,
    data: RecordLike | None = None,
    start: Start | None = None,
    unit: TimeUnit | None = None,
    interval: float | None = None,
    window: Sequence[Any] | None = None,
    method: Method = "auto",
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
) -> Recovery: ...
@overload
def invert(problem: Sequence[Mapping[str, Any]], **common: Any) -> JointRecovery: ...
def invert(  # type: ignore[misc]
    problem: Problem | Sequence[Mapping[str, Any]],
    times: ArrayLike | None = None,
    readings: ArrayLike | None = None,
    *,
    sensors: SensorsLike | None = None,
    data: RecordLike | None = None,
    start: Start | None = None,
    unit: TimeUnit | None = None,
    interval: float | None = None,
    window: Sequence[Any] | None = None,
    method: Method = "auto",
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
) -> Recovery | JointRecovery:
    """Recover the potential, or the problem's curves, and its unknown parameters. Collective.

    Every rank passes the same data.

    Args:
        problem: the equation, with guesses for its unknown parameters. For a joint fit, a list
            with a dict for each experiment: its "problem", perhaps a "name", and any of the
            arguments below, which otherwise hold for all. Parameters are shared by name.
        times: numbers; or durations or dates, which count in `unit` or in seconds. Replicates
            repeat a time.
        readings: a row per time, and a column for each sensor without data of its own. NaN marks
            a missing reading. Columns of pandas and xarray go by name if they have the sensors'.
        sensors: as for `solve`. A named sensor may also have its own "data", and a "noise": a
            standard deviation, one for each reading, a share such as "2%", or {"column": ...}.
            It may have a "window". A profile's data has positions in place of times.
        data: in place of `times` and `readings`: a path, `{"file": path, "columns": ...}`, a
            record, a pair `(times, readings)`, or a pandas or xarray object indexed by time. A
            list of these holds repeats of the experiment, which are fitted jointly.
        start: the time, in all records and tables, that is t = 0. Earlier rows are left out.
        unit: that of t, to which records and tables are converted, as for `solve`.
        interval: the time between rows, for readings without times.
        window: `[from, to]`, or a list of such: only the readings at these times are fitted.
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
    given = dict(locals())  # the arguments by name
    del given["progress"]
    if isinstance(problem, Problem) and are_repeats(data):
        records = cast(list[Any], data)
        runs = zip(repeat_names(records), records, strict=True)
        problem = [{"name": name, "problem": problem, "data": record} for name, record in runs]
    joint = isinstance(problem, list | tuple)
    cases = joint_inversions(cast(list[Any], problem), given) if joint else [Inversion.of(given)]
    comm = cases[0].builder.problem.mesh.comm
    with watching(comm, progress):
        result = _run(cases, joint)
    codes = result.warning_codes
    if result.partial and "unexplained" in codes and "stopped" not in codes:
        others = list(result.warnings)
        cause = others.pop(codes.index("unexplained"))
        issue(others, comm)
        failure = InputError(cause)
        failure.partial = replace(result, warnings=(cause, *others))
        raise failure
    issue(result.warnings, comm)
    if result.partial:
        raise Interrupted(result)
    return result


def _run(cases: Sequence[Inversion], joint: bool) -> Recovery | JointRecovery:
    """The result of the fit, or else that of one of the paper's methods. Collective."""
    first = cases[0]
    if first.method not in ("auto", "fit"):
        return invert_by_steps(first)
    from .inverting.by_fit import invert_by_fit  # SciPy is slow to import

    try:
        result = invert_by_fit(cases)
        return result if joint else result.cases[first.name]
    except MustMarch as reason:
        text = (
            f"The fit is not available, because {reason}. Marching instead, on data smoothed for "
            "its noise level; there is no error band."
        )
    return invert_by_steps(replace(first, notes=(*first.notes, Note("fallback", text))))
