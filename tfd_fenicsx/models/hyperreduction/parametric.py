"""The hyper-reduced models of an experiment. One basis grows to follow the fit's iterate."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ...errors import Note
from ...expressions.coefficient import Coefficient, unit
from ...expressions.formula import Values
from ...problem.parameters import Curve, curve
from ...runtime.parallel import Leader
from ..reduction.error_estimate import ShiftRange
from ..reduction.reductor import ReductionTask
from ..small import NonlinearParametricModel
from .greedy import BlownUp, GreedyReductor
from .training import NEIGHBOUR, TrainingCase

# Readings are trusted to 1e-6 at best, so a fit asks no more of the model than this.
_BEST = 1e-7
# An error of _SPARE tolerances does not show in a fit. One of _PASSABLE tolerances is about as
# large as the noise, and is accepted with a warning where convergence is too slow.
_SPARE = 3
_PASSABLE = 100
# The first model only has to lead the fit to the right neighbourhood.
_FIRST_TOLERANCE = 1e-3
# It is grown for the first of these levels of `rho T^alpha` that keeps the solution bounded, and
# for that level times these factors.
_LEVELS = (1.0, 10.0, 100.0, 1e3)
_AROUND = (0.2, 5.0)
# A model also serves each parameter this much larger, so that derivatives by it are right.
_NUDGE = 0.05
# An iterate this near to the last training, relatively, lies among the runs that were trained on.
_NEAR = 0.03


class HyperReducedParametricModel(NonlinearParametricModel):
    """The parametric model for runs that resolve `times`: the shortest, and the end."""

    def __init__(
        self, stack: ExitStack, task: ReductionTask, times: tuple[float, float], leader: Leader
    ) -> None:
        self._tolerance = max(task.goal.tolerance, _BEST)
        values = task.experiment.scope.values
        self._case = TrainingCase(times[1], times[0], unit("potential"), values)
        self._greedy = GreedyReductor(stack, task, self._case, self._tolerance)
        self._trained_for: Curve | None = None
        super().__init__(stack, lambda *_: self._greedy, task.span, None, leader)

    def _rebuild(self, values: Values, span: ShiftRange) -> None:
        """The first model, which knows nothing of the potential yet."""
        case = self._case

        def with_level(level: float, weight: float) -> TrainingCase:
            rho = span.lowest + level * case.end ** -case.values["alpha"]
            return replace(case, potential=Coefficient.of_tree("potential", rho), weight=weight)

        for level in _LEVELS:
            neighbours = [with_level(level * factor, NEIGHBOUR) for factor in _AROUND]
            cases = [with_level(level, 1.0), *neighbours]
            try:
                self._greedy.train(cases, max(_FIRST_TOLERANCE, self._tolerance))
                break
            except BlownUp:
                if level == _LEVELS[-1]:
                    raise
        self._adopt(case.values)

    def _adopt(self, values: Values) -> None:
        """Make the basis as it is now the fit's reduction, at these values. Collective."""
        reduction = self._greedy.reduction(replace(self._case, values=values))
        if self._trained_for is not None and reduction.error > _SPARE * self._tolerance:
            note = Note(
                "reduction",
                f"The reduced model converges slowly, and has a relative error of about "
                f"{reduction.error:.0e}. The errors and the band leave that out.",
            )
            reduction = replace(reduction, notes=(*reduction.notes, note))
        self.reduction = reduction
        self._open = self._greedy
        self._projections.clear()

    def update_basis(
        self, values: Values, span: ShiftRange, potential: Curve | None = None, fields: bool = False
    ) -> bool:
        """Make the models accurate near these values and this potential; say if they were not."""
        assert potential is not None
        values = self._nominal | dict(values)
        if self._is_near(values, potential):
            if fields:
                self.leader.call(self._adopt, values)
            return False
        error = self.leader.call(self._train, values, potential)
        return error > _SPARE * self._tolerance

    def _is_near(self, values: Values, potential: Curve) -> bool:
        if self._trained_for is None:
            return False
        trained = self._case.values
        rho = potential[1]
        trained_rho = self._trained_for[1]
        rate = self._case.end ** -values["alpha"]
        pairs = [(values[name], trained[name]) for name in self.experiment.scope.fitted | {"alpha"}]
        pairs += [(values[name].values, trained[name].values) for name in self.experiment.curves]
        moved = any(np.mean(abs(new - old)) > _NEAR * np.mean(abs(old)) for new, old in pairs)
        return not moved and np.mean(abs(rho - trained_rho) / (rate + abs(trained_rho))) < _NEAR

    def _train(self, values: Values, potential: Curve) -> float:
        """Train at an iterate and near it. Returns the model's error before that. Collective."""
        case = replace(self._case, potential=curve(*potential), values=values)
        cases = [case, case.perturbed()]
        parts = self.experiment.equation.coefficients()
        for name in sorted({name for part in parts for name in part.parameters} - {"alpha"}):
            # A parameter at zero gives no scale, but any neighbour shows how it acts.
            nudged = values[name] * (1 + _NUDGE) or _NUDGE
            cases.append(replace(case, values={**values, name: nudged}, weight=NEIGHBOUR))
        error = self._greedy.train(cases, self._tolerance, _PASSABLE * self._tolerance)
        self._case = case
        self._trained_for = potential
        self._adopt(values)
        return error
