"""The linearised fit as a Gaussian model: its marginal likelihood and its posterior.

In units of the noise, the data is

    y = sqrt(v) J S a + C b + e,    a, b and e standard normal,

where v is the spline's prior variance, J the derivative of the readings by the curve's nodes, S
holds the spline's columns, and C the effects on the readings of all else: polynomials, change
points and further unknowns. So y is normal with covariance `I + v (J S)(J S)^T + C C^T`, and its
density at the data is the marginal likelihood, or evidence, of that prior (MacKay, Neural
Computation 4, 1992).

Take the singular values `J S = U diag(s) V^T`, and rotate the data by `U^T`. The first two terms
then become `D^-2`, with the *damping* `D = diag(1 + prior_variance s^2)^(-1/2)`. One small
factorisation,

    [ D C   D y ]       [ R   q ]
    [  I     0  ]  =  Q [ 0   m ],

does the rest, and avoids squaring a condition number of 1e8:

    log evidence = log det D - log det R - m^2 / 2,
    b given y    ~ normal, with mean R^-1 q and covariance R^-1 R^-T,
    V^T a given b and y ~ normal, with mean sqrt(v) s D^2 (y - C b) and covariance D^2.

If the noise level is not known, all variances share a factor. Its most likely value is `m^2 / n`
for n readings, and `-m^2 / 2` becomes `-(n / 2) log m^2`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..interruption import stop_if_asked
from ..layout import Layout
from .curve_prior import INITIAL_MISFIT, ChangePoint, Prior

# Prior variances are tried by decades: from a spline whose strongest mode has a hundredth of the
# noise's variance, to one that can follow every sample. The singular values fall faster at a higher
# order.
_FIRST_DECADE = -2.0
_LAST_DECADE = 9
_DECADES_PER_ORDER = 5
# The relative rounding error of a difference of two sums of squares.
_CANCELLATION = 1e-13
# After the best decade of the prior variance is found, its neighbourhood is tried by quarters.
_QUARTERS = np.linspace(-0.75, 0.75, 7)
_BLOCK = 32  # of LAPACK's recursive QR, which is twice as quick as the usual one on tall matrices
_ROWS_AT_ONCE = 2048  # a fifth of a second's work, between two looks for Ctrl-C


def log_sum(logs: np.ndarray) -> float:
    """The function `log sum exp`, at a tenth of the cost of SciPy's."""
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def compressed(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation: it has the same inner products of columns, in few rows."""
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix
    block = min(_BLOCK, columns)
    first = max(columns, _ROWS_AT_ONCE)
    triangle = np.triu(lapack.dgeqrt(block, matrix[:first])[0][:columns])
    for start in range(first, rows, _ROWS_AT_ONCE):
        stop_if_asked()
        triangle = lapack.dtpqrt(0, block, triangle, matrix[start : start + _ROWS_AT_ONCE])[0]
    return triangle


@dataclass(frozen=True)
class Misfit:
    """What the likelihood needs besides the bins.

    `scatter` is the sum of squares within them, and `count` the number of readings less that of
    the guessed unknowns. Unless `noise_known`, all variances share one unknown factor.
    """

    scatter: float
    count: int
    noise_known: bool

    def term(self, squares: np.ndarray) -> np.ndarray:
        if self.noise_known:
            return -squares / 2
        return -self.count / 2 * np.log(squares + self.scatter)

    def factor(self, squares: float) -> float:
        """The noise's most likely size, relative to the assumed one."""
        return 1.0 if self.noise_known else float(np.sqrt((squares + self.scatter) / self.count))


@dataclass(frozen=True, eq=False)
class Linearised:
    """The whitened linear model `target = design @ x + noise`.

    The `layout` of x has the "curve" at its nodes, the "scalars" as standard normal unknowns, and
    the "nuisance" coefficients of an initial misfit, for the priors that have one.
    """

    design: np.ndarray
    target: np.ndarray
    layout: Layout
    misfit: Misfit

    @cached_property
    def short(self) -> "Linearised":
        """The same problem in few rows, which makes a search's cost independent of the sensors."""
        matrix = compressed(np.column_stack([self.design, self.target]))
        return replace(self, design=matrix[:, :-1], target=matrix[:, -1])


@dataclass(frozen=True, eq=False)
class Posterior:
    """x is normal, with covariance `root @ root.T`.

    `factor` is the noise's size relative to the assumed one, and `dof` the effective number of
    fitted coefficients.
    """

    mean: np.ndarray
    root: np.ndarray
    factor: float
    dof: float

    @cached_property
    def variance(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.root, self.root)


def _stack(columns: np.ndarray) -> np.ndarray:
    """The columns `[C, y]` with the prior's rows `[I, 0]` beneath."""
    rows, count = columns.shape
    stacked = np.zeros((rows + count, count), order="F")
    stacked[:rows] = columns
    np.fill_diagonal(stacked[rows:-1], 1)
    return stacked


class Spectrum:
    """The singular `values` of `J S`, and the evidence for columns `[C, y]` rotated by `left.T`."""

    def __init__(self, effect: np.ndarray, order: int, misfit: Misfit) -> None:
        self.left, self.values, self.right = np.linalg.svd(effect)
        self._misfit = misfit
        self._squares = np.pad(self.values**2, (0, len(effect) - self.values.size))
        decades = np.arange(_FIRST_DECADE, _LAST_DECADE + _DECADES_PER_ORDER * order)
        self.exponents = decades - 2 * np.log10(max(self.values[0], 1e-30))

    def damping(self, prior_variance: float) -> np.ndarray:
        return 1 / np.sqrt(1 + prior_variance * self._squares)

    def squares(self, columns: np.ndarray, prior_variance: float) -> float:
        """The term `m^2`."""
        damped = self.damping(prior_variance)[:, None] * columns
        return float(compressed(_stack(damped))[-1, -1] ** 2)

    def evidence(self, columns: np.ndarray, prior_variances: np.ndarray) -> np.ndarray:
        """The log marginal likelihood at each prior variance, up to a common constant."""
        if prior_variances.size > 1:  # the rows that the spline does not reach are the same for all
            size = self.values.size
            columns = np.vstack([columns[:size], compressed(columns[size:])])
        rows = len(columns)
        stacked = _stack(columns)
        dampings = 1 / np.sqrt(1 + prior_variances[:, None] * self._squares[:rows])
        pivots = np.empty((prior_variances.size, columns.shape[1]))
        for row, damping in zip(pivots, dampings, strict=True):
            np.multiply(damping[:, None], columns, out=stacked[:rows])
            row[:] = abs(lapack.dgeqrf(stacked)[0].diagonal())
        volume = np.log(dampings).sum(axis=1) - np.log(pivots[:, :-1]).sum(axis=1)
        return volume + self._misfit.term(pivots[:, -1] ** 2)

    def best(self, columns: np.ndarray, weight: float | None) -> tuple[float, float]:
        """The most likely prior variance, or that of a given `weight`, and its log evidence."""
        exponents = self.exponents if weight is None else -np.log10([weight])
        scores = self.evidence(columns, 10**exponents)
        if weight is None and (best := scores.argmax()) > 0:
            exponents = exponents[best] + _QUARTERS
            scores = self.evidence(columns, 10**exponents)
        return float(10 ** exponents[scores.argmax()]), float(scores.max())


def plain_evidence(columns: np.ndarray, misfit: Misfit) -> float:
    """The log evidence for `[C, y]` with no spline."""
    pivots = abs(compressed(_stack(columns)).diagonal())
    return float(misfit.term(pivots[-1] ** 2) - np.log(pivots[:-1]).sum())


def plain_posterior(problem: Linearised, directions: np.ndarray) -> Posterior:
    """The posterior for the prior `x = directions b`, with b standard normal."""
    short = problem.short
    triangle = compressed(_stack(np.column_stack([short.design @ directions, short.target])))
    inverse = lapack.dtrtri(triangle[:-1, :-1])[0]
    root = directions @ inverse
    factor = problem.misfit.factor(triangle[-1, -1] ** 2)
    dof = len(inverse) - float((inverse**2).sum())
    return Posterior(root @ triangle[:-1, -1], factor * root, factor, dof)


class PriorClass:
    """The priors with one order of penalty, for one linearised problem.

    The data is rotated so that the spline acts diagonally, which makes a new prior variance or a
    new change point cheap to try.
    """

    def __init__(self, problem: Linearised, prior: Prior, order: int) -> None:
        self.problem = problem
        self.prior = prior
        self.order = order
        short = problem.short
        layout = problem.layout
        effect = short.design[:, layout["curve"]] @ prior.spline(order)
        self.spectrum = Spectrum(effect, order, short.misfit)
        rotated = self.spectrum.left.T @ short.design
        self._jacobian = rotated[:, layout["curve"]]
        trend = self._jacobian @ prior.unpenalised(order)
        self._fixed = np.hstack([trend, rotated[:, layout["scalars"]]])
        self._target = self.spectrum.left.T @ short.target
        self._effects = {INITIAL_MISFIT: rotated[:, layout["nuisance"]]}
        self._candidates: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def spline(self) -> np.ndarray:
        """The spline's modes `S V`, with those that the data sees best first."""
        return self.prior.spline(self.order) @ self.spectrum.right.T

    def directions(self, change_points: tuple[ChangePoint, ...]) -> np.ndarray:
        """The change of x for each coefficient b, as columns."""
        embed = self.problem.layout.embed
        prior = self.prior
        own = (
            embed("nuisance") if item == INITIAL_MISFIT else embed("curve", prior.columns(item))
            for item in change_points
        )
        return np.hstack([embed("curve", prior.unpenalised(self.order)), embed("scalars"), *own])

    def columns(self, change_points: tuple[ChangePoint, ...]) -> np.ndarray:
        """The rotated columns `[C, y]` of a prior with these change points."""
        for item in change_points:
            if item not in self._effects:
                self._effects[item] = self._jacobian @ self.prior.columns(item)
        return np.column_stack(
            [self._fixed, *(self._effects[b] for b in change_points), self._target]
        )

    def evidence(
        self, change_points: tuple[ChangePoint, ...], prior_variances: np.ndarray
    ) -> np.ndarray:
        return self.spectrum.evidence(self.columns(change_points), prior_variances)

    def scan(
        self, kind: str, change_points: tuple[ChangePoint, ...], prior_variance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log evidence with each of the prior's candidates, up to a constant, and its height.

        A new column c adds one row and column to R. With `Q = [Q_C, q_y]`, the square of its pivot
        is the `novelty = 1 + |D c|^2 - |Q_C^T D c|^2`, the part of c that the prior cannot imitate.
        The data's `pull = m q_y^T D c` on it lowers `m^2` by `pull^2 / novelty`, and its
        coefficient is `pull / novelty`.
        """
        if kind not in self._candidates:
            effects = self.prior.candidates(kind, self._jacobian)
            self._candidates[kind] = effects, effects**2
        effects, squares = self._candidates[kind]
        damping = self.spectrum.damping(prior_variance)
        basis, triangle = np.linalg.qr(_stack(damping[:, None] * self.columns(change_points)))
        parts = (damping[:, None] * basis[: damping.size]).T @ effects
        whole = damping**2 @ squares
        novelty = 1 + np.maximum(whole - (parts[:-1] ** 2).sum(axis=0), _CANCELLATION * whole)
        pull = parts[-1] * triangle[-1, -1]
        left = triangle[-1, -1] ** 2
        remaining = np.maximum(left - pull**2 / novelty, 10 * _CANCELLATION * left)
        evidence = self.problem.misfit.term(remaining) - np.log(novelty) / 2
        return evidence, self.prior.size(kind) * pull / novelty

    def _solve(
        self, change_points: tuple[ChangePoint, ...], prior_variance: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean of x, the part of its root that comes from b, and `m^2`."""
        columns = self.columns(change_points)
        damping = self.spectrum.damping(prior_variance)
        triangle = compressed(_stack(damping[:, None] * columns))
        size = self.spectrum.values.size
        curve = self.problem.layout["curve"]
        # What the spline makes of each column, and of the data.
        gain = prior_variance * self.spectrum.values * damping[:size] ** 2
        smoothed = self.spline[:, :size] @ (gain[:, None] * columns[:size])
        directions = self.directions(change_points)
        directions[curve] -= smoothed[:, :-1]
        root = directions @ np.linalg.inv(triangle[:-1, :-1])
        mean = root @ triangle[:-1, -1]
        mean[curve] += smoothed[:, -1]
        return mean, root, triangle[-1, -1] ** 2

    def mean(self, change_points: tuple[ChangePoint, ...], prior_variance: float) -> np.ndarray:
        return self._solve(change_points, prior_variance)[0]

    def posterior(self, change_points: tuple[ChangePoint, ...], prior_variance: float) -> Posterior:
        mean, direct, squares = self._solve(change_points, prior_variance)
        damping = self.spectrum.damping(prior_variance)
        modes = self.spline.shape[1]
        widths = np.r_[damping[:modes], np.ones(max(modes - damping.size, 0))]
        spline = self.problem.layout.embed(
            "curve", self.spline * (np.sqrt(prior_variance) * widths)
        )
        root = np.hstack([spline, direct])
        factor = self.problem.misfit.factor(squares)
        used = ((self.problem.short.design @ direct) ** 2).sum()
        return Posterior(mean, factor * root, factor, float((1 - damping**2).sum() + used))
