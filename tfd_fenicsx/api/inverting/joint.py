"""A joint fit: several experiments, each with its own mesh and clock, that share parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

from ...errors import InputError, about_case, in_case
from ...io.records.once import reading_once
from ...models.reduction.failure import NotReducible
from ...problem.profiles import FILE_NAME_RULE, is_file_name
from ..results.joint import JointRecovery
from .free_curves import FitTask
from .inversion import Inversion

_COMMON_SETTINGS = ("noise_model", "intervals", "max_iterations")


@reading_once()
def joint_inversions(experiments: Sequence[Any], common: dict[str, Any]) -> list[Inversion]:
    """Check the experiments, and read their data. Collective."""
    if not experiments or not all(isinstance(e, Mapping) and "problem" in e for e in experiments):
        raise InputError(
            "A joint fit takes a list with a dict for each experiment, as in "
            '[{"problem": first, "data": "a.csv"}, {"problem": second, "data": "b.csv"}].'
        )
    found: dict[str, Inversion] = {}
    for number, experiment in enumerate(experiments, 1):
        given = common | dict(experiment)
        name = given.pop("name", f"case{number}")
        problem = given.pop("problem")
        if not (isinstance(name, str) and is_file_name(name)) or name in found:
            raise InputError(
                f"Each case of a joint fit needs a name of its own, of {FILE_NAME_RULE}, "
                f"which {name!r} is not."
            )
        with in_case(name):
            found[name] = Inversion(problem, given, name)
            _require_alike(next(iter(found.values())), found[name])
    return list(found.values())


def _require_alike(first: Inversion, other: Inversion) -> None:
    if other.method not in ("auto", "fit"):
        raise InputError(f'A joint fit needs method = "fit", not {other.method!r}.')
    if other.settings.potential is None or other.builder.problem.curves:
        raise InputError(
            "A joint fit finds parameters, and no free curve. Give the potential, and each curve, "
            "as a number or a formula, as in potential = 0 (inverse.potential)."
        )
    for key in _COMMON_SETTINGS:
        if (own := getattr(other.settings, key)) != (theirs := getattr(first.settings, key)):
            raise InputError(
                f"{key} is {own!r}, but {theirs!r} in {first.name}. It holds for the whole of a "
                "joint fit, so give all cases the same."
            )
    comms = (one.builder.problem.mesh.comm for one in (first, other))
    if MPI.Comm.Compare(*comms) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"The mesh lies on other ranks than that of {first.name}.")


def _required(task: FitTask | None) -> FitTask:
    assert task is not None  # only a free potential gives way to marching
    return task


def invert_jointly(inversions: Sequence[Inversion]) -> JointRecovery:
    """Fit the cases together, each on the full model if its reduced one fails. Collective."""
    from .by_fit import fit  # SciPy is slow to import

    by_name = {one.name: one for one in inversions}
    tasks = {}
    for one in inversions:
        with in_case(one.name):
            tasks[one.name] = _required(one.task())
    while True:
        try:
            fitted = fit(list(tasks.values()))
            break
        except NotReducible as error:
            name = error.case or inversions[0].name
            tasks[name] = _required(by_name[name].without_reduction(tasks[name], error))
    whole = fitted.whole
    cases = {}
    for one, result in zip(inversions, fitted.cases, strict=True):
        with in_case(one.name):
            cases[one.name] = one.finished(result, tasks[one.name])
    of_cases = [
        about_case(name, note)
        for name, case in cases.items()
        for note in case.warnings
        if note not in (*whole.grave, *whole.lesser)
    ]
    return JointRecovery(
        cases=cases,
        parameters=whole.parameters,
        correlations=whole.correlations,
        separate=whole.separate,
        warnings=(*whole.grave, *of_cases, *whole.lesser),
        partial=whole.partial,
    )
