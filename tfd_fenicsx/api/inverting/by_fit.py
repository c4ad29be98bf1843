"""Fit one case or several: build their models, fit on rank 0, and check the meshes."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from ...errors import InputError, Interrupted, Note, NumericalError, TfdError, about_case, in_case
from ...inverse.fit.findings import CaseResult, FinishedFit, FitResult
from ...inverse.fit.run import run_fit
from ...models.reduction.error_estimate import NotReducible
from ...runtime.parallel import Leader
from ..results.recovery import JointRecovery
from .fit_jobs import FullJob, Job, MeshError, Outcome, ReducedJob
from .inversion import Inversion
from .mesh_check import Refiner, judge

_MOST_REFITS = 5  # on finer meshes
_FEWEST_READINGS = 5  # for a free curve: its level, trend, spread and noise, and one to spare
_CUT_SHORT = Note(
    "stopped", "The fit had finished when it was stopped, but its mesh was not checked."
)


def invert_by_fit(inversions: Sequence[Inversion]) -> JointRecovery:
    """Fit the cases together, each on another model if its reduced one fails. Collective."""
    cases = {}
    for inversion in inversions:
        with in_case(inversion.name):
            cases[inversion.name] = inversion.for_fit()
    _require_enough(list(cases.values()))
    while True:
        try:
            return _fit_on_fine_meshes([Refiner(case) for case in cases.values()])
        except NotReducible as error:
            name = error.case or inversions[0].name
            cases[name] = cases[name].without_reduction(error)


def _fit_on_fine_meshes(refiners: Sequence[Refiner]) -> JointRecovery:
    """Fit, and refine the meshes and fit again while they move the answer.

    It raises NotReducible if a reduced model fails on the first meshes. If anything fails on finer
    ones, the answer so far stands, with the warning on its meshes.
    """

    def refined_after_failure() -> bool:
        # Here and below, `any` gets a list, since every case must have its turn.
        return any([refiner.refine_after_failure() for refiner in refiners])

    try:
        fit = _FitOnMeshes(refiners)
    except NumericalError as error:
        if isinstance(error, NotReducible) or not refined_after_failure():
            raise
        fit = _FitOnMeshes(refiners)
    try:
        poor = any(note.code in ("unexplained", "poor-fit") for note in fit.result.grave)
        if poor and refined_after_failure():
            fit = _FitOnMeshes(refiners).whole()
        for _ in range(_MOST_REFITS):
            values = [case.values for case in fit.result.cases]
            if not any([*map(Refiner.refine, refiners, values, fit.excesses)]):
                break
            fit = _FitOnMeshes(refiners, fit).whole()
    except Interrupted:
        fit.stopped = True
    except TfdError:
        pass
    return fit.recovery()


def _require_enough(cases: Sequence[Inversion]) -> None:
    """Refuse too few readings. In a joint fit, a case may lean on the others."""
    guessed = {(p.name, "" if p.shared else case.name) for case in cases for p in case.guessed}
    order = any(case.settings.estimate_alpha for case in cases)
    curves = cases[0].curves
    needed = len(guessed) + order + max(_FEWEST_READINGS * len(curves), 1)
    count = sum(case.data.count for case in cases)
    if count < needed:
        raise InputError(f"The fit needs {needed} readings after t = 0, and has {count}.")
    times = cases[0].data.samples.size
    if curves and times < _FEWEST_READINGS:
        raise InputError(
            f"To recover {curves[0].label} over time, the fit needs readings at "
            f"{_FEWEST_READINGS} different times, and has {times}. Give a number or a formula in "
            "its place, as in potential = 0 (inverse.potential)."
        )
    for case in cases:
        with in_case(case.name):
            if case.data.scale == 0:
                raise InputError("Every reading is zero, which says nothing about the potential.")


class _FitOnMeshes:
    """One fit, on the refiners' present meshes. All is collective, but `_finished` is on rank 0.

    It starts from the answer of a `previous` fit of the same cases, if there is one.

    Attributes:
        excesses: for each case, how far its mesh moves the answer, over what is allowed.
        stopped: whether Ctrl-C came after the fit itself had ended.
    """

    def __init__(self, refiners: Sequence[Refiner], previous: "_FitOnMeshes | None" = None) -> None:
        leader = Leader(refiners[0].case.builder.problem.mesh.comm)
        self.excesses = [0.0] * len(refiners)
        self.stopped = False
        self._mesh_notes: list[Note] = []
        self._jobs: list[FullJob | ReducedJob] = []
        with ExitStack() as stack:
            for case in (refiner.case for refiner in refiners):
                with in_case(case.name):
                    job = FullJob(case, leader) if case.full else ReducedJob(case, stack, leader)
                self._jobs.append(job)
            self.result = leader.run(partial(self._run, previous))
            for index, job in enumerate([] if self.result.partial else self._jobs):
                with self._afterwards(job):
                    job.outcome = leader.run(partial(self._evaluate, index))
        errors = list(map(self._mesh_error, self._jobs, self.result.cases))
        try:
            if any(errors):
                self.excesses, self._mesh_notes = leader.run(lambda: judge(self._finished, errors))
        except Interrupted:
            self.stopped = True

    def _run(self, previous: "_FitOnMeshes | None") -> FitResult:
        forwards = {job.case.name: job.forward for job in self._jobs}
        alphas = {job.case.name: job.case.builder.alpha for job in self._jobs}
        earlier = previous._finished if previous else None
        self._finished: FinishedFit = run_fit(forwards, alphas, earlier)
        return self._finished.result

    def _evaluate(self, index: int) -> Outcome:
        fit = self._finished.fit
        return self._jobs[index].evaluate(fit, fit.parts[index])

    def _mesh_error(self, job: Job, result: CaseResult) -> MeshError | None:
        if job.outcome and not self.stopped and job.case.builder.problem.origin != "well-mixed":
            with self._afterwards(job):
                return job.mesh_error(result.values)
        return None

    @contextmanager
    def _afterwards(self, job: Job) -> Iterator[None]:
        """Work after the answer. Ctrl-C does not lose that, nor does a failure in a joint fit."""
        try:
            yield
        except Interrupted:
            self.stopped = True
        except TfdError as error:
            if len(self._jobs) == 1:
                raise
            text = f"Its fields and the check of its mesh are missing: {error}"
            job.notes.append(Note("unchecked", text))

    def whole(self) -> "_FitOnMeshes":
        """This fit. It raises unless it has an answer to take an earlier one's place."""
        if self.result.partial:
            reason = self.result.grave[0]
            raise Interrupted if reason.code == "stopped" else NumericalError(reason)
        return self

    def recovery(self) -> JointRecovery:
        """The result of all cases. Each has the fit's warnings around its own."""
        answer = self.result
        cases = {}
        for job, result in zip(self._jobs, answer.cases, strict=True):
            with in_case(job.case.name):
                cases[job.case.name] = job.recovery(result)
        # A fit that was stopped had not finished, though its last run is cut short too.
        stopped = self.stopped or (not answer.partial and any(job.stopped for job in self._jobs))
        cut_short = stopped or answer.partial
        grave = (_CUT_SHORT,) * stopped + answer.grave
        lesser = (*self._mesh_notes, *answer.lesser)
        case_notes = []
        for job, (name, case) in zip(self._jobs, cases.items(), strict=True):
            notes = (*grave, *case.warnings, *lesser)
            with in_case(name):
                cases[name] = job.case.finished(replace(case, warnings=notes, partial=cut_short))
            particular = (note for note in cases[name].warnings if note not in grave + lesser)
            case_notes += [about_case(name, note) for note in particular]
        return JointRecovery(
            cases=cases,
            parameters=answer.parameters,
            correlations=answer.correlations,
            separate=answer.separate,
            warnings=(*grave, *case_notes, *lesser),
            partial=cut_short,
        )
