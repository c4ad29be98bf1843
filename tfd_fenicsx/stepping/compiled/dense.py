"""The matrices of a small linear model that no basis makes diagonal, for `recurrence.c`.

    M (d_t^alpha x + rho x) + diag(volumes) x' + K x = load.

A step is solved by Gaussian elimination that skips zeros. For a real Schur form with a few full
rows beneath it, that costs the square of the size. Under a constant potential, one inverse serves
all steps, and is several times quicker.
"""

import numpy as np

from ..convolution import weights
from ..grid import Grid
from .kernel import contiguous, kernel


class DenseTerms:
    """M, K and a volume for each entry of a state. `leading` is the newest step's weight in x'."""

    def __init__(
        self, grid: Grid, mass: np.ndarray, stiffness: np.ndarray, volumes: np.ndarray
    ) -> None:
        first = weights(1, 3, grid.scheme) / grid.step
        self.leading = float(first[0])
        arrays = {
            "mass_columns": contiguous(mass.T),
            "stiffness": contiguous(stiffness),
            "volumes": contiguous(volumes),
            "mass": contiguous(mass),
            "matrix": np.empty(mass.shape),
        }
        self._arrays = arrays
        self._shift = np.nan
        self._pointers = {name: kernel().pointer(array) for name, array in arrays.items()}
        self.structure = kernel().ffi.new("Dense *", {"first": list(first), **self._pointers})

    def prepare(self, shifts: np.ndarray) -> None:
        """Get ready for steps in which M has these factors."""
        if np.ptp(shifts):
            self.structure.inverse = kernel().ffi.NULL
            return
        if shifts[0] != self._shift:
            self._shift = shifts[0]
            arrays = self._arrays
            matrix = shifts[0] * arrays["mass"] + arrays["stiffness"]
            matrix += np.diag(self.leading * arrays["volumes"])
            self._pointers["inverse"] = kernel().pointer(contiguous(np.linalg.inv(matrix).T))
        self.structure.inverse = self._pointers["inverse"]
