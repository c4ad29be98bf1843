"""Narrow features are right to 1% of their totals, or draw a warning. The totals are by hand."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy import pi

import tfd_fenicsx as tfd


@cache
def unit(cell, n):
    comm, kind = MPI.COMM_WORLD, dmesh.CellType[cell]
    if cell == "interval":
        return dmesh.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return dmesh.create_unit_square(comm, n, n, kind)
    return dmesh.create_unit_cube(comm, n, n, n, kind)


def step(mesh, sensors=None, end=1, model="full", **data):
    """One step of the heat equation. In a sealed body, the total is then all that came in."""
    sensors = sensors or {"all": {"total": "all"}}
    problem = tfd.Problem(mesh, alpha=1, **data)
    return tfd.solve(problem, end=end, steps=1, sensors=sensors, model=model)


def total(mesh, **data):
    solution = step(mesh, **{"diffusivity": 1000} | data)
    assert solution.warnings == ()
    return solution.readings[-1, 0]


def square(dim):
    return " + ".join(f"({axis} - 0.41)^2" for axis in "xyz"[:dim])


def disc(x):
    return (x[0] - 0.41) ** 2 + (x[1] - 0.41) ** 2 < 0.01**2


@pytest.mark.parallel_case(cells=16)
@pytest.mark.parametrize("cells", [16, 32])
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_spot_between_the_quadrature_points_injects_all_it_should(cells, model):
    source = "((x-0.4)^2 + (y-0.4)^2 < 0.01^2) / (pi*0.01^2)"
    found = total(unit("triangle", cells), source=source, model=model, sensors=[[0.9, 0.9]])
    assert found == pytest.approx(1, abs=1e-3)


@pytest.mark.parallel_case(cell="tetrahedron")
@pytest.mark.parametrize(
    ("cell", "degree"),
    [("interval", 2), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 1)],
)
def test_balls_in_every_kind_of_cell(cell, degree):
    mesh = unit(cell, 3)
    dim = mesh.topology.dim
    volume = {1: 2, 2: pi, 3: 4 * pi / 3}[dim] * 0.002**dim
    found = total(mesh, source=f"({square(dim)} < 0.002^2)", degree=degree)
    assert found == pytest.approx(volume, rel=3e-3)


@pytest.mark.parallel_case(source="spike(x)")
@pytest.mark.parallel_case(source="1/sqrt(x)")
@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("1 + x + 1e5*exp(-((x - 0.41)/1e-5)^2)", 1.5 + pi**0.5),
        ("1/(1 + ((x - 0.41)/1e-5)^2)", 1e-5 * pi),
        ("max(0, 1 - abs(x - 0.41)/1e-4)", 1e-4),
        ("tanh((x - 0.41)/1e-6) - tanh((x - 0.4101)/1e-6)", 2e-4),
        ("x > 0.41 and x < 0.4101", 1e-4),
        ("1 - sign(abs(x - 0.41) - 1e-4)", 4e-4),
        ("floor(x + 0.0001)", 1e-4),
        ("1/sqrt(x)", 2),
        ("x^2000", 1 / 2001),
        ("sin(80*pi*x)^2", 0.5),
        ("1 + cos(2*pi*6688*x)", 1),  # seven Chebyshev points of each cell all lie on crests
        ("spike(x)", 1e-4),
    ],
)
def test_every_way_to_write_a_narrow_source(source, exact):
    tables = {"spike": ([0, 0.41, 0.4101, 0.4102, 1], [0, 0, 1, 0, 0])}
    # As the argument of a table, each is sampled and needs no form of its own.
    tables["same"] = ([-1e9, 0, 1e9], [-1e9, 0, 1e9])
    found = total(unit("interval", 8), source=f"same({source})", tables=tables)
    assert found == pytest.approx(exact, rel=1e-3)


@pytest.mark.parallel
def test_a_narrow_source_lands_in_the_right_place():
    """Linear elements are exact at the nodes: there u is Green's function."""
    dirichlet_terms = {"all": tfd.Dirichlet(0)}
    source = "(abs(x - 0.41) < 1e-4)/2e-4"
    solution = step(
        unit("interval", 8), [[0.25], [0.75]], 1e9, source=source, boundary=dirichlet_terms
    )
    assert solution.readings[-1] == pytest.approx([0.25 * 0.59, 0.41 * 0.25], rel=1e-6)


@pytest.mark.parallel_case(cell="triangle")
@pytest.mark.parametrize(
    ("cell", "coordinates", "source", "exact"),
    [
        ("interval", "spherical", "x < 0.001", 4 * pi / 3 * 1e-9),
        ("interval", "cylindrical", "abs(x - 0.41) < 1e-4", 2 * pi * 0.41 * 2e-4),
        ("triangle", "cylindrical", f"{square(2)} < 1e-4", 2 * pi * 0.41 * pi * 1e-4),
    ],
)
def test_round_bodies(cell, coordinates, source, exact):
    found = total(unit(cell, 8), source=source, coordinates=coordinates)
    assert found == pytest.approx(exact, rel=1e-3)


def test_a_cap_in_3d_is_right_and_quiet():
    found = total(unit("tetrahedron", 3), source=f"max(0, 1 - ({square(3)})/0.3^2)")
    assert found == pytest.approx(8 * pi / 15 * 0.3**3, rel=1e-3)


@pytest.mark.parallel
def test_a_spot_counts_only_within_its_region():
    mesh = unit("triangle", 8)
    count = mesh.topology.index_map(2).size_local
    cells = np.arange(count, dtype=np.int32)
    halves = np.where(dmesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.5, 1, 2).astype(np.int32)
    source = {1: "(x - 0.5)^2 + (y - 0.41)^2 < 1e-4"}
    found = total(mesh, source=source, cell_tags=dmesh.meshtags(mesh, 2, cells, halves))
    assert found == pytest.approx(pi * 1e-4 / 2, rel=1e-3)


@pytest.mark.parallel_case(cells=8)
@pytest.mark.parametrize("cells", [8, 64])
def test_a_callable_is_followed_wherever_a_sample_hits_it(cells):
    assert total(unit("triangle", cells), source=disc) == pytest.approx(pi * 1e-4, rel=3e-3)


@pytest.mark.parallel_case(cell="triangle")
@pytest.mark.parametrize(
    ("cell", "flux", "exact"),
    [
        ("triangle", "abs(y - 0.41) < 1e-3", 2e-3),
        ("triangle", lambda x: abs(x[1] - 0.41) < 1e-3, 2e-3),
        ("hexahedron", "(y - 0.41)^2 + (z - 0.41)^2 < 1e-4", pi * 1e-4),
    ],
)
def test_a_narrow_flux(cell, flux, exact):
    found = total(unit(cell, 3), boundary={"xmax": tfd.Flux(flux)})
    assert found == pytest.approx(exact, rel=1e-3)


@pytest.mark.expects("overshoot")  # one cube cannot hold so sharp a spot
def test_a_narrow_flux_reaches_the_right_dofs_of_a_cubic_facet():
    """With next to no diffusion, what came in keeps the centre of the patch."""
    patch = {"xmax": tfd.Flux("(y - 0.41)^2 + (z - 0.2)^2 < 1e-3")}
    sensors = {"amount": {"total": "all"}, "y": {"total": "y"}, "z": {"total": "z"}}
    solution = step(unit("tetrahedron", 1), sensors, boundary=patch, diffusivity=1e-9, degree=3)
    assert solution.readings[-1] == pytest.approx(pi * 1e-3 * np.array([1, 0.41, 0.2]), rel=1e-3)


@pytest.mark.parallel_case(ambient="function")
@pytest.mark.parametrize("ambient", [3, "function"])
def test_a_narrow_robin_patch_exchanges_at_its_rate_and_settles_at_the_ambient_value(ambient):
    mesh = unit("triangle", 8)
    if ambient == "function":
        ambient = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
        ambient.x.array[:] = 3
    dirichlet_terms = {"xmax": tfd.Robin("500*(abs(y - 0.41) < 1e-3)", ambient)}
    assert total(mesh, boundary=dirichlet_terms, diffusivity=1e5) == pytest.approx(1.5, rel=1e-3)
    assert total(mesh, boundary=dirichlet_terms, end=1e9) == pytest.approx(3, rel=1e-6)


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_films_of_capacity_and_of_absorption(model):
    """Each holds as much as the rest of the well-mixed body."""
    mesh, film = unit("interval", 8), "5000*(abs(x - 0.41) < 1e-4)"
    data = {"source": 1, "initial": "2 + x", "diffusivity": 1e6, "model": model}
    stored = total(mesh, capacity=f"1 + {film}", **data)
    assert stored == pytest.approx((2.5 + 2.41 + 1) / 2, rel=1e-5)
    assert total(mesh, absorption=film, **data) == pytest.approx((2.5 + 1) / 2, rel=1e-5)


@pytest.mark.parallel
def test_a_film_leaves_a_smooth_start_as_it_is():
    film = "5000*(abs(x - 0.41) < 1e-4)"
    data = {"initial": "2 + x", "absorption": film, "capacity": f"1 + {film}"}
    solution = step(unit("interval", 8), [[0], [0.41], [1]], **data)
    assert solution.readings[0] == pytest.approx([2, 2.41, 3], abs=1e-8)


@pytest.mark.parallel_case(cells=8)
@pytest.mark.parametrize("cells", [8, 96])
def test_a_narrow_sensor_weight(cells):
    weight = f"exp(-({square(2)})/1e-3^2)"
    sensors = {"mean": {"mean": weight}, "total": {"total": weight}}
    solution = step(unit("triangle", cells), sensors, initial="x + 2*y")
    assert solution.readings[0] == pytest.approx([1.23, 1.23 * pi * 1e-6], rel=1e-4)
    assert solution.sensors[0, :2] == pytest.approx([0.41, 0.41], abs=1e-5)


@pytest.mark.parametrize("radius", [0.01, 0.2])
def test_a_refined_total_has_the_right_difference_quotient(radius):
    def area(r):
        return total(unit("triangle", 8), source=f"{square(2)} < R^2", parameters={"R": r})

    slope = (area(radius * (1 + 1e-6)) - area(radius)) / (1e-6 * radius)
    assert slope == pytest.approx(2 * pi * radius, rel=0.01)  # a count of points would give 0


@pytest.mark.parallel
def test_the_fit_finds_the_radius_of_a_spot_smaller_than_a_cell():
    """The sealed body is well mixed, so u is the spot's area times t."""
    problem = tfd.Problem(
        unit("triangle", 8),
        alpha=1,
        diffusivity=1000,
        source=f"{square(2)} < R^2",
        parameters={"R": {"guess": 0.02}},
    )
    times = np.linspace(0, 1, 11)[1:]
    sensors = {"all": {"total": "all", "noise": 1e-7}}
    result = tfd.invert(problem, times, pi * 0.01**2 * times, sensors=sensors, potential=0)
    assert result.parameters["R"].value == pytest.approx(0.01, rel=1e-3)


def only_warning(solution):
    (warning,) = solution.warnings
    assert warning.code == "unresolved" and "efine the mesh" in warning
    return warning


@pytest.mark.parallel
@pytest.mark.expects("unresolved")
def test_a_sheet_too_thin_to_integrate_draws_a_warning():
    solution = step(unit("triangle", 8), source="1 + 1e7*exp(-((x - 0.41)/1e-7)^2)")
    assert only_warning(solution).startswith("source has a feature near x = 0.41")


@pytest.mark.parallel
@pytest.mark.expects("unresolved")
@pytest.mark.allows("missed-pulse")  # one passes a point within the step
@pytest.mark.parametrize(
    "data",
    [
        {"source": "exp(-((x - 0.41 - 0.1*t)/1e-4)^2)"},
        {"source": lambda x, t: abs(x[0] - 0.41 - 0.1 * t) < 1e-3},
        {"source": "(1 - u)*(abs(x - 0.51) < 1e-4)"},
    ],
)
def test_a_narrow_source_that_is_assembled_at_every_step_draws_a_warning(data):
    warning = step(unit("interval", 8), **data).warnings[0]
    assert warning.startswith("source changes too sharply for the mesh near x = 0.5")


@pytest.mark.expects("unresolved")
@pytest.mark.allows("missed-pulse")  # it is switched on within a step
def test_a_narrow_source_that_is_switched_on_late_draws_a_warning():
    source = "1 + 1e4*(t > 0.945)*exp(-((x - 0.41 - 0.1*t)/1e-4)^2)"
    problem = tfd.Problem(unit("interval", 8), alpha=1, source=source)
    warning = tfd.solve(problem, end=1, steps=100).warnings[0]
    assert warning.startswith("source changes too sharply") and "at t = 0.95" in warning


@pytest.mark.parallel
@pytest.mark.expects("unresolved")
@pytest.mark.parametrize(
    ("condition", "name"),
    [
        (tfd.Dirichlet("abs(y - 0.41) < 1e-3"), "dirichlet has a patch"),
        (tfd.Dirichlet(lambda x: abs(x[1] - 0.375) < 1e-2), "dirichlet has a patch"),
        (tfd.Dirichlet("abs(y - 0.41*t) < 1e-3"), "dirichlet has a patch"),
        (tfd.Robin("t*(abs(y - 0.41) < 1e-3)"), "robin.coefficient changes too sharply"),
    ],
)
def test_patches_that_cannot_be_refined_draw_a_warning(condition, name):
    warning = only_warning(step(unit("triangle", 8), boundary={"xmax": condition}))
    assert warning.startswith(f"boundary.xmax.{name}")
    assert float(warning.split("near x = 1, y = ")[1].split()[0]) == pytest.approx(0.4, abs=0.1)


@pytest.mark.parallel
@pytest.mark.expects("unresolved")
@pytest.mark.parametrize(
    ("cell", "degree", "diffusivity", "lost"),
    [
        ("interval", 1, "where(abs(x - 0.505) < 0.001, 1e-3, 1)", "67% of the resistance"),
        ("interval", 2, lambda x: np.where(abs(x[0] - 0.505) < 1e-3, 1e-3, 1), "resistance"),
        ("triangle", 1, "where(abs(x - 0.505) < 0.001, 1e3, 1)", "of the conductance"),
        ("triangle", 1, [["1 - 0.999*(abs(x - 0.505) < 0.001)", 0], [0, 1]], "resistance"),
    ],
)
def test_a_thin_film_of_diffusivity_draws_a_warning(cell, degree, diffusivity, lost):
    """The first has a resistance of 2 in a boundary of 1."""
    warning = only_warning(step(unit(cell, 8), diffusivity=diffusivity, degree=degree))
    assert warning.startswith("diffusivity has a thin film or spot near x = 0.50")
    assert lost in warning


@pytest.mark.parallel
@pytest.mark.expects("unresolved")
def test_a_skin_around_a_well_counts_though_the_aquifer_is_vast():
    mesh = tfd.box_mesh([[0.1], [20000]], 200, growth=1.06)
    solution = step(mesh, diffusivity="where(x < 0.105, 0.01, 1)", coordinates="cylindrical")
    assert only_warning(solution).startswith("diffusivity has a thin film or spot near x = 0.10")


ORDINARY = {
    "layers": {"diffusivity": "where(y > 0.625, 0.05, 0.5)"},
    "inclusion": {"diffusivity": "where((x - 0.5)^2 + (y - 0.5)^2 < 0.25^2, 0.1, 1)"},
    "film on edges": {"diffusivity": "where(abs(x - 0.525) < 0.025, 1e-3, 1)"},
    "half a boundary": {"boundary": {"xmax": tfd.Dirichlet("y < 0.43")}},
    "bell on a boundary": {"boundary": {"xmax": tfd.Dirichlet("exp(-((y - 0.43)/0.1)^2)")}},
    "moving bell": {"source": "exp(-((x - 0.41*t)^2 + (y - 0.5)^2)/0.1^2)"},
}


@pytest.mark.parallel_case(name="layers")
@pytest.mark.parallel_case(name="half a boundary")
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_cases_are_quiet(name):
    assert step(unit("triangle", 20), **ORDINARY[name]).warnings == ()


@pytest.mark.parallel
@pytest.mark.expects("unresolved")
def test_a_narrow_start_in_a_capacity_given_as_ufl_draws_a_warning():
    mesh = unit("interval", 8)
    capacity = 1 + ufl.SpatialCoordinate(mesh)[0]
    solution = step(mesh, initial="abs(x - 0.41) < 1e-4", capacity=capacity)
    assert only_warning(solution).startswith(
        "initial changes too sharply for the mesh near x = 0.4"
    )
