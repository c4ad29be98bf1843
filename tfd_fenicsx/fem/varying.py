"""Assemble the nonlinear and non-affine terms on the mesh: their vectors and their Jacobians.

Each is a part of the right-hand side N in `M (d_t^alpha u + rho u) + K u = F + N`.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..errors import InputError
from ..expressions.coefficient import Coefficient, Region
from ..expressions.formula import Values, evaluate
from ..problem.equation import Equation
from ..problem.experiment import Experiment
from ..problem.ranges import Ranges
from ..problem.splitting import Splitter, VaryingTerm, levelled, mirrored
from .coefficients import UflCoefficients, at_centres
from .forms import DIFFUSION, MASS, NEUMANN, REACTION, ROBIN, SOURCE
from .quadrature.thin_layers import check_dirichlet
from .subdomains import IntegrationDomain, Regions, bounding_box
from .system import System
from .terms import Integral

_INTEGRANDS = {
    "source": SOURCE,
    "flux": NEUMANN,
    "dirichlet": NEUMANN,
    "robin": ROBIN,
    "absorption": REACTION,
    "diffusivity": DIFFUSION,
    "capacity": MASS,
}
# Beside a jump, a finite element function undershoots by up to about this share of the jump.
_UNDERSHOOT = 0.3
# Within this share of the data's largest value from u = 0, a source is replaced by its chord.
_CHORD = 1e-7
# A forward difference over this share of the largest u is right to about as many digits.
_DIFFERENCE = 1e-8


def split_experiment(
    experiment: Experiment, end: float, affine: bool
) -> tuple[Experiment, list[VaryingTerm]]:
    """The linear part of an experiment up to the time `end`, and its other terms. Collective.

    With `affine`, the linear part has only terms a(t) f(x). Otherwise it only loses those of u.
    """
    equation = experiment.equation
    if not (affine or equation.nonlinear):
        return experiment, []
    ranges = Ranges(bounding_box(experiment.problem.mesh), end, {}, {})
    splitter = Splitter(equation, partial(_typical_level, experiment), affine)
    terms = [_guarded(term, equation, ranges) for term in splitter.terms]
    return replace(experiment, equation=splitter.linear), terms


def _typical_level(experiment: Experiment, law: Coefficient, region: Region, key: str) -> float:
    """A u at which a coefficient is positive all over its region, which `key` names. Collective.

    That is the initial mean there, or else an extreme: the law of a hot part in a cold mould need
    not hold at their mean.
    """
    mesh = experiment.problem.mesh
    regions = Regions(experiment.problem)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    middles = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1)
    u = np.zeros(cells.size)
    for part, initial in experiment.equation.initial.items():
        if part is None and initial.number is not None:
            return initial.number
        within = cells if part is None else regions.cells(part, initial.name)
        u[within] = at_centres(mesh, initial, within)
    inside = cells if region is None else regions.cells(region, key)
    u = u[inside]

    def holds(level: float) -> bool:
        try:
            return not u.size or law(x=middles[inside].T, t=0.0, u=0 * u + level).min() > 0
        except InputError:
            return False

    comm = mesh.comm
    mean = float(comm.allreduce(u.sum()) / max(comm.allreduce(u.size), 1))
    highest = float(max(comm.allgather(u.max(initial=mean))))
    lowest = float(min(comm.allgather(u.min(initial=mean))))
    levels = (level for level in (mean, highest, lowest) if all(comm.allgather(holds(level))))
    return next(levels, mean)


def _guarded(term: VaryingTerm, equation: Equation, ranges: Ranges) -> VaryingTerm:
    """The term continued below u = 0, if it is unusable there and the true u is never negative.

    A finite element solution undershoots beside a front. It would there meet the pole of
    `u/(u + K)`, leave the domain of `sqrt(u)`, or make a diffusivity negative.
    """
    coefficient = term.coefficients[0]
    if coefficient.tree is None or "u" not in coefficient.arguments:
        return term
    highest = ranges.of_data(equation)[1]
    has_scale = 0 < highest < np.inf
    lowest = -_UNDERSHOOT * (highest if has_scale else 1.0)
    # Interval arithmetic finds a pole, but leaves out where a formula is undefined.
    middle = dict(zip("xyz", ranges.box.mean(axis=0), strict=True))
    point = {**coefficient.nominal, **middle, "t": ranges.end / 2, "u": lowest}
    bounds = [*ranges.of(coefficient, (lowest, 0.0)), evaluate(coefficient.tree, point)]
    signed = term.reference is not None and (term.entry is None or len(set(term.entry)) == 1)
    usable = np.isfinite(bounds).all() and not (signed and min(bounds) <= 0)
    defined_at_zero = np.isfinite(ranges.of(coefficient)).all()
    if usable or not (defined_at_zero and ranges.not_negative(equation)):
        return term
    width = float(_CHORD * highest if has_scale else np.finfo(float).tiny)
    guarded = levelled(coefficient) if signed else mirrored(coefficient, width)
    return replace(term, coefficients=(guarded, *term.coefficients[1:]))


def _sum(first: ufl.Form, second: ufl.Form) -> ufl.Form:
    """The sum of two forms on one domain. DOLFINx needs them to share the list of its cells."""
    integrals = (*first.integrals(), *second.integrals())
    cells = integrals[0].subdomain_data()
    return ufl.Form([integral.reconstruct(subdomain_data=cells) for integral in integrals])


class VaryingIntegral:
    """One varying `term` of a system, without its factor. Its methods are collective.

    Call `move` first: the others act at the time and the state that it has set.

    Attributes:
        domain: where it acts.
        fluxes: the part of that boundary which each flux sensor reads, by the sensor's index.
        dofs: for Dirichlet data, the owned dofs that it prescribes.
    """

    def __init__(self, system: System, term: VaryingTerm) -> None:
        self._system = system
        self.term = term
        subdomains = system.subdomains
        self.fluxes: dict[int, IntegrationDomain] = {}
        self.dofs = np.empty(0, int)
        self._time = 0.0
        if term.condition is None:
            self.domain = subdomains.region(term.region)
        else:
            facets = subdomains.condition_facets[term.condition]
            self.domain = subdomains.on(facets)
            self.dofs = system.dofs_by_condition.get(term.condition, self.dofs)
            for index, sensor in enumerate(system.sensors.specs):
                if sensor.kind == "flux" and term.kind != "dirichlet":
                    common = np.intersect1d(facets, system.sensors.facets(sensor))
                    if system.sum(common.size):
                        self.fluxes[index] = subdomains.on(common)
        if term.nonlinear and term.kind in ("diffusivity", "capacity"):
            system.smooth_start = False  # a Ritz projection needs an inner product
        self._bind(system.values)

    def _new_integral(self, values: Values) -> Integral:
        """The integral, with UFL coefficients of its own: an update then calls no other term's."""
        system = self._system
        coordinates = system.problem.coordinates
        symbols = UflCoefficients(system.space, coordinates, system.quadrature.extremes)
        coefficients = self._entries(self.term.coefficients)
        integrand = _INTEGRANDS[self.term.kind]
        return Integral(integrand, self.term.factor, coefficients, self.domain, symbols, values)

    def _entries(self, coefficients: tuple[Coefficient, ...]) -> tuple[Coefficient, ...]:
        """For one entry of a matrix, the whole matrix with zeros elsewhere."""
        if self.term.entry is None:
            return coefficients
        zero = Coefficient.of_tree(coefficients[0].name, 0.0)
        places = np.ndindex((self._system.mesh.geometry.dim,) * 2)
        return tuple(coefficients[0] if place == self.term.entry else zero for place in places)

    def _bind(self, values: Values) -> None:
        self.integral = self._new_integral(values)
        self._compiled: dict[Any, fem.Form] = {}
        self._reference = None
        if self.term.reference is not None:
            coefficients = self._entries((self.term.reference,))
            self._reference = replace(self.integral, coefficients=coefficients)

    @cached_property
    def _derivative(self) -> fem.Function:
        return fem.Function(self._system.space)

    def move(
        self, values: Values, time: float, state: np.ndarray, derivative: np.ndarray | float = 0.0
    ) -> None:
        """Go to a time and a state. A capacity multiplies `derivative`."""
        if self.integral.at(values) is not self.integral or self._curves_differ(values):
            self._bind(values)
        self._time = time
        symbols = self.integral.symbols
        if self.term.of_state:
            symbols.solution.x.array[:] = self._system.ghosted(state)
        if self.term.kind == "capacity":
            self._derivative.x.array[:] = self._system.ghosted(0 * state + derivative)
        symbols.update(time)

    def _curves_differ(self, values: Values) -> bool:
        names = (name for part in self.term.coefficients for name in part.curves)
        return any(values.get(name) is not self.integral.values.get(name) for name in names)

    @property
    def _operand(self) -> Any:
        return self._derivative if self.term.kind == "capacity" else self.integral.symbols.solution

    def _form(self, operand: Any, within: IntegrationDomain | None = None, scale: Any = 1.0) -> Any:
        """The term's UFL form. That of a term of M or K is minus the excess over its reference."""
        form = self.integral.form(operand, scale, within)
        if self._reference is None:
            return form
        return _sum(self._reference.form(operand, scale, within), -form)

    def _assembled(self, sensor: int | None) -> np.ndarray:
        """The term's vector: on its whole domain, or on the part that a flux sensor reads."""
        if sensor not in self._compiled:
            within = None if sensor is None else self.fluxes[sensor]
            self._compiled[sensor] = self._system.compile(self._form(self._operand, within))
        return self._system.assemble([self._compiled[sensor]])

    def audit(self) -> None:
        """Now and then, warn if the mesh is too coarse for the term."""
        quadrature = self._system.quadrature
        if self.term.kind != "dirichlet":
            quadrature.audit(self.integral)
        else:
            value = self.term.coefficients[0]
            check_dirichlet(quadrature, self.domain, value, self.integral.values, self._time)

    def vector(self) -> np.ndarray:
        """The term's part of N. For Dirichlet data, the values at `dofs`."""
        self.audit()
        if self.term.kind != "dirichlet":
            return self._assembled(None)
        value = self.term.coefficients[0].at(self.integral.values)
        return self._system.interpolate(value, self.dofs, self._time)

    def direct(self, vector: np.ndarray) -> np.ndarray:
        """What the sensors read of the term itself, whose `vector` is given."""
        readings = self._system.sensors.tested(vector)
        for index in self.fluxes:
            readings[index] -= self._system.sum(self._assembled(index).sum())
        return readings

    def mass(self, x: np.ndarray) -> np.ndarray:
        """For a capacity, the product of its excess mass matrix with x."""
        self._derivative.x.array[:] = self._system.ghosted(x)
        return -self._assembled(None)

    @cached_property
    def _beyond(self) -> Integral:
        """The integral with symbols of its own, to be set a little beyond the state."""
        beyond = self._new_integral(self.integral.values)
        beyond.symbols.trial = self.integral.symbols.trial
        beyond.symbols.test = self.integral.symbols.test
        return beyond

    @cached_property
    def _weights(self) -> tuple[fem.Constant, fem.Constant]:
        """A tangent's factors: on the coefficient's difference, and on the trial function."""
        return self.integral.symbols.constant(0.0), self.integral.symbols.constant(0.0)

    def _tangent(self, sensor: int | None) -> fem.Form:
        """The bilinear form of the Jacobian; or the linear form of a flux sensor's row of it."""
        if ("tangent", sensor) not in self._compiled:
            within = None if sensor is None else self.fluxes[sensor]
            change = self.integral.symbols.trial if sensor is None else 1.0
            scale = self._weights[0] * change
            form = _sum(
                self._beyond.form(self._operand, scale, within),
                -self.integral.form(self._operand, scale, within),
            )
            if self._reference is not None:
                form = _sum(form, self._form(change, within, self._weights[1]))
            self._compiled["tangent", sensor] = self._system.compile(form)
        return self._compiled["tangent", sensor]

    def add_jacobian(self, matrix: PETSc.Mat, factor: float, shift: float) -> dict[int, np.ndarray]:
        """Add `-factor dN/du`, where the time derivative changes by `shift` times u.

        Returns the derivative of what each of the `fluxes` reads of the term. The coefficient's own
        derivative is a forward difference, which serves callables too.
        """
        system = self._system
        u = self.integral.symbols.solution.x.array
        step = _DIFFERENCE * (max(system.comm.allgather(abs(u).max(initial=0))) or 1.0)
        self._beyond.symbols.solution.x.array[:] = u + step
        self._beyond.symbols.update(self._time)
        self._weights[0].value = factor / step * (-1 if self._reference is None else 1)
        self._weights[1].value = -factor * (shift if self.term.kind == "capacity" else 1)
        petsc.assemble_matrix(matrix, self._tangent(None))
        return {sensor: system.assemble([self._tangent(sensor)]) for sensor in self.fluxes}
