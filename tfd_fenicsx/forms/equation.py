"""`Dt`, and the equation of one step: the user's form, with `leading u + past` for each `Dt`."""

import numbers
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.core.expr import Expr

from ..errors import InputError, NumericalError, counted
from ..fem.jit import compile_form
from ..runtime.parallel import together
from .algebra import (
    LinearSolver,
    Matrix,
    Vector,
    assemble_vector,
    fixed_dofs,
    inputs_of,
    owned_size,
    require_function,
    values_of,
)

_NEWTON_REASONS = {
    value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()
}


class _CaputoSymbol(ufl.Coefficient):
    """The derivative of a whole function. It has no values, so several steppers can share it."""

    def __init__(self, space: Any, u: fem.Function, alpha: float, rate: Any) -> None:
        super().__init__(space)
        self.u = u
        self.alpha = alpha
        self.rate = rate

    @property
    def _cpp_object(self) -> NoReturn:
        raise InputError("Dt has a value only in the form F of a Stepper.")

    x = _cpp_object


def Dt(u: Expr, alpha: float, rate: fem.Function | None = None) -> Expr:
    """The Caputo derivative of order `alpha`, for the form of a `Stepper`.

    The result is UFL of the shape of `u`, which can be indexed, summed and differentiated in space.

    Args:
        u: the unknown `Function`, or a linear expression of it alone, such as `u[0]`, a part
            of `ufl.split(u)`, or `grad(u)`.
        alpha: a number with 0 < alpha < 2. Order 1 is the ordinary derivative.
        rate: above order 1, the initial velocity, as a `Function` in the space of the whole
            unknown. The default is zero.
    """
    if isinstance(alpha, bool) or not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 2):
        raise InputError(f"The order of Dt must be a number with 0 < alpha < 2, not {alpha!r}.")
    functions = extract_coefficients(u) if isinstance(u, Expr) else []
    if len(functions) != 1 or not isinstance(functions[0], fem.Function):
        raise InputError(
            "Dt takes the unknown Function, or a part of it such as u[0] or grad(u). Keep other "
            "functions outside, as in c * Dt(u, alpha), and use no TrialFunction."
        )
    function = functions[0]
    space = function.function_space
    if rate is not None and alpha <= 1:
        raise InputError(f"Only an order above 1 takes an initial rate, and this one is {alpha}.")
    if rate is not None and not (isinstance(rate, fem.Function) and rate.function_space == space):
        raise InputError("The rate of Dt must be a Function in the space of the whole unknown.")
    symbol = _CaputoSymbol(space, function, float(alpha), rate)
    if u is function:
        return symbol
    # The derivative commutes with a linear operator, unless that changes in time. A Constant may.
    result = expand_derivatives(ufl.derivative(u, function, symbol))
    if extract_type(u, ufl.Constant) or not _is_linear(u, result, [function]):
        raise InputError(
            "Dt takes only linear expressions of the unknown, with no Constant in them. Write "
            "c * Dt(u, alpha), or make the expression a further unknown of a mixed space."
        )
    return result


def _is_linear(whole: Any, derivative: Any, unknowns: Sequence[fem.Function]) -> bool:
    """Whether `whole` is affine in the unknowns. A switch on them has no slope, but is not."""
    parts = [derivative, *extract_type(whole, ufl.classes.Condition)]
    return all(set(unknowns).isdisjoint(extract_coefficients(part)) for part in parts)


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """The derivative of a form, which lists only the coefficients that it still depends on."""
    return expand_derivatives(ufl.derivative(form, function))


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The form, with the degrees of quadrature that FFCx would choose written into it.

    Its parts and derivatives then share its rule. With rules of their own, they would not be
    exactly those of the discrete equation, and the large `leading` would magnify the difference.
    """

    def domain(integral: ufl.Integral) -> tuple[Any, ...]:
        return integral.integral_type(), integral.subdomain_id()

    integrals = list(expand_derivatives(form).integrals())
    unset = [i for i, term in enumerate(integrals) if "quadrature_degree" not in term.metadata()]
    degrees: dict[tuple[Any, ...], int] = {}
    for integral in (integrals[i] for i in unset):
        degree = np.max(estimate_total_polynomial_degree(integral))
        degree += np.max(compute_integrand_scaling_factor(integral)[1])
        degrees[domain(integral)] = max(int(degree), degrees.get(domain(integral), 0))
    for i in unset:
        metadata = integrals[i].metadata()
        if "quadrature_rule" not in metadata:
            metadata = metadata | {"quadrature_degree": degrees[domain(integrals[i])]}
            integrals[i] = integrals[i].reconstruct(metadata=metadata)
    return ufl.Form(integrals)


def require_no_view(function: Any, name: str, others: Iterable[Any]) -> None:
    """Refuse a coefficient that shares the values of `function`: UFL cannot see that it does."""
    for other in others:
        if other is not function and np.shares_memory(values_of(other), values_of(function)):
            raise InputError(
                f"A form holds a view of {name}, as .sub(i) and .split() make. UFL takes that for "
                "another function. Use indices or ufl.split in its place."
            )


class Term(NamedTuple):
    """The derivative of one order, which at each step is `leading * u + past`."""

    alpha: float
    rate: fem.Function | None
    leading: fem.Constant
    past: fem.Function


def _checked_symbols(F: Any, u: Any) -> list[_CaputoSymbol]:
    """Check a form and its unknown, and return the derivatives that stand in it."""
    require_function(u)
    spaces = [v.ufl_function_space() for v in F.arguments()] if isinstance(F, ufl.Form) else []
    if spaces != [u.function_space]:
        raise InputError(
            "F must be one UFL form, the residual of F = 0, with a TestFunction of the space of u "
            "and no TrialFunction. For a system, use a mixed or a blocked element."
        )
    symbols = [item for item in F.coefficients() if isinstance(item, _CaputoSymbol)]
    if not symbols:
        raise InputError("F has no time derivative. Write one as Dt(u, alpha) * v * dx.")
    if any(symbol.u is not u for symbol in symbols):
        raise InputError(
            "F holds Dt of another Function than u. For a part of u, write u[i] or ufl.split(u), "
            "and not u.sub(i) or u.split()."
        )
    others = [item for item in F.coefficients() if not isinstance(item, _CaputoSymbol)]
    if not all(isinstance(item, fem.Function | fem.Constant) for item in (*others, *F.constants())):
        raise InputError("F must hold Functions and Constants of dolfinx.fem, not those of ufl.")
    with together(u.function_space.mesh.comm):
        require_no_view(u, "u", others)
    require_assemblable(F, u.function_space.mesh)
    return symbols


def require_assemblable(form: ufl.Form, mesh: Any) -> None:
    """Refuse a form that this mesh, as the ranks share it, cannot assemble. Collective."""
    spaces = [item.ufl_function_space() for item in form.coefficients()]
    if any(part.ufl_domain() != mesh.ufl_domain() for part in (*spaces, *form.integrals())):
        raise InputError(
            "A form holds a Function or an integral on another mesh than that of u. Interpolate "
            "the Function onto the mesh of u."
        )
    if not form.integrals_by_type("interior_facet"):
        return
    cells = mesh.topology.index_map(mesh.topology.dim)
    ranks, ghosts = mesh.comm.allreduce(np.array([cells.size_local > 0, cells.num_ghosts]))
    if ranks > 1 and not ghosts:
        raise InputError(
            "In parallel, an integral over interior facets needs a mesh with ghost cells, and "
            "box_mesh makes none. Use read_mesh, hull_mesh, or DOLFINx's create_ functions with "
            "their default ghost_mode."
        )


class Equation:
    """The algebraic equation of a step, `form = 0`, for the current values of all that it holds.

    A linear one is `jacobian u + sum(mass past) + load = 0`, and none of these is assembled again
    until it changes. A nonlinear one is solved by SNES.

    Attributes:
        terms: one for each order and initial rate.
        jacobian_form, mass_forms: the derivatives of `form` by u, and by each term's past.
        fixed: this rank's own Dirichlet dofs.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        options: Mapping[str, Any] | None,
        steps: int,
    ) -> None:
        symbols = _checked_symbols(F, u)
        space = u.function_space
        self.u = u
        self.comm = space.mesh.comm
        self.size = owned_size(space)
        self.bcs = bcs
        self.fixed = fixed_dofs(space, bcs)
        # In parallel, PETSc keeps the objects of dropped steppers until all ranks call for this.
        PETSc.garbage_cleanup(self.comm)

        terms: dict[tuple[float, int], Term] = {}
        discrete = {}
        for symbol in symbols:
            key = (symbol.alpha, id(symbol.rate))
            if key not in terms:
                leading = fem.Constant(space.mesh, 0.0)
                terms[key] = Term(symbol.alpha, symbol.rate, leading, fem.Function(space))
            discrete[symbol] = terms[key].leading * u + terms[key].past
        self.terms = list(terms.values())
        self.form = with_fixed_quadrature(ufl.replace(expand_derivatives(F), discrete))
        self.jacobian_form = derivative(self.form, u)
        self.mass_forms = [derivative(self.form, term.past) for term in self.terms]
        self.jacobian = Matrix(self.comm, self.jacobian_form)
        self.solver = LinearSolver(space, self.jacobian, self.fixed, options, steps)

        self._work = fem.Function(space)
        unknowns = [u, *(term.past for term in self.terms)]
        self.linear = _is_linear(self.form, self.jacobian_form, unknowns)
        if self.linear:
            zeros = dict.fromkeys(unknowns, ufl.zero(*u.ufl_shape))
            load = expand_derivatives(ufl.replace(self.form, zeros))
            self._load = None if load.empty() else Vector(load, self._work)
        else:
            self._compiled = compile_form(self.comm, self.form)

    @cached_property
    def masses(self) -> list[Matrix]:
        return [Matrix(self.comm, form) for form in self.mass_forms]

    def inputs(self) -> list[np.ndarray]:
        """All the arrays that the user gave, and may change: those of F and of the conditions."""
        ours = [self.u, *(part for term in self.terms for part in (term.leading, term.past))]
        return inputs_of([self.form], without=ours) + [values_of(bc.g) for bc in self.bcs]

    def impose_conditions(self) -> None:
        for bc in self.bcs:
            bc.set(self.u.x.array)
        self.u.x.scatter_forward()

    def residual(self) -> np.ndarray:
        """The vector of the form, in all its rows. Collective."""
        if not self.linear:
            return assemble_vector(self._compiled, self._work)
        residual = self.jacobian.times(self.u.x.array)
        for mass, term in zip(self.masses, self.terms, strict=True):
            residual += mass.times(term.past.x.array)
        if self._load is not None:
            residual += self._load.current()
        return residual

    def solve(self, summand: np.ndarray | float) -> None:
        """Solve `residual + summand = 0` for u, starting from its current values. Collective."""
        self.impose_conditions()
        if self.linear:
            self.u.x.array[: self.size] -= self.solver.solve(self.residual() + summand)
            self.u.x.scatter_forward()
            return
        self._summand = summand
        snes, iterate = self._newton
        iterate.array[:] = self.u.x.array[: self.size]
        with self.solver.options.explained():
            snes.solve(None, iterate)
        reason = snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            raise self.solver.failure()
        if reason < 0:
            raise NumericalError(
                f"Newton's method did not converge ({_NEWTON_REASONS.get(reason, reason)}, after "
                f"{counted(snes.getIterationNumber(), 'iteration')}). Use shorter steps, unless "
                "the solution blows up here or leaves the range in which the form is finite."
            )
        self._assign(iterate)

    @cached_property
    def _newton(self) -> tuple[PETSc.SNES, PETSc.Vec]:
        """The SNES, on the KSP of `solver`, and the vector of its iterate."""
        operator = self.solver.operator()
        iterate, residual = operator.createVecs()
        snes = PETSc.SNES().create(self.comm)
        snes.setOptionsPrefix(self.solver.ksp.getOptionsPrefix())
        snes.setKSP(self.solver.ksp)
        # A strong reference would be a cycle, which would keep the matrices after their stepper.
        equation = weakref.proxy(self)
        snes.setFunction(lambda _, x, out: equation._evaluate_residual(x, out), residual)
        snes.setJacobian(lambda _, x, *matrices: equation._evaluate_jacobian(x), operator)
        with self.solver.options.explained():
            snes.setFromOptions()
        return snes, iterate

    def _assign(self, iterate: PETSc.Vec) -> None:
        self.u.x.array[: self.size] = iterate.array_r
        self.impose_conditions()

    def _evaluate_residual(self, iterate: PETSc.Vec, out: PETSc.Vec) -> None:
        self._assign(iterate)
        residual = self.residual() + self._summand
        residual[self.fixed] = 0
        out.array[:] = residual

    def _evaluate_jacobian(self, iterate: PETSc.Vec) -> None:
        self._assign(iterate)
        self.solver.operator()
