# mypy: ignore-errors
"""The errors of free curves and of the scalars beside them, in the user's units."""

from functools import partial

import numpy as np

from .....inverse.forward.reduced_map import ReducedForwardMap
from .....inverse.priors.averaging import uncertainty
from .....inverse.priors.joint import JointPrior
from .....inverse.priors.selection import CHANGE_POINT_COST
from ..state import State
from .curve_step import Tangent

# Curves are confounded if, under vague priors, freeing the others widens one's band by this factor,
# and to this share of its size. Two that two sensors can tell apart widen each other about twofold.
_CONFOUNDED_FACTOR = 4.0
_CONFOUNDED_SHARE = 0.1


class CurveErrors:
    """The standard deviations at a fit's answer, averaged over the competing priors.

    Attributes:
        curves: those of each curve at the nodes, a row each.
        factor: as in `Uncertainty`.
        confounded: which curves the data cannot tell from the others.
    """

    def __init__(
        self, state: State[ReducedForwardMap], tangent: Tangent, priors: JointPrior
    ) -> None:
        self._state = state
        self._tangent = tangent
        self._priors = priors
        self._units = state.forward.units(state.alpha)
        count = len(priors.curves)
        averaged = [self._averaged(index) for index in range(count)]
        variances = np.array([curve for curve, _ in averaged]) ** 2
        variances += (self.reported(priors.through_scalars)[0] ** 2).sum(axis=2)
        variances += self._units**2 * [self._unseen(index) for index in range(count)]
        self.curves, self.factor = np.sqrt(variances), self.reported(priors.posterior.root)[1]
        if not priors.is_sequential:
            widths = np.max([scalars for _, scalars in averaged], axis=0)
            widths = np.minimum(widths, tangent.slopes.widths)  # data cannot add to a stated error
            self.factor *= (widths / np.linalg.norm(self.factor, axis=1))[:, None]
        self.confounded = np.zeros(count, dtype=bool)
        if count > 1:
            self._widen_confounded()

    def reported(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A change of x, or columns of them, as one of the curves themselves and one of theta."""
        state = self._state
        layout = self._tangent.layout
        names = self._state.unknowns.names
        theta = (change[layout["scalars"]].T * self._tangent.slopes.widths).T
        curves = (
            change[layout["curve"]].reshape(*state.iterate.curves.shape, *change.shape[1:]).copy()
        )
        for curve, stated, nodal, unit in zip(
            curves, state.forward.curves, state.iterate.curves, self._units[:, 0], strict=True
        ):
            if stated.is_potential and "alpha" in names:  # its unit depends on alpha
                curve -= np.log(state.forward.data.end) * np.multiply.outer(
                    nodal, theta[names.index("alpha")]
                )
            curve *= unit
        return curves, theta

    def _view(self, index: int, change: np.ndarray) -> np.ndarray:
        """`reported` for one curve's own problem: that curve, and then theta."""
        curves, theta = self.reported(self._priors.embed(index, change.reshape(len(change), -1)))
        return np.vstack([curves[index], theta]).reshape(-1, *change.shape[1:])

    def _averaged(self, index: int) -> list[np.ndarray]:
        """The deviations of one curve and of theta, over that curve's competing priors."""
        curve = self._priors.curves[index]
        centre = curve.best.posterior().mean
        widths = uncertainty(curve.choices, centre, partial(self._view, index))
        return np.split(widths, [curve.prior.nodes.size])

    def _unseen(self, index: int) -> np.ndarray:
        """The variance from a change that no sensor has seen, as at the end of a record."""
        curve = self._priors.curves[index]
        design = self._priors.problem.design
        if not curve.selector.kinds:
            return np.zeros(curve.prior.nodes.size)
        return curve.prior.unseen_jumps(design[:, self._priors.nodes_of(index)], CHANGE_POINT_COST)

    def _widen_confounded(self) -> None:
        """The chosen priors would split what such curves share by their smoothness alone."""
        priors = self._priors
        indices = range(len(self._priors.curves))
        together = priors.vague_deviations(indices)
        alone = np.median([priors.vague_deviations([index])[index] for index in indices], axis=1)
        typical = np.median(together, axis=1)
        scales = [curve.prior.scale for curve in priors.curves]
        widened = (ratios := typical / alone) > _CONFOUNDED_FACTOR
        if (typical / scales)[widened].max(initial=0) > _CONFOUNDED_SHARE:
            # It takes two, though the one that the sensors see less may have been vague already.
            self.confounded = widened | (ratios >= np.sort(ratios)[-2])
            vague = self.confounded[:, None] * self._units * together
            self.curves = np.maximum(self.curves, vague)
