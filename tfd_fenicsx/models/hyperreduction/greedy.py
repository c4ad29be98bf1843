"""Grow a hyper-reduced model until it serves a run, without ever taking a step on the mesh.

The basis starts as that of the linear part. Each round then

    solves the run, and runs near it, with the model so far;
    adds samples of f(u) at the states that the samples so far explain least;
    forms the full residual at some times, and adds `(K + pole M)^-1` of its leading directions.

Convergence is about geometric, so the rounds' changes show the error: see `error_left`.
"""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from ...errors import InputError, NumericalError, counted
from ...fem.solver import check_rates, check_rounding
from ...problem.sensors import calibration
from ...runtime.parallel import on_root
from ...runtime.watch import checkpoint
from ...stepping.graded import GradedSegment
from ..common import ModelFacts
from ..reduction.error_estimate import NotReducible, ShiftRange, StateTolerance
from ..reduction.krylov import RationalKrylovBasis
from ..reduction.reductor import Reduction, ReductionTask
from ..small import NonlinearReductor
from .eim import MOST_VECTORS, EimSamples
from .projection import HyperReducedProjector, Residuals
from .training import Snapshots, TrainingCase, TrainingRun, training_solve

# The residuals that a round forms, and the most vectors that it adds.
_RESIDUALS = 24
_ADDED = 8
# The samples' relative error, as a share of the model's error in the round before.
_SAMPLES_SHARE = 0.01
_ROUGHEST = 0.03
_FINEST = 0.1  # but at least this share of the tolerance: each digit more costs a dozen samples
_SAMPLES_EFFECT = 3  # the most, in trials, by which the solution magnified the samples' error
# Terms that are free of u are sampled once, at this many times the steps of a training run, and to
# this share of the tolerance.
_DENSE = 4
_MOVING_SHARE = 0.1
# Those times start this much sooner than a run's results, as its first steps do.
_EARLIER = 1e-4
# A vector only has to point the right way: a later round takes out what its solve leaves.
_SOLVE = 1e-4
# A new pole costs a factorisation. It pays if a round leaves this share of the error, and the rate
# of that error is off by this factor.
_SLOW = 0.2
_FAR = 10
_STALLED = 0.8  # the largest ratio of two changes that is assumed, since a change may also grow
# For a fit, the linear part starts this accurate.
_ROUGH_START = 3e-2
_SEARCH_POINTS = 256  # at which callables are searched for events
# The rate of convergence is taken over this many rounds. It often improves, so the size that it
# foretells may pass the limit by this factor.
_WINDOW = 7
_HOPE = 1.5
# A rough model may fail where the true solution is bounded. Training ends after so many failures,
# or so many that did not get further than the earlier ones by the last factor.
_MOST_FAILURES = 12
_MOST_SETBACKS = 3
_FURTHER = 1.1
_STEPS_PER_SAMPLE = 3  # with fewer, a model may have learnt the training steps alone
# Tolerances below this mostly need twice the steps, and starting again would cost a round.
_FINE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class HyperReduction(Reduction):
    """A reduction to a `NonlinearModel`, which serves the run of its training `case`."""

    case: TrainingCase

    def estimate(self, span: ShiftRange) -> float:
        return self.error

    def facts(self) -> ModelFacts:
        return ModelFacts("reduced", len(self.vectors[0]), self.error, *self.work)


class BlownUp(NotReducible):
    """The run that the model should serve has no bounded solution, or seems to have none."""


def error_left(change: float, last_change: float) -> float:
    """The sum of the changes still to come if they fall geometrically, but at least `change`.

    >>> error_left(1.0, 10.0), error_left(3.0, 4.0)
    (1.0, 9.0)
    """
    ratio = min(change / (last_change or np.inf), _STALLED)
    return change * max(ratio / (1 - ratio), 1)


class Convergence:
    """The sizes and errors of the rounds so far. The linear part took `given` vectors.

    `fineness` is a factor on the steps of a training run.
    """

    def __init__(self, tolerance: float, passable: float, given: int) -> None:
        self.tolerance = tolerance
        self._passable = passable
        self._given = given
        self._rounds: list[tuple[int, float]] = []
        self.fineness = 2 if tolerance < _FINE else 1
        self._failures = 0
        self._setbacks = 0
        self._reached = 0.0

    def failed(self, reached: float) -> None:
        """Count a training run that only `reached` this time, and raise if there are too many."""
        self._failures += 1
        self._setbacks += reached <= _FURTHER * self._reached
        self._reached = max(self._reached, reached)
        if self._failures >= _MOST_FAILURES or self._setbacks >= _MOST_SETBACKS:
            raise BlownUp(
                f"its solution blows up, or its source is not finite, after t = {self._reached:.3g}"
            )
        self.fineness = max(self.fineness, 2**self._setbacks)

    def too_few_steps(self, steps: int, size: int, samples: int) -> bool:
        """Whether a model of this size needs more training steps. If so, they are doubled."""
        if steps >= _STEPS_PER_SAMPLE * max(samples, (size - self._given) / 2):
            return False
        self.fineness *= 2
        return True

    def converged(self, size: int, error: float) -> bool:
        """Whether a round's error will do. It raises if that would take too many vectors."""
        if error <= self.tolerance:
            return True
        added = size - self._given
        best = min([error, *(error for _, error in self._rounds)])
        self._rounds.append((added, best))
        hopeless = added >= MOST_VECTORS
        if len(self._rounds) > _WINDOW:
            earlier_size, earlier_error = self._rounds[-1 - _WINDOW]
            gained = np.log(earlier_error / best)
            wanted = np.log(best / self.tolerance)
            hopeless |= gained * (_HOPE * MOST_VECTORS - added) <= wanted * (added - earlier_size)
        if hopeless and error <= self._passable:
            self.tolerance = self._passable
            return True
        if hopeless:
            raise NotReducible(
                f"its error is still {error:.0e} with {counted(size, 'vector')} and falls too "
                "slowly, as it does for a sharp front"
            )
        return False


@dataclass(frozen=True)
class _RoughTolerance(StateTolerance):
    """Fields, at the pole that the preconditioner was made for."""

    shift: float

    def pole(self, span: ShiftRange) -> float:
        return self.shift


class GreedyReductor(NonlinearReductor):
    """The greedy training of a basis and its EIM samples. Its methods are collective.

    It begins with the affine part's basis, and with samples for the `first` case. It holds the
    matrices, the solver and the samples until `stack` closes.
    """

    projector: HyperReducedProjector

    def __init__(
        self, stack: ExitStack, task: ReductionTask, first: TrainingCase, tolerance: float
    ) -> None:
        super().__init__(stack, task, first.end)
        system = self.system
        goal = self._goal
        self.error = np.inf
        self._tolerance = tolerance
        self._pole = goal.pole(task.span)
        self._rounds = 0
        self._last_change = np.inf
        self._start = self._inputs.start(system.values)
        self._samplers = [
            EimSamples(system, self._inputs, integral, first.end, self._start)
            for integral in self.varying
        ]
        self._of_state = [sampler for sampler in self._samplers if sampler.term.of_state]
        self._residuals = Residuals(system, self._inputs, self._samplers)
        at_start = Snapshots.still(first, np.array([first.shortest]), self._start)
        for sampler in self._samplers:
            sampler.begin(at_start, _ROUGHEST)
        self._solver.freeze(self._pole)
        check_rounding(system, self._solver, self._span.slow)
        self._learn_moving([first], tolerance)  # it may give up, so before the solves

        inputs = self._driving()
        self._basis = RationalKrylovBasis(system, inputs)
        first_goal = goal if goal.fields else _RoughTolerance(_ROUGH_START, self._pole)
        try:
            loads = self._first_right_sides(self._basis, inputs)
            self._estimator = self._basis.grow(self._solver, loads, self._span, first_goal)
        except NumericalError as error:
            cause = error.reason if isinstance(error, NotReducible) else error
            raise NotReducible(f"that of its linear part fails ({cause})") from error
        if not len(self._basis.vectors):  # nothing acts at the start
            self._basis.seed([np.ones(system.size)])
        if not len(self._basis.vectors):
            raise NotReducible("the mesh has no unknown off its Dirichlet boundaries")
        self._linear_size = len(self._basis.vectors)

    def _segments(self, case: TrainingCase) -> list[GradedSegment]:
        data = list(dict.fromkeys(self.experiment.equation.coefficients()))
        positions = [sampler.positions for sampler in self._samplers]
        candidates = np.hstack(positions or [self.system.subdomains.box.T])
        points = candidates[:, :: -(-candidates.shape[1] // _SEARCH_POINTS)]
        return on_root(self.system.comm, lambda: case.segments(data, points))

    def _learn_moving(self, cases: list[TrainingCase], tolerance: float) -> list[TrainingCase]:
        """Sample the terms that are free of u. Returns the cases whose values are valid."""
        moving = [sampler for sampler in self._samplers if not sampler.term.of_state]
        if moving:
            early = self._segments(replace(cases[0], shortest=_EARLIER * cases[0].shortest))
            times = np.concatenate([segment.refined(_DENSE).times for segment in early])
        valid = []
        for case in cases:
            try:
                self.system.forms.require_signs(case.values)
                for sampler in moving:
                    snapshots = Snapshots.still(case, times, self._start)
                    sampler.learn(snapshots, _MOVING_SHARE * tolerance)
                valid.append(case)
            except InputError:
                if case is cases[0]:
                    raise
        return valid

    def train(self, cases: list[TrainingCase], tolerance: float, passable: float = 0.0) -> float:
        """Serve the first case, and less strictly the others. Returns the error before that.

        If the `tolerance` is out of reach, an error up to `passable` will do.
        """
        cases = self._learn_moving(cases, tolerance)
        segments = self._segments(cases[0])
        convergence = Convergence(tolerance, passable, self._linear_size)
        errors: list[float] = []
        earlier: dict[TrainingCase, TrainingRun] = {}  # the last round's runs, if on the same steps
        sampling = 0.0
        change = np.inf
        while True:
            runs, complete = self._run(cases, [s.refined(convergence.fineness) for s in segments])
            main = runs[cases[0]].snapshots
            compared = [case for case in runs if complete and case in earlier]
            changes = {case: runs[case].change(earlier[case], self._goal) for case in compared}
            earlier = runs if complete else {}
            if not complete:
                convergence.failed(main.times.max(initial=0))
            last_change = change
            change = max((float(part.max()) for part in changes.values()), default=np.inf)
            if changes:
                # A round that needed no new sample shows nothing of the samples' error.
                self.error = max(error_left(change, last_change), _SAMPLES_EFFECT * sampling)
                errors.append(self.error)
                if convergence.converged(len(main.basis), self.error):
                    samples = max(map(len, self._of_state), default=0)
                    if not convergence.too_few_steps(main.times.size, len(main.basis), samples):
                        break
                    earlier = {}
                    continue
            if self._of_state:
                rough = min(_ROUGHEST, self.error, *errors)
                sampling = max(_SAMPLES_SHARE * rough, _FINEST * self._tolerance)
            self._improve(runs, changes, sampling)
        for sampler in self._samplers:
            sampler.require_seen(main, convergence.tolerance)
        return errors[0]

    def _run(
        self, cases: list[TrainingCase], segments: list[GradedSegment]
    ) -> tuple[dict[TrainingCase, TrainingRun], bool]:
        """The first case's run and whether it reaches the end; if so, with the others that do."""
        self.projector = HyperReducedProjector(
            self.system,
            self._inputs,
            self._basis,
            self._samplers,
            self.experiment.equation,
            self._nonaffine_parameters,
        )
        run, complete = self._run_case(cases[0], segments)
        runs = {cases[0]: run}
        for case in cases[1:] if complete else ():
            with suppress(InputError):
                run, ended = self._run_case(case, segments)
                if ended:
                    runs[case] = run
        return runs, complete

    def _run_case(
        self, case: TrainingCase, segments: list[GradedSegment]
    ) -> tuple[TrainingRun, bool]:
        system = self.system
        family = self.projector.project(case.values)
        path, complete = on_root(
            system.comm, lambda: training_solve(family.model(case.values), case, segments)
        )
        checkpoint(system.comm, "Reducing the model")
        inside, fields = self.projector.fields(case.values)
        gram = system.sum(fields @ (self._residuals.masses * fields).T)
        gain = calibration(system.sensors.specs, case.values)[0]
        sensing = abs(gain) * self._basis.sensitivity / np.sqrt(system.measure)
        snapshots = Snapshots(case, path, self._basis.vectors, fields)
        return TrainingRun(snapshots, inside, gram, sensing[: path.readings.shape[1]]), complete

    def _improve(
        self,
        runs: dict[TrainingCase, TrainingRun],
        changes: dict[TrainingCase, np.ndarray],
        sampling: float,
    ) -> None:
        """Add samples to a relative error of `sampling`, and vectors where the `changes` are."""
        for sampler in self._of_state:
            for run in runs.values():
                sampler.learn(run.snapshots, sampling)
        rows = [self._weighted_residuals(*probe) for probe in self._probes(runs, changes)]
        if rows:
            self._follow_error(runs, changes)
            self._extend(list(self._residuals.leading(np.concatenate(rows), _ADDED)))
        self._rounds += 1

    def _weighted_residuals(self, run: TrainingRun, steps: np.ndarray) -> np.ndarray:
        """The residuals, each over its rate, which makes it about the error that it leaves."""
        snapshots = run.snapshots.mapped(itemgetter(steps))
        path = snapshots.path
        rows = self._residuals.of(snapshots)
        if path.start_shares[0]:
            # Only the loads count at t = 0, and of the state only what they take.
            start = snapshots.mapped(lambda array: 0 * array[:1])
            start.path.lagged[:] = path.lagged[:1]
            rows[0] += path.start_shares[0] * self._residuals.of(start)[0]
        rows *= (snapshots.case.weight / run.size / (self._pole + path.rates))[:, None]
        return rows

    def _follow_error(
        self, runs: dict[TrainingCase, TrainingRun], changes: dict[TrainingCase, np.ndarray]
    ) -> None:
        """Move the pole to the rate at which the error is, if that falls slowly and is far off."""
        if not changes:
            return
        case = max(changes, key=lambda case: changes[case].max())
        error = changes[case].max()
        rate = runs[case].snapshots.path.rates[changes[case].argmax()]
        slow = error > _SLOW * self._last_change
        far = abs(np.log(rate / self._pole)) > np.log(_FAR)
        self._last_change = error
        if self.system.comm.bcast(slow and far):
            self._pole = self.system.comm.bcast(float(rate))
            self._last_change = np.inf

    def _extend(self, loads: list[np.ndarray]) -> None:
        """Extend the basis by `S loads`; and if those are few, by `S M` of what that adds."""
        self._solver.freeze(self._pole)
        room = _ADDED
        while loads and room >= len(loads):
            room -= len(loads)
            for load in loads:
                load[self.system.dirichlet_dofs] = 0
            solved = [self._solver.solve(self._pole, load, tolerance=_SOLVE) for load in loads]
            loads = list(self._basis.extend(solved))

    def _probes(
        self, runs: dict[TrainingCase, TrainingRun], changes: dict[TrainingCase, np.ndarray]
    ) -> list[tuple[TrainingRun, np.ndarray]]:
        """Steps to form the residual at: half spread evenly, and half where the error is."""
        even = {case: np.full(run.snapshots.times.size, case.weight) for case, run in runs.items()}
        errors = [changes.get(case, 0 * weights) for case, weights in even.items()]
        halves = np.concatenate(list(even.values())), np.concatenate(errors)
        density = np.sum([half / (half.sum() or 1) for half in halves], axis=0)
        # The golden ratio moves the marks to other steps in each round.
        marks = (np.arange(_RESIDUALS) + (0.618 * self._rounds + 0.5) % 1) / _RESIDUALS
        chosen = np.zeros(density.size, dtype=bool)
        if density.size:
            chosen[np.searchsorted(np.cumsum(density), marks * density.sum())] = True
        edges = np.cumsum([weights.size for weights in even.values()])
        parts = np.split(self.system.comm.bcast(chosen), edges[:-1])
        pairs = zip(runs.values(), parts, strict=True)
        return [(run, np.flatnonzero(part)) for run, part in pairs if part.any()]

    def reduction(self, case: TrainingCase) -> HyperReduction:
        """The model as it is after `train`, with the training case's values as its own."""
        rates = self.system.comm.bcast(abs(np.linalg.eigvals(self._basis.stiffness)))
        check_rates(self.system, self._solver, rates, self._span.slow)
        return HyperReduction(
            **self._fields(case.values),
            case=case,
            error=self.error,
            estimator=self._estimator,
            vectors=(self._basis.vectors, self.projector.fields(case.values)[1]),
        )
