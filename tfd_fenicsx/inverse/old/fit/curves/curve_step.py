# mypy: ignore-errors
"""One Gauss-Newton step of a fit with free curves.

It linearises the readings about the iterate, takes the mode of that problem's posterior within the
bounds as its goal, and moves towards it as far as the linearisation holds.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .....inverse.fit.unknowns import LONGEST_STEP
from .....inverse.forward.forward_map import Iterate
from .....inverse.forward.reduced_map import ReducedForwardMap
from .....inverse.layout import Layout
from .....inverse.priors.bounds import within
from .....inverse.priors.marginal_likelihood import Linearised, Posterior
from ...noise.covariance import Noise
from ..finite_differences import Derivatives, try_predict
from ..gauss_newton import Trial
from ..least_squares import FADING
from ..state import State

# A step is too long if the readings differ from its prediction by more than the first share of the
# predicted change, plus the second of their size: the next step takes out a small surprise.
_SURPRISE = 0.7
_SMALL_SURPRISE = 0.01
_HELD = 1e-3  # the share of its room that is left to an unknown which has ceased to act
_ROUNDING = 1e-7  # relative: the least standard deviation that a step is measured in


@dataclass(frozen=True, eq=False)
class Tangent:
    """The derivatives of the bins at an `iterate`, on steps of this refinement.

    `design` has the columns of `Linearised`, in its `layout`, before whitening.
    """

    iterate: Iterate
    refinement: float
    slopes: Derivatives
    design: np.ndarray
    layout: Layout

    @classmethod
    def of(
        cls, state: State[ReducedForwardMap], refinement: float, nuisance: np.ndarray
    ) -> "Tangent":
        """Both derivatives are taken on one grid, or its error would seem to tell them apart."""
        slopes = Derivatives.of(
            state.predictor(refinement),
            state.unknowns,
            state.numbers,
            state.noise,
            state.differentiator(refinement),
        )
        blocks = {
            "curve": state.forward.jacobian(state.iterate, refinement),
            "scalars": slopes.columns * slopes.widths,
            "nuisance": nuisance,
        }
        layout = Layout(**{name: columns.shape[1] for name, columns in blocks.items()})
        return cls(state.iterate, refinement, slopes, np.hstack(list(blocks.values())), layout)

    def columns(self, block: str) -> np.ndarray:
        return self.design[:, self.layout[block]]

    def x(self, state: State) -> np.ndarray:
        """A state's iterate, as the unknown of `Linearised`. Its readings hold no nuisance."""
        return self.layout.join(
            curve=state.iterate.curves.ravel(), scalars=self.slopes.standardised(state.theta)
        )

    def target(self, state: State, noise: Noise) -> np.ndarray:
        """The bins that `design @ x` should match, before whitening."""
        return noise.bins.means(state.residual, noise.kept) + self.design @ self.x(state)

    def problem(self, state: State, noise: Noise | None = None) -> Linearised:
        noise = noise or state.noise
        design = noise.whiten(self.design)
        target = noise.whiten(self.target(state, noise))
        return Linearised(design, target, self.layout, state.misfit(noise))

    def distance(self, state: State, other: Iterate) -> float:
        """The relative distance of an iterate from the state's."""
        unknowns = state.unknowns
        curves = state.iterate.curves
        theta = unknowns.theta(unknowns.of(other.values))
        sizes = unknowns.sizes(state.theta)
        moves = abs(theta - state.theta) / np.where(sizes > 0, sizes, self.slopes.reach)
        of_curves = np.mean(abs(other.curves - curves) / (1 + abs(curves)), axis=1)
        return float(of_curves.max() + moves.max(initial=0) / 3)


class CurveStep:
    """The `Subproblem` at a state, under one posterior.

    Attributes:
        length: that of the whole step, in standard deviations of the posterior.
        enough: the length below which the iteration has converged. That step is still taken.
        damping: the share of the step that is tried first.
    """

    solved = False

    def __init__(
        self, state: State[ReducedForwardMap], tangent: Tangent, posterior: Posterior
    ) -> None:
        self._state = state
        self._tangent = tangent
        layout = tangent.layout
        x = tangent.x(state)
        nodes = state.forward.nodes.size
        low, high = (limit.repeat(nodes) for limit in state.forward.limits(state.alpha))
        room = np.array(tangent.slopes.room(state.theta, LONGEST_STEP / 2))
        worth = np.linalg.norm(state.noise.whiten(tangent.columns("scalars")), axis=0) * abs(room)
        faded = state.unknowns.logarithmic & ~state.unknowns.measured & (worth.max(axis=0) < FADING)
        down, up = x[layout["scalars"]] + np.where(faded, _HELD * room, room)
        goal = within(
            posterior,
            layout.join(-np.inf, curve=low, scalars=down),
            layout.join(np.inf, curve=high, scalars=up),
        )
        self._step = goal - x
        squares = self._step**2 / (posterior.variance + (_ROUNDING * (1 + abs(goal))) ** 2)
        of_curves = squares[layout["curve"]].reshape(-1, nodes).mean(axis=1)
        worst = max(of_curves.max(), squares[layout["scalars"]].max(initial=0))
        self.length = float(np.sqrt(worst))
        self.enough = 0.0
        self.damping = 1.0

    @property
    def residual(self) -> np.ndarray:
        """The residual that the linearisation expects at the goal, free of the step's own error."""
        state = self._state
        return state.residual - (self._tangent.design @ self._step)[state.forward.bins.row]

    def iterate_at(self, fraction: float) -> Iterate:
        state = self._state
        tangent = self._tangent
        step = fraction * self._step
        theta = state.theta + tangent.slopes.widths * step[tangent.layout["scalars"]]
        moved = state.at(state.unknowns.numbers(theta))
        curves = moved.curves + step[tangent.layout["curve"]].reshape(moved.curves.shape)
        return Iterate(moved.values, np.clip(curves, *state.forward.limits(moved.alpha)))

    def try_step(self, radius: float) -> Trial:
        """The penalty is exactly quadratic, so a step is judged by its readings alone."""
        state = self._state
        tangent = self._tangent
        bins = self._state.forward.bins
        iterate = self.iterate_at(fraction := self.damping * radius / LONGEST_STEP)
        readings = try_predict(partial(state.forward.predict, refinement=state.refinement), iterate)

        def take() -> None:
            assert readings is not None
            state.iterate = iterate
            state.readings = readings

        if readings is None:
            return Trial(-np.inf, take)
        scales = state.observations.scales[bins.owner]
        parts = (tangent.columns(b) @ self._step[tangent.layout[b]] for b in ("curve", "scalars"))
        predicted = fraction * sum(parts) / scales
        surprise = abs(bins.means(readings - state.readings) / scales - predicted).max()
        holds = surprise <= _SURPRISE * abs(predicted).max() + _SMALL_SURPRISE
        return Trial(float(holds), take, last=holds and self.length < self.enough)
