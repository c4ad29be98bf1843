"""The gradient of a functional of the solution, by the discrete adjoint.

Step n solves `F(u_n, D_n, q) = 0` in its free rows, with `D_n = sum_j W_nj w_j` for each order.
Let `A_n` be its Jacobian, and `M_n` its derivative by `D_n`. From the last step to the first,

    A_n^T p_n = -dJ/du_n - sum_{m > n} W_mn M_m^T p_m,

where the multiplier `p_n` is zero at the Dirichlet dofs. The sum is the transposed `Memory`. Then

    dJ/dq = (J's own derivative by q) + sum_n p_n . dF_n/dq.

The initial value and the rate enter through `w_n = u_n - u_0 - t_n rate`, so their gradients are
sums of `z_n = sum_{m >= n} W_mn M_m^T p_m`. BDF2's first step also holds a share of `F(u_0, 0, q)`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.apply_restrictions import apply_restrictions

from ..errors import InputError
from ..fem.jit import compile_form
from ..runtime.limits import require_memory
from ..runtime.parallel import together
from ..stepping.caputo import Memory, TimeGrid
from .algebra import Changes, Watch, assemble_vector, inputs_of, owned_size, undo, values_of
from .equation import (
    Equation,
    derivative,
    require_assemblable,
    require_no_view,
    with_fixed_quadrature,
)

# The relative change of u and the controls by which a dependence on them is found.
_PROBE = 1e-3


def _with_sides(form: ufl.Form) -> ufl.Form:
    """Give each continuous function on interior facets a side, as its test function needs one."""
    integrals = list(form.integrals())
    for index, integral in enumerate(integrals):
        if integral.integral_type() == "interior_facet":
            integrals[index] = apply_restrictions(integral, {integral.ufl_domain(): "+"})
    return ufl.Form(integrals)


class _Control:
    """A Function or a Constant, and the sum that becomes its gradient.

    UFL cannot differentiate by a Constant. So a linear field is added to it, whose basis functions
    sum to one: the derivative is the sum of those by the field's dofs.
    """

    def __init__(self, given: Any, mesh: Any) -> None:
        self.given = given
        if isinstance(given, fem.Function):
            space = given.function_space
        else:
            space = fem.functionspace(mesh, ("Lagrange", 1, given.ufl_shape))
        self.total = fem.Function(space)

    def derivative(self, functional: ufl.Form) -> ufl.Form:
        if isinstance(self.given, fem.Function):
            return derivative(_with_sides(functional), self.given)
        field = ufl.Coefficient(self.total.function_space)
        shifted = _with_sides(ufl.replace(functional, {self.given: self.given + field}))
        return ufl.replace(derivative(shifted, field), {field: ufl.zero(*field.ufl_shape)})

    def gradient(self) -> Any:
        """The finished sum. Collective."""
        space = self.total.function_space
        self.total.x.scatter_reverse(la.InsertMode.add)
        if isinstance(self.given, fem.Function):
            self.total.x.scatter_forward()
            self.total.name = "gradient"
            return self.total
        rows = self.total.x.array[: owned_size(space)].reshape(-1, space.dofmap.index_map_bs)
        sums = space.mesh.comm.allreduce(rows.sum(axis=0)).reshape(self.given.ufl_shape)
        return sums if sums.ndim else float(sums)


def _functionals(J: Any, grid: TimeGrid) -> dict[int, ufl.Form]:
    """The functionals by the numbers of their steps."""
    by_time = J if isinstance(J, Mapping) else {grid.times[-1]: J}
    by_step: dict[int, ufl.Form] = {}
    for time, form in by_time.items():
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(
                "J must be a UFL form with no test function, such as (u - seen)**2 * dx, or a "
                "dict of such forms by time."
            )
        n = grid.index(time)
        by_step[n] = by_step[n] + form if n in by_step else form
    if not by_step:
        raise InputError("J holds no functional.")
    return by_step


class Adjoint:
    """Records a run, step by step, and then sweeps back through it."""

    def __init__(
        self, equation: Equation, grid: TimeGrid, t: fem.Constant, J: Any, controls: list[Any]
    ) -> None:
        self._equation = equation
        self._grid = grid
        self._functionals = _functionals(J, grid)
        self._data = equation.inputs() + inputs_of(self._functionals.values(), [equation.u])
        self._check(controls, t)
        space = equation.u.function_space
        for functional in self._functionals.values():
            require_assemblable(functional, space.mesh)
        self._controls = [_Control(given, space.mesh) for given in controls]
        self._multiplier = fem.Function(space)
        lagrangian = ufl.replace(equation.form, {equation.form.arguments()[0]: self._multiplier})
        sensitivities = self._by_controls(lagrangian)
        self._sensitivities = self._compiled(sensitivities)
        self._partials: dict[int, tuple[Any, Any]] = {}
        self._loads: dict[int, np.ndarray] = {}

        # The tape has what the backward sweep reads, and only where a step has changed it.
        forms = [equation.jacobian_form, *equation.mass_forms, *sensitivities.values()]
        self._taped = inputs_of(forms, without=[self._multiplier])
        self._watch = Watch(self._taped)
        self._tape: list[Changes] = []

    def _check(self, controls: list[Any], t: fem.Constant) -> None:
        """Refuse a control by which the adjoint would give a wrong gradient, or none."""
        equation = self._equation
        forms = [equation.form, *self._functionals.values()]
        held = [item for form in forms for item in (*form.coefficients(), *form.constants())]
        held += [term.rate for term in equation.terms if term.rate is not None]
        with together(equation.comm):
            require_no_view(equation.u, "u", held)
            for control in controls:
                if not isinstance(control, fem.Function | fem.Constant) or control is t:
                    raise InputError("A control must be a Function, or a Constant other than t.")
                values = values_of(control)
                if any(np.shares_memory(values_of(bc.g), values) for bc in equation.bcs):
                    raise InputError(
                        "A control cannot be Dirichlet data. Impose that condition in the form, by "
                        "a penalty or by Nitsche's method."
                    )
                if not any(control is item for item in held):
                    raise InputError("A control stands neither in F nor in J, and is not u.")
                require_no_view(control, "a control", held)

    def _by_controls(self, functional: ufl.Form) -> dict[_Control, ufl.Form]:
        """The derivatives of a functional that are not zero, by all but the initial value."""
        controls = [control for control in self._controls if control.given is not self._equation.u]
        forms = {control: control.derivative(functional) for control in controls}
        return {control: form for control, form in forms.items() if not form.empty()}

    def _compiled(self, forms: dict[_Control, ufl.Form]) -> dict[_Control, fem.Form]:
        return {control: compile_form(self._equation.comm, form) for control, form in forms.items()}

    def require_independent(self, update: Callable[[], object]) -> None:
        """Refuse an `update`, just made, that gives other data for another u or other controls."""
        probed = [self._equation.u.x.array, *(values_of(c.given) for c in self._controls)]
        originals = [(array, array.copy()) for array in probed]
        unprobed = Watch(self._data)
        random = np.random.default_rng(0)
        for array in probed:
            array += _PROBE * (abs(array) + (array == 0)) * random.random(array.shape)
        watch = Watch(self._data + probed[1:])
        try:
            with together(self._equation.comm):
                update()
            dependent = watch.changed(self._equation.comm)
        finally:
            undo(unprobed.changes() + originals)
        if dependent:
            raise InputError(
                "The gradient would be wrong: update sets a control, or what it sets depends on "
                "more than the time. Write a dependence on u or on a control into the form."
            )

    def record(self, n: int) -> None:
        """Take note of step `n`, which has just been solved; or with 0, of the initial value."""
        equation = self._equation
        self._tape.append(self._watch.changes())
        if n == 2:  # the first step that is like the rest
            size = equation.comm.allreduce(sum(array.nbytes for array, _ in self._tape[n]))
            remedy = "It keeps every step: use fewer, or more nodes."
            require_memory(equation.comm, size * self._grid.steps, "The gradient", remedy)
        if n not in self._functionals:
            return
        key = id(self._functionals[n])
        if key not in self._partials:
            functional = with_fixed_quadrature(self._functionals[n])
            by_u = derivative(functional, equation.u)
            self._partials[key] = (
                None if by_u.empty() else compile_form(equation.comm, by_u),
                self._compiled(self._by_controls(functional)),
            )
        by_u, by_controls = self._partials[key]
        if by_u is not None:
            self._loads[n] = assemble_vector(by_u, self._multiplier)
        for control, form in by_controls.items():
            fem.assemble_vector(control.total.x.array, form)

    def gradients(self) -> list[Any]:
        """The gradient by each control. It leaves all functions as it found them. Collective."""
        final = Watch(self._taped)
        try:
            self._sweep()
        finally:
            undo(final.changes())
        return [control.gradient() for control in self._controls]

    def _sweep(self) -> None:
        """Solve for the multipliers from the last step to the first, and add up the gradients."""
        equation = self._equation
        grid = self._grid
        size = equation.size
        memories = [
            Memory(term.alpha, grid, grid.scales, size, transposed=True) for term in equation.terms
        ]
        by_initial = self._loads.get(0, np.zeros(size))
        multiplier = np.zeros(size)
        for n in range(grid.steps, 0, -1):
            weights = [memory.terms(n) for memory in memories]
            load = sum((later for _, later in weights), self._loads.pop(n, np.zeros(size)))
            multiplier = -equation.solver.solve(load, transposed=True)
            self._add_sensitivities(multiplier)
            for index, (leading, later) in enumerate(weights):
                weighted = equation.masses[index].times(multiplier, transposed=True)
                memories[index].push(n, weighted)
                by_increment = leading * weighted + later
                by_initial -= by_increment
                self._add(equation.terms[index].rate, -grid.elapsed[n] * by_increment)
            undo(self._tape.pop())
        if grid.correction:
            multiplier *= grid.correction
            self._add_sensitivities(multiplier)
            # The derivative is zero at the first time, whatever u is.
            by_initial += equation.jacobian.times(multiplier, transposed=True)
            for term, mass in zip(equation.terms, equation.masses, strict=True):
                by_initial -= term.leading.value * mass.times(multiplier, transposed=True)
            by_initial[equation.fixed] = 0
        self._add(equation.u, by_initial)

    def _add_sensitivities(self, multiplier: np.ndarray) -> None:
        self._multiplier.x.array[: multiplier.size] = multiplier
        self._multiplier.x.scatter_forward()
        for control, form in self._sensitivities.items():
            fem.assemble_vector(control.total.x.array, form)

    def _add(self, function: fem.Function | None, values: np.ndarray) -> None:
        """Add to the gradient by `function`, if that is a control."""
        for control in self._controls:
            if control.given is function:
                control.total.x.array[: values.size] += values
