"""Meshes that choose themselves, against closed forms; and fits that refine their meshes."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.special import erfc, erfcx, exp1

import tfd_fenicsx as tfd
from tfd_fenicsx.api.forward import meshing
from tfd_fenicsx.fem import refinement
from tfd_fenicsx.fem.refinement import divided
from tfd_fenicsx.problem.mesh import Group, TaggedMesh

from support import cli, mittag_leffler

TOLERANCE = 1e-3  # the default
WET_FACE = {"xmin": tfd.Dirichlet(1)}
MASS = {"mass": {"mean": "all"}}


def uptake(t):
    """The mean of a unit sheet with one wet face and D = 1, by Fourier or by one image."""
    n = np.pi * (np.arange(50) + 0.5)
    series = 1 - np.exp(-np.outer(t, n**2)) @ (2 / n**2)
    return np.where(t < 0.01, 2 * np.sqrt(t / np.pi), series)


def error(solution, exact):
    """The largest error after t = 0 of any sensor, as a share of its variation from zero."""
    later = solution.times > 0
    truth = exact(solution.times[later]).reshape(later.sum(), -1)
    return (abs(solution.readings[later] - truth).max(axis=0) / abs(truth).max(axis=0)).max()


@pytest.mark.parallel_case(tolerance=None)
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_early_uptake(tolerance):
    mesh = tfd.box_mesh([[0], [1]], tolerance=tolerance)
    problem = tfd.Problem(mesh, alpha=1, boundary=WET_FACE)
    options = {"end": 1e-4, "times": np.geomspace(1e-8, 1e-4, 9), "tolerance": 1e-7}
    solution = tfd.solve(problem, sensors=MASS, **options)
    assert error(solution, uptake) < (tolerance or TOLERANCE)
    assert (solution.mesh.origin, solution.mesh.degree) == ("chosen", 3)
    assert solution.mesh.cells < 100


def test_a_front_at_a_peclet_number_of_2000():
    D = 1 / 2000

    def ogata_banks(t):
        ahead, behind = np.array([1 - t, 1 + t]) / np.sqrt(4 * D * t)
        return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2

    mesh = tfd.box_mesh([[0], [1.2]])
    problem = tfd.Problem(mesh, alpha=1, diffusivity=D, velocity=[1], boundary=WET_FACE)
    times = np.linspace(0.9, 1.1, 21)
    solution = tfd.solve(problem, end=1.1, times=times, sensors=[[1]], tolerance=1e-4)
    assert error(solution, ogata_banks) < TOLERANCE


def test_a_well_against_theis():
    radii = np.array([0.2, 30])
    problem = tfd.Problem(
        tfd.box_mesh([[0], [2e4]]),
        alpha=1,
        diffusivity=5e5,
        coordinates="cylindrical",
        point_sources=[{"point": [0], "rate": 4 * np.pi * 5e5}],
    )
    solution = tfd.solve(problem, end=2, times=np.geomspace(1e-4, 2, 20), sensors=radii)
    assert error(solution, lambda t: exp1(radii**2 / (2e6 * t[:, None]))) < TOLERANCE


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "first"), [("box", 1e-4), ("hull", 3e-3)])
def test_a_square_takes_up_as_the_product_of_two_sheets(kind, first):
    corners = [[0, 0], [2, 2], [0, 2], [2, 0]]
    mesh = tfd.box_mesh(corners[:2]) if kind == "box" else tfd.hull_mesh(corners)
    problem = tfd.Problem(mesh, alpha=1, boundary={"all": tfd.Dirichlet(1)})
    solution = tfd.solve(problem, end=0.1, times=np.geomspace(first, 0.1, 8), sensors=MASS)
    assert error(solution, lambda t: 1 - (1 - uptake(t)) ** 2) < TOLERANCE


def test_a_film_that_no_coarse_cell_would_see_gets_its_own():
    """It has as much resistance as the rest, so the steady flux is 1/2."""
    problem = tfd.Problem(
        tfd.box_mesh([[2], [3]]),
        alpha=1,
        diffusivity="where(abs(x - 2.3) < 5e-5, 1e-4, 1)",
        boundary=WET_FACE | {"xmax": tfd.Dirichlet(0)},
    )
    solution = tfd.solve(problem, end=20, times=[0.1, 20], sensors={"out": {"flux": "xmax"}})
    assert solution.readings[-1, 0] == pytest.approx(0.5, rel=TOLERANCE)


@pytest.mark.parallel_case(dim=1)
@pytest.mark.parametrize("dim", [1, 2])
def test_layers_that_are_tagged_on_the_outline_keep_their_tags(dim):
    """The resistances of 3 and 0.7 add up. The one reading is judged against the flux at t = 0."""
    mesh = tfd.box_mesh([[0] * dim, [1] * dim], interfaces=[0.3])
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    layers = 1 + (dmesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.3).astype(np.int32)
    wet = dmesh.locate_entities(mesh, dim - 1, lambda x: x[0] == 0)
    problem = tfd.Problem(
        mesh,
        alpha=1,
        diffusivity={1: 0.1, 2: 1},
        boundary={5: tfd.Dirichlet(1), "xmax": tfd.Dirichlet(0)},
        cell_tags=dmesh.meshtags(mesh, dim, cells, layers),
        facet_tags=dmesh.meshtags(mesh, dim - 1, wet, 5),
    )
    solution = tfd.solve(problem, end=50, times=[50], sensors={"out": {"flux": "xmax"}})
    assert solution.readings[0, 0] == pytest.approx(1 / 3.7, rel=TOLERANCE)


def total_through(patch):
    problem = tfd.Problem(tfd.box_mesh([[0, 0], [1, 1]]), alpha=1, boundary={patch: tfd.Flux(1)})
    return tfd.solve(problem, end=1, times=[1], sensors={"in": {"total": "all"}}).readings[0, 0]


@pytest.mark.parallel
def test_the_cells_follow_a_patch_that_lies_between_their_first_nodes():
    total = total_through(lambda x: (x[0] == 0) & (abs(x[1] - 0.4) < 0.02))
    assert total == pytest.approx(0.04, rel=TOLERANCE)


@pytest.mark.expects("coarse-mesh")
def test_a_patch_that_the_cells_cannot_follow_is_named(monkeypatch):
    monkeypatch.setitem(refinement._MOST_VERTICES, 2, 0)
    assert total_through(lambda x: (x[0] == 0) & (x[1] < 0.3)) == pytest.approx(0.25)


def test_a_narrow_moving_source_gets_the_cells_that_its_quadrature_needs():
    source = "exp(-((x - 0.3 - 0.3*t)/0.002)^2)/0.002/sqrt(pi)"
    problem = tfd.Problem(tfd.box_mesh([[0], [1]]), alpha=1, source=source)
    solution = tfd.solve(problem, end=1, steps=4, sensors=MASS)
    assert error(solution, lambda t: t) < TOLERANCE


def test_a_front_that_blows_up_on_the_first_cells_is_fitted():
    """Ablowitz and Zeppetella's wave of Fisher's equation. Where it undershoots, it runs away."""
    slope = np.sqrt(2000 / 6)
    times = np.linspace(7e-4, 5.6e-3, 40)
    readings = (1 + np.exp(0.2 * slope - 5 * slope**2 * times)) ** -2
    readings += 0.01 * np.random.default_rng(0).standard_normal(times.size)
    problem = tfd.Problem(
        tfd.box_mesh([[0], [5]]),
        alpha=1,
        initial=f"1/(1 + exp({slope}*(x - 2)))^2",
        source="k*u*(1 - u)",
        parameters={"k": {"guess": 1700}},
    )
    k = tfd.invert(problem, times, readings, sensors=[[2.2]], potential=0).parameters["k"]
    assert abs(k.value - 2000) < 3 * k.error < 30


@pytest.mark.parallel
def test_the_flux_into_a_faint_layer():
    """At a face that ramps up, the inflow is 2 sqrt(t / pi) at first."""
    mesh = tfd.box_mesh([[0, 0], [1, 1]])
    problem = tfd.Problem(mesh, alpha=1, boundary={"xmin": tfd.Dirichlet("t")})
    sensors = {"in": {"flux": "xmin", "gain": -1}}
    solution = tfd.solve(problem, end=0.04, times=[1e-9, 1e-6, 0.04], sensors=sensors)
    assert error(solution, lambda t: 2 * np.sqrt(t / np.pi)) < TOLERANCE
    assert solution.mesh.cells < 1500  # a regression value


def test_sensors_that_nothing_has_reached_cost_no_cells():
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]]), alpha=1, boundary=WET_FACE | {"xmax": tfd.Dirichlet(0)}
    )
    sensors = {"deep": {"point": [0.9]}, "out": {"flux": "xmax"}}
    solution = tfd.solve(problem, end=1e-3, times=[5e-4, 1e-3], sensors=sensors, model="full")
    assert solution.mesh.cells < 300 and abs(solution.readings).max() < 1e-6


def test_without_sensors_the_fields_are_resolved():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]]), alpha=1, initial="cos(20*pi*x)")
    field = tfd.solve(problem, end=1e-4, steps=50, scheme="bdf2", snapshots=2).snapshots[-1]
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    exact = np.exp(-0.04 * np.pi**2) * np.cos(20 * np.pi * x)
    assert abs(field.x.array - exact).max() < 2 * TOLERANCE  # of a range of 2


@pytest.mark.expects("coarse-mesh")
def test_the_limit_of_work_ends_the_choice_with_a_warning(monkeypatch):
    monkeypatch.setitem(meshing.MOST_UNKNOWNS, 1, 60)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]]), alpha=1, boundary=WET_FACE)
    solution = tfd.solve(problem, end=1e-6, times=[1e-8, 1e-6], sensors=MASS)
    assert solution.mesh.cells < 15 and "sensor 'mass'" in solution.warnings[0]


def test_a_shared_reduction_keeps_its_chosen_mesh():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]]), alpha=1, boundary=WET_FACE)
    model = tfd.reduce(problem, end=0.1, sensors=MASS, tolerance=1e-5)
    solution = tfd.solve(problem, end=0.1, times=[1e-4, 0.1], model=model)
    assert solution.mesh == model.mesh_facts and error(solution, uptake) < TOLERANCE


@pytest.mark.parallel
def test_a_well_mixed_body_needs_no_mesh_and_no_sensor():
    solution = tfd.solve(tfd.Problem(None, alpha=0.6, initial=2), 3, end=1, times=[1])
    assert solution.readings[0, 0] == pytest.approx(2 * mittag_leffler(0.6, 3), rel=1e-4)
    assert solution.sensor_names == ("u",) and "well-mixed" in repr(solution)


def on_its_own_mesh():
    mesh = tfd.box_mesh([[0], [1]])
    tfd.solve(tfd.Problem(mesh, alpha=1, initial=ufl.SpatialCoordinate(mesh)[0]), end=1)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: tfd.box_mesh([[0], [1]], 4, tolerance=1e-3), "not both"),
        (lambda: tfd.hull_mesh([0, 1], 0.1, tolerance=1e-3), "not both"),
        (lambda: tfd.box_mesh([[0], [1]], growth=1.1), "growth needs cells"),
        (lambda: tfd.box_mesh([[0], [1]], tolerance=0.5), "from 1e-08 to 0.1"),
        (on_its_own_mesh, "initial is UFL"),
        (lambda: tfd.Problem(None, alpha=1, boundary=WET_FACE), "boundary needs a mesh"),
        (lambda: tfd.Problem(None, alpha=1, source="x"), "'x' is not a variable"),
        (lambda: tfd.solve(tfd.Problem(None, alpha=1), end=1, sensors=[0.5]), "state the mesh"),
    ],
)
def test_bad_input(attempt, cause):
    with pytest.raises(tfd.InputError, match=cause):
        attempt()


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_bisection_keeps_every_group(dim):
    comm = MPI.COMM_WORLD
    plain = (
        dmesh.create_unit_square(comm, 4, 4) if dim == 2 else dmesh.create_unit_cube(comm, 2, 2, 2)
    )

    def left_half_and_base(mesh):
        cells = dmesh.locate_entities(mesh, dim, lambda x: x[0] < 0.501)
        return cells, dmesh.locate_entities(mesh, dim - 1, lambda x: x[1] < 1e-3)

    cells, facets = left_half_and_base(plain)
    mesh = TaggedMesh(plain, regions={"left": 7}, cell_tags=dmesh.meshtags(plain, dim, cells, 7))
    mesh.overlapping_regions = {"same": Group(8, cells)}
    problem = tfd.Problem(mesh, alpha=1, facet_tags=dmesh.meshtags(plain, dim - 1, facets, 3))
    owned = np.arange(plain.topology.index_map(dim).size_local, dtype=np.int32)
    pieces = np.where(dmesh.compute_midpoints(plain, dim, owned)[:, :1] < 0.3, 4, 1)
    finer = divided(problem, pieces, np.inf)
    cells, facets = left_half_and_base(finer)
    assert comm.allreduce(cells.size) > 4 * comm.allreduce(owned.size)
    assert finer.regions == {"left": 7} and finer.cell_tags.find(7).tolist() == cells.tolist()
    assert finer.overlapping_regions["same"].entities.tolist() == cells.tolist()
    assert finer.facet_tags.find(3).tolist() == facets.tolist()


def uptake_fit(mesh, first=1e-4, **given):
    times = first * np.arange(1, 101)
    readings = uptake(times) + 1e-2 * first**0.5 * np.random.default_rng(0).standard_normal(100)
    problem = tfd.Problem(
        mesh, alpha=1, diffusivity="D", boundary=WET_FACE, parameters={"D": {"guess": 3}}, **given
    )
    return tfd.invert(problem, times, readings, sensors=MASS, potential=0)


@pytest.mark.parallel_case(cells=10)
@pytest.mark.parametrize(("cells", "first"), [(10, 1e-4), (1, 1e-3), (None, 1e-4), (None, 1e-11)])
def test_a_fit_refines_until_the_mesh_no_longer_matters(cells, first):
    result = uptake_fit(tfd.box_mesh([[0], [1]], cells), first)
    D = result.parameters["D"]
    assert abs(D.value - 1) < 3 * D.error < 2e-3
    assert f"{'refined' if cells else 'chosen'} mesh of {result.mesh.cells} cells" in repr(result)


def test_cells_that_cannot_be_divided_get_a_higher_degree():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 10, 1, dmesh.CellType.quadrilateral)
    result = uptake_fit(mesh, 3e-4)
    assert result.mesh.cells == 10 and result.mesh.degree > 2
    assert result.parameters["D"].value == pytest.approx(1, abs=1e-3)


@pytest.mark.expects("coarse-mesh")
@pytest.mark.allows("pattern", "poor-fit", "outliers")  # that the coarse mesh leaves
def test_a_mesh_that_may_not_be_refined_is_named_as_the_cause():
    mesh = uptake_fit(tfd.box_mesh([[0], [1]], 30), refine=False).mesh
    assert (mesh.cells, mesh.degree, mesh.origin) == (30, 1, "stated")


def test_a_bias_far_below_the_noise_matters_in_a_long_record():
    """Daily waves in a soil with D = 0.05. On these cells their bias is a tenth of the noise."""
    k = np.sqrt(np.pi / 0.05)
    times = np.arange(1, 24 * 365 + 1) / 24
    readings = np.exp(-0.1 * k) * np.sin(2 * np.pi * times - 0.1 * k)
    readings += 0.01 * np.random.default_rng(0).standard_normal(times.size)
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1.5]], 75),
        alpha=1,
        diffusivity="D",
        initial=f"-exp(-{k}*x)*sin({k}*x)",
        boundary={"xmin": tfd.Dirichlet("sin(2*pi*t)")},
        parameters={"D": {"guess": 0.04}},
    )
    result = tfd.invert(problem, times, readings, sensors=[[0.1]], potential=0)
    D = result.parameters["D"]
    assert result.mesh.origin == "refined" and abs(D.value - 0.05) < 3 * D.error < 1e-4


def test_a_profile_and_the_fields_follow_the_refined_mesh():
    x = np.linspace(0.01, 0.3, 30)
    data = x, erfc(x / 0.1) + 1e-3 * np.random.default_rng(0).standard_normal(x.size)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, boundary=WET_FACE)
    problem = replace(problem, diffusivity="D", parameters={"D": {"guess": 2}})
    sensors = {"cut": {"profile": {"time": 0.0025}, "data": data}}
    result = tfd.invert(problem, sensors=sensors, potential=0, snapshots=2)
    assert result.parameters["D"].value == pytest.approx(1, abs=0.01)
    assert result.snapshots.space.dofmap.index_map.size_global == result.mesh.dofs > 13


def test_a_joint_fit_refines_only_the_mesh_that_needs_it():
    times = 1e-3 * np.arange(1, 51)
    noise = 1e-4 * np.random.default_rng(0).standard_normal((2, times.size))
    stated = {
        "alpha": 1,
        "diffusivity": "D",
        "boundary": WET_FACE,
        "parameters": {"D": {"guess": 2}},
    }
    cases = [
        {
            "problem": tfd.Problem(tfd.box_mesh([[0], [1]], cells), degree=3, **stated),
            "data": (times, data),
        }
        for cells, data in zip((2, 50), uptake(times) + noise, strict=True)
    ]
    result = tfd.invert(cases, sensors=MASS, potential=0)
    assert [case.mesh.origin for case in result.cases.values()] == ["refined", "stated"]
    assert abs(result.parameters["D"].value - 1) < 3 * result.parameters["D"].error < 1e-3


CASE = """
[mesh]
box = [[0, 0], [1, 1]]
tolerance = 1e-2
degree = 3
[equation]
alpha = 1
initial = "cos(pi*x)"
[time]
end = 0.1
[output]
snapshots = 2
plots = false
"""


def test_a_case_without_cells_says_what_it_used_and_its_fields_load(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    run = cli("solve", "case.toml", "--out", "out", cwd=tmp_path)
    assert "chosen mesh of 32 cells of degree 3" in run.stdout
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["mesh"]["origin"] == "chosen"
    field = tfd.load(tmp_path / "out").snapshots[-1]
    x = ufl.SpatialCoordinate(field.function_space.mesh)[0]
    exact = np.exp(-0.1 * np.pi**2) * ufl.cos(np.pi * x)
    assert fem.assemble_scalar(fem.form((field - exact) ** 2 * ufl.dx)) < 1e-4**2


def test_a_case_without_a_mesh_or_a_sensor_is_fitted(tmp_path):
    case = 'parameters.k.guess = 1\nequation = { alpha = 1, initial = 1 }\ninverse.potential = "k"'
    (tmp_path / "case.toml").write_text(case)
    times = np.linspace(0, 1, 30)
    readings = np.exp(-3 * times) + 1e-3 * np.random.default_rng(0).standard_normal(times.size)
    np.savetxt(tmp_path / "u.txt", np.c_[times, readings])
    options = ["--data", "u.txt", "--set", "output.plots=false", "--out", "out"]
    assert "a well-mixed body" in cli("invert", "case.toml", *options, cwd=tmp_path).stdout
    assert tfd.load(tmp_path / "out").parameters["k"].value == pytest.approx(3, abs=0.01)
