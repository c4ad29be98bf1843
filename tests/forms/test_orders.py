"""Each scheme's order. The caps on the errors are regression values."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import gamma
from ufl import ds, dx, grad, inner
from user_forms import Rod, whole

import tfd_fenicsx as tfd

from support import mittag_leffler, slope

pytestmark = pytest.mark.parallel
COUNTS = np.array([20, 40, 80])


def assert_order(error_of, order, cap):
    errors = [error_of(count) for count in COUNTS]
    assert slope(1 / COUNTS, errors) == pytest.approx(order, abs=0.12), errors
    assert errors[-1] < cap


def eigenvalue(mode, cells=8):
    """Of linear elements, whose eigenvectors on a uniform mesh are the sines."""
    cosine = np.cos(mode * np.pi / cells)
    return 6 * cells**2 * (1 - cosine) / (2 + cosine)


@pytest.mark.parametrize(
    ("scheme", "alpha", "grading", "order", "cap"),
    [
        ("euler", 0.6, 1, 1, 8e-4),
        ("bdf2", 0.6, 1, 2, 1.1e-5),
        ("bdf2", 1, 1, 2, 2.4e-5),
        ("l1", 0.6, 2.5, 1.4, 2e-4),
        ("l1", 1, 1.5, 1, 2.4e-3),
    ],
)
def test_a_step_decays_by_mittag_leffler_from_a_later_first_time(
    scheme, alpha, grading, order, cap
):
    modes = np.arange(1, 8)
    sines = np.sin(np.pi * np.outer(np.linspace(0, 1, 9), modes))
    amplitudes = (np.linspace(0, 1, 9) < 0.4) @ sines / 4
    decays = [mittag_leffler(alpha, 0.2 * eigenvalue(mode)) for mode in modes]
    rod = Rod(alpha)
    rod.k.value = 0.2

    def error(count):
        rod.u.interpolate(lambda x: (x[0] > 0) & (x[0] < 0.4))
        rod.stepper(3 + np.linspace(0, 1, count + 1) ** grading, scheme=scheme).run()
        return abs(whole(rod.u) - sines @ (amplitudes * decays)).max()

    assert_order(error, order, cap)


@pytest.mark.parametrize(
    ("scheme", "order", "cap"), [("euler", 1, 5e-3), ("bdf2", 2, 1.5e-4), ("l1", 1, 2e-3)]
)
def test_a_diffusion_wave_with_an_initial_velocity(scheme, order, cap):
    powers = (-0.2 * eigenvalue(1)) ** np.arange(40)
    exact = powers @ (1 / gamma(1.5 * np.arange(40) + 1) + 2 / gamma(1.5 * np.arange(40) + 2))
    rod = Rod(1.5)
    rod.k.value = 0.2
    rod.rate.interpolate(lambda x: 2 * np.sin(np.pi * x[0]))

    def error(count):
        rod.u.x.array[:] = rod.rate.x.array / 2
        # L1 comes to its order slowly.
        times = (
            np.linspace(0, 1, 5 * count + 1) ** 2
            if scheme == "l1"
            else np.linspace(0, 1, count + 1)
        )
        rod.stepper(1 + times, scheme=scheme).run()
        return abs(whole(rod.u)[4] - exact)

    assert_order(error, order, cap)


def test_bdf2_keeps_its_order_when_the_initial_value_breaks_the_dirichlet_condition():
    rod = Rod(0.5)
    rod.wall.value = 1
    modes = np.arange(1, 8)
    sines = np.sin(np.pi * np.outer(np.linspace(0, 1, 9), modes))
    exact = 1 - sines @ (
        sines.sum(axis=0) / 4 * [mittag_leffler(0.5, eigenvalue(m)) for m in modes]
    )

    def error(count):
        rod.u.x.array[:] = 0
        rod.stepper(np.linspace(0, 1, count + 1)).run()
        return abs(whole(rod.u) - exact).max()

    assert_order(error, 2, 6e-6)


def caputo_of_square(t, alpha):
    return 2 * t ** (2 - alpha) / gamma(3 - alpha)


@pytest.mark.parametrize(("scheme", "order", "cap"), [("bdf2", 2, 8e-5), ("l1", 1.2, 6e-3)])
def test_a_mixed_system_of_two_orders_with_dirichlet_data_of_time(scheme, order, cap):
    """The solution is `(1 + t^2) (x^2, 1 + x)`, which the elements hold exactly."""
    mesh = tfd.box_mesh([[0], [1]], 4)
    parts = [basix.ufl.element("Lagrange", "interval", degree) for degree in (2, 1)]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    u = fem.Function(space)
    t = fem.Constant(mesh, 0.0)
    x = ufl.SpatialCoordinate(mesh)[0]
    a, b = ufl.split(u)
    p, q = ufl.TestFunctions(space)

    def residual(a, b, slow, quick, viscous):
        first = (slow + t * b) * p + inner(grad(a) + viscous, grad(p))
        return (first + (quick + b - a) * q) * dx

    slow = caputo_of_square(t, 0.4) * x**2
    exact = (1 + t**2) * x**2, (1 + t**2) * (1 + x), slow, caputo_of_square(t, 0.8) * (1 + x)
    F = residual(a, b, tfd.Dt(a, 0.4), tfd.Dt(u, 0.8)[1], tfd.Dt(grad(a), 0.4))
    F -= residual(*exact, grad(slow))
    wall = fem.Function(space.sub(0).collapse()[0])
    dofs = fem.locate_dofs_geometrical((space.sub(0), wall.function_space), lambda x: x[0] > 0.99)
    options = {
        "bcs": [fem.dirichletbc(wall, dofs, space.sub(0))],
        "update": lambda time: wall.interpolate(lambda x: (1 + time**2) * x[0] ** 2),
    }

    def error(count):
        u.sub(0).interpolate(lambda x: x[0] ** 2)
        u.sub(1).interpolate(lambda x: 1 + x[0])
        tfd.Stepper(F, u, t, np.linspace(0, 1, count + 1), scheme=scheme, **options).run()
        return abs(tfd.evaluate(u, [0.3, 1]) - [[0.18, 2.6], [2, 4]]).max()

    assert_order(error, order, cap)


@pytest.mark.parametrize(
    ("scheme", "order", "cap"), [("euler", 1, 1.1e-3), ("bdf2", 2, 6e-6), ("l1", 1.5, 1.1e-4)]
)
def test_a_radiating_boundary(scheme, order, cap):
    rod = Rod(0.5)
    u = rod.u
    v = rod.v
    shape = 1 + ufl.SpatialCoordinate(rod.mesh)[0]
    exact = (1 + rod.t**2) * shape / 2
    source = caputo_of_square(rod.t, 0.5) * shape / 2
    F = ((rod.derivative - source) * v + inner(grad(u - exact), grad(v))) * dx
    F += (u**4 - exact**4) * v * ds

    def error(count):
        u.interpolate(lambda x: (1 + x[0]) / 2)
        tfd.Stepper(F, u, rod.t, np.linspace(0, 1, count + 1), scheme=scheme).run()
        return abs(whole(u) - np.linspace(1, 2, 9)).max()

    assert_order(error, order, cap)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_it_equals_solve_on_the_papers_problem(scheme):
    mesh = tfd.box_mesh([[0], [1]], 20)
    problem = tfd.Problem(mesh, alpha=0.5, source="1 + 20*x^2*(1 - x)^2", initial="2 + cos(2*pi*x)")
    options = {"end": 0.5, "steps": 64, "scheme": scheme, "model": "full", "snapshots": 2}
    solution = tfd.solve(problem, "exp(cos(5*t))", sensors=[[0.0], [0.33]], **options)
    u = solution.snapshots[0]
    v = ufl.TestFunction(u.function_space)
    t = fem.Constant(mesh, 0.0)
    x = ufl.SpatialCoordinate(mesh)[0]
    # `solve` corrects BDF2's first step with the potential of that step, and not with that at 0.
    reaction = ufl.exp(ufl.cos(5 * ufl.max_value(t, 1 / 128))) * u - 1 - 20 * x**2 * (1 - x) ** 2
    F = ((tfd.Dt(u, 0.5) + reaction) * v + inner(grad(u), grad(v))) * dx
    stepper = tfd.Stepper(F, u, t, solution.times, scheme=scheme)
    readings = [tfd.evaluate(u, [0, 0.33]) for _ in stepper]
    assert abs(readings - solution.readings[1:]).max() < 1e-11
