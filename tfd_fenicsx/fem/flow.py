"""Warn of a velocity that the mesh cannot follow, that has sources, or that enters unstated."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..errors import Note
from ..expressions.coefficient import Coefficient, Region
from ..expressions.discontinuities import events
from ..problem.experiment import Experiment
from ..runtime.parallel import on_root, together
from .assembly import Assembler
from .coefficients import at_centres, volume_factor
from .subdomains import largest, owned_cells, value_range
from .terms import Integral

_LOOKS = 8  # even times at which a flow that changes is checked
_EARLIEST = 1e-4  # of the run: before it, a coefficient may be singular to no effect
# Above a cell Peclet number of 1, Galerkin's method oscillates at a front. The rest is rounding.
_MOST_PECLET = 1.001
# A gain or a loss below this share of the flow through the body may be the mesh's own error.
_NEGLIGIBLE = 0.01


def flow_notes(experiment: Experiment, end: float, degree: int | None) -> list[Note]:
    """The warnings for a run up to `end`, each at the time of its worst. Collective.

    The cell Peclet number, for elements of this `degree`, only guesses at the mesh's error. So it
    is left out where that error has been estimated: on a chosen mesh, and if `degree` is None.
    """
    if not experiment.equation.has_flow:
        return []
    flow = _Flow(experiment)
    degree = None if experiment.problem.origin == "chosen" else degree
    worst = dict[str, tuple[float, Note]]()
    for time in _looks(experiment, end):
        for size, note in flow.faults(float(time), degree):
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


class _Flow(Assembler):
    """The velocity at the cells' centres, and its integrals against linear elements. Collective."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment, 1)
        mesh = self.mesh
        subdomains = self.subdomains
        surface = subdomains.boundary.facets("all", "velocity")
        stated = np.concatenate([surface[:0], *subdomains.condition_facets])
        self._outflow = self.forms.carried_out(subdomains.on(surface))
        self._unstated = self.forms.carried_out(subdomains.on(np.setdiff1d(surface, stated)))
        self._inside = [term.transposed for term in self.forms.stiffness if term.integrand.outflow]
        cells = owned_cells(mesh)
        self._corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        # The cells' volumes, roughly: they only set the scale of what is negligible.
        sizes = mesh.h(mesh.topology.dim, cells) ** mesh.topology.dim
        sizes = sizes * volume_factor(self.problem.coordinates, self._corners[..., 0].mean(axis=1))
        self._volumes = sizes * self.volume() / self.sum(sizes.sum())

    def faults(self, time: float, degree: int | None) -> Iterator[tuple[float, Note]]:
        """What is wrong at one time, each with its size."""
        self.forms.symbols.update(time)
        velocity = self._at_centres(self.experiment.equation.velocity, time)
        length = np.ptp(self.subdomains.box, axis=0).max()
        through = self.sum(np.linalg.norm(velocity, axis=1) @ self._volumes) / length
        if not through:
            return
        if degree is not None:
            yield from self._peclet(velocity, time, degree)
        # By parts, so that a jump between regions counts too.
        sources = abs(self._vector(self._outflow, time) - self._vector(self._inside, time))
        share = self.sum(sources.sum()) / through
        if share > _NEGLIGIBLE:
            near = self.quadrature.near(largest(self.comm, sources, self.nodes())[1])
            text = (
                f"The velocity is not free of divergence: it gains or loses {share:.0%} of the "
                f"flow through the body, most {near}. "
                "Fluid that appears or vanishes has the local value of u, so fluxes and totals "
                "will not balance. Check the velocity, which is not multiplied by the capacity."
            )
            yield share, Note("divergence", text)
        inflows = np.maximum(-self._vector(self._unstated, time), 0)
        share = self.sum(inflows.sum()) / through
        if share > _NEGLIGIBLE:
            near = self.quadrature.near(largest(self.comm, inflows, self.nodes())[1])
            text = (
                f"The flow enters {near}, where "
                "the boundary has no condition, so it brings in whatever u is there. State what "
                "enters: a dirichlet value, or robin = { coefficient = SPEED, ambient = VALUE }."
            )
            yield share, Note("open-inlet", text)

    def _peclet(
        self, velocity: np.ndarray, time: float, degree: int
    ) -> Iterator[tuple[float, Note]]:
        """`|b| h / (2 D degree)`, with the cell's length h and the diffusivity D along the flow."""
        speeds = np.linalg.norm(velocity, axis=1)
        along = velocity / np.where(speeds > 0, speeds, 1)[:, None]
        axes = velocity.shape[1]
        zero = Coefficient.of_tree("diffusivity", 0.0)
        entries = {}
        for region, matrix in self.experiment.equation.diffusivity.items():
            scalar = [matrix[0][0] if i == j else zero for i, j in np.ndindex(axes, axes)]
            entries[region] = [x for row in matrix for x in row] if len(matrix) > 1 else scalar
        matrices = self._at_centres(entries, time).reshape(-1, axes, axes)
        diffusivity = np.where(speeds > 0, np.vecdot(along, np.matvec(matrices, along)), 1)
        lengths = np.ptp(np.matvec(self._corners[..., :axes], along), axis=1)
        numbers = speeds * lengths / (2 * degree * diffusivity)
        worst, centre = largest(self.comm, numbers, self._corners.mean(axis=1))
        if worst > _MOST_PECLET:
            coarse = numbers > _MOST_PECLET
            size = value_range(self.comm, lengths[coarse] / numbers[coarse])[0]
            text = (
                f"The cells are too coarse for the flow: the cell Peclet number is {worst:.3g} "
                f"{self.quadrature.near(centre)}, so a front may oscillate. Cells of length "
                f"{size:.3g} along the flow would do; a box without cells chooses its own."
            )
            yield worst, Note("peclet", text)

    def _vector(self, integrals: Sequence[Integral], time: float) -> np.ndarray:
        with together(self.comm):
            factors = [integral.factor.scalar({}, time) for integral in integrals]
        return np.array(factors) @ np.array([self.vector(integral) for integral in integrals])

    def _at_centres(self, given: Mapping[Region, Sequence[Coefficient]], time: float) -> np.ndarray:
        """Functions by region, a column each. One of u is taken at the initial value."""
        table = np.zeros((len(self._corners), len(next(iter(given.values())))))
        u = np.zeros(len(table))
        if any("u" in part.arguments for parts in given.values() for part in parts):
            initial = self.experiment.equation.initial
            u = self._at_centres({region: [part] for region, part in initial.items()}, 0)[:, 0]
        for region, parts in given.items():
            cells = self.subdomains.region(region).cell_list
            for column, part in zip(table.T, parts, strict=True):
                column[cells] = at_centres(self.mesh, part, cells, t=time, u=u[cells])
        return table
