"""Fit one case or several: build their models, fit on rank 0, and check the meshes."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ...errors import InputError, Interrupted, Note, TfdError, about_case, in_case
from ...inverse.fit.findings import FinishedFit, FitResult
from ...inverse.fit.run import run_fit
from ...models.reduction.failure import NotReducible
from ...runtime.parallel import Leader
from ..results.joint import JointRecovery
from ..results.recovery import Recovery
from .fit_jobs import CUT_SHORT, FullJob, Job, Outcome, ReducedJob
from .free_curves import FitTask
from .inversion import Inversion
from .mesh_check import unchecked_notes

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
            return _labelled(inversions, ready, *_fit(ready))
        except NotReducible as error:
            failed = next((task for task in ready if task.name == error.case), ready[0])
            tasks[failed.name] = by_name[failed.name].without_reduction(failed, error)
    return None


def _fit(tasks: Sequence[FitTask]) -> tuple[FitResult, list[Recovery]]:
    """The fit's answer, and each case's. It raises NotReducible if a reduced model fails."""
    _require_enough(tasks)
    return _FitOnMeshes(tasks).finish()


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
    """

    def __init__(self, tasks: Sequence[FitTask], previous: "_FitOnMeshes | None" = None) -> None:
        self._leader = leader = Leader(tasks[0].unknown.builder.problem.mesh.comm)
        self._jobs: list[Job] = []
        with ExitStack() as stack:
            for task in tasks:
                with in_case(task.name):
                    job = FullJob(task, leader) if task.full else ReducedJob(task, stack, leader)
                self._jobs.append(job)
            self._result, self._outcomes = leader.run(lambda: self._run(previous))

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

    def _mesh_notes(self, notes: list[list[Note]]) -> list[Note]:
        """A warning if finer meshes would change the answer. It adds to each case's `notes`."""
        errors = []
        for job, case, outcome, own in zip(
            self._jobs, self._result.cases, self._outcomes, notes, strict=True
        ):
            error = None
            if isinstance(outcome, Outcome):
                try:
                    error = job.mesh_error(case, outcome)
                    own += [] if error else unchecked_notes(outcome.error_bound)
                except TfdError as failure:
                    own.append(self._excused(failure))
            errors.append(error)

        def compare() -> list[Note]:
            change = np.zeros(self._fit.deviations.size)
            for error, part in zip(errors, self._fit.parts, strict=True):
                change[part.rows] = error(part.iterate) if error else 0
            moves = self._fit.moves(change)
            worst = max(moves, key=lambda name: moves[name].ratio, default=None)
            if worst is None or moves[worst].ratio < 1:
                return []
            text = (
                "The mesh is too coarse for the data's precision: its error at the sensors is "
                f"about {np.sqrt(np.mean(change**2)):.2g}, which moves {worst} by about "
                f"{moves[worst].size:.2g}. The errors and the band leave that out. Refine the "
                "mesh, or raise the degree."
            )
            return [Note("coarse-mesh", text)]

        return self._leader.run(compare) if any(errors) else []

    def finish(self) -> tuple[FitResult, list[Recovery]]:
        """The fit's answer, and each case's, which has the fit's warnings around its own."""
        whole = self._result
        outcomes = self._outcomes
        notes = [[] if isinstance(outcome, Outcome) else [outcome] for outcome in outcomes]
        try:
            of_meshes = self._mesh_notes(notes)
        except Interrupted:
            of_meshes = [CUT_SHORT]
        places = []
        for job, case, outcome, own in zip(self._jobs, whole.cases, outcomes, notes, strict=True):
            with in_case(job.task.name):
                more, where = job.finish(
                    case, outcome if isinstance(outcome, Outcome) else Outcome()
                )
            # A fit that was stopped had not finished, though its last run is cut short too.
            own += [note for note in more if not (whole.partial and note == CUT_SHORT)]
            places.append(where)
        if stopped := any(CUT_SHORT in own for own in (of_meshes, *notes)):
            whole = replace(whole, partial=True, grave=(CUT_SHORT, *whole.grave))
        whole = replace(whole, lesser=(*([] if stopped else of_meshes), *whole.lesser))
        cases = []
        for case, outcome, own, where in zip(whole.cases, outcomes, notes, places, strict=True):
            found = replace(
                case.recovered,
                smooth=outcome.smooth if isinstance(outcome, Outcome) else None,
                warnings=tuple(dict.fromkeys([*whole.grave, *own, *whole.lesser])),
                partial=whole.partial,
            )
            cases.append(Recovery(**vars(found), history="compressed", **where))
        return whole, cases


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
