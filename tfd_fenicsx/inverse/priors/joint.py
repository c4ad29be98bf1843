"""The priors of all the free curves, and the posterior of all the unknowns.

**Several curves** get their priors in turn, by backfitting (Hastie and Tibshirani, Generalized
Additive Models, 1990). For one curve's turn the others are integrated out: with E their columns'
effects, the noise has the covariance `I + E E^T`. Whitening by that leaves a problem of one curve.

**Parameters beside a scale-free curve** are found first, and the curves then given those values. In
one posterior, the penalty would favour parameters that make the curve small: a large gain, say, or
a small capacity. So the parameters see the curves' priors made far wider, and are informed only by
what no curve can imitate. Their covariance then enters the curves' through the linear response.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..layout import Layout
from .marginal_likelihood import Linearised, Posterior, plain_posterior
from .selection import CandidatePrior
from .single import CurvePrior

# A parameter that only scales a curve then has a millionth of the false information that it had.
_WIDER = 1e3
_FAINT = 0.1  # a direction whose whitened effect is less than this is as good as absent

# Gives one curve's new choices, from the problem in which it is the only curve.
type Revision = Callable[[CurvePrior, Linearised], Sequence[CandidatePrior]]


@dataclass(frozen=True, eq=False)
class _Scalars:
    """The posterior of the scalars: their `mean`, and a `root` of their covariance, for unit noise.

    `root` has a row for every unknown, and the curves' rows follow under their wider priors.
    """

    mean: np.ndarray
    root: np.ndarray


class JointPrior:
    """The priors of the `curves`, for a `problem` whose "curve" block holds them one after another.

    Their choices belong to the problems that `alone` gives, which have the layout of one curve.
    """

    def __init__(
        self, curves: Sequence[CurvePrior], problem: Linearised, scalars_first: bool = True
    ) -> None:
        self.curves = list(curves)
        self.problem = problem
        layout = problem.layout
        self._nodes = curves[0].prior.nodes.size
        self._rows = np.arange(layout.size)
        self._scalars = None
        self._given = problem
        if (
            scalars_first
            and self._rows[layout["scalars"]].size
            and any(c.scale_free for c in curves)
        ):
            self._scalars = self._fit_scalars()
            design = problem.design.copy()
            own = layout["scalars"]
            target = problem.target - design[:, own] @ self._scalars.mean
            design[:, own] = 0
            self._given = replace(problem, design=design, target=target)

    def revised(
        self, problem: Linearised, revision: Revision, scalars_first: bool = True
    ) -> "JointPrior":
        """The priors for a new problem, after one turn for each curve."""
        new = JointPrior(self.curves, problem, scalars_first)
        for index, curve in enumerate(self.curves):
            new.curves[index] = replace(curve, choices=tuple(revision(curve, new.alone(index))))
        return new

    @property
    def is_sequential(self) -> bool:
        """Whether the scalars were found first, so that the curves' choices take them as given."""
        return self._scalars is not None

    def nodes_of(self, index: int) -> slice:
        """The rows of x that hold one curve."""
        return slice(index * self._nodes, (index + 1) * self._nodes)

    def rows_of(self, index: int) -> np.ndarray:
        """The rows of x in one curve's own problem. The first curve has the nuisance too."""
        layout = self.problem.layout
        blocks = self.nodes_of(index), layout["scalars"], *[layout["nuisance"]] * (index == 0)
        return np.concatenate([self._rows[block] for block in blocks])

    def embed(self, index: int, columns: np.ndarray) -> np.ndarray:
        """Columns of one curve's nodes, or of its whole problem, as columns of x."""
        whole = np.zeros((self._rows.size, columns.shape[1]))
        whole[self.rows_of(index)[: len(columns)]] = columns
        return whole

    def _directions(self, index: int, factor: float = 1.0) -> np.ndarray:
        """One curve's best prior, as columns of x."""
        curve = self.curves[index]
        nuisance = [self.problem.layout.embed("nuisance")] * curve.initial_misfit
        return np.hstack([self.embed(index, factor * curve.columns()), *nuisance])

    def _all_directions(self, factors: Sequence[float]) -> np.ndarray:
        curves = (self._directions(*pair) for pair in enumerate(factors))
        return np.hstack([*curves, self.problem.layout.embed("scalars")])

    def _fit_scalars(self) -> _Scalars:
        directions = self._all_directions([_WIDER if c.scale_free else 1.0 for c in self.curves])
        found = plain_posterior(self.problem, directions)
        own = self.problem.layout["scalars"]
        axes = np.linalg.qr(found.root[own].T)[0]
        return _Scalars(found.mean[own], found.root @ axes / found.factor)

    def others(self, index: int) -> np.ndarray:
        """The other curves' priors as columns of x, whose effects are orthogonal and not faint."""
        rest = [self._directions(other) for other in range(len(self.curves)) if other != index]
        if not rest:
            return np.empty((self._rows.size, 0))
        directions = np.hstack(rest)
        _, sizes, axes = np.linalg.svd(self.problem.design @ directions, full_matrices=False)
        return directions @ axes[sizes > _FAINT].T

    def alone(self, index: int) -> Linearised:
        """The problem of one curve, with the others integrated out."""
        given = self._given
        layout = self.problem.layout
        if len(self.curves) == 1:
            return given
        effects = given.design @ self.others(index)
        axes = effects / (sizes := np.linalg.norm(effects, axis=0))
        matrix = np.column_stack([given.design[:, self.rows_of(index)], given.target])
        matrix -= axes * (1 - 1 / np.hypot(1, sizes)) @ (axes.T @ matrix)
        scalars = self._rows[layout["scalars"]].size
        nuisance = matrix.shape[1] - 1 - self._nodes - scalars
        own = Layout(curve=self._nodes, scalars=scalars, nuisance=nuisance)
        return Linearised(matrix[:, :-1], matrix[:, -1], own, given.misfit)

    @cached_property
    def _of_curves(self) -> Posterior:
        """The posterior, in which the scalars are left out if they were found first."""
        if len(self.curves) == 1:
            found = self.curves[0].best.posterior()
        else:
            found = plain_posterior(self._given, self._all_directions([1.0] * len(self.curves)))
        if self._scalars is not None:
            found.root[self.problem.layout["scalars"]] = 0
        return found

    @cached_property
    def through_scalars(self) -> np.ndarray:
        """The columns of the posterior's root that come from scalars which were found first."""
        if self._scalars is None:
            return np.empty((self._rows.size, 0))
        layout = self.problem.layout
        design = self.problem.design
        root = self._of_curves.root / self._of_curves.factor
        moves = layout.embed("scalars", self._scalars.root[layout["scalars"]])
        return self._of_curves.factor * (moves - root @ ((design @ root).T @ (design @ moves)))

    @cached_property
    def posterior(self) -> Posterior:
        found = self._of_curves
        if self._scalars is None:
            return found
        mean = found.mean.copy()
        mean[self.problem.layout["scalars"]] = self._scalars.mean
        dof = found.dof + float(((self.problem.design @ self._scalars.root) ** 2).sum())
        return Posterior(mean, np.hstack([found.root, self.through_scalars]), found.factor, dof)

    @cached_property
    def fitted_directions(self) -> np.ndarray:
        """Columns of x whose effects P give the fit's influence on itself, `P P^T`."""
        root = self._of_curves.root / self._of_curves.factor
        return root if self._scalars is None else np.hstack([root, self._scalars.root])

    def response(self, effects: np.ndarray) -> np.ndarray:
        """The change of the posterior's mean, were these whitened columns added to the data."""
        pulls = (self.problem.design @ self.fitted_directions).T @ effects
        return self.posterior.root @ pulls / self.posterior.factor

    def vague_deviations(self, free: Sequence[int]) -> np.ndarray:
        """The deviations at the nodes, a row a curve, if only the `free` ones are vaguely known."""
        directions = np.hstack([self.embed(i, self.curves[i].vague_columns()) for i in free])
        variance = plain_posterior(self.problem, directions).variance[self.problem.layout["curve"]]
        return np.sqrt(variance).reshape(len(self.curves), -1)
