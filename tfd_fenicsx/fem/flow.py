"""Warn of a velocity that the mesh cannot follow, that has sources, or that enters unstated."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import ufl

from ..errors import Note
from ..expressions.coefficient import Coefficient, Region, unit
from ..expressions.discontinuities import events
from ..problem.experiment import Experiment
from ..runtime.parallel import on_root, together
from .assembly import Assembler
from .coefficients import UflCoefficients, volume_factor
from .forms import SENSOR, Forms
from .jit import compile_expression
from .subdomains import Subdomains, position
from .terms import Integral

_LOOKS = 8  # even times at which a flow that changes is checked
_EARLIEST = 1e-4  # of the run: before it, a coefficient may be singular to no effect
# Above a cell Peclet number of 1, Galerkin's method oscillates at a front. The rest is rounding.
_MOST_PECLET = 1.001
# A gain or a loss below this share of the flow through the body may be the mesh's own error.
_NEGLIGIBLE = 0.01
_ZERO = Coefficient.of_tree("diffusivity", 0.0)


def flow_notes(experiment: Experiment, end: float, degree: int | None) -> list[Note]:
    """The warnings for a run up to `end`. Collective.

    The cell Peclet number, for elements of this `degree`, only guesses at the mesh's error. So it
    is left out where that error has been estimated: on a chosen mesh, and if `degree` is None.
    """
    if not experiment.equation.has_flow:
        return []
    flow = _Flow(experiment, None if experiment.problem.origin == "chosen" else degree)
    worst = dict[str, tuple[float, Note]]()
    for time in _looks(experiment, end):
        for size, note in flow.faults(float(time)):
            worst[note.code] = max(worst.get(note.code, (0.0, note)), (size, note))
    return [note for _, note in worst.values()]


def _looks(experiment: Experiment, end: float) -> np.ndarray:
    """Even times, and those at which each coefficient is least and greatest. Collective."""
    equation = experiment.equation
    parts = [*equation.velocities(), *equation.operator_coefficients()]
    parts = [part for part in parts if "t" in part.arguments]
    if not parts:
        return np.array([end / 2])
    points = experiment.sample_points(parts)

    def times() -> np.ndarray:
        looks = list(end * (np.arange(_LOOKS) + 0.5) / _LOOKS)
        for part in parts:
            search = events(part, end, points)
            later = search.times >= _EARLIEST * end
            values = search.values[later]
            looks += list(search.times[later][[values.argmin(), values.argmax()]])
        return np.unique(looks)

    return on_root(experiment.problem.mesh.comm, times)


class _Flow:
    """The velocity at the cells' centres, and its integrals against linear elements. Collective."""

    def __init__(self, experiment: Experiment, degree: int | None) -> None:
        problem = experiment.problem
        self._equation = experiment.equation
        self._degree = degree
        mesh = problem.mesh
        dim = problem.mesh.topology.dim
        assembler = Assembler(mesh, 1, problem.coordinates)
        self._assembler = assembler
        subdomains = Subdomains(experiment, assembler.quadrature.box)
        self._subdomains = subdomains
        extremes = assembler.quadrature.extremes
        self._symbols = UflCoefficients(assembler.space, problem.coordinates, extremes)
        forms = Forms(experiment, self._symbols, subdomains)
        surface = subdomains.boundary.facets("all", "velocity")
        unstated = np.setdiff1d(
            surface, np.concatenate([surface[:0], *subdomains.condition_facets])
        )
        self._outflow = forms.carried_out(subdomains.on(surface))
        self._unstated = forms.carried_out(subdomains.on(unstated))
        self._inside = [term.transposed for term in forms.stiffness if term.integrand.outflow]

        self._cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        self._corners = mesh.geometry.x[mesh.geometry.dofmaps[0][self._cells]]
        self._centres = self._corners.mean(axis=1)
        # The cells' volumes, roughly: they only set the scale of what is negligible.
        sizes = mesh.h(dim, self._cells) ** dim
        sizes = sizes * volume_factor(problem.coordinates, self._centres[:, 0])
        plain = forms.integral(SENSOR, unit("volume"), [unit("volume")], subdomains.everywhere)
        volume, total = assembler.sum([assembler.vector(plain).sum(), sizes.sum()])
        self._volumes = sizes * volume / total

    def faults(self, time: float) -> Iterator[tuple[float, Note]]:
        """What is wrong at one time, each with its size."""
        self._symbols.update(time)
        velocity = self._at_centres(self._equation.velocity, time)
        speeds = np.linalg.norm(velocity, axis=1)
        length = np.ptp(self._subdomains.box, axis=0).max()
        through = self._assembler.sum(speeds @ self._volumes) / length
        if not through:
            return
        if self._degree is not None:
            yield from self._peclet(velocity, speeds, time, self._degree)
        # By parts, so that a jump between regions counts too.
        sources = abs(self._sum(self._outflow, time) - self._sum(self._inside, time))
        share = self._assembler.sum(sources.sum()) / through
        if share > _NEGLIGIBLE:
            place = self._worst(sources, self._assembler.nodes())[1]
            text = (
                f"The velocity is not free of divergence: it gains or loses {share:.0%} of the "
                f"flow through the body, most near {place}. "
                "Fluid that appears or vanishes has the local value of u, so fluxes and totals "
                "will not balance. Check the velocity, which is not multiplied by the capacity."
            )
            yield share, Note("divergence", text)
        inflows = np.maximum(-self._sum(self._unstated, time), 0)
        share = self._assembler.sum(inflows.sum()) / through
        if share > _NEGLIGIBLE:
            text = (
                f"The flow enters near {self._worst(inflows, self._assembler.nodes())[1]}, where "
                "the boundary has no condition, so it brings in whatever u is there. State what "
                "enters: a dirichlet value, or robin = { coefficient = SPEED, ambient = VALUE }."
            )
            yield share, Note("open-inlet", text)

    def _peclet(
        self, velocity: np.ndarray, speeds: np.ndarray, time: float, degree: int
    ) -> Iterator[tuple[float, Note]]:
        """`|b| h / (2 D degree)`, with the cell's length h and the diffusivity D along the flow."""
        along = velocity / np.where(speeds > 0, speeds, 1)[:, None]
        axes = velocity.shape[1]
        matrices = {
            region: [row[j] for row in matrix for j in range(axes)]
            if len(matrix) > 1
            else [matrix[0][0] if i == j else _ZERO for i in range(axes) for j in range(axes)]
            for region, matrix in self._equation.diffusivity.items()
        }
        matrix = self._at_centres(matrices, time).reshape(-1, axes, axes)
        diffusivity = np.where(speeds > 0, np.vecdot(along, np.matvec(matrix, along)), 1)
        lengths = np.ptp(np.matvec(self._corners[..., :axes], along), axis=1)
        numbers = speeds * lengths / (2 * degree * diffusivity)
        largest, place = self._worst(numbers, self._centres)
        if largest > _MOST_PECLET:
            coarse = numbers > _MOST_PECLET
            size = min(
                self._assembler.comm.allgather(
                    (lengths[coarse] / numbers[coarse]).min(initial=np.inf)
                )
            )
            text = (
                f"The cells are too coarse for the flow: the cell Peclet number is {largest:.3g} "
                f"near {place}, so a front may oscillate. Cells of length {size:.3g} along the "
                "flow would do; a box without cells chooses its own."
            )
            yield largest, Note("peclet", text)

    def _worst(self, sizes: np.ndarray, points: np.ndarray) -> tuple[float, str]:
        """The largest of `sizes` on any rank, and its place."""
        local = (0.0, "")
        axes = self._assembler.mesh.geometry.dim
        if sizes.size:
            local = sizes.max(), position(points[sizes.argmax(), :axes], self._subdomains.box)
        return max(self._assembler.comm.allgather(local))

    def _sum(self, integrals: Sequence[Integral], time: float) -> np.ndarray:
        with together(self._assembler.comm):
            factors = [integral.factor.scalar({}, time) for integral in integrals]
        return np.array(factors) @ np.array([self._assembler.vector(x) for x in integrals])

    def _at_centres(self, given: Mapping[Region, Sequence[Coefficient]], time: float) -> np.ndarray:
        """Functions by region, a column each. One of u is taken at the initial value."""
        mesh = self._assembler.mesh
        table = np.zeros((self._cells.size, len(next(iter(given.values())))))
        u = np.zeros(self._cells.size)
        if any("u" in part.arguments for parts in given.values() for part in parts):
            u = self._at_centres({key: [x] for key, x in self._equation.initial.items()}, 0)[:, 0]
        for region, parts in given.items():
            cells = (
                self._cells if region is None else self._subdomains.regions.cells(region, "region")
            )
            for column, part in zip(table.T, parts, strict=True):
                if isinstance(part.expression, ufl.classes.ConstantValue):  # it has no mesh
                    column[cells] = float(part.expression)
                    continue
                if part.expression is not None:
                    centre = self._assembler.space.element.interpolation_points.mean(axis=0)
                    compiled = compile_expression(mesh.comm, part.expression, centre[None])
                    column[cells] = compiled.eval(mesh, cells).ravel()
                    continue
                with together(mesh.comm):
                    column[cells] = (
                        part(x=self._centres[cells].T, t=time, u=u[cells]) if cells.size else 0
                    )
        return table
