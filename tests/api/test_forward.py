"""The forward problem against Mittag-Leffler solutions."""

import pickle

from mpi4py import MPI

import example
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import tfd_fenicsx as tfd

from support import mittag_leffler, slope


def unit_box(dimension, cells, comm=MPI.COMM_WORLD):
    return tfd.box_mesh([[0] * dimension, [1] * dimension], cells, comm=comm)


def mode(dimension, wave="cos"):
    return "*".join(f"{wave}(pi*{axis})" for axis in "xyz"[:dimension])


def field_error(solution, amplitude, wave):
    u = solution.snapshots[-1]
    mesh = u.function_space.mesh
    shape = np.prod([wave(np.pi * x) for x in ufl.SpatialCoordinate(mesh)])
    square = (u - fem.Constant(mesh, amplitude) * shape) ** 2 * ufl.dx(degree=6)
    return np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(fem.form(square)))) / amplitude


@pytest.mark.parallel_case(wave="sin")
@pytest.mark.parallel_case(degree=2)
@pytest.mark.parametrize(
    ("dimension", "degree", "wave", "cells", "cap"),
    [
        (1, 1, "cos", [8, 16, 32], 1.5e-3),
        (2, 1, "cos", [8, 16, 32], 3e-3),
        (3, 1, "cos", [8, 12, 16], 1.2e-2),
        (2, 1, "sin", [8, 16, 32], 3e-3),
        (2, 2, "cos", [4, 8, 16], 1e-4),
    ],
)
def test_order_in_space(dimension, degree, wave, cells, cap):
    amplitude = mittag_leffler(0.6, (dimension * np.pi**2 + 1.5) * 0.2**0.6)
    boundary = {"all": tfd.Dirichlet(0)} if wave == "sin" else None
    errors = []
    for n in cells:
        problem = tfd.Problem(
            unit_box(dimension, n),
            alpha=0.6,
            initial=mode(dimension, wave),
            boundary=boundary,
            degree=degree,
        )
        solution = tfd.solve(problem, 1.5, end=0.2, steps=1000, scheme="bdf2", snapshots=2)
        errors.append(field_error(solution, amplitude, getattr(ufl, wave)))
    assert slope(1 / np.array(cells), errors) == pytest.approx(degree + 1, abs=0.2)
    assert errors[-1] < cap


@pytest.mark.parallel_case(alpha=0.75, scheme="bdf2")
@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize("alpha", [0.25, 0.75, 1])
@pytest.mark.parametrize(("scheme", "order", "cap"), [("euler", 1, 3e-3), ("bdf2", 2, 3e-5)])
def test_order_in_time(model, alpha, scheme, order, cap):
    problem = tfd.Problem(unit_box(1, 100), alpha=alpha, initial="cos(pi*x)", degree=2)
    exact = mittag_leffler(alpha, (np.pi**2 + 2) * 0.2**alpha)
    steps = np.array([32, 64, 128])
    options = {"end": 0.2, "sensors": [[0]], "scheme": scheme, "model": model}
    errors = [abs(tfd.solve(problem, 2, steps=n, **options).readings[-1, 0] - exact) for n in steps]
    assert slope(1 / steps, errors) == pytest.approx(order, abs=0.1)
    assert errors[-1] < cap


@pytest.mark.parametrize("alpha", example.ORDERS)
def test_bdf2_is_of_second_order_on_the_papers_singular_solution(alpha):
    problem = example.problem(alpha)

    def last(steps):
        options = {"end": 0.5, "steps": steps, "sensors": [[0]], "scheme": "bdf2"}
        return tfd.solve(problem, "exp(cos(5*t))", **options).readings[-1, 0]

    steps = np.array([64, 128, 256, 512])
    errors = abs(np.array([last(n) for n in steps]) - last(8192))
    assert slope(1 / steps, errors) >= 1.9
    assert errors[-1] < 3e-6


@pytest.mark.parallel
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_start_that_disagrees_with_the_wall(model):
    """u_0 = 1 against boundaries at 0: the sine series of a constant, each term decaying alone."""
    problem = tfd.Problem(
        unit_box(1, 100), alpha=0.5, initial=1, boundary={"all": {"dirichlet": 0}}
    )
    options = {"end": 0.1, "steps": 128, "sensors": [[0.5]], "scheme": "bdf2", "model": model}
    exact = sum(
        4 / (k * np.pi) * np.sin(k * np.pi / 2) * mittag_leffler(0.5, (k * np.pi) ** 2 * 0.1**0.5)
        for k in range(1, 80, 2)
    )
    assert tfd.solve(problem, **options).readings[[0, -1], 0] == pytest.approx([1, exact], abs=3e-5)


@pytest.mark.parallel_case(alpha=0.6, scheme="bdf2")
@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("alpha", [0.05, 0.6, 1])
def test_compressed_history_agrees_with_direct(model, scheme, alpha):
    problem = example.problem(alpha, 20)
    options = {"end": 1, "steps": 400, "sensors": [[0]], "scheme": scheme, "model": model}
    direct, compressed = (
        tfd.solve(problem, "1 + t", history=h, **options) for h in ("direct", "auto")
    )
    assert compressed.history == "compressed"
    assert abs(direct.readings - compressed.readings).max() < 1e-9


@pytest.mark.parallel
def test_every_form_of_a_function_gives_the_same_solution():
    mesh = unit_box(2, 6)
    x = ufl.SpatialCoordinate(mesh)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 1 + x[0] * x[1])
    forms = [
        "1 + x*y",
        lambda x: 1 + x[0] * x[1],
        1 + x[0] * x[1],
        function,
        "1 + x*y + 0*gamma(1 + x)",
    ]
    readings = []
    for form in forms:
        data = dict.fromkeys(("source", "initial", "diffusivity", "absorption"), form)
        problem = tfd.Problem(mesh, alpha=0.5, boundary={"ymax": tfd.Flux(form)}, **data)
        readings.append(tfd.solve(problem, 1, end=1, steps=8, sensors=[[0.3, 0.9]]).readings)
    assert np.ptp(readings, axis=0).max() < 1e-9


def test_every_form_of_a_potential_gives_the_same_solution():
    problem, times = example.problem(0.5, 10), np.linspace(0, 1, 9)
    forms = [
        "1 + t",
        lambda s: 1 + s,
        lambda t: 1 + float(t),
        1 + times,
        1 + times[1:],
        ([0, 2], [1, 3]),
    ]
    readings = [tfd.solve(problem, form, end=1, steps=8, sensors=[[0]]).readings for form in forms]
    assert np.ptp(readings, axis=0).max() < 1e-12


def test_uniform_absorption_adds_to_the_potential():
    mesh, options = unit_box(2, 5), {"end": 1, "steps": 8, "sensors": [[0.3, 0.9]]}
    a, b = (tfd.Problem(mesh, alpha=0.5, initial=mode(2), absorption=q) for q in (0, 3))
    assert tfd.solve(a, 4, **options).readings == pytest.approx(
        tfd.solve(b, 1, **options).readings, abs=1e-9
    )


@pytest.mark.parallel
def test_the_start_is_the_ritz_projection():
    """In 1D it is the interpolant, shifted to the exact mean: here by -h^2/6."""
    problem = tfd.Problem(unit_box(1, 4), alpha=0.5, initial="x^2")
    start = tfd.solve(problem, end=1, steps=1, sensors=[[0], [0.75]]).readings[0]
    assert start == pytest.approx(np.array([0, 0.5625]) - 1 / 96, abs=1e-8)


@pytest.mark.parallel
def test_a_start_with_a_jump_is_kept():
    problem = tfd.Problem(unit_box(1, 64), alpha=0.5, initial="where(x < 0.25, 1, 0)")
    readings = tfd.solve(problem, end=1e9, steps=50, sensors=[[0], [1]]).readings
    assert readings[[0, -1]] == pytest.approx(np.array([[1, 0], [0.25, 0.25]]), abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_nonlinear_source_is_lagged(model):
    problem = tfd.Problem(unit_box(1, 4), alpha=1, initial=2, source="(u - 1)*(u - 3)")
    options = {"end": 1, "steps": 10, "sensors": [[0.3]], "model": model}
    u = 2.0
    for _ in range(10):
        u = (10 * u + (u - 1) * (u - 3)) / 10.5
    assert tfd.solve(problem, 0.5, **options).readings[-1, 0] == pytest.approx(u, abs=1e-10)


@pytest.mark.parallel
def test_blow_up_is_reported_with_its_time():
    """u' = u^2 from 1 blows up at t = 1, and the lagged scheme a few steps later."""
    problem = tfd.Problem(unit_box(1, 4), alpha=1, initial=1, source=lambda u: u * u)
    with pytest.raises(tfd.NumericalError, match=r"blew up at t = 1\.0[0-4]"):
        tfd.solve(problem, end=2, steps=1000)
    with pytest.raises(tfd.NumericalError, match=r"blew up at t = 1\.0[01]"):
        tfd.solve(problem, end=1.014, steps=507, model="full")


@pytest.mark.parallel
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_snapshots_and_results(model):
    solution = tfd.solve(
        example.problem(0.5, 8), 1, end=1, steps=10, sensors=[[0]], snapshots=3, model=model
    )
    assert solution.snapshots.times.tolist() == [0, 0.5, 1]
    for u, row in zip(solution.snapshots, solution.readings[::5], strict=True):
        at_sensor = u.x.array[u.function_space.tabulate_dof_coordinates()[:, 0] < 1e-9]
        assert at_sensor == pytest.approx(np.full(at_sensor.size, row[0]), abs=1e-12)
    assert len(set(MPI.COMM_WORLD.allgather(pickle.dumps(solution.readings)))) == 1
    with pytest.raises(ValueError, match="read-only"):
        solution.readings[0] = 0


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [dmesh.CellType.quadrilateral, dmesh.CellType.hexahedron])
def test_tensor_product_cells(cell):
    flat = cell == dmesh.CellType.quadrilateral
    create = dmesh.create_unit_square if flat else dmesh.create_unit_cube
    mesh = create(MPI.COMM_WORLD, 16, *[2] * (1 if flat else 2), cell)
    problem = tfd.Problem(mesh, alpha=0.5, initial="cos(pi*x)", degree=2)
    point = [0.23, 0.41, 0.77][: mesh.topology.dim]
    solution = tfd.solve(problem, end=0.1, steps=200, sensors=[point], scheme="bdf2")
    exact = np.cos(0.23 * np.pi) * mittag_leffler(0.5, np.pi**2 * 0.1**0.5)
    assert solution.readings[-1, 0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parallel
def test_a_mesh_in_two_pieces_keeps_two_levels():
    def solve(scale):
        x = scale * np.r_[np.linspace(0, 1, 9), np.linspace(2, 3, 9)][:, None]
        cells = np.array([[i, i + 1] for i in range(17) if i != 8])
        rows = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
        element = unit_box(1, 2).ufl_domain().ufl_coordinate_element()
        mesh = dmesh.create_mesh(MPI.COMM_WORLD, cells[rows], element, x[rows])
        problem = tfd.Problem(mesh, alpha=1, initial=f"(x/{scale})^2")
        return tfd.solve(problem, end=10, steps=50, sensors=[[0], [3 * scale]]).readings[-1]

    assert solve(1) == pytest.approx([1 / 3, 19 / 3], abs=1e-7)
    with pytest.raises(tfd.InputError, match="separate pieces"):
        solve(1e-7)
