"""Radiation, a capacity of u and stiff sources, against solutions from outside the package.

`model = "auto"` takes the compiled steps on these small meshes, and "full" those of PETSc.
"""

from functools import cache
from math import gamma

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import tfd_fenicsx as tfd
from tfd_fenicsx.models.build import ModelBuilder

from support import slope

MODELS = ["auto", "full"]
TIMES = np.array([0.1, 0.5])
WALLS = {"xmin": tfd.Flux(3), "xmax": tfd.Flux("0.5 - u^4")}
SENSORS = {"u": {"point": [1]}, "out": {"flux": "xmax"}}


def rod(cells):
    return tfd.box_mesh([[0], [1]], cells)


def heated(cells, **changes):
    stated = {"alpha": 1, "initial": 1, "capacity": "u^2", "boundary": WALLS}
    return tfd.Problem(rod(cells), **stated | changes)


@cache
def heated_by_differences(cells=400):
    """The readings of `heated`, by finite volumes, to about 1e-5."""
    widths = np.r_[0.5, np.ones(cells - 1), 0.5] / cells

    def rates(t, u):
        fluxes = np.r_[3, -cells * np.diff(u), u[-1] ** 4 - 0.5]
        return -np.diff(fluxes) / widths / u**2

    options = {"t_eval": TIMES, "rtol": 1e-9, "atol": 1e-9, "lband": 1, "uband": 1}
    surface = solve_ivp(rates, (0, TIMES[-1]), np.ones(cells + 1), "LSODA", **options).y[-1]
    return np.c_[surface, surface**4 - 0.5]


@pytest.mark.parallel_case(degree=1)
@pytest.mark.parametrize(("degree", "cells", "cap"), [(1, 16, 2e-3), (2, 4, 1e-3)])
def test_radiation_and_a_capacity_converge_in_space(degree, cells, cap):
    errors = []
    for count in (cells, 2 * cells):
        problem = heated(count, degree=degree)
        run = tfd.solve(problem, end=0.5, times=TIMES, sensors=SENSORS, tolerance=1e-6)
        errors.append(abs(run.readings - heated_by_differences()).max())
    assert slope([2, 1], errors) > degree + 0.8 and errors[-1] < cap


@pytest.mark.parallel_case(model="full", scheme="bdf2")
@pytest.mark.parametrize(
    ("model", "scheme", "order"), [("auto", "euler", 1), ("auto", "bdf2", 2), ("full", "bdf2", 2)]
)
def test_they_converge_in_time_at_a_fractional_order(model, scheme, order):
    """The solution is 1 + t^2 x^2, with an ambient value, and a Robin coefficient of u."""
    exact = "(1 + t^2*x^2)"
    derivative = f"{2 / gamma(2.4)}*t^1.4*x^2 + 2*({exact} - 0.5)"
    problem = tfd.Problem(
        rod(2),
        alpha=0.6,
        degree=2,
        initial=1,
        ambient=0.5,
        capacity="u^2",
        source=f"{exact}^2*({derivative}) - 2*t^2",
        boundary={"xmax": tfd.Robin("u^3", f"{exact} + 2*t^2/{exact}^3")},
    )
    steps = np.array([16, 32])
    errors = []
    for count in steps:
        run = tfd.solve(problem, 2, end=1, steps=count, scheme=scheme, sensors=SENSORS, model=model)
        errors.append(abs(run.readings[-1] - [2, -2]).max())
    assert slope(1 / steps, errors) == pytest.approx(order, abs=0.15)
    assert errors[-1] < 0.1**order


@pytest.mark.parallel
@pytest.mark.parametrize("model", MODELS)
def test_radiation_balances_the_total_to_rounding(model):
    sensors = {"total": {"total": "all"}, "out": {"flux": "all"}}
    run = tfd.solve(heated(8, capacity=1), end=2, steps=5, sensors=sensors, model=model)
    total, outflow = run.readings.T
    assert np.diff(total) == pytest.approx(-0.4 * outflow[1:], abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("model", MODELS)
def test_a_capacity_of_u_keeps_the_heat_that_a_bath_gives_it(model):
    """The body holds the integral of u^3/3."""
    problem = heated(4, boundary={"xmax": tfd.Reservoir(0.5, inflow=1, initial=1)})
    options = {"sensors": {"bath": {"reservoir": "xmax"}}, "snapshots": 2, "tolerance": 1e-4}
    run = tfd.solve(problem, end=1, times=[1], model=model, **options)
    heat = problem.mesh.comm.allreduce(
        fem.assemble_scalar(fem.form(run.snapshots[1] ** 3 * ufl.dx))
    )
    assert (heat - 1) / 3 + 0.5 * (run.readings[0, 0] - 1) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_diffusivity_that_is_a_matrix_of_u_in_a_round_body(model):
    """At rest, u^2 is linear along the axis."""
    problem = tfd.Problem(
        tfd.box_mesh([[0, 0], [1, 1]], [2, 8]),
        coordinates="cylindrical",
        alpha=1,
        initial=1,
        diffusivity=[[1, 0], [0, "2*u"]],
        boundary={"ymin": tfd.Dirichlet(1), "ymax": tfd.Flux("7 - u^2")},
    )
    sensors = {"out": {"flux": "ymin"}, "top": {"mean": "ymax"}}
    run = tfd.solve(problem, end=100, steps=6, sensors=sensors, model=model)
    assert run.readings[-1] == pytest.approx([3 * np.pi, 2], rel=1e-3)


CASES = {
    "bath": {"boundary": WALLS | {"xmin": tfd.Reservoir(0.5, inflow=1, initial=1)}},
    "sphere": {
        "coordinates": "spherical",
        "diffusivity": "1 + u^2",
        "boundary": {"xmax": tfd.Dirichlet(2)},
    },
    "flow": {"capacity": "u^2", "velocity": [1], "boundary": {"xmin": tfd.Dirichlet("2 + t")}},
    "plate": {
        "diffusivity": "1 + u^2",
        "boundary": {"xmin": tfd.Dirichlet(2), "ymax": tfd.Flux("-x*u^4")},
    },
    "moving": {
        "diffusivity": "1 + sin(x*t)",
        "source": "exp(x*t)",
        "boundary": {"xmin": tfd.Dirichlet("cos(x + t)"), "xmax": tfd.Robin("1 + t", "exp(-x*t)")},
    },
}


@pytest.mark.parallel_case(case="sphere")
@pytest.mark.parametrize("case", CASES)
def test_the_compiled_model_is_the_one_that_dolfinx_assembles(case):
    """On so coarse a mesh, any other quadrature or boundary term would show."""
    dimension = 2 if case == "plate" else 1
    mesh = tfd.box_mesh([[0] * dimension, [1] * dimension], 3)
    problem = tfd.Problem(mesh, alpha=0.6, initial=1, **CASES[case])
    sensors = {"u": {"point": [0.5] * dimension}, "out": {"flux": "all"}, "total": {"total": "all"}}
    assert ModelBuilder.of(problem, sensors, "auto", None).is_small
    compiled, assembled = (
        tfd.solve(problem, 0.3, end=0.5, steps=5, sensors=sensors, model=model) for model in MODELS
    )
    assert compiled.readings == pytest.approx(assembled.readings, abs=1e-7)


@pytest.mark.parallel_case(model="auto")
@pytest.mark.parametrize(
    ("model", "diffusivity"),
    [("auto", {1: "2*(u - 1)", 2: 0.25}), ("full", "2*(u - 1)*(x < 0.5) + 0.25*(x >= 0.5)")],
)
def test_a_law_need_only_hold_at_the_values_in_its_region(model, diffusivity):
    """The body's mean is below 1. At rest the flux is 6 in both layers, which meet at u = 2."""
    mesh = rod(4)
    cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(1, 1)
    cold = dmesh.compute_midpoints(mesh, 1, cells)[:, 0] > 0.5
    problem = tfd.Problem(
        mesh,
        alpha=1,
        cell_tags=dmesh.meshtags(mesh, 1, cells, (1 + cold).astype(np.int32)),
        diffusivity=diffusivity,
        initial={1: "3 - 2*x", 2: "14 - 24*x"},
        boundary={"xmin": tfd.Dirichlet(3), "xmax": tfd.Dirichlet(-10)},
    )
    sensors = {"u": {"point": [0.5]}, "out": {"flux": "xmax"}}
    run = tfd.solve(problem, end=100, steps=6, sensors=sensors, model=model)
    assert run.readings[-1] == pytest.approx([2, 6], rel=1e-4)


@pytest.mark.parallel_case(model="full")
@pytest.mark.parametrize(("model", "steps"), [("auto", 1600), ("auto", 20), ("full", 20)])
def test_a_lag_that_is_unstable_turns_implicit(model, steps):
    """Allen and Cahn's equation. On the long steps, plain Newton finds an unstable root."""
    problem = tfd.Problem(rod(20), alpha=0.3, initial="0.5 + 0.4*cos(pi*x)", source="10*(u - u^3)")
    run = tfd.solve(problem, end=1, steps=steps, sensors=[[0]], model=model)
    assert run.readings[-3:, 0] == pytest.approx(0.991, abs=5e-4)


def consuming(source):
    return tfd.Problem(rod(100), alpha=1, source=source, boundary={"xmin": tfd.Dirichlet(1)})


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("-8*u/(u + 0.01)", [0.2696, 1.4e-5]),
        ("-8*u/(u + 1e-4)", [0.2504, 0]),
        ("-48*sqrt(u)", [0.0625, 0]),  # at rest, u = (1 - 2 x)^4
    ],
)
def test_a_stiff_uptake_whose_formula_fails_below_zero(source, expected):
    run = tfd.solve(consuming(source), end=4, times=[4], sensors=[[0.25], [0.75]])
    assert run.readings[0] == pytest.approx(expected, rel=2e-3, abs=1e-6) and run.steps < 1000


def test_a_solution_that_may_be_negative_takes_the_formula_as_it_is():
    """u' = -1/(1 + u) from 4, so (1 + u)^2 = 25 - 2 t."""
    problem = tfd.Problem(rod(1), alpha=1, initial=4, source="-1/(1 + u)")
    run = tfd.solve(problem, end=12.375, times=[12.375], sensors=[[0]])
    assert run.readings[0, 0] == pytest.approx(-0.5, abs=2e-4)


def test_a_sink_that_jumps_is_refused_with_a_smooth_form():
    with pytest.raises(tfd.InputError, match=r"source jumps at some value of u.*u/\(u \+ K\)"):
        tfd.solve(consuming("-8*(u > 0)"), end=4)


@pytest.mark.parametrize("model", MODELS)
def test_a_diffusivity_that_starts_infinite_is_named(model):
    problem = tfd.Problem(rod(3), alpha=1, initial="x", diffusivity="exp(x*t)/sqrt(t)")
    with pytest.raises(tfd.InputError, match=r"diffusivity.* not finite"):
        tfd.solve(problem, end=1, steps=2, model=model)


def test_the_papers_methods_refuse_a_capacity_of_u():
    with pytest.raises(tfd.InputError, match="capacity"):
        tfd.invert(heated(4), [0, 1, 2], [1, 2, 3], sensors=[[1]], method="marching")


@pytest.mark.parallel
def test_parameters_of_radiation_and_of_a_capacity_are_fitted():
    times = np.linspace(0, 0.5, 21)
    data = tfd.synthesize(heated(16, degree=2), 0, end=0.5, times=times, sensors=[[1]], noise=1e-3)
    walls = WALLS | {"xmax": tfd.Flux("0.5 - e*u^4")}
    guesses = {"e": {"guess": 0.3}, "n": {"guess": 1}}
    problem = heated(6, degree=2, capacity="u^n", boundary=walls, parameters=guesses)
    fit = tfd.invert(problem, times, data.readings, sensors=[[1]], potential=0)
    for name, truth in {"e": 1, "n": 2}.items():
        assert abs(fit.parameters[name].value - truth) < 3 * fit.parameters[name].error < 0.1


@pytest.mark.parallel_case(model="full")
@pytest.mark.parametrize("model", MODELS)
def test_a_latent_heat_that_a_wall_switches_on(model):
    """The similarity solution u(x/sqrt(t)) solves u'' = -c(u) s u'/2, here by shooting."""

    def shot(gradient):
        def rates(s, y):
            return y[1], -(1 + 20 * np.exp(-(((y[0] - 0.5) / 0.1) ** 2))) * s * y[1] / 2

        return solve_ivp(rates, (0, 12), [1, gradient], t_eval=[0.5, 12], rtol=1e-7).y[0]

    exact = shot(brentq(lambda gradient: shot(gradient)[1], -3, -0.1, xtol=1e-6))[0]
    stated = {"capacity": "1 + 20*exp(-((u - 0.5)/0.1)^2)", "boundary": {"xmin": tfd.Dirichlet(1)}}
    problem = tfd.Problem(rod(40), alpha=1, **stated)
    run = tfd.solve(problem, end=0.04, times=[0.04], tolerance=1e-2, sensors=[[0.1]], model=model)
    assert run.readings[0, 0] == pytest.approx(exact, abs=0.01)
