import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_interval, locate_entities
from ufl import dx
from user_forms import COMM, NonlinearRod, Rod, integral

import tfd_fenicsx as tfd

from support import slope

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0.5, 1, 11)


def misfit(rod):
    return ((rod.u - rod.t) ** 2 + rod.k * rod.q**2) * dx


def taylor_order(stepper, J, control, gradient):
    """The order of what the gradient leaves of J's change along one direction."""
    if isinstance(control, fem.Function):
        values = control.x.array
        shape = fem.Function(control.function_space)
        shape.interpolate(lambda x: [1 + np.cos(3 * x[0])] * shape.function_space.value_size)
        direction = shape.x.array
        expected = COMM.allreduce(gradient.x.petsc_vec.array @ shape.x.petsc_vec.array)
    else:
        values = control.value
        direction = 1 + np.arange(values.size).reshape(values.shape)
        expected = np.sum(gradient * direction)
    compiled = {time: fem.form(form) for time, form in J.items()}
    stepper.reset()
    start = values.copy()

    def value(size):
        stepper.reset()
        values[...] = start + size * direction
        return sum(integral(compiled[time]) for time in stepper if time in compiled)

    sizes = np.array([4e-4, 1e-4])
    changes = np.array([value(size) for size in sizes]) - value(0)
    assert abs(changes[1] - sizes[1] * expected) < 0.01 * abs(changes[1])
    return slope(sizes, abs(changes - sizes * expected))


@pytest.mark.parametrize(
    ("kind", "scheme", "alpha"),
    [
        (Rod, "bdf2", 0.6),
        (Rod, "euler", 1.5),
        (Rod, "l1", 1.5),
        (NonlinearRod, "bdf2", 1.5),
        (NonlinearRod, "l1", 0.6),
    ],
)
def test_taylor_remainders_are_of_second_order(kind, scheme, alpha):
    rod = kind(alpha, held=kind is Rod)
    rod.q.interpolate(lambda x: 1 + x[0])
    rod.k.value = 0.3
    times = 0.5 + 2 * (TIMES - 0.5) ** 2 if scheme == "l1" else TIMES

    def update(time):
        rod.wall.value = time
        rod.f.value = np.sin(5 * time)

    stepper = rod.stepper(times, scheme=scheme, update=update)
    J = dict.fromkeys([times[1], times[7], times[-1]], misfit(rod))
    controls = [rod.q, rod.k, rod.u] + [rod.rate] * (alpha > 1)
    stepper.run()
    final = rod.u.x.array.copy()
    gradients = stepper.gradient(J, controls)
    assert rod.u.x.array == pytest.approx(final, abs=1e-9) and rod.t.value == times[-1]
    for control, gradient in zip(controls, gradients, strict=True):
        assert taylor_order(stepper, J, control, gradient) == pytest.approx(2, abs=0.05)


def test_a_blocked_system_with_a_vector_of_constants():
    mesh = create_unit_interval(COMM, 4)  # with the ghost cells that interior facets need
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u = fem.Function(space)
    v = ufl.TestFunction(space)
    t = fem.Constant(mesh, 0.0)
    rates = fem.Constant(mesh, [1.0, 2.0])
    u.interpolate(lambda x: [1 + x[0], x[0] ** 2])
    F = (tfd.Dt(u[0], 0.4) + (1 + t) * rates[0] ** 2 * u[1]) * v[0] * dx
    F += (rates[1] * tfd.Dt(u[1], 0.8) - u[0]) * v[1] * dx + u[1].dx(0) * v[1].dx(0) * dx
    F += rates[1] * ufl.jump(u[0].dx(0)) * ufl.jump(v[0].dx(0)) * ufl.dS
    left = fem.locate_dofs_topological(space.sub(1), 0, _left_end(mesh))
    stepper = tfd.Stepper(F, u, t, TIMES, bcs=[fem.dirichletbc(0.5, left, space.sub(1))])
    J = u[0] * u[1] ** 2 * dx
    for control, gradient in zip([rates, u], stepper.gradient(J, [rates, u]), strict=True):
        assert taylor_order(stepper, {1.0: J}, control, gradient) == pytest.approx(2, abs=0.05)


def _left_end(mesh):
    mesh.topology.create_connectivity(0, 1)
    return locate_entities(mesh, 0, lambda x: x[0] < 1e-9)


def test_a_functional_at_the_first_time_is_differentiated_by_the_initial_value():
    rod = Rod(0.5, held=False)
    rod.u.x.array[:] = 2
    gradient = rod.stepper(TIMES).gradient({0.5: misfit(rod)}, rod.u)
    assert gradient.x.petsc_vec.sum() == pytest.approx(2 * (2 - 0.5))


def test_a_dependence_that_the_adjoint_cannot_see_is_refused():
    rod = Rod(0.5)
    J = misfit(rod)

    def follow_u(time):
        rod.q.x.array[:] = rod.u.x.array

    def follow_the_control(time):
        rod.f.value = time * rod.k.value

    def set_the_control(time):
        rod.k.value = 1 + time

    def count(time):
        rod.f.value += 1

    for update in (follow_u, follow_the_control, set_the_control, count):
        with pytest.raises(tfd.InputError, match="gradient would be wrong"):
            rod.stepper(TIMES, update=update).gradient(J, rod.k)

    def switch_on_for_good(time):
        if time > 0.7:
            rod.f.value = 9

    stepper = rod.stepper(TIMES, update=switch_on_for_good)
    stepper.run()
    with pytest.raises(tfd.InputError, match="another result"):
        stepper.gradient(J, rod.k)

    for changed in (rod.q, rod.u):
        stepper = rod.stepper(TIMES)
        for time in stepper:
            if time == TIMES[3] and COMM.rank == COMM.size - 1:
                changed.x.array[:] += 1e-9
        with pytest.raises(tfd.InputError, match="cannot be repeated"):
            stepper.gradient(J, rod.k)
    stepper.reset()
    next(iter(stepper))
    with pytest.raises(tfd.InputError, match=r"stopped at t = 0\.55"):
        stepper.gradient(J, rod.k)


def test_bad_functionals_and_controls_are_refused():
    rod = Rod(0.5)
    stepper = rod.stepper(TIMES)
    view = fem.Function(rod.space, rod.q.x)
    for J, control, message in [
        (rod.form(), rod.q, "no test function"),
        ({0.51: misfit(rod)}, rod.q, "not among the times"),
        (rod.derivative * dx, rod.q, "only in the form F"),
        (misfit(rod), rod.wall, "Dirichlet data"),
        (misfit(rod), rod.t, "other than t"),
        (misfit(rod), 2 * rod.q, "must be a Function"),
        (misfit(rod), fem.Function(rod.space), "neither in F nor in J"),
        (view * rod.u * dx, rod.q, "view of a control"),
    ]:
        with pytest.raises(tfd.InputError, match=message):
            stepper.gradient(J, control)
