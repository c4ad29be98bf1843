"""A slab that feeds a well-mixed reservoir, stated as a region of huge diffusivity."""

import numpy as np
import pytest
from modes import from_laplace

import tfd_fenicsx as tfd

ALPHA, SLOW, HALF = 0.8, 0.2, 0.5
TIMES, POINTS = np.array([0.25, 1.0]), [0.2, 0.8]
WALLS = {"held": tfd.Dirichlet(1), "fed": tfd.Flux(1), "stiff": tfd.Robin(1e7, 1)}


def exact(wall):
    """The reservoir takes up the slab's flux: `-D u_x = HALF d_t^alpha u` where they meet."""

    def transform(s, x):
        q = np.sqrt(s**ALPHA / SLOW)

        def shape(depth):
            return np.cosh(q * depth) + q * HALF * np.sinh(q * depth)

        inflow = SLOW * q * (np.sinh(q * HALF) + q * HALF * np.cosh(q * HALF))
        return shape(max(HALF - x, 0)) / s / (inflow if wall == "fed" else shape(HALF))

    return np.column_stack([from_laplace(lambda s, x=x: transform(s, x), TIMES) for x in POINTS])


def solve(quick, wall, **options):
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 200),
        alpha=ALPHA,
        diffusivity=f"where(x > {HALF}, {quick}, {SLOW})",
        boundary={"xmin": wall},
    )
    sensors = [[x] for x in POINTS]
    return tfd.solve(problem, 0, end=1, times=TIMES, tolerance=1e-6, sensors=sensors, **options)


def error(solution, wall):
    return abs(solution.readings[-2:] - exact(wall)).max() / exact(wall).max()


@pytest.mark.parallel_case(wall="fed", model="reduced")
@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize("wall", WALLS)
def test_a_contrast_of_a_million_is_solved_quietly(wall, model):
    solution = solve(2e5, WALLS[wall], model=model)
    # Linear elements leave about (h / depth)^2 / 12, with a depth of 0.2: 5e-5.
    assert error(solution, wall) < 5e-5
    assert solution.warnings == ()


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.expects("rounding")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_greater_one_draws_a_warning_of_about_its_error(model):
    solution = solve(1e9, WALLS["fed"], model=model)
    (warning,) = solution.warnings
    assert "cells of a region" in warning  # and not a Robin coefficient
    assert error(solution, "fed") < 3 * float(warning.partition("relative error of ")[2][:5])


@pytest.mark.parallel
def test_a_region_whose_level_is_lost_is_refused():
    with pytest.raises(tfd.InputError, match=r"cells of a region.* error of over 1%"):
        solve(1e13, WALLS["fed"])


@pytest.mark.parallel
def test_a_huge_robin_coefficient_harms_only_the_reduced_model():
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 200), alpha=ALPHA, boundary={"xmin": tfd.Robin(1e13, 1)}
    )
    held = tfd.Problem(problem.mesh, alpha=ALPHA, boundary={"xmin": tfd.Dirichlet(1)})
    case = {"end": 1, "steps": 8, "sensors": [[0.2]]}
    full = tfd.solve(problem, 0, model="full", **case)
    assert full.readings[1:] == pytest.approx(tfd.solve(held, 0, **case).readings[1:], abs=1e-7)
    with pytest.raises(tfd.InputError, match="in place of a huge Robin coefficient"):
        tfd.solve(problem, 0, model="reduced", **case)
