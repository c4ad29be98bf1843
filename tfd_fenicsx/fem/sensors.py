"""Sensors as linear functionals. Before its gain and offset, a sensor's value is

    row . u - phi . (M (d_t^alpha u + rho u) + K u - F) - inflow(t).

A point, a mean and a total have only a row. The rest is for the flux out through a part G of the
boundary. On Robin and Neumann boundaries that is what the condition says: the integral of
`h (u - ambient)`, or of minus the flux. On Dirichlet boundaries D the gradient of u is only of
first order, and would not conserve mass. So the flux is read from the boundary's own rows,

    phi . residual = integral over D of phi q,

with `q = n . diffusivity grad u` the inflow, and the test function `phi` 1 on G and 0 on the rest
of D. A dof where two boundaries meet is shared between them by their facets, so that the fluxes of
all boundaries add up. There phi is neither 0 nor 1, and the gradient's flux corrects for that:

    outflow = -phi . residual + integral over D of (phi - [in G]) q.

A flow adds the integral over G of `(b . n) u`, under any condition.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import InputError, suggestion
from ..expressions.coefficient import Coefficient, Region, unit
from ..expressions.formula import Values
from ..expressions.intervals import enclose
from ..problem.boundary import reservoir_sensors
from ..problem.experiment import Experiment
from ..problem.readings import Footprint, Shape
from ..problem.sensors import Sensor, calibration
from ..runtime.parallel import together
from .assembly import Assembler
from .forms import SENSOR
from .jit import evaluate_expression
from .points import STEP, PointReader, Points
from .subdomains import IntegrationDomain, Subdomains, owned_cells
from .terms import Integral

# A row with less than this share on free dofs has only to do with prescribed values.
HELD = 1e-8


@dataclass(frozen=True, eq=False)
class Part:
    """An integral that belongs to the sensor with this `index`."""

    index: int
    integral: Integral


def meaning_of(sensor: Sensor, subdomains: Subdomains) -> str:
    """What a sensor integrates over: "everywhere", a "region", a "boundary" or a "weight".

    A word that names a part of the mesh is not read as a formula.
    """
    support = sensor.support
    assert support is not None
    if support.meanings in (("weight",), ("boundary",)):
        return support.meanings[0]
    word = str(support.given)
    if word == "all" and word not in subdomains.regions.names:
        return "everywhere"
    names = {"region": subdomains.regions.names}
    if "boundary" in support.meanings:
        names["boundary"] = [name for name in subdomains.boundary.names if name != "all"]
    meanings = [meaning for meaning in names if word in names[meaning]]
    if len(meanings) > 1:
        raise InputError(
            f"{sensor.key}: {word!r} is both a region and a boundary. Write "
            f'{{ region = "{word}" }} or {{ boundary = "{word}" }}.'
        )
    if meanings or support.weight is not None:
        return meanings[0] if meanings else "weight"
    if support.fault and not word.isidentifier():
        raise InputError(support.fault)
    known = ["all", *(name for listed in names.values() for name in listed)]
    raise InputError(
        f"{sensor.key}: the mesh has no {' or '.join(names)} {word!r}. " + suggestion(word, known)
    )


class SensorPoints:
    """The sensors' positions, and the exact values of the problem's functions there.

    It holds no vector of the mesh, so a reduced model can keep it.

    Attributes:
        at_points: the indices of the point sensors.
        points: those sensors, located in their cells.
        positions: of shape (sensors, 3). For a sensor that is no point, the centre of its weight.
    """

    def __init__(self, experiment: Experiment, subdomains: Subdomains) -> None:
        self._experiment = experiment
        self._subdomains = subdomains
        sensors = experiment.sensors
        self.at_points = np.flatnonzero([sensor.point is not None for sensor in sensors])
        chosen = [sensors[index] for index in self.at_points]
        points = np.array([sensor.point for sensor in chosen])
        self.points = Points(experiment.problem.mesh, points, [sensor.title for sensor in chosen])
        self.positions = np.zeros((len(sensors), 3))
        self.positions[self.at_points] = self.points.positions

    def value(self, given: Coefficient, domain: IntegrationDomain) -> np.ndarray:
        """The points' values of what is `given` in `domain` and zero outside. Collective."""
        return self.points.evaluate(given, self.points.within(domain.cells))

    def regional(self, given: Mapping[Region, Coefficient], values: Values) -> np.ndarray:
        """The points' values of a function that is `given` by region. Collective."""
        parts = (self.value(c.at(values), self._subdomains.region(key)) for key, c in given.items())
        return sum(parts, np.zeros(len(self.points)))

    def on_jump(self, parts: Collection[tuple[Region, Coefficient]]) -> np.ndarray:
        """Which points lie on the edge of a part's region, or on its formula's jump. Collective."""
        points = self.points
        step = STEP * np.ptp(self._subdomains.box, axis=0)
        ends = zip((points.positions + step).T, (points.positions - step).T, strict=True)
        boxes = dict(zip("xyz", ends, strict=True))
        trees = [part.at({}).tree or 0.0 for _, part in parts if part.steady]
        jumps = [enclose(tree, boxes).jumps for tree in trees]
        regions = [self._subdomains.region(key).cells for key, _ in parts if key is not None]
        if regions:
            titles = ["A sensor"] * len(points)
            beyond = Points(self._experiment.problem.mesh, points.positions - step, titles)
            jumps += [points.within(cells) != beyond.within(cells) for cells in regions]
        return np.any([np.zeros(len(points)), *jumps], axis=0)

    def exact_start(self, values: Values | None = None) -> np.ndarray:
        """Each sensor's reading of the exact initial value. Collective.

        It is NaN for a sensor that is no point, or that lies on a jump of the initial value.
        """
        initial = self._experiment.equation.initial
        start = np.full(len(self.positions), np.nan)
        start[self.at_points] = self.regional(initial, values or {})
        start[self.at_points[self.on_jump(initial.items())]] = np.nan
        gain, offset = calibration(self._experiment.sensors, values or {})
        return gain * start + offset


class Sensors:
    """The functionals of all sensors. Its methods are collective.

    Attributes:
        specs: the user's sensors, and then those that reservoirs need.
        rows, inflows: the integrals of those that are no points.
        test_functions: the vector phi of each flux through a Dirichlet boundary, by its index.
    """

    def __init__(self, assembler: Assembler) -> None:
        experiment = assembler.experiment
        self.specs = experiment.sensors + reservoir_sensors(experiment.equation.conditions)
        self.sites = SensorPoints(experiment, assembler.subdomains)
        self.rows: list[Part] = []
        self.inflows: list[Part] = []
        self.test_functions: dict[int, np.ndarray] = {}
        self._assembler = assembler
        self._points = PointReader(assembler.space, self.sites.points.located)
        along = experiment.profile_points
        self._profiles = along and PointReader(assembler.space, along)
        for index, sensor in enumerate(self.specs):
            if sensor.kind == "point":
                continue
            integral = self._integral(sensor)
            if index < len(experiment.sensors):
                self.sites.positions[index] = self._centre(sensor, integral)
            if sensor.kind == "flux":
                self._add_flux(index, self.facets(sensor))
            elif sensor.kind != "reservoir":  # which reads nothing of the body
                self.rows.append(Part(index, integral))

    def __len__(self) -> int:
        return len(self.specs)

    @property
    def steady(self) -> bool:
        """Whether no row depends on time."""
        varying_stiffness = self.test_functions and self._assembler.forms.varying_stiffness
        return not varying_stiffness and not any(part.integral.depends_on for part in self.rows)

    def facets(self, sensor: Sensor) -> np.ndarray:
        subdomains = self._assembler.subdomains
        assert sensor.support is not None
        if sensor.support.condition is not None:
            return subdomains.condition_facets[sensor.support.condition]
        return subdomains.boundary.facets(sensor.support.given, sensor.key)

    def _integral(self, sensor: Sensor) -> Integral:
        """The integral of the sensor's weight, over its region or boundary."""
        assert sensor.support is not None
        subdomains = self._assembler.subdomains
        one = unit(sensor.key)
        weight = one
        domain = subdomains.everywhere
        match meaning_of(sensor, subdomains):
            case "region":
                domain = subdomains.region(sensor.support.given)
            case "boundary":
                domain = subdomains.on(self.facets(sensor))
            case "weight":
                weight = sensor.support.weight or one
        return self._assembler.forms.integral(SENSOR, one, [weight], domain)

    def _centre(self, sensor: Sensor, integral: Integral) -> np.ndarray:
        """The centroid of the magnitude of the sensor's weight."""
        assembler = self._assembler
        weights = abs(assembler.checked(sensor.key, assembler.vector(integral)))
        total = assembler.sum(weights.sum())
        if total == 0:
            raise InputError(
                f"{sensor.key} is zero all over the mesh. Check its units, or refine the mesh."
            )
        return assembler.sum(weights @ assembler.nodes()) / total

    def _add_flux(self, index: int, facets: np.ndarray) -> None:
        """Add the terms of the flux through `facets`, for the sensor with this index."""
        assembler = self._assembler
        forms = assembler.forms
        subdomains = assembler.subdomains
        conditions = assembler.experiment.equation.conditions
        rows = forms.carried_out(subdomains.on(facets))
        fixed = np.empty(0, dtype=np.int32)
        for condition, its_facets in zip(conditions, subdomains.condition_facets, strict=True):
            common = np.intersect1d(its_facets, facets)
            if condition.dirichlet:
                fixed = np.union1d(fixed, its_facets)
            elif assembler.sum(common.size):
                losses, inflows = forms.natural(condition, common)
                rows += losses
                self.inflows += [Part(index, inflow) for inflow in inflows]
        measured = subdomains.on(np.intersect1d(fixed, facets))
        others = subdomains.on(np.setdiff1d(fixed, facets))
        if assembler.sum(measured.cell_list.size):
            counts = assembler.facet_counts(measured)
            other_counts = assembler.facet_counts(others)
            phi = counts / np.maximum(counts + other_counts, 1)
            self.test_functions[index] = phi
            if assembler.sum(counts @ other_counts):
                rows += forms.conducted_in(measured, assembler.function(phi - 1))
                rows += forms.conducted_in(others, assembler.function(phi))
        self.rows += [Part(index, row) for row in rows]

    def row(self, part: Part, values: Values) -> np.ndarray:
        """The vector of one of `rows`, without its factor."""
        assembler = self._assembler
        sensor = self.specs[part.index]
        vector = assembler.checked(part.integral.name, assembler.vector(part.integral.at(values)))
        if sensor.kind != "mean":
            return vector
        total, size = assembler.sum([vector.sum(), abs(vector).sum()])
        if abs(total) <= HELD * size:
            raise InputError(f"{sensor.key}: the weight sums to zero, so it gives no mean.")
        return vector / total

    def dense_rows(self) -> dict[int, np.ndarray]:
        """The row of each sensor that is no point, at the symbols' present time."""
        assembler = self._assembler
        kinds = enumerate(sensor.kind for sensor in self.specs)
        rows = {index: np.zeros(assembler.size) for index, kind in kinds if kind != "point"}
        for part in self.rows:
            factor = part.integral.factor.scalar(assembler.values, assembler.forms.symbols.time)
            rows[part.index] += factor * self.row(part, assembler.values)
        return rows

    def point_rows(self) -> Iterator[np.ndarray]:
        """The row of each point sensor, as a vector of the mesh."""
        for index in range(len(self.sites.points)):
            yield self._assembler.scattered(*self._points.row(index))

    def read(self, x: np.ndarray, rows: dict[int, np.ndarray]) -> np.ndarray:
        """The points' values of `x`, and its products with the other sensors' `rows`."""
        values = np.zeros(len(self))
        values[self.sites.at_points] = self._points.part(self._assembler.ghosted(x))
        for index, row in rows.items():
            values[index] = row @ x
        return self._assembler.sum(values)

    def read_profiles(self, x: np.ndarray) -> np.ndarray:
        """The values of `x` at the experiment's `profile_points`."""
        return self._profiles(self._assembler.ghosted(x)) if self._profiles else np.empty(0)

    def tested(self, vector: np.ndarray) -> np.ndarray:
        """The product of `vector` with each sensor's test function, or zero if it has none."""
        values = np.zeros(len(self))
        for index, test_function in self.test_functions.items():
            values[index] = test_function @ vector
        return self._assembler.sum(values) if self.test_functions else values

    def require_free(self, fixed: np.ndarray) -> None:
        """Refuse a sensor that reads nothing but the values on Dirichlet boundaries."""
        assembler = self._assembler
        free = np.ones(assembler.size)
        free[fixed] = 0
        stated = len(assembler.experiment.sensors)
        rows = {
            part.index: abs(self.row(part, assembler.values))
            for part in self.rows
            if self.specs[part.index].kind != "flux" and part.index < stated
        }
        whole = self.read(np.ones_like(free), rows)
        for index in np.flatnonzero(abs(self.read(free, rows)) < HELD * whole):
            raise InputError(
                f"{self.specs[index].title} is on a Dirichlet boundary (or in a cell with no free "
                "node), where u is prescribed and says nothing about the potential. Move it inside."
            )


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
