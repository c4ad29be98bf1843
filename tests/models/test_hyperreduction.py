"""The hyper-reduced model, against the full one and an independent solution; and its failures."""

import numpy as np
import pytest
import reacting
from dolfinx import mesh as dmesh

import tfd_fenicsx as tfd
from tfd_fenicsx.api.forward import runs
from tfd_fenicsx.expressions.coefficient import unit
from tfd_fenicsx.fem.solver import Solver
from tfd_fenicsx.models import build
from tfd_fenicsx.models.build import ModelBuilder
from tfd_fenicsx.models.hyperreduction.eim import EmpiricalInterpolation

RHO = "1.5 + sin(7*t)"
SENSORS = {
    "points": [[0.5, 0.55]],
    "mean": {"mean": "all"},
    "inlet": {"flux": "xmin"},
    "outlet": {"flux": "xmax", "gain": 2, "offset": 1},
}
WALLS = {"xmin": tfd.Dirichlet("1 + t"), "xmax": tfd.Robin(2, 0.5)}


def uptake(x, t, u):
    return 1 - 2 * u / (0.3 + u)


def spot(x, t):
    return 20 * np.exp(-((x[0] - 0.2 - t) ** 2 + (x[1] - 0.5) ** 2) / 0.05)


def breeze(x, t):
    return 1 + 50 * t + 10 * np.sin(3 * x[1] + 9 * t) ** 2


def swelling(x, u):
    return 0.5 + 0.5 * u**2


def wave(x, t):
    return np.cos(4 * x[1] - 9 * t)


# Callables all compile to the same few forms.
KINDS = {
    "uptake": {"source": uptake, "boundary": WALLS},
    "spot": {"source": spot, "boundary": WALLS},
    "robin": {"source": 1, "boundary": WALLS | {"xmax": tfd.Robin(breeze, "0.2*t")}},
    "factor": {"source": 1, "boundary": WALLS | {"xmax": tfd.Robin("1 + 50*t", "0.2*t")}},
    "radiation": {"boundary": {"xmin": tfd.Reservoir(0.5, 2), "xmax": tfd.Flux(uptake)}},
    "walls": {"boundary": {"xmin": tfd.Dirichlet(wave), "xmax": tfd.Flux(wave)}},
}


def square(cells=10):
    return tfd.box_mesh([[0, 0], [1, 1]], cells)


def gap(ours, theirs):
    """The largest difference of any sensor or field, relative to its largest value."""
    readings = abs(ours.readings - theirs.readings).max(axis=0) / abs(theirs.readings).max(axis=0)
    pairs = [(a.x.array, b.x.array) for a, b in zip(ours.snapshots, theirs.snapshots, strict=True)]
    return max([readings.max(), *(abs(a - b).max() / abs(b).max() for a, b in pairs)])


def both(problem, potential=RHO, **options):
    return [tfd.solve(problem, potential, model=model, **options) for model in ("reduced", "full")]


@pytest.mark.parallel_case(kind="uptake")
@pytest.mark.parallel_case(kind="robin")
@pytest.mark.parallel_case(kind="radiation")
@pytest.mark.parallel_case(kind="walls")
@pytest.mark.allows("overshoot")  # bdf2 overshoots on these long steps
@pytest.mark.parametrize("kind", KINDS)
def test_even_steps_give_what_the_full_model_does(kind):
    problem = tfd.Problem(square(16), alpha=0.7, initial=1, **KINDS[kind])
    ours, full = both(problem, end=0.5, steps=24, scheme="bdf2", sensors=SENSORS, snapshots=3)
    assert ours.model.kind == "reduced" and ours.model.size < full.model.size / 2
    assert ours.model.error <= 1e-7 and gap(ours, full) < 3e-7


@pytest.mark.parallel
def test_a_diffusivity_and_a_capacity_of_u_are_interpolated():
    body = {"diffusivity": swelling, "capacity": swelling, "source": "y"}
    problem = tfd.Problem(square(12), alpha=0.7, initial=1, boundary=WALLS, **body)
    options = {"end": 0.5, "times": [0.05, 0.5], "tolerance": 1e-3, "sensors": SENSORS}
    ours, full = (tfd.solve(problem, 1, model=model, **options) for model in ("reduced", "auto"))
    assert ours.model.size < full.model.size / 2 and gap(ours, full) < 3e-4


def test_a_uniform_robin_coefficient_of_time_is_a_factor_and_needs_no_samples():
    problem = tfd.Problem(square(), alpha=0.7, initial=1, **KINDS["factor"])
    builder = ModelBuilder.of(problem, SENSORS, "reduced", None)
    builder = runs._small_or_trained(builder, unit("potential"), 0.5, 0.5 / 8, 1e-7)
    assert not any(term.coefficient.reference for term in builder.model.projection.terms)


@pytest.mark.parallel
def test_all_that_an_experiment_can_state():
    """A round body in two regions, with a table, a parameter and a second order."""
    mesh = tfd.box_mesh([[0], [1]], 40, growth=1.02)
    cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    outer = dmesh.compute_midpoints(mesh, 1, cells)[:, 0] > 0.5
    problem = tfd.Problem(
        mesh,
        alpha=0.6,
        coordinates="spherical",
        cell_tags=dmesh.meshtags(mesh, 1, cells, 1 + outer.astype(np.int32)),
        parameters={"k": 3.0},
        tables={"feed": ([0, 0.3, 1], [0.0, 2.0, 1.0])},
        capacity={1: 1, 2: 2},
        source={1: "feed(t) - k*u*u", 2: 0.5},
        initial=1,
        other_orders=[{"order": 1, "weight": 0.1}],
        boundary={"xmax": tfd.Robin("where(t > 0.4, 20, 1)", 0.2)},
    )
    sensors = {"points": [[0.1]], "core": {"total": 1}, "out": {"flux": "xmax"}}
    ours, full = both(problem, end=1, tolerance=1e-4, times=[0.01, 0.3, 0.41, 1], sensors=sensors)
    assert ours.model.error <= 3e-5 and gap(ours, full) < 3e-5


def test_chosen_steps_meet_their_tolerance_against_an_independent_solution():
    times, start = np.linspace(0, 1, 33), lambda x: 2 + np.cos(2 * np.pi * x)
    exact = reacting.readings(
        0.5, lambda u: (u - 1) * (u - 3), lambda t: 1 + t, start, times, [0.0, 0.4], parts=16
    )
    mesh = tfd.box_mesh([[0], [1]], 400)
    problem = tfd.Problem(mesh, alpha=0.5, source="(u - 1)*(u - 3)", initial="2 + cos(2*pi*x)")
    ours = tfd.solve(problem, "1 + t", end=1, times=times, sensors=[[0], [0.4]], model="reduced")
    assert ours.model.size < 60 and abs(ours.readings - exact).max() < 3e-5 * exact.max()


def test_the_model_does_not_grow_with_the_mesh():
    def facts(cells):
        problem = tfd.Problem(square(cells), alpha=0.7, initial=1, source=uptake, boundary=WALLS)
        options = {"end": 0.5, "times": [0.05, 0.5], "tolerance": 1e-3, "sensors": [[0.5, 0.5]]}
        return tfd.solve(problem, RHO, model="reduced" if cells < 100 else "auto", **options).model

    coarse, fine = facts(25), facts(100)
    assert fine.kind == "reduced" and fine.size <= coarse.size + 8 and fine.solves < 60


def test_auto_keeps_the_full_model_for_even_steps_and_for_small_meshes(monkeypatch):
    problem = tfd.Problem(square(4), alpha=0.7, initial=1, source=uptake)
    solutions = [tfd.solve(problem, end=0.5, tolerance=1e-2)]
    monkeypatch.setattr(runs, "_WORTHWHILE", 0)
    solutions.append(tfd.solve(problem, end=0.5, steps=4))
    assert [(run.model.kind, run.warnings) for run in solutions] == [("full", ())] * 2


def front(x, t):
    return np.tanh((t - x[0]) / 0.003)


@pytest.mark.parallel
def test_auto_takes_the_full_model_for_a_sharp_front(monkeypatch):
    monkeypatch.setattr(runs, "_WORTHWHILE", 0)
    monkeypatch.setitem(build._SMALL, 1, 0)
    solves, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 600), alpha=0.7, source=front)
    options = {"end": 1, "tolerance": 1e-3, "sensors": [[0.5]]}
    run = tfd.solve(problem, **options)
    assert run.model.kind == "full" and len(solves) < 1.1 * run.model.solves
    with pytest.raises(tfd.NumericalError, match=r'160 different shapes.*Use model = "full"'):
        tfd.solve(problem, model="reduced", **options)


def test_a_source_between_the_sampled_points_is_not_lost():
    """It is on only between the times at which its place is looked for, and in a single cell."""

    def blip(x, t):
        return (
            1.0
            * (abs(x[0] - 0.500025) < 2.5e-5)
            * np.exp(-(((t - 0.5) / 0.02) ** 2))
            * (abs(t - 0.5) < 0.06)
        )

    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 20_000), alpha=1, source=blip)
    with pytest.raises(tfd.NumericalError, match="places too small to sample"):
        tfd.solve(problem, end=1, steps=50, model="reduced")


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"source": lambda x, t, u: 10 * u * u}, tfd.NumericalError, "blows up"),
        ({"source": lambda x, t, u: np.log(u - 4)}, tfd.InputError, "source is NaN or infinite"),
        ({"boundary": {"xmax": tfd.Robin("1 - 4*t")}}, tfd.InputError, "coefficient is negative"),
    ],
)
def test_what_has_no_solution_says_so(given, error, message):
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 10), alpha=0.7, initial=3, **given)
    with pytest.raises(error, match=message):
        tfd.solve(problem, end=0.5, model="reduced")


def test_no_sampled_model_is_shared_or_serves_the_papers_methods():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 10), alpha=0.7, initial=1, source=uptake)
    with pytest.raises(tfd.InputError, match="source depends on u"):
        tfd.reduce(problem, end=1)
    with pytest.raises(tfd.InputError, match="source depends on u"):
        options = {"sensors": [[0]], "method": "marching", "model": "reduced"}
        tfd.invert(problem, [0, 1, 2], [1, 0.9, 0.8], **options)


def test_interpolation_recovers_a_function_that_was_not_in_its_pool():
    x = np.linspace(0, 1, 500)
    pool = 1 / (np.linspace(0.1, 1, 50)[:, None] + x)
    found, chosen = EmpiricalInterpolation.empty(x.size).extended(pool, np.ones(50), 1e-9, 40)
    other = 1 / (0.123 + x)
    assert len(chosen) < 15 and found.points.size == 2 * len(chosen)
    error = found.weights @ other[found.points] @ pool[chosen] - other
    assert np.linalg.norm(error) < 1e-7 * np.linalg.norm(other)  # 100 times the pool's own
