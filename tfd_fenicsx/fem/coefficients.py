"""Coefficients as UFL that follow the time and the solution, and checks of their sign."""

import math
import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..errors import InputError
from ..expressions import formula
from ..expressions.coefficient import Coefficient
from ..expressions.formula import Values
from ..problem.equation import SYMMETRY, Sign
from ..runtime.parallel import together
from .jit import compile_expression, compile_form, evaluate_expression
from .subdomains import Subdomains, largest, position

# The name under which `ValueRanges` has the projection of a smooth initial value.
START = "the start"


def _indicator(compare: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: ufl.conditional(compare(a, b), 1.0, 0.0)


def _unless_nan(choose: Callable[..., Any]) -> Callable[..., Any]:
    # C's fmin and fmax drop a NaN, which would hide a bad formula.
    return lambda a, b: ufl.conditional(ufl.eq(a + b, a + b), choose(a, b), a + b)


_SAME_IN_UFL = "sin cos tan asin acos atan atan2 sinh cosh tanh exp sqrt sign erf"
_UFL: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in _SAME_IN_UFL.split()},
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": _indicator(ufl.lt),
    "<=": _indicator(ufl.le),
    ">": _indicator(ufl.gt),
    ">=": _indicator(ufl.ge),
    "==": _indicator(ufl.eq),
    "!=": _indicator(ufl.ne),
    "abs": abs,
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "min": _unless_nan(ufl.min_value),
    "max": _unless_nan(ufl.max_value),
    "where": lambda test, yes, no: ufl.conditional(ufl.ne(test, 0), yes, no),
}


def quadrature_degree(degree: int) -> int:
    """Exact for the mass matrix with a quadratic weight, such as that of a sphere."""
    return 2 * degree + 2


def volume_factor(coordinates: str, radius: Any) -> Any:
    """The body's volume per unit of the mesh's."""
    if coordinates == "cartesian":
        return 1
    return 2 * math.pi * radius if coordinates == "cylindrical" else 4 * math.pi * radius**2


def require_own_mesh(given: Coefficient, mesh: Mesh) -> None:
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(given.expression)):
        raise InputError(f"{given.name} is defined on another mesh than the problem's.")


def at_centres(mesh: Mesh, given: Coefficient, cells: np.ndarray, **arguments: Any) -> np.ndarray:
    """A coefficient's values at the centres of owned `cells`. Collective."""
    if given.expression is not None:
        require_own_mesh(given, mesh)
        centre = np.mean(basix.geometry(mesh.basix_cell()), axis=0, keepdims=True)
        return evaluate_expression(mesh, given.expression, centre, cells)[:, 0]
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1)
    with together(mesh.comm):
        return given(x=centres.T, **arguments) if cells.size else np.empty(0)


class ValueRanges:
    """The range of each callable's samples, by its name. Nothing else bounds a callable."""

    def __init__(self) -> None:
        self._ranges: dict[str, tuple[float, float]] = {}

    def include(self, name: str, values: np.ndarray) -> np.ndarray:
        """Take in `values`, and hand them back."""
        if values.size:
            low, high = self._ranges.get(name, (np.inf, -np.inf))
            self._ranges[name] = min(low, float(values.min())), max(high, float(values.max()))
        return values

    def gathered(self, comm: MPI.Comm) -> dict[str, tuple[float, float]]:
        """The ranges over all ranks. Collective."""
        whole = ValueRanges()
        for ranges in comm.allgather(self._ranges):
            for name, ends in ranges.items():
                whole.include(name, np.array(ends))
        return whole._ranges


class UflCoefficients:
    """Turns coefficients into UFL, and keeps those that are not steady up to date.

    A formula becomes UFL with its numbers as constants, so that only a new structure is compiled.
    A callable is sampled: at the quadrature points, or where its gradient or its trace is needed,
    in a space of higher degree. `volume` is the body's volume per unit of the mesh's.
    """

    def __init__(self, space: fem.FunctionSpace, coordinates: str, extremes: ValueRanges) -> None:
        self._mesh = space.mesh
        self._extremes = extremes
        self._degree = space.element.basix_element.degree
        self.quadrature_degree = quadrature_degree(self._degree)
        self.trial = ufl.TrialFunction(space)
        self.test = ufl.TestFunction(space)
        self.volume = volume_factor(coordinates, ufl.SpatialCoordinate(self._mesh)[0])
        self._time = self.constant(0.0)
        self._started = False  # a source may be singular at t = 0, so it waits for `update`
        self._space = space
        self._refreshers: list[Callable[[], None]] = []

    @cached_property
    def solution(self) -> fem.Function:
        return fem.Function(self._space)

    @property
    def time(self) -> float:
        return float(self._time.value)

    def constant(self, value: float) -> fem.Constant:
        return fem.Constant(self._mesh, np.float64(value))

    def __call__(
        self, given: Coefficient, *, smooth: bool = False, cells: np.ndarray | None = None
    ) -> Any:
        """UFL for `given`, valid on `cells` (all by default). Collective."""
        if given.expression is not None:
            require_own_mesh(given, self._mesh)
            return given.expression
        if given.tree is not None and formula.operations(given.tree).issubset(_UFL):
            return self._convert(given.tree)
        return self.sampled(given, smooth, cells)

    def update(self, time: float) -> None:
        """Follow `time` and the present values of `solution`. Collective."""
        self._time.value = time
        self._started = True
        if self._refreshers:
            with together(self._mesh.comm):
                for refresh in self._refreshers:
                    refresh()

    def _convert(self, tree: formula.Tree) -> Any:
        match tree:
            case float():
                return self.constant(tree)
            case "t":
                return self._time
            case "u":
                return self.solution
            case str():
                return ufl.SpatialCoordinate(self._mesh)["xyz".index(tree)]
            case ("^", base, float() as power) if power in (1, 2, 3, 4):
                return math.prod([self._convert(base)] * int(power))
        return _UFL[tree[0]](*map(self._convert, tree[1:]))

    def sampled(
        self, given: Coefficient, smooth: bool, cells: np.ndarray | None = None
    ) -> fem.Function:
        """A function's samples: at the quadrature points, or if `smooth` at a higher degree."""
        mesh = self._mesh
        if smooth:
            element = ("Lagrange", self._degree + (2 if mesh.topology.dim < 3 else 1))
        else:
            element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=self.quadrature_degree)
        space = fem.functionspace(mesh, element)
        function = fem.Function(space)
        dofs = slice(None) if cells is None else np.unique(space.dofmap.list[cells])
        x = np.ascontiguousarray(space.tabulate_dof_coordinates()[dofs].T)
        solution = None
        if "u" in given.arguments:
            points = space.element.interpolation_points
            solution = compile_expression(mesh.comm, self.solution, points)

        def refresh() -> None:
            if solution is not None:
                function.interpolate(solution)
            if x.size:
                values = function.x.array
                drawn = given(x=x, t=self.time, u=values[dofs])
                values[dofs] = self._extremes.include(given.name, drawn)

        if not given.steady:
            self._refreshers.append(refresh)
        if given.steady or self._started:
            with together(mesh.comm):
                refresh()
        return function


class SignCheck:
    """A check of one sign at every quadrature point, unless the formula alone settles it."""

    def __init__(
        self, sign: Sign, values: Values, subdomains: Subdomains, symbols: UflCoefficients
    ) -> None:
        self._sign = sign
        self._values = values
        self._symbols = symbols
        self._box = subdomains.box
        self._domain = subdomains.region(sign.region)
        if sign.condition is not None:
            self._domain = subdomains.on(subdomains.condition_facets[sign.condition])
        self._comm = self._domain.mesh.comm

    def require(self, time: float = 0.0) -> None:
        """Collective. If the coefficient varies in time, the symbols must be at `time`."""
        with together(self._comm):
            settled = self._sign.settled(self._values, self._box, time)
        if not settled and self._comm.allreduce(self._violations()):
            raise self._sign.fault(time, self._place() if self._sign.nonlinear else "")

    def _place(self) -> str:
        """Where it fails most, and the solution there, as part of a sentence. Collective."""
        solution = self._symbols.solution
        form = compile_form(self._comm, self._failure * self._symbols.test * self._measure)
        shares = abs(fem.assemble_vector(form).array)
        rows = np.c_[solution.x.array, solution.function_space.tabulate_dof_coordinates()]
        row = largest(self._comm, shares, rows)[1]
        where = position(row[1 : 1 + self._domain.mesh.geometry.dim], self._box)
        return f" near {where}, where u is about {row[0]:.3g},"

    def _violations(self) -> float:
        sampled = self._sign.matrix[0][0].expression is None and self._domain.sides is not None
        symbol = self._entries[0][0] if sampled else None
        if isinstance(symbol, fem.Function):
            # The samples themselves, since their interpolant may undershoot.
            on_boundary = self._domain.dofs(symbol.function_space)
            return float((symbol.x.array[on_boundary] < 0).sum())
        return fem.assemble_scalar(self._form)

    @cached_property
    def _entries(self) -> list[list[Any]]:
        symbol = partial(
            self._symbols, smooth=self._domain.sides is not None, cells=self._domain.cells
        )
        return [[symbol(entry.at(self._values)) for entry in row] for row in self._sign.matrix]

    @cached_property
    def _form(self) -> fem.Form:
        return compile_form(self._comm, self._failure * self._measure)

    @property
    def _measure(self) -> Any:
        return self._domain.measure(self._symbols.quadrature_degree)

    @property
    def _failure(self) -> Any:
        """Positive where it fails: Sylvester's criterion, and symmetry."""
        entries = self._entries
        above = ufl.gt if self._sign.strict else ufl.ge
        tests = [
            above(ufl.det(ufl.as_matrix([row[:k] for row in entries[:k]])), 0)
            for k in range(1, len(entries) + 1)
        ]
        tests += [
            ufl.le(abs(entries[i][j] - entries[j][i]), SYMMETRY * entries[i][i])
            for i in range(len(entries))
            for j in range(i)
        ]
        return sum(ufl.conditional(test, 0.0, 1.0) for test in tests)
