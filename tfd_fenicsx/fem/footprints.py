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
from .jit import evaluate_expression
from .sensors import meaning_of
from .subdomains import Subdomains, owned_cells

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
    subdomains = Subdomains(experiment)
    by_name = {sensor.name: _footprint(sensor, space, subdomains, values) for sensor in sensors}
    return by_name if space.mesh.comm.rank == 0 else {}


def _footprint(
    sensor: Sensor, space: fem.FunctionSpace, subdomains: Subdomains, values: Values
) -> Footprint:
    support = sensor.support
    assert support is not None
    meaning = meaning_of(sensor, subdomains)
    if meaning == "everywhere":
        return Footprint.without_cells(sensor.kind, "body")
    nodes = space.tabulate_dof_coordinates()
    weights = np.ones(len(nodes))
    shape: Shape
    if meaning == "region":
        shape = "region"
        domain = subdomains.region(support.given)
    elif meaning == "boundary":
        shape = "boundary"
        domain = subdomains.on(subdomains.boundary.facets(support.given, sensor.key))
    else:
        assert support.weight is not None
        shape = "weight"
        weights = _relative_sizes(support.weight.at(values), space, nodes)
        body = subdomains.everywhere
        domain = body.take(weights[body.dofs(space)].max(axis=1) > _FAINT)

    count = domain.dim + 1 if space.mesh.ufl_cell().is_simplex else 2**domain.dim
    cell_type, order = _VTK[domain.dim, count]
    corners = domain.dofs(space)[:, order].ravel()  # a cell's dofs start with its corners
    numbers = space.dofmap.index_map.local_to_global(corners)
    parts = space.mesh.comm.gather((numbers, nodes[corners], weights[corners]))
    if parts is None:
        return Footprint.without_cells(sensor.kind, shape)
    numbers, points, weights = map(np.concatenate, zip(*parts, strict=True))
    _, kept, cells = np.unique(numbers, return_index=True, return_inverse=True)
    cells = cells.reshape(-1, count).astype(np.int32)
    return Footprint(sensor.kind, shape, points[kept], cells, cell_type, weights[kept])


def _relative_sizes(weight: Coefficient, space: fem.FunctionSpace, nodes: np.ndarray) -> np.ndarray:
    """A weight's size at the `nodes`, over its peak at the corners, which alone are drawn."""
    mesh = space.mesh
    cells = owned_cells(mesh)
    dofs = space.dofmap.list[cells]
    sizes = np.zeros(len(nodes))
    if weight.expression is not None:
        points = space.element.interpolation_points
        sizes[dofs] = evaluate_expression(mesh, weight.expression, points, cells)
    else:
        # A pole on a node does not spoil the integral, and must not cost the result.
        with suppress(InputError), together(mesh.comm):
            sizes = weight(x=nodes.T) if sizes.size else sizes
    sizes = np.nan_to_num(abs(sizes), posinf=0)
    peak = sizes[dofs[:, : mesh.ufl_cell().num_vertices]].max(initial=0)
    return sizes / (mesh.comm.allreduce(peak, op=MPI.MAX) or 1)
