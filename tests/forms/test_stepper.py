import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_interval
from petsc4py import PETSc
from scipy.special import binom, erfcx
from ufl import dx
from user_forms import COMM, NonlinearRod, Rod, whole

import tfd_fenicsx as tfd

from support import expecting, pixels

TIMES = np.linspace(0, 1, 61)


@pytest.mark.parallel
def test_what_the_loop_changes_holds_from_the_next_step():
    """Against the Gruenwald sum on dense matrices. The last change is of the mesh itself."""
    rod = Rod(0.7)
    states = [whole(rod.u)]
    weights = 60**0.7 * (-1) ** np.arange(61) * binom(0.7, np.arange(61))
    off = np.eye(9, k=1) + np.eye(9, k=-1)
    data = {"q": 0.0, "k": 1.0, "f": 0.0, "wall": 0.0, "h": 1 / 8}
    changes = {5: {"k": 3.0}, 10: {"q": 50.0}, 15: {"f": 2.0}, 20: {"wall": 1.0}, 30: {"h": 0.25}}
    for n, time in enumerate(rod.stepper(TIMES, scheme="euler"), 1):
        mass = data["h"] * (4 * np.eye(9) + off) / 6
        matrix = (weights[0] + data["q"]) * mass + data["k"] * (2 * np.eye(9) - off) / data["h"]
        past = weights[n:0:-1] @ (np.array(states) - states[0])
        load = mass @ (weights[0] * states[0] - past + data["f"])
        matrix[[0, -1]] = np.eye(9)[[0, -1]]
        load[[0, -1]] = data["wall"]
        states.append(np.linalg.solve(matrix, load))
        assert whole(rod.u) == pytest.approx(states[-1], abs=1e-9)
        assert time == rod.t.value == TIMES[n]
        data |= changes.get(n, {})
        rod.q.x.array[:] = data["q"]
        for name in ("k", "f", "wall"):
            getattr(rod, name).value = data[name]
        if n == 25:
            rod.u.x.array[:] /= 2
            states[-1] /= 2
        if n == 30:
            rod.mesh.geometry.x[:] *= 2


@pytest.mark.parametrize("scheme", ["bdf2", "l1"])
def test_a_constant_matrix_is_assembled_and_factored_once(scheme):
    PETSc.Log.begin()
    factorisation = PETSc.Log.Event("MatLUFactorNum")
    before = factorisation.getPerfInfo()["count"]
    rod = Rod(0.5)
    stepper = rod.stepper(TIMES + 7, scheme=scheme, update=lambda time: rod.f.value.fill(time))
    stepper.run()
    assert stepper._equation.jacobian.assemblies == 1
    assert factorisation.getPerfInfo()["count"] == before + 1


def test_a_switch_on_u_is_not_taken_for_linear():
    rod = Rod(1, held=False)
    rod.u.x.array[:] = 0.75
    F = (rod.derivative - ufl.conditional(rod.u > 1, 1.5, 1)) * rod.v * dx
    tfd.Stepper(F, rod.u, rod.t, [0, 1], scheme="euler").run()
    assert whole(rod.u) == pytest.approx(2.25)


def test_a_second_loop_continues_and_reset_starts_again():
    rod = Rod(0.5)
    stepper = rod.stepper(TIMES)
    unbroken = [whole(rod.u) for _ in stepper]
    with pytest.raises(tfd.InputError, match="reset"):
        stepper.run()
    stepper.reset()
    for time in stepper:
        if time > 0.3:
            break
    assert stepper.time == TIMES[19]
    assert np.array_equal([whole(rod.u) for _ in stepper], unbroken[19:])


@pytest.mark.parametrize(
    ("kind", "scheme", "alpha"),
    [(Rod, "bdf2", 1.5), (Rod, "euler", 0.5), (NonlinearRod, "l1", 1.5)],
)
@pytest.mark.parallel_case(scheme="bdf2")
def test_a_restarted_run_equals_an_unbroken_one(kind, scheme, alpha, folder):
    def start(times):
        rod = kind(alpha)
        rod.wall.value = 0.2
        return rod, rod.stepper(times, scheme=scheme)

    rod, stepper = start(TIMES)
    if alpha > 1:
        rod.rate.x.array[:] = 1
    stepper.save(folder / "0")
    for n, _ in enumerate(stepper, 1):
        if n in (1, 44, 45):
            stepper.save(folder / ("1" if n == 1 else "last"))
    expected = whole(rod.u)
    assert len(list((folder / "last").iterdir())) == 1 + COMM.size
    for name in ("0", "1", "last"):
        rod, stepper = start(TIMES)
        rod.u.x.array[:] = np.nan
        stepper.restore(folder / name)
        stepper.run()
        assert whole(rod.u) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("scheme", ["bdf2", "l1"])
def test_a_finished_run_can_be_extended(scheme, folder):
    times = np.r_[TIMES[:11], np.linspace(0.17, 0.3, 50)] if scheme == "l1" else TIMES
    rods = [Rod(0.5) for _ in range(3)]
    rods[0].stepper(times, scheme=scheme).run()
    short = rods[1].stepper(times[:11], scheme=scheme)
    short.run()
    short.save(folder)
    long = rods[2].stepper(times, scheme=scheme)
    long.restore(folder)
    assert rods[2].t.value == times[10]
    long.run()
    assert whole(rods[2].u) == pytest.approx(whole(rods[0].u), abs=1e-9)


@pytest.mark.parallel
def test_a_checkpoint_of_something_else_is_refused(folder):
    stepper = Rod(0.5).stepper(TIMES[:3])
    stepper.run()
    stepper.save(folder)
    for other, message in [
        (Rod(0.5, cells=9).stepper(TIMES), "another mesh"),
        (Rod(0.6).stepper(TIMES), r"orders: \[0.5\], not \[0.6\]"),
        (Rod(0.5).stepper(TIMES, scheme="euler"), "another scheme"),
        (Rod(0.5).stepper(2 * TIMES), "other times"),
        (Rod(0.5).stepper(np.linspace(0, 2, 121)), "go beyond"),
    ]:
        with pytest.raises(tfd.InputError, match=message):
            other.restore(folder)
    with pytest.raises(tfd.InputError, match="Cannot write"):
        stepper.save(folder / "checkpoint.json")
    if COMM.rank == COMM.size - 1:
        (file,) = folder.glob(f"*-{COMM.rank}.npz")
        file.write_bytes(file.read_bytes()[:999])
    with pytest.raises(tfd.InputError, match="Cannot read"):
        stepper.restore(folder)


@pytest.mark.parametrize("scheme", ["bdf2", "l1"])
def test_memory_grows_with_the_logarithm_of_the_steps(scheme):
    def peak(steps):
        stepper = Rod(0.5, cells=4000).stepper(np.linspace(0, 1, steps + 1), scheme=scheme)
        tracemalloc.start()
        for n, _ in enumerate(stepper):
            if n == 3:
                break
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(10_000) < 1.3 * peak(1000)


@pytest.mark.parallel
def test_a_rank_may_have_no_cells(folder):
    rod = Rod(0.5, cells=1, held=False)
    rod.u.x.array[:] = 1
    rod.q.x.array[:] = 1
    stepper = rod.stepper(TIMES)
    gradient = stepper.gradient(((rod.u - rod.t) ** 2 + rod.k * rod.q**2) * dx, rod.k)
    assert gradient == pytest.approx(1)
    stepper.save(folder)
    stepper.restore(folder)
    assert tfd.evaluate(rod.u, [0.5]) == pytest.approx([0.427584], abs=2e-5)
    assert whole(tfd.discrete_laplacian(rod.u)) == pytest.approx(0, abs=1e-12)


@pytest.mark.parallel
def test_interior_facets_need_ghost_cells_in_parallel():
    if COMM.size == 1:
        pytest.skip("one rank has no facet in common with another")
    rod = Rod(0.5)
    with pytest.raises(tfd.InputError, match="ghost cells"):
        tfd.Stepper(rod.form() + ufl.avg(rod.v) * ufl.dS, rod.u, rod.t, TIMES)
    with pytest.raises(tfd.InputError, match="ghost cells"):
        rod.stepper(TIMES).gradient(ufl.avg(rod.u) * ufl.dS, rod.q)


@pytest.mark.parallel
def test_a_discontinuous_space_with_the_derivative_inside_a_jump_and_a_gradient():
    """Since a(Dt(u) + k u, v) = 0, every dof decays as erfcx(k sqrt(t))."""

    def a(w, v):
        return ufl.jump(w) * ufl.jump(v) * ufl.dS + (w * v + w.dx(0) * v.dx(0)) * dx

    mesh = create_unit_interval(COMM, 4)
    space = fem.functionspace(mesh, ("DG", 1))
    u = fem.Function(space)
    u.x.array[:] = np.random.default_rng(COMM.rank).uniform(1, 2, u.x.array.size)
    t = fem.Constant(mesh, 0.0)
    k = fem.Constant(mesh, 1.0)
    initial = tfd.evaluate(u, [0.1])  # one rank holds no point
    F = a(tfd.Dt(u, 0.5) + k * u, ufl.TestFunction(space))
    by_k, by_u = tfd.Stepper(F, u, t, TIMES, bcs=None).gradient(a(u, u), [k, u])
    assert tfd.evaluate(u, [0.1]) == pytest.approx(erfcx(1) * initial, rel=1e-4)
    # J is quadratic in the initial value, which is u / erfcx(1).
    J = by_u.x.petsc_vec.dot(u.x.petsc_vec) / erfcx(1) / 2
    assert by_k / J == pytest.approx(4 - 4 / (np.sqrt(np.pi) * erfcx(1)), rel=1e-3)


def test_a_small_sample_in_si_units():
    small = Rod(0.5)
    small.mesh.geometry.x[:] *= 1e-16
    small.k.value = 1e-32
    rods = [small, Rod(0.5)]
    for rod in rods:
        rod.stepper(TIMES[:5]).run()
    assert whole(small.u) == pytest.approx(whole(rods[1].u))


@pytest.mark.parallel
def test_a_step_that_fails_leaves_the_last_one():
    rod = NonlinearRod(0.5, held=False)
    stepper = rod.stepper(TIMES)
    next(iter(stepper))
    last = whole(rod.u)
    rod.f.value = -1e3  # u^4 cannot take that much away
    with pytest.raises(tfd.NumericalError, match=r"At t = 0\.0333333: Newton"):
        stepper.run()
    assert np.array_equal(whole(rod.u), last) and rod.t.value == TIMES[1]
    rod.f.value = 0
    stepper.run()
    retried = whole(rod.u)
    stepper.reset()
    stepper.run()
    assert retried == pytest.approx(whole(rod.u), abs=1e-12)


@pytest.mark.parallel
def test_the_solvers_failures_are_reported():
    rod = Rod(0.5)
    for options in ({"ksp_type": "preonly"}, {"ksp_max_it": 1}):
        with pytest.raises(tfd.NumericalError, match="linear solver did not converge"):
            rod.stepper(TIMES, petsc={"pc_type": "jacobi"} | options).run()
    with pytest.raises(tfd.InputError, match="PETSc refused"):
        rod.stepper(TIMES, petsc={"pc_type": "nothing"}).run()
    with pytest.raises(ZeroDivisionError):
        rod.stepper(TIMES, update=lambda time: 1 / COMM.rank).run()
    with pytest.raises(tfd.NumericalError, match="singular"):  # since f is zero
        tfd.Stepper((rod.f * rod.derivative - 1) * rod.v * dx, rod.u, rod.t, TIMES).run()
    if COMM.rank == 0:
        rod.q.x.array[:] = np.nan
    with pytest.raises(tfd.InputError, match="not finite at the first time"):
        rod.stepper(TIMES).run()
    with pytest.raises(tfd.NumericalError, match="not finite"):
        rod.stepper(TIMES, scheme="euler").run()


@pytest.mark.expects("petsc")
def test_multigrid_agrees_with_the_factor_and_a_misspelt_option_is_reported():
    results = []
    for options in ({}, {"pc_type": "gamg", "ksp_rtoll": 1}):
        rod = Rod(0.5, cells=200)
        stepper = rod.stepper(TIMES[:5], petsc=options)
        J = ((rod.u - rod.t) ** 2 + rod.k * rod.q**2) * dx
        results.append([stepper.gradient(J, rod.k), *whole(rod.u)])
    assert results[1] == pytest.approx(results[0], abs=1e-9)


def test_bad_input_is_refused():
    rod = Rod(0.5)
    u = rod.u
    v = rod.v
    F = rod.form()
    other = Rod(0.5)
    view = fem.Function(rod.space, u.x)
    for arguments, message in [
        ((u, 0), "0 < alpha < 2"),
        ((u, 2), "0 < alpha < 2"),
        ((u, rod.k), "must be a number"),
        ((u, 0.5, rod.q), "above 1"),
        ((u, 1.5, other.q), "in the space"),
        ((ufl.TrialFunction(rod.space), 0.5), "no TrialFunction"),
        ((rod.q * u, 0.5), "outside"),
        ((rod.t * u, 0.5), "no Constant"),
        ((u**2, 0.5), "linear"),
        ((u + ufl.sign(u), 0.5), "linear"),
    ]:
        with pytest.raises(tfd.InputError, match=message):
            tfd.Dt(*arguments)
    for changes, message in [
        ({"F": u * v * dx}, "no time derivative"),
        ({"F": [F]}, "one UFL form"),
        ({"F": other.form()}, "space of u"),
        ({"F": F + tfd.Dt(rod.q, 0.5) * v * dx}, "another Function"),
        ({"F": F + view * v * dx}, "view of u"),
        ({"F": F + other.q * v * dx(rod.mesh)}, "another mesh"),
        ({"u": 2 * u}, "must be a dolfinx"),
        ({"t": 0.0}, "scalar Constant"),
        ({"times": 1}, "two or more"),
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": [0, 1, 3]}, "needs uniform times"),
        ({"scheme": "L1"}, "Known: euler, bdf2, l1"),
        ({"bcs": other.bcs}, "on the space of u"),
    ]:
        with pytest.raises(tfd.InputError, match=message):
            tfd.Stepper(**({"F": F, "u": u, "t": rod.t, "times": TIMES} | changes))


@pytest.mark.parallel
def test_the_discrete_laplacian_of_an_eigenvector():
    rod = Rod(0.5)
    eigenvalue = 6 * 64 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))
    for wave, bcs in ((np.sin, rod.bcs), (np.cos, ())):
        rod.u.interpolate(lambda x, wave=wave: wave(np.pi * x[0]))
        laplacian = tfd.discrete_laplacian(rod.u, bcs)
        assert whole(laplacian) == pytest.approx(-eigenvalue * whole(rod.u), abs=1e-11)


@pytest.mark.parallel
def test_values_at_points():
    mesh = tfd.box_mesh([[0, 0], [1, 2]], 3)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    u.interpolate(lambda x: [x[0] * x[1], x[1] ** 2])
    points = np.array([[0.3, 0.4], [1, 2], [1 / 3, 2 / 3]])
    exact = points * points[:, 1:]
    assert tfd.evaluate(u, points) == pytest.approx(exact)
    assert tfd.evaluate(u, points[:1]) == pytest.approx(exact[:1])
    assert tfd.evaluate(u.sub(1), points) == pytest.approx(exact[:, 1])
    mesh.geometry.x[:] *= 2
    assert tfd.evaluate(u, points[:1]) == pytest.approx(exact[:1] / 4)
    with pytest.raises(tfd.InputError, match=r"Point 2 .* is outside"):
        tfd.evaluate(u, [[0, 0], [5, 5]])
    if COMM.size > 1:
        with pytest.raises(tfd.InputError, match="same points"):
            tfd.evaluate(u, [[0, COMM.rank]])


@pytest.mark.parallel
def test_points_are_located_once_for_a_mesh():
    """A point that is moved onto the mesh gets a warning each time that it is located."""
    u = fem.Function(fem.functionspace(tfd.box_mesh([[0], [1]], 4), ("Lagrange", 1, (2,))))
    u.interpolate(lambda x: [x[0], 2 * x[0]])
    with expecting("moved-point"):
        tfd.evaluate(u.sub(0), [1.001])
    assert tfd.evaluate(u.sub(0), [0.5]) == pytest.approx([0.5])
    assert tfd.evaluate(u.sub(1), [1.001]) == pytest.approx([2])


@pytest.mark.parallel
def test_a_function_is_viewed(folder):
    u = fem.Function(fem.functionspace(create_unit_interval(COMM, 4), ("DG", 0, (2,))))
    u.interpolate(lambda x: [x[0], x[0] ** 2])
    with pytest.raises(tfd.InputError, match=r"u\.sub\(0\)"):
        tfd.view(u, screenshot=folder / "u.png")
    tfd.view(u.sub(1), screenshot=folder / "u.png")
    assert (pixels(folder / "u.png")[100:-150, 250:-100] < 100).sum() > 500
