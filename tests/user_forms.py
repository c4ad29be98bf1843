"""Forms on the unit interval that the tests of `Stepper` share, since each costs a compile."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import tfd_fenicsx as tfd

COMM = MPI.COMM_WORLD


def whole(function):
    """The values of a scalar function at its dofs on all ranks, from left to right."""
    space = function.function_space
    size = space.dofmap.index_map.size_local
    rows = np.c_[space.tabulate_dof_coordinates()[:size, 0], function.x.array[:size]]
    rows = np.vstack(COMM.allgather(rows))
    return rows[rows[:, 0].argsort(), 1]


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(form))


class Rod:
    """`Dt(u) - k u'' + q u = f` with linear elements. Both ends may be held at `wall`."""

    def __init__(self, alpha, cells=8, held=True):
        self.mesh = tfd.box_mesh([[0], [1]], cells)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u = fem.Function(self.space)
        self.q = fem.Function(self.space)
        self.rate = fem.Function(self.space) if alpha > 1 else None
        self.t, self.k, self.f, self.wall = (
            fem.Constant(self.mesh, c) for c in (0.0, 1.0, 0.0, 0.0)
        )
        self.v = ufl.TestFunction(self.space)
        self.derivative = tfd.Dt(self.u, alpha, self.rate)
        ends = fem.locate_dofs_geometrical(self.space, lambda x: abs(x[0] - 0.5) > 0.4999)
        self.bcs = [fem.dirichletbc(self.wall, ends, self.space)] * held
        self.u.interpolate(lambda x: np.sin(np.pi * x[0]))

    def form(self):
        u = self.u
        v = self.v
        return ((self.derivative + self.q * u - self.f) * v + self.k * inner(grad(u), grad(v))) * dx

    def stepper(self, times, **options):
        return tfd.Stepper(self.form(), self.u, self.t, times, bcs=self.bcs, **options)


class NonlinearRod(Rod):
    """The rod, with a capacity that depends on u and on the time, and radiation at its ends."""

    def form(self):
        u = self.u
        storage = self.q * ufl.exp(-self.t * u) * self.derivative
        return super().form() + storage * self.v * dx + self.k * u**4 * self.v * ds
