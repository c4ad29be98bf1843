"""Do the cases of a joint fit agree on the unknowns that they share?

The fit is run on from its answer with nothing shared, which gives all the cases' own values y and
their covariance C. With x the joint fit's unknowns, and M the matrix that hands them to the cases,

    y = M x + u + e,    cov(e) = C,    cov(u) = T.

T is diagonal, and holds each shared unknown's variance from run to run. It is chosen by restricted
likelihood, as in a meta-analysis with random effects. The joint values are linear in y, `x = L y`,
so their covariance is `L (C + T) L'`.

L is that of least squares, unless T is significant. Then one value of an unknown that differs
between the runs would distort the others, and L weights y by the inverse of `C + T`.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ...errors import Note
from ..estimates import Estimate, listed
from ..forward.forward_map import Iterate
from ..forward.joint_map import JointForwardMap
from .constants import Fit
from .identifiability import UNDETERMINED
from .uncertainty import (
    NORMAL_QUANTILE,
    Uncertainty,
    combined_freedom,
    linearised_estimates,
    uncertainty_of,
)
from .unknowns import Unknowns

# Twice the log likelihood that T must gain. Runs that agree exceed it about once in a hundred.
_SIGNIFICANT = 6.0
_FEWEST_SPARE = 3  # readings beyond the unknowns, from which the cases alone show the noise
_SAME_WEIGHTS = 0.1  # a relative change of the weights that is worth no further fit
_ITERATIONS = 200  # for T, which cost a small solve each
# The factors on an unknown's variance, from which the scatter is named as the reason for its error,
# and from which the warning names that unknown.
_NOTABLE = 2.0
_DISPUTED = 4.0


class Agreement:
    """The comparison of a finished fit's cases. If they disagree, it may move the fit.

    Attributes:
        uncertainty: the fit's, with the scatter between the cases.
        separate: for each unknown of several cases, its estimate from each that determines it.
        residuals_from: the fit whose residuals are free of a disagreement that has been reported.
        notes: the warning, if the cases disagree.
    """

    def __init__(self, fit: Fit) -> None:
        self.residuals_from = fit
        self.separate: dict[str, dict[str, Estimate]] = {}
        self.notes: list[Note] = []
        self._fit = fit
        cases = fit.forward.cases if isinstance(fit.forward, JointForwardMap) else []
        # Each entry of y: its case, its name there, and its name in the joint fit.
        self._copies = [(case.name, *names) for case in cases for names in case.names.items()]
        joint_names = np.array([joint for *_, joint in self._copies], dtype=str)
        self._design = 1.0 * (joint_names[:, None] == np.array(fit.unknowns.names, dtype=str))
        self._shared = self._design.sum(axis=0) > 1
        if not (fit.converged and self._shared.any()):
            self.uncertainty = uncertainty_of(fit)
            return
        apart = self._fit_apart()
        # A disagreement must not pass for outliers, or for more noise in one of the runs.
        if not np.allclose(_weights(fit), _weights(apart), _SAME_WEIGHTS):
            fit.run_with_weights_of(apart)
        self.uncertainty = uncertainty_of(fit)
        alone = uncertainty_of(apart)
        self._collect_separate(apart, alone)
        self._combine(apart, alone)

    def _fit_apart(self) -> Fit:
        """The fit with nothing shared, from the joint answer."""
        fit = self._fit
        items = []
        for (case, name, _), column in zip(self._copies, self._design.argmax(axis=1), strict=True):
            # A measured value counts once, so each case gets a part of its weight.
            error = fit.unknowns[column].error * np.sqrt(self._design[:, column].sum())
            items.append(replace(fit.unknowns[column], name=f"{case}.{name}", error=error))
        unknowns = Unknowns(items)
        values = {"alpha": fit.alpha} | unknowns.named(self._design @ fit.numbers)
        apart = Fit(fit.forward.separated(), unknowns, Iterate(values))
        apart.fewest_spare = _FEWEST_SPARE
        apart.take_noise_and_steps(fit)
        apart.converge()
        return apart

    def _collect_separate(self, apart: Fit, alone: Uncertainty) -> None:
        reach = apart.slopes.reach
        determined = np.isfinite(reach) & (alone.plain_deviations < UNDETERMINED * reach)
        names = [name for _, name, _ in self._copies]
        estimates = linearised_estimates(apart, alone)
        for (case, name, _), estimate, known in zip(
            self._copies, estimates, determined, strict=True
        ):
            if known and names.count(name) > 1:
                self.separate.setdefault(name, {})[case] = estimate

    def _combine(self, apart: Fit, alone: Uncertainty) -> None:
        """Estimate T, choose L, and take the errors of `L y`."""
        fit = self._fit
        shared = self._shared
        design = self._design
        gaps = apart.theta - design @ fit.theta
        # Errors of few degrees of freedom count as the normal ones with the same intervals.
        factor = alone.factor * alone.quantiles[:, None] / NORMAL_QUANTILE
        variances, gain = _scatter(factor, design, shared, _trust(fit, apart, gaps) * gaps)
        disagree = gain > _SIGNIFICANT
        if not (disagree or fit.robust):
            return
        between = np.diag(np.sqrt(design[:, shared] @ variances))  # the root of T
        plain_weights = np.linalg.inv(apart.slopes.covariance_factor(fit.noise))
        estimator = _estimator(plain_weights, design)
        if disagree and fit.robust:
            estimator[shared] = _estimator(np.linalg.inv(_square(factor, between)), design)[shared]
            numbers = fit.unknowns.numbers(fit.theta + shared * (estimator @ gaps))
            # A case's own unknowns are least squares at the shared values.
            fit.keep(*fit.problem.solve_holding(numbers, np.flatnonzero(shared).tolist()))
            rest = np.eye(len(gaps)) - design[:, shared] @ estimator[shared]
            estimator[~shared] = _estimator(plain_weights, design[:, ~shared]) @ rest
        growth = self._widen(alone, estimator, between, float(expit((gain - _SIGNIFICANT) / 2)))
        if disagree or growth.max() > _NOTABLE:
            self.uncertainty = self.uncertainty._replace(reason="the runs scatter")
        if disagree:
            self.residuals_from = apart
            self._warn(np.flatnonzero(growth >= min(_DISPUTED, growth.max())))

    def _widen(
        self, alone: Uncertainty, estimator: np.ndarray, between: np.ndarray, chance: float
    ) -> np.ndarray:
        """Take the errors of `L y`, and return the factor that T puts on each shared variance.

        `chance` is the probability that the cases differ. As far as they do not, the joint fit's
        own errors serve for `L C L'`.
        """
        joint = self.uncertainty
        cases = np.array([case for case, *_ in self._copies])
        scatter = estimator @ between
        # A few runs tell their scatter only roughly. That counts as far as the scatter is likely.
        parts = [chance * (scatter**2).sum(axis=1), (1 - chance) * joint.deviations**2]
        freedoms = [self._design.sum(axis=0)[self._shared].min() - 1.0, joint.freedom]
        for rows in (cases == case for case in np.unique(cases)):
            parts.append(chance * ((estimator[:, rows] @ alone.factor[rows]) ** 2).sum(axis=1))
            freedoms.append(alone.freedom[rows].min())
        within = _square((1 - chance) ** 0.5 * joint.factor, chance**0.5 * estimator @ alone.factor)
        factor = _square(within, scatter)
        variances = (factor**2).sum(axis=1)
        freedom = combined_freedom(variances, parts, np.broadcast_arrays(*freedoms))
        self.uncertainty = joint._replace(factor=factor, freedom=freedom)
        return self._shared * variances / (within**2).sum(axis=1)

    def _warn(self, disputed: np.ndarray) -> None:
        names = [self._fit.unknowns.names[index] for index in disputed]
        by_case = self.separate.get(names[0], {})
        values = [f"{estimate.value:.4g} ({case})" for case, estimate in by_case.items()]
        alone = f": alone they give {names[0]} = {listed(values, most=5)}" if values[1:] else ""
        text = (
            f"The cases disagree on {listed(names)} by more than their errors{alone}. The joint "
            "error was widened to match. Check what differs between the runs, or set "
            "shared = false."
        )
        self.notes.append(Note("cases-disagree", text))


def _trust(joint: Fit, apart: Fit, gaps: np.ndarray) -> float:
    """The factor on the `gaps`, `y - M x`, that leaves them as significant as the misfits show.

    A case that hardly determines its values may move them beyond where they act linearly.
    """
    white = apart.noise.whiten
    fall = max((white(joint.residual) ** 2).sum() - (white(apart.residual) ** 2).sum(), 0)
    expected = (white(apart.slopes.columns @ gaps) ** 2).sum()
    return float(np.sqrt(fall / expected)) if expected > fall else 1.0


def _weights(fit: Fit) -> np.ndarray:
    """The weight of each reading, relative to their mean."""
    weights = fit.noise.kept / fit.noise.deviations
    return weights / weights.mean()


def _square(*factors: np.ndarray) -> np.ndarray:
    """A square factor of the sum of the covariances that have these factors."""
    return np.linalg.qr(np.hstack(factors).T, mode="r").T


def _estimator(weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The matrix that takes y to the x with the least `|weights (y - design x)|`."""
    basis, triangle = np.linalg.qr(weights @ design)
    return np.linalg.solve(triangle, basis.T @ weights)


def _scatter(
    factor: np.ndarray, design: np.ndarray, shared: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each shared unknown's variance in T, and twice the log likelihood that T gains.

    Args:
        factor: that of C.
        design: M, of whose columns `shared` picks some.
        gaps: `y - M x`, for any x.
    """
    weights = np.linalg.inv(factor)
    # Contrasts are the combinations of y in which x cancels. Under C they are standard normal.
    basis = np.linalg.qr(weights @ design, mode="complete").Q
    contrasts = basis[:, design.shape[1] :].T @ weights
    observed = contrasts @ gaps
    members = design[:, shared]
    # It starts from above, since a variance of zero would stay.
    variances = (observed @ observed) / ((weights**2).sum(axis=0) @ members)
    for _ in range(_ITERATIONS):
        root = _square(np.eye(len(observed)), contrasts * np.sqrt(members @ variances))
        white = np.linalg.solve(root, contrasts)
        residual = white @ gaps
        # At the maximum, each unknown's sum of squares is as large as it is expected to be.
        expected = (white**2).sum(axis=0) @ members
        variances *= (residual @ white) ** 2 @ members / expected
    gain = observed @ observed - residual @ residual - 2 * np.log(abs(root.diagonal())).sum()
    return variances * (gain > 0), float(gain)
