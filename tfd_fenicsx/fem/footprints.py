"""Collect the cells and faces that sensors read, for pictures."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import InputError
from ..expressions.coefficient import Coefficient
from ..expressions.formula import Values
from ..problem.experiment import Experiment
from ..problem.readings import Footprint, Shape
from ..problem.sensors import Sensor
from ..runtime.parallel import together
from .jit import compile_expression
from .sensors import meaning_of
from .subdomains import Subdomains, bounding_box

# By a cell's dimension and number of corners: VTK's type for it, and VTK's order of the corners.
_VTK = {
    (0, 1): (1, [0]),
    (1, 2): (3, [0, 1]),
    (2, 3): (5, [0, 1, 2]),
    (2, 4): (9, [0, 1, 3, 2]),
    (3, 4): (10, [0, 1, 2, 3]),
    (3, 8): (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_FAINT = 0.01  # of a weight's peak: cells where it stays below this are left out


def footprints(
    experiment: Experiment, space: fem.FunctionSpace, values: Values
) -> dict[str, Footprint]:
    """The footprints of the sensors that are no points, at `values`, on rank 0. Collective."""
    sensors = [sensor for sensor in experiment.sensors if sensor.support is not None]
    if not sensors:
        return {}
    collector = _Collector(experiment, space, values)
    by_name = {sensor.name: collector.footprint(sensor) for sensor in sensors}
    return by_name if space.mesh.comm.rank == 0 else {}


class _Collector:
    """Finds the cells or facets that each sensor reads, and gathers them on rank 0."""

    def __init__(self, experiment: Experiment, space: fem.FunctionSpace, values: Values) -> None:
        self._space = space
        self._values = values
        self._comm = space.mesh.comm
        self._nodes = space.tabulate_dof_coordinates()
        dimension = space.mesh.topology.dim
        self._dimension = dimension
        self._cells = space.dofmap.list[: space.mesh.topology.index_map(dimension).size_local]
        self._subdomains = Subdomains(experiment, bounding_box(space.mesh))

    def footprint(self, sensor: Sensor) -> Footprint:
        support = sensor.support
        subdomains = self._subdomains
        ones = np.ones(len(self._nodes))
        assert support is not None
        match meaning_of(sensor, subdomains):
            case "region":
                cells = self._cells[subdomains.region(support.given).cells]
                return self._gathered(sensor, "region", cells, ones)
            case "boundary":
                facets = subdomains.on(subdomains.boundary.facets(support.given, sensor.key))
                return self._gathered(sensor, "boundary", facets.facet_dofs(self._space), ones)
            case "weight" if support.weight is not None:
                weights = self._weights(support.weight.at(self._values))
                cells = self._cells[weights[self._cells].max(axis=1) > _FAINT]
                return self._gathered(sensor, "weight", cells, weights)
        return Footprint.without_cells(sensor.kind, "body")

    def _weights(self, weight: Coefficient) -> np.ndarray:
        """A weight's size at the nodes, over its peak at the corners, which alone are drawn."""
        sizes = np.zeros(len(self._nodes))
        if weight.expression is not None:
            points = self._space.element.interpolation_points
            compiled = compile_expression(self._comm, weight.expression, points)
            owned = np.arange(len(self._cells), dtype=np.int32)
            sizes[self._cells] = compiled.eval(self._space.mesh, owned).reshape(self._cells.shape)
        else:
            # A pole on a node does not spoil the integral, and must not cost the result.
            with suppress(InputError), together(self._comm):
                sizes = weight(x=self._nodes.T) if sizes.size else sizes
        sizes = np.nan_to_num(abs(sizes), posinf=0)
        peak = sizes[self._cells[:, : self._space.mesh.ufl_cell().num_vertices]].max(initial=0)
        return sizes / (self._comm.allreduce(peak, op=MPI.MAX) or 1)

    def _gathered(
        self, sensor: Sensor, shape: Shape, dofs: np.ndarray, weights: np.ndarray
    ) -> Footprint:
        """A footprint on rank 0, from the dofs of each cell or facet, corners first."""
        dimension = self._dimension - (shape == "boundary")
        simplex = self._space.mesh.ufl_cell().is_simplex
        cell_type, order = _VTK[dimension, dimension + 1 if simplex else 2**dimension]
        corners = dofs[:, order].ravel()
        numbers = self._space.dofmap.index_map.local_to_global(corners)
        parts = self._comm.gather((numbers, self._nodes[corners], weights[corners]))
        if parts is None:
            return Footprint.without_cells(sensor.kind, shape)
        numbers, points, weights = map(np.concatenate, zip(*parts, strict=True))
        _, kept, cells = np.unique(numbers, return_index=True, return_inverse=True)
        cells = cells.reshape(-1, len(order)).astype(np.int32)
        return Footprint(sensor.kind, shape, points[kept], cells, cell_type, weights[kept])
