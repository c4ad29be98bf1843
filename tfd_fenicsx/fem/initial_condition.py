"""The discrete initial condition: the Ritz projection of u(0), or else its L2 projection."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..errors import InputError, NumericalError
from ..expressions import formula
from ..expressions.coefficient import Coefficient, Region
from ..runtime.parallel import together
from .coefficients import START
from .forms import INITIAL
from .quadrature.adaptive import ALLOWED
from .quadrature.simplices import Pieces, reference_rule, tabulate
from .quadrature.subdivision import NEGLIGIBLE, Subdivision
from .solver import Solver
from .subdomains import value_range
from .system import System
from .terms import Integral

# The share of the slowest rate with which the mass matrix enters the Ritz projection: enough to fix
# the mean, and too little to be seen in anything else.
_TRACE = 1e-7
# The projection shares the time steps' preconditioner, unless their shift exceeds this many times
# the slowest rate. It then gets one for the slowest rate, which takes the fewest iterations.
_FAR = 100
_ACCURACY = 1e-10
# An error in the start is rough and soon fades, so it may be this many times the slack.
_FADES = 3
# With these, a formula's gradient may jump inside a cell, where quadrature would misjudge it.
_BENDING = formula.JUMPING | {"abs", "min", "max"}
# A function is steep if, on some closed cell, a polynomial of two degrees more than the elements'
# misses it by this share of its range. The Ritz projection's quadrature is then off by about 1%.
_STEEP = 5e-3
# The same limit for a misfit that only the subdivided cells show. It is looser, because a formula
# and the equal callable are subdivided differently, and should still get the same projection.
_HIDDEN = 5e-2
# A range below this share of the function's size is rounding.
_ROUNDING = 1e-9


def project_initial(
    system: System,
    solver: Solver,
    shift: float,
    part: Mapping[Region, Coefficient] | None = None,
    slack: float = 0.0,
) -> np.ndarray:
    """The projection of the initial value, or the same projection of a `part` of it.

    It is the Ritz projection, unless the initial value jumps, has a pole or is too steep for the
    mesh: then it is the L2 projection. `shift` is the one for which the solver will be wanted next,
    and `slack` a relative error that does no harm.
    """
    whole = system.experiment.equation.initial
    if part is None:
        part = {region: given.at(system.values) for region, given in whole.items()}
    uniform = part.get(None)
    if uniform is not None and uniform.number is not None:
        return np.full(system.size, uniform.number)
    nodal = None if uniform is None else _nodal(system, uniform)
    if uniform is None or nodal is None:
        return _l2(system, part, 0.0)
    if system.smooth_start is None:
        # Only a symmetric K is an inner product.
        system.smooth_start = system.symmetric and _is_smooth(system, uniform, nodal)
    if system.smooth_start:
        start = _ritz(system, solver, shift, uniform, nodal, slack)
        return system.quadrature.extremes.include(START, start)
    subdivision = _subdivision(system, uniform)
    ends = value_range(system.comm, nodal)
    return _l2(system, part, 0.0 if subdivision is None else _background(subdivision, ends))


def _nodal(system: System, initial: Coefficient) -> np.ndarray | None:
    """The initial value at the nodes; or None if it has a pole at one. Collective.

    The L2 projection needs no such values, and refuses a function that is invalid elsewhere too.
    """
    try:
        return system.interpolate(initial)
    except InputError:
        return None


def _is_smooth(system: System, part: Coefficient, nodal: np.ndarray) -> bool:
    """Whether the whole initial value has a Ritz projection.

    That is decided once, so that a fit's start is smooth in its parameters.
    """
    whole = system.experiment.equation.initial[None]
    if whole.expression is not None:
        parts = ufl.algorithms.extract_coefficients(whole.expression)
        return all(part.ufl_element() in ufl.H1 for part in parts) and not (
            ufl.algorithms.extract_type(whole.expression, ufl.classes.Conditional)
        )
    initial = whole.at(system.values)
    values = nodal if initial is part else _nodal(system, initial)
    return values is not None and not _is_steep(system, initial, value_range(system.comm, values))


def _subdivision(system: System, given: Coefficient) -> Subdivision | None:
    return system.quadrature.subdivision(system.subdomains.everywhere, [given])


def _is_steep(system: System, initial: Coefficient, ends: np.ndarray) -> bool:
    """Whether a formula or callable jumps, or is too steep for the mesh. Collective.

    `ends` are the least and the largest of its values at the nodes.
    """
    span = max(ends[1] - ends[0], _ROUNDING * abs(ends).max())
    whole = _subdivision(system, initial)
    ids = None if whole is None else whole.marked(NEGLIGIBLE * span, closed=True)
    if whole is None or ids is None:
        return False
    points = reference_rule(whole.entities.kind, whole.degree + 2)[0]
    if _misfit(whole, system.degree + 2, Pieces(ids), points) > _STEEP * span:
        return True
    # A spot between the samples is measured against the function without its background.
    excess = _subdivision(system, _less_constant(system, initial, _background(whole, ends)))
    assert excess is not None
    refined = excess.cut(ids)
    if refined.error_bound > ALLOWED * max(excess.magnitude, _ROUNDING * whole.magnitude):
        return True
    centre = np.full((1, whole.entities.dim), 1 / (whole.entities.dim + 1))
    return _misfit(whole, system.degree + 2, refined.pool.pieces, centre) > _HIDDEN * span


def _misfit(subdivision: Subdivision, degree: int, pieces: Pieces, points: np.ndarray) -> float:
    """The largest error of each cell's interpolant of this degree, at `points` of the pieces."""
    entities = subdivision.entities
    element = entities.lagrange(degree)
    misfit = 0.0
    with together(entities.comm):
        for run in pieces.runs():
            cells, rows = np.unique(run.owners, return_inverse=True)
            nodal = subdivision.function(entities.positions(Pieces(cells), element.points))
            fitted = np.matvec(tabulate(element, run.reference(points))[0], nodal[rows])
            errors = subdivision.function(entities.positions(run, points)) - fitted
            misfit = abs(errors).max(initial=misfit)
    return max(entities.comm.allgather(misfit))


def _background(subdivision: Subdivision, ends: np.ndarray) -> float:
    """Of a function's least and largest values, `ends`, the one nearer to its typical size."""
    return float(ends[abs(abs(ends) - subdivision.typical).argmin()])


def _less_constant(system: System, given: Coefficient, level: float) -> Coefficient:
    """A formula or callable of position, less a constant."""
    if not level:
        return given
    if given.tree is not None:
        return replace(given, tree=("-", given.tree, level))
    extremes = system.quadrature.extremes

    def excess(x: np.ndarray) -> np.ndarray:
        return extremes.include(given.name, given(x=x)) - level

    return Coefficient(f"{given.name}, less {level:.6g},", ("x",), function=excess)


def _l2(system: System, part: Mapping[Region, Coefficient], level: float) -> np.ndarray:
    """The L2 projection. The background `level` is taken out, so that it hides no faint spot."""
    moments = np.zeros(system.size)
    for region, given in part.items():
        domain = system.subdomains.region(region)
        excess = _less_constant(system, given, level)
        for capacity in system.forms.mass:
            coefficients = (*capacity.coefficients, excess)
            common = capacity.domain.within(domain)
            vector = system.vector(
                replace(capacity, integrand=INITIAL, coefficients=coefficients, domain=common)
            )
            moments += capacity.factor.scalar(system.values) * system.checked(given.name, vector)
    return level + solve_mass(system, moments)


def _applied(
    system: System, integrals: Sequence[Integral], u: Any, nodal: np.ndarray, name: str
) -> np.ndarray:
    """The vector of bilinear terms applied to `u`. Quadrature corrections take its `nodal`."""
    vector = system.assemble([system.compile(integral.scaled(u)) for integral in integrals])
    for integral in integrals:
        vector += integral.factor.scalar(system.values) * system.surplus(integral, nodal)
    return system.checked(name, vector)


def _ritz(
    system: System,
    solver: Solver,
    shift: float,
    initial: Coefficient,
    guess: np.ndarray,
    slack: float,
) -> np.ndarray:
    """Solve `(K + small M) u_h = (K + small M) u`, with u itself in the forms on the right.

    That keeps the mean or, where there is a Dirichlet boundary, the values of u on it. `guess`
    holds u at the nodes.
    """
    forms = system.forms
    name = initial.name
    bends = initial.tree is not None and bool(formula.operations(initial.tree) & _BENDING)
    u = forms.symbols.sampled(initial, True) if bends else forms.symbols(initial, smooth=True)
    diffusions = [term for term in forms.stiffness if term.integrand.kills_constants]
    losses = [term for term in forms.stiffness if not term.integrand.kills_constants]
    moments = _applied(system, forms.mass, u, guess, name)
    nodal = guess.copy()
    if system.degree == 1:  # each piece of the mesh then starts with its own mean
        change = (moments - system.multiply(system.mass, nodal)) / system.mass_row_sums
        guess += change
        guess[system.dirichlet_dofs] = nodal[system.dirichlet_dofs]
        # The projections differ by about that change. If it is slight, the solve is saved.
        moved, size = system.sum(
            [system.mass_row_sums @ change**2, system.mass_row_sums @ guess**2]
        )
        if moved < (_FADES * slack) ** 2 * size:
            return guess
    load = _applied(system, diffusions, u, nodal, f"The gradient of {name}")
    if system.no_dirichlet:  # zero but for rounding, which the small shift would magnify
        load -= system.sum(load.sum()) / system.measure * system.mass_row_sums
    if losses:
        load += _applied(system, losses, u, nodal, name)
    uniform_rate = _uniform_rate(system)
    small = _TRACE * solver.rates.slowest - uniform_rate
    load += small * moments
    load[system.dirichlet_dofs] = guess[system.dirichlet_dofs]
    solver.freeze(shift if shift <= _FAR * solver.rates.slowest else solver.rates.slowest)
    start = solver.solve(small, load, guess, tolerance=max(slack, _ACCURACY))
    if system.no_dirichlet and len(losses) == bool(uniform_rate):
        start += system.sum(moments.sum() - system.mass_row_sums @ start) / system.measure
    return start


def _uniform_rate(system: System) -> float:
    """A uniform absorption over a uniform capacity, which acts as a part of rho; or zero."""
    equation = system.experiment.equation
    absorption = equation.absorption.get(None)
    capacity = equation.capacity.get(None)
    if absorption is None or capacity is None or absorption.arguments or capacity.arguments:
        return 0.0
    return absorption.scalar(system.values) / capacity.scalar(system.values)


def solve_mass(system: System, load: np.ndarray) -> np.ndarray:
    """The solution of `M x = load`, with no boundary conditions. For set-up only."""
    ksp = PETSc.KSP().create(system.comm)
    try:
        ksp.setOperators(system.mass)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-13, atol=0)
        x = np.zeros(system.size)
        system.on_arrays(ksp.solve, load, x)
        if ksp.getConvergedReason() < 0:
            raise NumericalError("The mass matrix is singular: the mesh has degenerate cells.")
        return x
    finally:
        ksp.destroy()
