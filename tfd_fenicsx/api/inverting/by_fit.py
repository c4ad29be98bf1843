"""Fit one case or several: build their models, fit on rank 0, and check the meshes."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, Interrupted, Note, TfdError, in_case
from ...inverse.fit.run import FitResult, Fitting
from ...runtime.parallel import Leader
from ..results.recovery import Recovery
from .fit_jobs import CUT_SHORT, FullJob, Job, Outcome, ReducedJob
from .free_curves import FitTask
from .mesh_check import unchecked_notes

_FEWEST_READINGS = 5  # for a free curve: its level, trend, spread and noise, and one to spare


@dataclass(frozen=True, eq=False)
class Fitted:
    """The fit's answer, and each case's. A case has the fit's warnings around its own."""

    whole: FitResult
    cases: tuple[Recovery, ...]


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
    if (count := sum(task.data.count for task in tasks)) < needed:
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


class _Run:
    """The stages of one fit. Each is collective; the `Fitting` itself lives on rank 0."""

    def __init__(self, tasks: Sequence[FitTask]) -> None:
        self._leader = leader = Leader(tasks[0].unknown.builder.problem.mesh.comm)
        self._joint = len(tasks) > 1
        self._jobs: list[Job] = []
        with ExitStack() as stack:
            for task in tasks:
                with in_case(task.name):
                    job = FullJob(task, leader) if task.full else ReducedJob(task, stack, leader)
                self._jobs.append(job)
            self._result, self._outcomes = self._leader.run(self._fit)

    def _fit(self) -> tuple[FitResult, list[Outcome | Note]]:
        """The fit, and each case's outcome or why it has none."""
        jobs = {job.task.name: job for job in self._jobs}
        alphas = {name: job.task.unknown.builder.alpha for name, job in jobs.items()}
        self._fitting = Fitting({name: job.forward for name, job in jobs.items()}, alphas)
        result = self._fitting.run()
        fit = self._fitting.fit
        outcomes: list[Outcome | Note] = []
        for job, part in zip(self._jobs, fit.forward.parts(fit.iterate), strict=True):
            try:
                outcomes.append(result.grave[0] if result.partial else job.outcome(fit, part))
            except Interrupted:
                outcomes.append(CUT_SHORT)
            except TfdError as error:
                outcomes.append(self._excused(error))
        return result, outcomes

    def _excused(self, error: TfdError) -> Note:
        """In a joint fit, what fails after the answer must not cost the other cases theirs."""
        if not self._joint:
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
            fit = self._fitting.fit
            change = np.zeros(len(fit.observations))
            for error, part in zip(errors, fit.forward.parts(fit.iterate), strict=True):
                change[part.rows] = error(part.iterate) if error else 0
            return self._fitting.mesh_notes(change)

        return self._leader.run(compare) if any(errors) else []

    def finish(self) -> Fitted:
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
        return Fitted(whole, tuple(cases))


def fit(tasks: Sequence[FitTask]) -> Fitted:
    """Fit the cases together. It raises NotReducible if a reduced model fails. Collective."""
    _require_enough(tasks)
    return _Run(tasks).finish()
