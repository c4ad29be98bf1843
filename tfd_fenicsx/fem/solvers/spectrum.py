"""Bounds of the spectrum of `K x = rate M x`, in the problem's own units."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..system import System

# In one material, the second estimate of the slowest rate is 1/4 to 4/3 of the first. With this
# factor it takes over only where some material or boundary is tens of times quicker than another.
_UNEVEN = 30
# Callers shift by as little as 1e-7 of the slowest rate, which must outweigh the rounding of K.
_WIDEST = 1e8


@dataclass(frozen=True, eq=False)
class SpectralBounds:
    """Estimates of the eigenvalues of `K x = rate M x`, each good to a factor of some tens.

    They leave a flow out.

    Attributes:
        slowest: that of diffusion across the body, through its slowest material.
        coarsest: that across the slowest cell.
        quickest: that across a typical cell of the quickest material or boundary.
        contrast: about how much quicker that material or boundary is; 1 for an even body.
        traces: those of K and M.
    """

    slowest: float
    coarsest: float
    quickest: float
    contrast: float
    traces: np.ndarray

    @classmethod
    def of(cls, system: System) -> "SpectralBounds":
        """Collective."""
        with system.without_flow() as matrix:
            stiffness = diagonal(matrix)
            of_a_slope = _rate_of_a_slope(system, matrix)
        mass = diagonal(system.mass)
        traces = system.sum([stiffness.sum(), mass.sum()])
        coarsest = system.comm.allreduce((stiffness / mass).min(initial=np.inf), op=MPI.MIN)
        # A slope across the body feels the quickest material most, which the slowest mode avoids.
        of_the_slowest = min(of_a_slope, _UNEVEN * coarsest * _longest_cell(system) ** 2)
        quickest = traces[0] / traces[1]
        slowest = max(of_the_slowest, min(of_a_slope, quickest / _WIDEST))
        return cls(slowest, coarsest, quickest, of_a_slope / of_the_slowest, traces)


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    vector = matrix.getDiagonal()
    entries = vector.array.copy()
    vector.destroy()
    return entries


def _rate_of_a_slope(system: System, stiffness: PETSc.Mat) -> float:
    """The least Rayleigh quotient of the coordinates, but for one in which the mesh is flat."""
    quotients = []
    for x in system.nodes().T[: system.mesh.geometry.dim]:
        x = x - system.sum(system.mass_row_sums @ x) / system.measure
        top, bottom = system.sum([x @ system.multiply(A, x) for A in (stiffness, system.mass)])
        quotients.append((bottom, top))
    widest = max(quotients)[0]
    return min(top / bottom for bottom, top in quotients if bottom > 1e-20 * widest)


def _longest_cell(system: System) -> float:
    """The longest cell's size, as a share of the body's length."""
    mesh = system.mesh
    dim = system.mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    longest = system.comm.allreduce(mesh.h(dim, cells).max(initial=0), op=MPI.MAX)
    return longest / np.ptp(system.subdomains.box, axis=0).max()
