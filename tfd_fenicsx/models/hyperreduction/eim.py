"""Empirical interpolation: tell an integrand's combination of a few samples from a few points.

The samples are chosen greedily from a pool, each time the one that those before explain least
(Barrault, Maday, Nguyen and Patera, C. R. Math. 339, 2004). The points come from pivoted QR (Drmac
and Gugercin, SIAM J. Sci. Comput. 38, 2016). Twice as many points as samples, fitted by least
squares, keep the result stable for states that are not in the pool.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular

# An integrand's error counts against its own size, but at least this share of the largest.
_FAINT = 1e-2


@dataclass(frozen=True, eq=False)
class EmpiricalInterpolation:
    """An EIM basis: the samples at the candidate points are `triangle' rows`.

    `rows` is orthonormal, of shape (samples, candidates).
    """

    rows: np.ndarray
    triangle: np.ndarray

    @classmethod
    def empty(cls, candidates: int) -> "EmpiricalInterpolation":
        return cls(np.empty((0, candidates)), np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.rows)

    def extended(
        self, pool: np.ndarray, weights: np.ndarray, tolerance: float, most: int
    ) -> tuple["EmpiricalInterpolation", list[int]]:
        """The basis with the rows of `pool` that it takes to meet `tolerance / weights`.

        It stops at `most` samples.
        """
        sizes = np.linalg.norm(pool, axis=1)
        scales = weights / np.maximum(sizes, _FAINT * sizes.max() + np.finfo(float).tiny)
        rows = self.rows
        triangle = self.triangle
        chosen = []
        left = pool - (pool @ rows.T) @ rows
        while len(rows) < most:
            errors = scales * np.sqrt(np.einsum("ij,ij->i", left, left))
            if errors[worst := int(errors.argmax())] <= tolerance:
                break
            new = left[worst] - (rows @ left[worst]) @ rows
            new /= np.linalg.norm(new)
            rows = np.vstack([rows, new])
            triangle = np.pad(triangle, (0, 1))
            triangle[:, -1] = rows @ pool[worst]
            left -= np.outer(left @ new, new)
            chosen.append(worst)
        return (EmpiricalInterpolation(rows, triangle) if chosen else self), chosen

    def first(self, count: int) -> "EmpiricalInterpolation":
        return EmpiricalInterpolation(self.rows[:count], self.triangle[:count, :count])

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The EIM coefficients, a column for each row of `values` at the candidate points."""
        if not len(self):
            return np.empty((0, len(values)))
        return solve_triangular(self.triangle, self.rows @ values.T, check_finite=False)

    @cached_property
    def points(self) -> np.ndarray:
        """The candidate points at which the integrand is evaluated."""
        first = self._pivots(np.arange(self.rows.shape[1]))
        return np.r_[first, self._pivots(np.setdiff1d(np.arange(self.rows.shape[1]), first))]

    def _pivots(self, among: np.ndarray) -> np.ndarray:
        if among.size <= len(self):
            return among
        return among[qr(self.rows[:, among], mode="r", pivoting=True)[1][: len(self)]]

    @cached_property
    def weights(self) -> np.ndarray:
        """Takes the values at `points` to the EIM coefficients."""
        return solve_triangular(self.triangle, np.linalg.pinv(self.rows[:, self.points].T))
