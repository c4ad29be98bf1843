"""The fixed-point method and marching."""

from contextlib import ExitStack

import example
import experiments
import numpy as np
import pytest
import ufl
from scipy.special import gamma

import tfd_fenicsx as tfd
from tfd_fenicsx.expressions.scope import Scope
from tfd_fenicsx.fem.initial_condition import solve_mass
from tfd_fenicsx.fem.system import System
from tfd_fenicsx.problem.experiment import Experiment

from support import slope

SMOOTH = example.POTENTIALS["smooth"]


@pytest.fixture(scope="module")
def data():
    return tfd.synthesize(example.problem(0.5), SMOOTH, end=0.5, steps=64, sensors=[[0.0], [0.37]])


def invert(times, readings, problem=None, **options):
    options = {"sensors": [[0.0]], "method": "marching"} | options
    return tfd.invert(problem or example.problem(0.5, 40), times, readings, **options)


@pytest.mark.expects("on-bound", "not-converged")
@pytest.mark.parallel
@pytest.mark.parametrize("source", ["1 + 20*x^2*(1 - x)^2", "(u - 1)*(u - 3)"])
def test_an_iterate_is_the_papers_formula_with_the_discrete_laplacian(data, source):
    """Here the Laplacian is -(K M^-1 e) . u, where the package takes it from the scheme."""
    problem, x0 = example.problem(0.5, 20, source=source), 0.37
    options = {"sensors": [[x0]], "method": "fixed-point", "bounds": (0.8, 5), "max_iterations": 1}
    result = invert(data.times, data.readings[:, 1], problem, **options)
    solution = tfd.solve(problem, 2, end=0.5, steps=64, sensors=[[x0]], snapshots=65, model="full")
    with ExitStack() as stack:
        system = System(stack, Experiment.of(problem, solution.sensors, Scope()), 1)
        row = system.multiply(
            system.stiffness, solve_mass(system, next(system.sensors.point_rows()))
        )
        laplacian = [-system.sum(row @ u.x.array[: row.size]) for u in solution.snapshots[1:]]
    lagged = solution.readings[:-1, 0]
    f = (lagged - 1) * (lagged - 3) if "u" in source else 1 + 20 * x0**2 * (1 - x0) ** 2
    g = np.r_[2 + np.cos(2 * np.pi * x0), data.readings[1:, 1]]
    expected = np.clip(
        (f + np.array(laplacian) - tfd.caputo_derivative(g, 0.5, 0.5 / 64)) / g[1:], 0.8, 5
    )
    assert result.potential == pytest.approx(expected, abs=1e-7)
    assert result.updates[0] == pytest.approx(example.l2(result.times, expected - 2))
    weighted = example.l2(result.times, np.exp(-100 * result.times) * (expected - 2))
    assert result.weighted_updates[0] == pytest.approx(weighted)
    assert not result.converged and result.warning_codes[-1] == "not-converged"


@pytest.mark.parallel_case(scheme="euler")
@pytest.mark.expects("on-bound")
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("source", ["1 + 20*x^2*(1 - x)^2", "(u - 1)*(u - 3) + 2"])
def test_marching_is_the_limit_with_noise_and_active_bounds(data, source, scheme):
    arguments = (
        data.times,
        example.noisy(data.readings, 0.02, 0),
        example.problem(0.5, 20, source=source),
    )
    options = {"sensors": data.sensors, "bounds": (1, 2.4), "scheme": scheme}
    iterated = invert(*arguments, method="fixed-point", initial_guess="1 + t", **options)
    assert iterated.converged and iterated.iterates[0] == pytest.approx(1 + iterated.times)
    assert invert(*arguments, **options).potential == pytest.approx(iterated.potential, abs=1e-7)
    assert "[1, 2.4]" in iterated.warnings[0]


@pytest.mark.expects("initial-value")
def test_the_data_at_time_zero_is_only_checked(data):
    clean = invert(data.times, data.readings[:, 0])
    wrong = invert(data.times, np.r_[3.5, data.readings[1:, 0]])
    absent = invert(data.times[1:], data.readings[1:, 0])
    assert np.array_equal(clean.potential, wrong.potential)
    assert np.array_equal(clean.potential, absent.potential)
    assert (
        clean.warnings == ()
        and "starts at 3.5, but the initial value there is 3" in wrong.warnings[0]
    )


def test_data_on_another_grid_is_interpolated():
    fine = experiments.exact("smooth", 0.5)
    rows = np.unique(np.random.default_rng(0).integers(0, 2**15, 3000))[::-1]
    result = invert(fine.times[rows], fine.readings[rows], end=0.25, steps=32)
    on_grid = invert(fine.times[::256], fine.readings[::256], end=0.25, steps=32)
    assert result.times == pytest.approx(np.arange(1, 33) / 128)
    assert result.potential == pytest.approx(on_grid.potential, abs=1e-3)
    assert on_grid.warnings == ()


@pytest.mark.expects("gap")
def test_a_gap_keeps_the_loggers_step_and_is_named(data):
    kept = abs(data.times - 0.25) > 0.06
    result = invert(data.times[kept], data.readings[kept, 0])
    assert result.times == pytest.approx(data.times[1:])
    assert "no data from t = 0.1875 to 0.3125" in result.warnings[0]


@pytest.mark.parallel_case(cause="crosses it at t = 0.75")
@pytest.mark.parallel_case(cause="not finite at a sensor")
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"end": 2}, "ends at t = 1, before end = 2"),
        ({"readings": [3, 2, 1, -1, -2]}, "crosses it at t = 0.75"),
        ({"readings": [3, 2, 1e-9, 1, 2]}, "near zero .* at t = 0.5"),
        ({"readings": [3, 2]}, "shape"),
        ({"readings": [3, 2, np.inf, 1, 2]}, "finite"),
        ({"readings": [3] + [np.nan] * 4}, "no reading after"),
        ({"times": [-4, -3, -2, -1, 0]}, "no reading is left"),
        ({"times": 1.7e9 + np.arange(5)}, "subtract the experiment's start"),
        ({"bounds": (5, 0)}, "the lower one first"),
        ({"sensors": None}, "at least one sensor"),
        ({"method": "fixed point"}, "Did you mean 'fixed-point'"),
        ({"penalties": "jumps"}, "Did you mean 'penalty'"),
        ({"estimate_alpha": True}, 'needs method = "fit"'),
        ({"method": "fit"}, "needs 5 readings"),
        ({"method": "fit", "model": "full"}, "needs the reduced model"),
        ({"problem": ("log(x)",)}, "not finite at a sensor"),
    ],
)
def test_refusals(change, cause):
    given = {"times": np.linspace(0, 1, 5), "readings": [3, 2, 2, 2, 2]} | change
    if "problem" in given:
        given["problem"] = example.problem(0.5, 4, source=given["problem"][0])
    with pytest.raises(tfd.InputError, match=cause):
        invert(**given)


@pytest.mark.expects("fallback")
@pytest.mark.allows("on-bound")  # where the noise is not smoothed
@pytest.mark.parallel
def test_auto_smooths_and_marches_where_there_is_no_fit():
    problem = example.problem(0.75, 50, source="(u - 1)*(u - 3)")
    data = tfd.synthesize(problem, SMOOTH, end=0.5, steps=256, sensors=[[0]], noise=0.01)
    auto, raw = (
        invert(data.times, data.readings, problem, method=m, model="full")
        for m in ("auto", "marching")
    )
    errors = [abs(r.potential - SMOOTH(r.times))[16:].mean() for r in (auto, raw)]
    assert auto.method == "marching" and auto.warning_codes[0] == "fallback"
    assert errors[0] < 0.1 < errors[1] / 8
    assert auto.noise == pytest.approx(0.03 / np.sqrt(3), rel=0.2)


@pytest.mark.parametrize(
    ("vertices", "sizes", "cap"),
    [
        ([[0, 0], [1, 0], [1.2, 0.6], [0.6, 1.1], [-0.1, 0.7]], [0.16, 0.08, 0.04, 0.02], 1e-3),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0.8], [0.7, 0.7, 0.7]], [0.2, 0.1, 0.05], 5e-3),
    ],
    ids=["polygon", "polyhedron"],
)
def test_recovery_is_of_second_order_on_unstructured_meshes(vertices, sizes, cap):
    """Exact data from u = (1 + t^2)(2 + cos(x + 2y)), averaged over sensors, one at a time."""
    vertices = np.array(vertices, dtype=float)
    points = np.random.default_rng(0).dirichlet(np.ones(len(vertices)), 6) @ vertices
    times, spacings, errors = np.linspace(0, 1, 513), [], []
    for size in sizes:
        mesh = tfd.hull_mesh(vertices, size)
        x = ufl.SpatialCoordinate(mesh)
        shape = 2 + ufl.cos(x[0] + 2 * x[1])
        problem = tfd.Problem(
            mesh,
            alpha=0.5,
            initial="2 + cos(x + 2*y)",
            source=f"(2*t^1.5/{gamma(2.5)} + (1 + t)*(1 + t^2))*(2 + cos(x + 2*y))"
            " + 5*(1 + t^2)*cos(x + 2*y)",
            boundary={
                "all": tfd.Flux([("1 + t^2", ufl.dot(ufl.grad(shape), ufl.FacetNormal(mesh)))])
            },
        )
        squares = []
        for point in points:
            exact = (1 + times**2) * (2 + np.cos(point[0] + 2 * point[1]))
            result = invert(times, exact, problem, sensors=[point], scheme="bdf2")
            squares.append(np.mean((result.potential - 1 - result.times) ** 2))
        spacings.append(result.mesh.cells ** (-1 / vertices.shape[1]))
        errors.append(np.sqrt(np.mean(squares)))
    assert slope(spacings, errors) == pytest.approx(2, abs=0.3)
    assert errors[-1] < cap
