"""The matrices of a small linear model that no basis makes diagonal, for `recurrence.c`.

    M (d_t^alpha x + rho x) + diag(volumes) x' + K x = load.

A step is solved by Gaussian elimination that skips zeros. For a real Schur form with a few full
rows beneath it, that costs the square of the size.
"""

import ctypes
from ctypes import c_double, c_void_p

import numpy as np

from ..convolution import weights
from ..grid import Grid
from .kernel import addresses, contiguous


class _Structure(ctypes.Structure):
    _fields_ = (
        ("first", c_double * 3),
        *((name, c_void_p) for name in ("mass_columns", "stiffness", "volumes", "matrix")),
    )


class DenseTerms:
    """M, K and a volume for each entry of a state. `leading` is the newest step's weight in x'."""

    def __init__(
        self, grid: Grid, mass: np.ndarray, stiffness: np.ndarray, volumes: np.ndarray
    ) -> None:
        first = weights(1, 3, grid.scheme) / grid.step
        self.leading = float(first[0])
        self._arrays = *map(contiguous, (mass.T, stiffness, volumes)), np.empty(mass.shape)
        self._structure = _Structure((c_double * 3)(*first), *addresses(*self._arrays))
        self.address = ctypes.addressof(self._structure)
