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
from .uncertainty import NORMAL_QUANTILE, Uncertainty, combined_freedom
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
    """The comparison of a finished fit's cases. With nothing shared, it changes nothing.

    If the cases disagree, it may move the fit.

    Attributes:
        uncertainty: the fit's, with the scatter between the cases.
        separate: for each unknown of several cases, its estimate from each that determines it.
        residuals_from: the fit whose residuals are free of a disagreement that has been reported.
        notes: the warning, if the cases disagree.
    """

    def __init__(self, fit: Fit, uncertainty: Uncertainty) -> None:
        self.uncertainty = uncertainty
        self.residuals_from = fit
        self.separate: dict[str, dict[str, Estimate]] = {}
        self.notes: list[Note] = []
        self._fit = fit
        if not (isinstance(fit.forward, JointForwardMap) and fit.converged):
            return
        cases = fit.forward.cases
        # Each unknown of the separate fits: its case, its name there, and its name in the fit.
        self._copies = [(case.name, *names) for case in cases for names in case.names.items()]
        joint_names = np.array([joint for *_, joint in self._copies], dtype=str)
        self._handing = joint_names[:, None] == np.array(fit.unknowns.names, dtype=str)
        self._shared = self._handing.sum(axis=0) > 1
        if self._shared.any():
            self._apart = self._with_nothing_shared(fit.forward)
            self._own = self._apart.run()
            # A disagreement must not pass for outliers, or for more noise in one of the runs.
            if not np.allclose(_weights(fit), _weights(self._apart), _SAME_WEIGHTS):
                self.uncertainty = fit.run_with_weights_of(self._apart)
            self._collect_separate()
            self._combine()

    def _with_nothing_shared(self, forward: JointForwardMap) -> Fit:
        fit = self._fit
        counts = self._handing.sum(axis=0)
        items = []
        values = {"alpha": fit.alpha}
        for case, name, joint in self._copies:
            index = fit.unknowns.names.index(joint)
            # A measured value counts once, so each case gets a part of its weight.
            error = fit.unknowns[index].error * np.sqrt(counts[index])
            items.append(replace(fit.unknowns[index], name=f"{case}.{name}", error=error))
            values[items[-1].name] = fit.iterate.values[joint]
        apart = _FitApart(forward.separated(), Unknowns(items), Iterate(values))
        apart.take_noise_and_steps(fit)
        return apart

    def _collect_separate(self) -> None:
        apart = self._apart
        own = self._own
        reach = apart.slopes.reach
        determined = np.isfinite(reach) & (own.plain_deviations < UNDETERMINED * reach)
        slopes = apart.unknowns.slopes(apart.theta)
        halves = own.quantiles * own.deviations
        names = [name for _, name, _ in self._copies]
        for row, (case, name, _) in enumerate(self._copies):
            if names.count(name) > 1 and determined[row]:
                item = apart.unknowns[row]
                theta = apart.theta[row]
                self.separate.setdefault(name, {})[case] = Estimate(
                    value=item.value(theta),
                    error=float(slopes[row] * own.deviations[row]),
                    lower=item.value(theta - halves[row]),
                    upper=item.value(theta + halves[row]),
                    plain_error=float(slopes[row] * own.plain_deviations[row]),
                )

    def _combine(self) -> None:
        fit = self._fit
        shared = self._shared
        handing = self._handing.astype(float)
        gaps = self._apart.theta - handing @ fit.theta
        # Errors of few degrees of freedom count as the normal ones with the same intervals.
        own = self._own.factor * self._own.quantiles[:, None] / NORMAL_QUANTILE
        variances, gain = _scatter(own, handing, shared, self._trust(gaps) * gaps)
        disagree = gain > _SIGNIFICANT
        if not (disagree or fit.robust):
            return
        between = np.diag(np.sqrt(handing[:, shared] @ variances))  # the root of T
        plain_weights = np.linalg.inv(self._apart.slopes.covariance_factor(fit.noise))
        estimator = _estimator(plain_weights, handing)
        if disagree and fit.robust:
            weights = np.linalg.inv(_square(own, between))
            estimator[shared] = _estimator(weights, handing)[shared]
            numbers = fit.unknowns.numbers(fit.theta + shared * (estimator @ gaps))
            # A case's own unknowns are least squares at the shared values.
            fit.keep(*fit.problem.solve_holding(numbers, np.flatnonzero(shared).tolist()))
            rest = np.eye(len(gaps)) - handing[:, shared] @ estimator[shared]
            estimator[~shared] = _estimator(plain_weights, handing[:, ~shared]) @ rest
        self._widen(estimator, between, float(expit((gain - _SIGNIFICANT) / 2)), disagree)

    def _trust(self, gaps: np.ndarray) -> float:
        """The factor on `y - M x` that leaves it no more significant than the misfits show.

        A case that hardly determines its values may move them beyond where they act linearly.
        """
        apart = self._apart
        white = apart.noise.whiten
        fall = (white(self._fit.residual) ** 2).sum() - (white(apart.residual) ** 2).sum()
        expected = (white(apart.slopes.columns @ gaps) ** 2).sum()
        return float(np.sqrt(max(fall, 0) / expected)) if expected > max(fall, 0) else 1.0

    def _widen(
        self, estimator: np.ndarray, between: np.ndarray, chance: float, disagree: bool
    ) -> None:
        """Take the errors of `L y`. `chance` is the probability that the cases differ.

        As far as they do not, the joint fit's own errors serve for `L C L'`.
        """
        joint = self.uncertainty
        own = self._own
        cases = np.array([case for case, *_ in self._copies])
        scatter = estimator @ between
        # A few runs tell their scatter only roughly. That counts as far as the scatter is likely.
        parts = [chance * (scatter**2).sum(axis=1), (1 - chance) * (joint.factor**2).sum(axis=1)]
        freedoms = [self._handing.sum(axis=0)[self._shared].min() - 1.0, joint.freedom]
        for case in np.unique(cases):
            rows = cases == case
            parts.append(chance * ((estimator[:, rows] @ own.factor[rows]) ** 2).sum(axis=1))
            freedoms.append(own.freedom[rows].min())
        within = _square(
            np.sqrt(1 - chance) * joint.factor, np.sqrt(chance) * estimator @ own.factor
        )
        factor = _square(within, scatter)
        variances = (factor**2).sum(axis=1)
        freedom = combined_freedom(
            variances, np.array(parts), np.array(np.broadcast_arrays(*freedoms))
        )
        growth = self._shared * variances / (within**2).sum(axis=1)
        reason = "the runs scatter" if disagree or growth.max() > _NOTABLE else joint.reason
        self.uncertainty = Uncertainty(factor, joint.plain, freedom, reason)
        if disagree:
            self.residuals_from = self._apart
            self._warn(np.flatnonzero(growth >= min(_DISPUTED, growth.max())))

    def _warn(self, disputed: np.ndarray) -> None:
        names = [self._fit.unknowns.names[index] for index in disputed]
        by_case = self.separate.get(names[0], {})
        values = [f"{estimate.value:.4g} ({case})" for case, estimate in by_case.items()]
        alone = (
            f": alone they give {names[0]} = {listed(values, most=5)}" if len(values) > 1 else ""
        )
        text = (
            f"The cases disagree on {listed(names)} by more than their errors{alone}. The joint "
            "error was widened to match. Check what differs between the runs, or set "
            "shared = false."
        )
        self.notes.append(Note("cases-disagree", text))


class _FitApart(Fit[JointForwardMap]):
    """A fit that starts where it stands, with no search."""

    def _start(self) -> None:
        self.evaluate()

    def _relevel(self) -> None:
        # Cases with as many unknowns as readings show no noise, so the joint fit's level stays.
        if self.noise.kept.sum() - self.slopes.leverages(self.noise).sum() >= _FEWEST_SPARE:
            super()._relevel()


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
    factor: np.ndarray, handing: np.ndarray, shared: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each shared unknown's variance in T, and twice the log likelihood that T gains.

    Args:
        factor: that of C.
        handing: M, of whose columns `shared` picks some.
        gaps: `y - M x`, for any x.
    """
    weights = np.linalg.inv(factor)
    # Contrasts are the combinations of y in which x cancels. Under C they are standard normal.
    basis = np.linalg.qr(weights @ handing, mode="complete").Q
    contrasts = basis[:, handing.shape[1] :].T @ weights
    observed = contrasts @ gaps
    members = handing[:, shared]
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
