"""Fit one case or several: build their models, fit on rank 0, and check the meshes."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from ...errors import InputError, Interrupted, Note, NumericalError, TfdError, about_case, in_case
from ...inverse.fit.findings import FinishedFit, FitResult
from ...inverse.fit.run import run_fit
from ...models.reduction.error_estimate import NotReducible
from ...runtime.parallel import Leader
from ..results.joint import JointRecovery
from ..results.recovery import Recovery
from .fit_jobs import CUT_SHORT, FullJob, Job, Outcome, ReducedJob
from .free_curves import FitTask
from .inversion import Inversion
from .mesh_check import Refiner, judge, unchecked_notes

_MOST_REFITS = 5  # on finer meshes
_FEWEST_READINGS = 5  # for a free curve: its level, trend, spread and noise, and one to spare


def invert_by_fit(inversions: Sequence[Inversion]) -> JointRecovery | None:
    """Fit the cases together, each on the full model if its reduced one fails. Collective.

    Returns None if a free potential has no reduced model, so that marching must recover it.
    """
    by_name = {inversion.name: inversion for inversion in inversions}
    tasks = {}
    for name, inversion in by_name.items():
        with in_case(name):
            tasks[name] = inversion.task()
    while None not in tasks.values():
        ready = [task for task in tasks.values() if task is not None]
        try:
            return _fit_on_fine_meshes(inversions, ready)
        except NotReducible as error:
            failed = next((task for task in ready if task.name == error.case), ready[0])
            tasks[failed.name] = by_name[failed.name].without_reduction(failed, error)
    return None


def _fit_on_fine_meshes(inversions: Sequence[Inversion], tasks: Sequence[FitTask]) -> JointRecovery:
    """Fit, and refine the meshes and fit again while they move the answer.

    It raises NotReducible if a reduced model fails on the first meshes. If anything fails on finer
    ones, the answer so far stands, with the warning on its meshes.
    """
    _require_enough(tasks)
    refiners = [Refiner(task, one.clock) for task, one in zip(tasks, inversions, strict=True)]
    fit = _first_fit(refiners)
    try:
        if any(note.code in ("unexplained", "poor-fit") for note in fit.result.grave):
            tasks = list(map(Refiner.after_failure, refiners, fit.tasks))
            fit = fit if tasks == fit.tasks else _refit(tasks, None)
        for _ in range(_MOST_REFITS):
            values = [case.values for case in fit.result.cases]
            tasks = list(map(Refiner.finer, refiners, fit.tasks, values, fit.excesses))
            if tasks == fit.tasks:
                break
            fit = _refit(tasks, fit)
    except Interrupted:
        fit.mesh_notes = [CUT_SHORT]
    except TfdError:
        pass
    return _labelled(inversions, fit.tasks, *fit.finish())


def _first_fit(refiners: Sequence[Refiner]) -> "_FitOnMeshes":
    """The fit on the first meshes; or on finer ones, if coarse cells make it fail."""
    tasks = [refiner.first() for refiner in refiners]
    try:
        return _FitOnMeshes(tasks)
    except NotReducible:
        raise
    except NumericalError:
        finer = list(map(Refiner.after_failure, refiners, tasks))
        if finer == tasks:
            raise
    return _FitOnMeshes(finer)


def _refit(tasks: Sequence[FitTask], previous: "_FitOnMeshes | None") -> "_FitOnMeshes":
    """A fit on finer meshes. It raises unless it has an answer to take the earlier one's place."""
    fit = _FitOnMeshes(tasks, previous)
    if fit.result.partial:
        reason = fit.result.grave[0]
        raise Interrupted if reason.code == "stopped" else NumericalError(reason)
    return fit


def _require_enough(tasks: Sequence[FitTask]) -> None:
    """Refuse too few readings. In a joint fit, a case may lean on the others."""
    guessed = set()
    for task in tasks:
        declared = (p for p in task.unknown.builder.problem.declared if p.unknown)
        guessed |= {(p.name, "" if p.shared else task.name) for p in declared}
        guessed |= {("alpha", "")} if task.settings.estimate_alpha else set()
    curves = tasks[0].unknown.curves
    data = tasks[0].data
    needed = len(guessed) + max(_FEWEST_READINGS * len(curves), 1)
    count = sum(task.data.count for task in tasks)
    if count < needed:
        raise InputError(f"The fit needs {needed} readings after t = 0, and has {count}.")
    if curves and data.samples.size < _FEWEST_READINGS:
        raise InputError(
            f"To recover {curves[0].label} over time, the fit needs readings at "
            f"{_FEWEST_READINGS} different times, and has {data.samples.size}. Give a number or a "
            "formula in its place, as in potential = 0 (inverse.potential)."
        )
    for task in (task for task in tasks if task.data.scale == 0):
        with in_case(task.name):
            raise InputError("Every reading is zero, which says nothing about the potential.")


class _FitOnMeshes:
    """One fit, on the meshes of these tasks. All is collective, but `_fit` lives on rank 0.

    It starts from the answer of a `previous` fit of the same cases, if there is one.

    Attributes:
        excesses: for each case, how far its mesh moves the answer, over what is allowed.
        mesh_notes: the warning, if the meshes move it by a standard error.
    """

    def __init__(self, tasks: Sequence[FitTask], previous: "_FitOnMeshes | None" = None) -> None:
        leader = Leader(tasks[0].unknown.builder.problem.mesh.comm)
        self._leader = leader
        self.tasks = list(tasks)
        self._jobs: list[Job] = []
        with ExitStack() as stack:
            for task in tasks:
                with in_case(task.name):
                    job = FullJob(task, leader) if task.full else ReducedJob(task, stack, leader)
                self._jobs.append(job)
            self.result, self._outcomes = leader.run(lambda: self._run(previous))
        self._case_notes = [[] if isinstance(one, Outcome) else [one] for one in self._outcomes]
        self.excesses = [0.0] * len(tasks)
        self.mesh_notes: list[Note] = []
        try:
            self._check_meshes()
        except Interrupted:
            self.mesh_notes = [CUT_SHORT]

    def _run(self, previous: "_FitOnMeshes | None") -> tuple[FitResult, list[Outcome | Note]]:
        """On rank 0: the fit's answer, and each case's outcome or why it has none."""
        forwards = {job.task.name: job.forward for job in self._jobs}
        alphas = {job.task.name: job.task.unknown.builder.alpha for job in self._jobs}
        self._fit: FinishedFit = run_fit(forwards, alphas, previous._fit if previous else None)
        result = self._fit.result
        outcomes: list[Outcome | Note] = []
        for job, part in zip(self._jobs, self._fit.parts, strict=True):
            try:
                outcomes.append(result.grave[0] if result.partial else job.outcome(self._fit, part))
            except Interrupted:
                outcomes.append(CUT_SHORT)
            except TfdError as error:
                outcomes.append(self._excused(error))
        return result, outcomes

    def _excused(self, error: TfdError) -> Note:
        """In a joint fit, what fails after the answer must not cost the other cases theirs."""
        if len(self._jobs) == 1:
            raise error
        return Note("unchecked", f"Its fields and the check of its mesh are missing: {error}")

    def _check_meshes(self) -> None:
        """Find how far elements of one degree higher would move the answer."""
        errors = []
        for job, case, outcome, notes in zip(
            self._jobs, self.result.cases, self._outcomes, self._case_notes, strict=True
        ):
            error = None
            if (
                isinstance(outcome, Outcome)
                and job.task.unknown.builder.problem.origin != "well-mixed"
            ):
                try:
                    error = job.mesh_error(case, outcome)
                    notes += [] if error else unchecked_notes(outcome.error_bound)
                except TfdError as failure:
                    notes.append(self._excused(failure))
            errors.append(error)
        if any(errors):
            self.excesses, self.mesh_notes = self._leader.run(lambda: judge(self._fit, errors))

    def finish(self) -> tuple[FitResult, list[Recovery]]:
        """The fit's answer, and each case's, which has the fit's warnings around its own."""
        answer = self.result
        outcomes = [one if isinstance(one, Outcome) else Outcome() for one in self._outcomes]
        places = []
        for job, case, outcome, notes in zip(
            self._jobs, answer.cases, outcomes, self._case_notes, strict=True
        ):
            with in_case(job.task.name):
                model_notes, place = job.finish(case, outcome)
            # A fit that was stopped had not finished, though its last run is cut short too.
            notes += [note for note in model_notes if not (answer.partial and note == CUT_SHORT)]
            places.append(place)
        if any(CUT_SHORT in notes for notes in (self.mesh_notes, *self._case_notes)):
            answer = replace(answer, partial=True, grave=(CUT_SHORT, *answer.grave))
        else:
            answer = replace(answer, lesser=(*self.mesh_notes, *answer.lesser))
        cases = []
        for case, outcome, notes, place in zip(
            answer.cases, outcomes, self._case_notes, places, strict=True
        ):
            recovered = replace(
                case.recovered,
                smooth=outcome.smooth,
                warnings=tuple(dict.fromkeys([*answer.grave, *notes, *answer.lesser])),
                partial=answer.partial,
            )
            cases.append(Recovery(**vars(recovered), history="compressed", **place))
        return answer, cases


def _labelled(
    inversions: Sequence[Inversion],
    tasks: Sequence[FitTask],
    answer: FitResult,
    recoveries: Sequence[Recovery],
) -> JointRecovery:
    """The result of all cases, each with its units, its labels and all its warnings."""
    cases = {}
    for inversion, task, recovery in zip(inversions, tasks, recoveries, strict=True):
        with in_case(inversion.name):
            cases[inversion.name] = inversion.finished(recovery, task)
    case_notes = [
        about_case(name, note)
        for name, case in cases.items()
        for note in case.warnings
        if note not in (*answer.grave, *answer.lesser)
    ]
    return JointRecovery(
        cases=cases,
        parameters=answer.parameters,
        correlations=answer.correlations,
        separate=answer.separate,
        warnings=(*answer.grave, *case_notes, *answer.lesser),
        partial=answer.partial,
    )
