# mypy: ignore-errors
"""Do the cases of a joint fit agree on the unknowns that they share?

The fit is run on from its answer with nothing shared, which gives each case's own values `s_i` and
their covariance. Along the directions that a case determines, `A_i (s - s_i)` is then a vector of
independent standard normal variables, if one `s` holds for all. The least sum of their squares is
Cochran's Q (Biometrics 10, 1954), with as many degrees of freedom as there are spare rows.

If Q is too large, something differs between the runs that the model leaves out. It need not average
away, so the joint covariance grows by the scatter of the runs themselves, `sum d_i d_i' / k_i`.
Here `d_i` is the least move of the shared values that would satisfy case i, less what its own noise
accounts for, and `k_i` counts the other cases that inform any of the same unknowns.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ....errors import Note
from ....inverse.estimates import Estimate, listed
from ....inverse.fit.unknowns import Unknowns
from ....inverse.forward.forward_map import Iterate
from ....inverse.forward.joint_map import JointCase, JointForwardMap
from ..fit.rounds import Fit, Uncertainty
from .identifiability import UNDETERMINED

_SIGNIFICANCE = 0.01  # the share of joint fits with a right model that are called discordant


class Agreement:
    """The comparison of a finished fit's cases. With nothing shared, it changes nothing.

    Attributes:
        uncertainty: the fit's, widened if the cases disagree.
        separate: each shared unknown's estimate from each case that determines it alone.
        residuals_from: the fit whose residuals are free of a disagreement that has been reported.
    """

    def __init__(self, fit: Fit, uncertainty: Uncertainty) -> None:
        self.uncertainty = uncertainty
        self.residuals_from = fit
        self._fit = fit
        self.separate: dict[str, dict[str, Estimate]] = {}
        self.notes: list[Note] = []
        if not (isinstance(fit.forward, JointForwardMap) and fit.converged):
            return
        cases = fit.forward.cases
        held = [joint for case in cases for joint in case.names.values()]
        self._shared = [name for name in fit.unknowns.names if held.count(name) > 1]
        if not self._shared:
            return
        self._places = [fit.unknowns.names.index(name) for name in self._shared]
        # An unknown that does not act has no scale, and no case determines it.
        self._scales = np.nan_to_num(uncertainty.reach[self._places], posinf=1.0)
        self._apart = _with_nothing_shared(fit, fit.forward)
        self._own = self._apart.run_from(fit)
        self._compare([self._conditions(case) for case in cases])

    def _conditions(self, case: JointCase) -> tuple[np.ndarray, np.ndarray]:
        """`A_i`, on coordinates over their scales, and `A_i (s_i - s)` at the joint answer."""
        apart = self._apart
        own = self._own
        columns = [at for at, name in enumerate(self._shared) if name in case.names.values()]
        rows = [apart.unknowns.names.index(f"{case.name}.{self._shared[at]}") for at in columns]
        items = list(apart.unknowns)
        scales = self._scales[columns]
        # In units of what this case alone can feel, as in `identifiability`.
        reach = np.nan_to_num(own.reach[rows], posinf=1.0)
        directions, sizes, _ = np.linalg.svd(own.factor[rows] / reach[:, None], full_matrices=False)
        known = sizes < UNDETERMINED
        matrix = np.zeros((known.sum(), len(self._shared)))
        matrix[:, columns] = (directions[:, known] / sizes[known]).T * (scales / reach)
        for at, row in zip(columns, rows, strict=True):
            deviation = float(np.linalg.norm(own.factor[row]))
            if deviation < UNDETERMINED * own.reach[row] < np.inf:
                item = items[row]
                theta = apart.theta[row]
                half = own.quantile * deviation
                error = deviation * float(apart.unknowns.slopes(apart.theta)[row])
                values = map(item.value, (theta - half, theta + half))
                estimate = Estimate(item.value(theta), error, *values)
                self.separate.setdefault(self._shared[at], {})[case.name] = estimate
        moves = apart.theta[rows] - self._fit.theta[self._places][columns]
        return matrix, matrix[:, columns] @ (moves / scales)

    def _compare(self, conditions: list[tuple[np.ndarray, np.ndarray]]) -> None:
        matrix, gaps = map(np.concatenate, zip(*conditions, strict=True))
        left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
        fitted = left[:, sizes > 1 / UNDETERMINED]
        squares = float(gaps @ gaps - ((fitted.T @ gaps) ** 2).sum())
        dof = gaps.size - fitted.shape[1]
        if dof < 1 or chdtrc(dof, squares) >= _SIGNIFICANCE:
            return
        factor = self.uncertainty.factor
        of_shared = factor[self._places] / self._scales[:, None]
        # In coordinates that make the joint covariance the identity, the least move is the
        # shortest one, and the unknowns that are not shared follow it.
        moves = np.zeros((len(conditions), factor.shape[1]))
        informed = np.array([rows.any(axis=0) for rows, _ in conditions])
        peers = (informed @ informed.T).sum(axis=1) - 1
        for move, (rows, gap), count in zip(moves, conditions, peers, strict=True):
            if gap @ gap > gap.size:
                weight = (1 - gap.size / (gap @ gap)) / max(count, 1)
                move[:] = np.sqrt(weight) * np.linalg.lstsq(rows @ of_shared, gap)[0]
        scatter = factor @ moves.T
        wider = np.linalg.qr(np.hstack([factor, scatter]).T, mode="r").T
        band = self._fit.potential_deviation(wider)
        self.uncertainty = replace(self.uncertainty, factor=wider, potential=band)
        self.residuals_from = self._apart
        growth = np.linalg.norm(wider, axis=1) / np.linalg.norm(factor, axis=1)
        self._note(self._shared[int(growth[self._places].argmax())], np.sqrt(squares / dof))

    def _note(self, name: str, excess: float) -> None:
        own = [f"{item.value:.4g} ({case})" for case, item in self.separate.get(name, {}).items()]
        alone = f": alone they give {listed(own, most=5)}" if len(own) > 1 else ""
        text = (
            f"The cases disagree on {name} by {excess:.2g} times their errors{alone}. The shared "
            "errors were widened to match. Check what differs between the runs, or set "
            "shared = false."
        )
        self.notes.append(Note("cases-disagree", text))


def _with_nothing_shared(fit: Fit, forward: JointForwardMap) -> Fit:
    """A fit of the same cases that stands at the same values."""
    items = {item.name: item for item in fit.unknowns}
    names = {f"{c.name}.{own}": joint for c in forward.cases for own, joint in c.names.items()}
    unknowns = Unknowns(replace(items[joint], name=name) for name, joint in names.items())
    values = {name: fit.iterate.values[joint] for name, joint in names.items()}
    return Fit(forward.separated(), unknowns, Iterate({"alpha": fit.alpha} | values))
