"""How far a mesh moves a fit's answer, and the finer mesh on which to fit again.

The fit's linear response turns the mesh's error into a move of each unknown, which should be a
small share of its standard error.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import Interrupted, Note, NumericalError
from ...expressions.formula import Values
from ...fem.refinement import Surplus, can_divide
from ...inverse.fit.findings import FinishedFit
from ...models.build import ModelBuilder
from ...models.reduction.reductor import Reduction
from ...problem.mesh import MOST_DEGREE, USUAL_DEGREE
from ..forward import meshing
from ..forward.runs import on_adaptive_steps
from ..forward.timing import Timing
from ..profiles import with_profile_points
from .fit_jobs import MeshError
from .inversion import Inversion

# A mesh may move an unknown by this share of its standard error, which costs a 95% interval half a
# point of its coverage. It may widen that error by as much, and move the readings by this share of
# their noise. A finer mesh aims at a part of that, so that it is seldom refined again.
_ALLOWED = 0.2
_AIM = 1 / 4
_TINY = 1e-3  # a share of the mesh's error that changes no misfit
_MOST_OF_THE_MISFIT = 0.5  # an error of the mesh above this share of the noise draws the warning
_SHARE_OF_LIMIT = 0.4  # of a solve's unknowns: a fit may need several models on each mesh
# Tolerances of a run at the guesses: that of a first mesh, which most records then need not refine;
# and that beyond which a mesh may be why a fit is poor.
_FIRST_TOLERANCE = 3e-3
_GROSS_ERROR = 0.05
_ROUGH_STEPS = 1e-3  # the tolerance in time of a run that only shows where to divide


def judge(
    finished: FinishedFit, errors: Sequence[MeshError | None]
) -> tuple[list[float], list[Note]]:
    """Each case's error of the mesh over what is allowed, and a warning if that is grave.

    It is called on rank 0. A case without its `errors` counts as exact.
    """
    fit = finished.fit
    changes = np.zeros((len(errors), fit.deviations.size))
    for change, error, part in zip(changes, errors, fit.parts, strict=True):
        change[part.rows] = error(part.iterate) if error else 0
    change = changes.sum(axis=0)
    moves = finished.moves(change)
    if not moves:
        return [0.0] * len(errors), []
    worst = max(moves, key=lambda name: np.nan_to_num(moves[name].ratio))
    # A mesh that makes much of the misfit, or a pattern in it, also widens the errors.
    sizes = np.linalg.norm(changes / fit.deviations, axis=1)
    share_of_noise = np.linalg.norm(sizes) / np.sqrt(change.size)
    # A move's size is linear in the change, so a tiny change shows the present errors.
    present = finished.moves(_TINY * change)
    widenings = [
        min(_TINY * moves[name].ratio / move.ratio - 1, 1)
        for name, move in present.items()
        if move.ratio > 0
    ]
    excess = np.nanmax([moves[worst].ratio, share_of_noise, *widenings]) / _ALLOWED
    excesses = (excess * sizes / (sizes.max() or 1)).tolist()
    if not (moves[worst].ratio >= 1 or share_of_noise >= _MOST_OF_THE_MISFIT):
        return excesses, []
    text = (
        "The mesh is too coarse for the data's precision: its error at the sensors is about "
        f"{np.sqrt(np.mean(change**2)):.2g}, which moves {worst} by about {moves[worst].size:.2g}. "
        "The errors and the band leave that out. The fit could not, or was not allowed to, refine "
        "it further: state a finer mesh."
    )
    return excesses, [Note("coarse-mesh", text)]


class Refiner:
    """Puts one `case` of a fit on its meshes, one after another. Its methods are collective."""

    def __init__(self, case: Inversion) -> None:
        self.case = case
        self._divider = meshing.Divider(_SHARE_OF_LIMIT)
        self._usual_degree = USUAL_DEGREE[case.builder.problem.mesh.topology.dim]
        tolerance = meshing.tolerance_of(case.builder)
        if tolerance is not None:
            builder = meshing.on_first_mesh(case.builder, tolerance)
            # In 1D, unless a flow carries fronts, the first mesh's grading will do.
            if builder.problem.mesh.topology.dim > 1 or builder.experiment.equation.has_flow:
                builder, _ = self._for_the_guesses(builder, _FIRST_TOLERANCE)
            self._adopt(builder)

    def refine_after_failure(self) -> bool:
        """Refine a mesh that may be why a fit was poor or failed. Returns whether it was refined.

        On a mesh that is far too coarse, the fit may end where the mesh no longer matters.
        """
        builder = self.case.builder
        raised = _with_degree(builder, self._usual_degree)
        if not self._may_divide(raised):
            return False
        with suppress(NumericalError):  # a run that fails may also need finer cells
            _, too_coarse = self._for_the_guesses(builder, _GROSS_ERROR, share=0)
            if not too_coarse:
                return False
        try:
            return self._adopt(self._for_the_guesses(raised, _GROSS_ERROR)[0])
        except NumericalError:
            return False

    def refine(self, values: Values, excess: float) -> bool:
        """Refine for an answer at `values`, if `judge` found an `excess`. Returns whether it did.

        The degree rises first, to the usual one. Then the cells are divided, or where they cannot
        be, the degree rises further.
        """
        builder = self.case.builder
        if excess <= 1 or isinstance(builder.model, Reduction):
            return False
        raised = _with_degree(builder, self._usual_degree)
        if raised is builder and self._may_divide(builder):
            divided = self._divider.finer(builder, self._surplus(values), excess / _AIM)
            return divided is not None and self._adopt(divided)
        if raised is builder:
            raised = _with_degree(builder, min(builder.degree + 1, MOST_DEGREE))
        return raised is not builder and self._divider.has_room(raised) and self._adopt(raised)

    def _adopt(self, builder: ModelBuilder) -> bool:
        """Move the case to the builder's mesh, and locate its profiles there. Returns True."""
        builder, data, _ = with_profile_points(builder, self.case.data)
        self.case = replace(self.case, builder=builder, data=data)
        return True

    def _may_divide(self, builder: ModelBuilder) -> bool:
        problem = builder.problem
        allowed = problem.refine or problem.origin == "chosen"
        tied = isinstance(builder.model, Reduction) or meshing.tied_to_mesh(builder)
        return allowed and not tied and self._divider.has_room(builder) and can_divide(problem)

    def _for_the_guesses(
        self, builder: ModelBuilder, tolerance: float, share: float = _SHARE_OF_LIMIT
    ) -> tuple[ModelBuilder, list[Note]]:
        """`Trials.choose` for a run at the guesses, within a `share` of the limit of work."""
        data = self.case.data
        potential = self.case.potential.at(builder.scope.values)
        times = np.r_[data.times[data.present.any(axis=1)], data.end]
        timing = Timing.of(data.end, None, None, times, 0)
        run = partial(on_adaptive_steps, potential)
        trials = meshing.Trials(run, potential, self.case.sources.clock, timing, tolerance)
        return trials.choose(builder, meshing.Divider(share))

    def _surplus(self, values: Values) -> Surplus:
        """The surplus of the fields of a run at these values."""
        case = self.case
        all_values = {**case.builder.values, **values}
        builder = replace(case.builder, values=all_values, profile_points=None)
        potential = case.potential.at(values)
        times = meshing.survey_times(builder, potential, case.data.samples, case.data.end)
        timing = Timing(case.data.end, _ROUGH_STEPS, times, times, trial=True)
        run = on_adaptive_steps(potential, builder, timing)
        if run.partial:
            raise Interrupted
        return Surplus(run.snapshots)


def _with_degree(builder: ModelBuilder, degree: int) -> ModelBuilder:
    """The builder with this degree; or the same, if that is no higher or may not be raised."""
    problem = builder.problem
    if degree <= builder.degree or not problem.refine:
        return builder
    return replace(builder, problem=problem.on(problem.mesh, degree), degree=degree)
