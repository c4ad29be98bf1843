"""Parameters fitted on the full model, against Mittag-Leffler solutions."""

import numpy as np
import pytest

import tfd_fenicsx as tfd

from support import mittag_leffler

TIMES = np.linspace(0, 1, 21)


def cosine(alpha, **more):
    mesh = tfd.box_mesh([[0], [1]], 12)
    return tfd.Problem(mesh, alpha=alpha, degree=2, initial="cos(pi*x)", diffusivity="D", **more)


@pytest.mark.parallel_case(alpha=0.6)
@pytest.mark.parametrize("alpha", [0.6, 1])
def test_a_diffusivity_and_a_constant_potential(alpha):
    def mode(rate):
        return np.array([1, *(mittag_leffler(alpha, rate * t**alpha) for t in TIMES[1:])])

    noise = 1e-3 * np.random.default_rng(0).standard_normal(TIMES.size)
    readings = mode(0.3 * np.pi**2 + 0.5) + noise
    problem = cosine(alpha, parameters={"D": {"guess": 1}})
    full, reduced = (
        tfd.invert(problem, TIMES, readings, sensors=[[0]], potential=0.5, model=model, snapshots=2)
        for model in ("full", "reduced")
    )
    ours, theirs = full.parameters["D"], reduced.parameters["D"]
    assert full.model.kind == "full" and full.warnings == () and len(full.snapshots) == 2
    assert abs(ours.value - 0.3) < 3 * ours.error < 0.003
    assert abs(ours.value - theirs.value) < 0.1 * ours.error
    assert ours.error == pytest.approx(theirs.error, rel=0.05)


def test_a_nonlinear_source_that_is_switched_on():
    """From the time 0.3 on, u' = -k u^2, and so u = 1 / (1 + k (t - 0.3))."""
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 1),
        alpha=1,
        initial=1,
        source="-k*u^2*(t > 0.3)",
        parameters={"k": {"guess": 1}},
    )
    readings = 1 / (1 + 4 * (TIMES - 0.3).clip(0))
    result = tfd.invert(
        problem, TIMES, readings, sensors=[[0]], potential=0, model="full", noise=1e-4
    )
    assert result.parameters["k"].value == pytest.approx(4, abs=1e-3)


def test_a_free_curve_beside_parameters_is_refused_with_a_remedy():
    problem = cosine(1, parameters={"D": {"guess": 1}})
    with pytest.raises(
        tfd.InputError, match=r"beside D needs the reduced model.*inverse.potential"
    ):
        tfd.invert(problem, TIMES, np.exp(-TIMES), sensors=[[0]], model="full")
