"""Curves other than the potential, from the readings of an independent solution."""

from functools import cache

import numpy as np
import pytest
import slab

import tfd_fenicsx as tfd

TIMES = np.linspace(0, 0.5, 129)
SEEN = TIMES < 0.45


def wave(t):
    return 2 + np.sin(14 * t)


def switched(t):
    return np.array([1.0, 3, 0.5, 2])[np.searchsorted([0.1, 0.23, 0.36], t)]


@cache
def clean(kind, curve, sensors, alpha=1):
    return slab.Slab(alpha, kind, TIMES, 16).readings(curve, sensors)


def record(kind, curve, sensors, alpha=1, noise=1e-3):
    exact = clean(kind, curve, sensors, alpha)
    return exact + noise * np.random.default_rng(0).normal(size=exact.shape)


def fit(problem, readings, sensors, **options):
    return tfd.invert(problem, TIMES, readings, sensors=[[x] for x in sensors], **options)


def require_near(found, curve, cap):
    """The cap on the root mean square error is a regression value."""
    truth = curve(TIMES)
    assert np.sqrt(np.mean((found.values - truth)[SEEN] ** 2)) < cap
    assert np.mean((found.lower <= truth) & (truth <= found.upper)) > 0.85
    assert np.median(found.upper - found.lower) < 8 * cap


@pytest.mark.parallel_case(kind="robin", alpha=1)
@pytest.mark.parametrize(
    ("kind", "alpha"), [("flux", 1), ("source", 0.5), ("robin", 1), ("robin", 0.5)]
)
def test_a_curve_is_recovered_with_a_band_and_a_verdict(kind, alpha):
    result = fit(slab.problem(alpha, kind), record(kind, wave, (0.3,), alpha), (0.3,))
    require_near(found := result.curves["q"], wave, 0.06)
    assert found.constant.probability < 1e-6 and found.penalty == "smooth"
    assert not result.potential.any() and result.constant is None
    assert {
        "diffusivity",
        "gain of u1",
    } <= found.sensitivity.keys() and kind not in found.sensitivity


def test_the_sensitivity_to_a_gain_is_that_share_of_a_flux():
    found = fit(slab.problem(1, "flux"), record("flux", wave, (0.1,)), (0.1,)).curves["q"]
    assert found.sensitivity["gain of u1"] == pytest.approx(
        0.01 * np.sqrt(np.mean(wave(TIMES) ** 2)), rel=0.05
    )


def test_a_constant_flux_is_called_constant():
    def level(t):
        return 1.5 + 0 * t

    found = fit(slab.problem(1, "flux"), record("flux", level, (0.3,)), (0.3,)).curves["q"]
    assert found.constant.probability > 0.5
    assert abs(found.constant.value - 1.5) < 3.5 * found.constant.error < 0.005


@pytest.mark.parametrize("penalty", ["auto", "levels"])
def test_the_band_opens_where_a_distant_sensor_has_seen_nothing_yet(penalty):
    found = fit(slab.problem(1, "flux", penalty=penalty), record("flux", switched, (0.6,)), (0.6,))
    widths = found.curves["q"].upper - found.curves["q"].lower
    last_level = np.searchsorted(TIMES, 0.42)
    assert widths[-1] > 2 * widths[last_level] and abs(found.curves["q"].values[-1] - 2) < 0.5


@pytest.mark.parametrize("breaks", [(), (0.1, 0.23, 0.36)])
@pytest.mark.parametrize("kind", ["flux", "robin"])
def test_levels_are_listed_with_their_errors(kind, breaks):
    problem = slab.problem(1, kind, penalty="levels", breaks=breaks)
    result = fit(problem, record(kind, switched, (0.1,)), (0.1,))
    levels = result.curves["q"].levels
    assert [level["from"] for level in levels] == pytest.approx([0, 0.1, 0.23, 0.36], abs=0.002)
    for level, truth in zip(levels, [1, 3, 0.5, 2], strict=True):
        assert abs(level["value"] - truth) < 3.5 * level["error"] < 0.05 * truth
    assert np.unique(result.curves["q"].values.round(6)).size == 4
    assert "From" in repr(result) and "white-space: pre" in result._repr_html_()


def test_a_known_break_lets_a_smooth_curve_jump():
    def dosed(t):
        return wave(t) + (t > 0.23)

    problem = slab.problem(1, "flux", penalty="smooth", breaks=[0.23])
    found = fit(problem, record("flux", dosed, (0.1,)), (0.1,)).curves["q"]
    require_near(found, dosed, 0.03)
    assert found.jumps == () and np.diff(found.values).argmax() == np.searchsorted(TIMES, 0.23) - 1


def test_the_potential_has_levels_and_breaks_too_and_may_be_a_named_curve():
    """A well-mixed tank with no source holds `exp(-integral of rho)`."""
    exact = np.exp(
        -np.interp(TIMES, [0, 0.1, 0.23, 0.36, 0.5], np.cumsum([0, 0.1, 0.39, 0.065, 0.28]))
    )
    readings = exact + 1e-3 * np.random.default_rng(0).normal(size=TIMES.size)
    options, mesh = {"penalty": "levels", "breaks": [0.1, 0.23, 0.36]}, tfd.box_mesh([[0], [1]], 2)
    own = fit(tfd.Problem(mesh, alpha=1, initial=1), readings, (0.5,), **options)
    named = tfd.Problem(mesh, alpha=1, initial=1, curves={"k": {"guess": 1} | options})
    called = fit(named, readings, (0.5,), potential="k(t)")
    for result in (own, called):
        assert [level["value"] for level in result.levels] == pytest.approx(
            [1, 3, 0.5, 2], abs=0.03
        )
    assert np.array_equal(called.potential, called.curves["k"].values) and not own.curves
    assert called.upper - called.lower == pytest.approx(own.upper - own.lower, rel=0.1)


def two_inputs(sensors, **options):
    """A flux into one side, and another into the other: the sum of two mirrored slabs."""
    mirrored = clean("flux", switched, tuple(1 - x for x in sensors))
    boundary = {"xmin": tfd.Flux("a(t)"), "xmax": tfd.Flux("b(t)")}
    curves = {"a": {"guess": 0}, "b": {"guess": 0}}
    mesh = tfd.box_mesh([[0], [1]], 40)
    problem = tfd.Problem(
        mesh, degree=2, boundary=boundary, curves=curves, **{"alpha": 1} | options
    )
    return problem, record("flux", wave, sensors) + mirrored


def test_two_curves_at_once_with_a_constant_and_alpha():
    sensors = (0.1, 0.5, 0.9)
    stated = two_inputs(sensors, alpha=0.9, diffusivity="D", parameters={"D": {"guess": 2}})
    result = fit(*stated, sensors, estimate_alpha=True)
    require_near(result.curves["a"], wave, 0.06)
    assert result.curves["b"].jumps == pytest.approx([0.1, 0.23, 0.36], abs=0.004)
    assert abs(result.parameters["D"].value - 1) < 3.5 * result.parameters["D"].error < 0.1
    assert 1 - result.alpha < 3.5 * result.alpha_error < 0.1
    assert result.curves["a"].constant.probability < 1e-6


@pytest.mark.expects("undetermined")
@pytest.mark.parametrize("sensor", [0.5, 0.35])
def test_curves_that_the_data_cannot_tell_apart_are_named_and_get_no_narrow_band(sensor):
    result = fit(*two_inputs((sensor,)), (sensor,))
    assert "cannot tell a(t) and b(t) apart" in result.warnings[0]
    for found, truth in zip(result.curves.values(), (wave, switched), strict=True):
        assert np.mean((found.lower <= truth(TIMES)) & (truth(TIMES) <= found.upper)) > 0.9
        assert found.constant is None


def test_a_constant_known_to_an_error_widens_the_band_and_is_not_pulled():
    """With both doubled, so is the flux. The penalty alone would like them small."""
    doubted = {"k": {"value": 1, "error": 0.1}}
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 40),
        alpha=1,
        degree=2,
        capacity="k",
        diffusivity="k",
        boundary={"xmin": tfd.Flux("q(t)")},
        parameters=doubted,
        curves={"q": {"guess": 0}},
    )
    result = fit(problem, record("flux", wave, (0.1,)), (0.1,))
    assert result.parameters["k"].value == pytest.approx(1, abs=0.005)
    found = result.curves["q"]
    assert ((found.upper - found.lower) / 2)[SEEN] == pytest.approx(
        0.196 * wave(TIMES)[SEEN], rel=0.15
    )


@pytest.mark.parametrize("varies", [True, False])
def test_a_doubted_gain_cannot_stand_in_for_the_shape_of_a_flux(varies):
    """Linearised at the curve, a gain of zero would seem to explain all with no flux."""
    problem = slab.problem(1, "flux", parameters={"c": 1, "D": 1, "g": {"value": 1, "error": 0.3}})
    readings = record("flux", wave if varies else np.ones_like, (0.1,))
    result = tfd.invert(problem, TIMES, readings, sensors={"s": {"point": [0.1], "gain": "g"}})
    chance = result.curves["q"].constant.probability
    assert chance < 1e-6 if varies else chance > 0.05


@pytest.mark.expects("undetermined")
def test_a_gain_is_not_determined_beside_a_free_flux():
    problem = slab.problem(1, "flux", parameters={"c": 1, "D": 1, "g": {"guess": 1}})
    sensors = {"probe": {"point": [0.1], "gain": "g"}}
    result = tfd.invert(problem, TIMES, record("flux", wave, (0.1,)), sensors=sensors)
    assert np.isinf(result.parameters["g"].error) and "q(t) makes up" in result.warnings[0]


@pytest.mark.parallel_case(place="diffusivity")
@pytest.mark.parallel_case(place="dirichlet")
@pytest.mark.parametrize(
    ("dimension", "place"), [(2, "absorption"), (2, "diffusivity"), (3, "dirichlet")]
)
@pytest.mark.allows("coarse-mesh")  # the cap on the error allows for it
def test_other_places_in_2d_and_3d(dimension, place):
    def problem(guess, degree):
        held = tfd.Dirichlet("q(t)*(1 + y)" if place == "dirichlet" else "2 + y")
        more = {"absorption": "4*q(t)*(x > 0.25)", "diffusivity": "q(t)/4"}
        return tfd.Problem(
            tfd.box_mesh([[0] * dimension, [1] * dimension], 16 if dimension == 2 else 4),
            alpha=0.7,
            initial=1,
            boundary={"xmin": held},
            curves={"q": {"guess": guess}},
            degree=degree,
            refine=False,
            **{key: more[key] for key in more if key == place},
        )

    options = {"sensors": {"all": {"mean": "all"}}}
    truth = problem("2 + sin(14*t)", 2)
    data = tfd.solve(truth, 0, end=0.5, times=TIMES[::2], tolerance=1e-4, **options)
    readings = data.readings + 1e-3 * np.random.default_rng(0).normal(size=data.readings.shape)
    result = tfd.invert(problem(1, 1), data.times, readings, snapshots=2, **options)
    assert np.median(abs(result.curves["q"].values - wave(data.times))) < 0.06
    assert result.converged and len(result.snapshots) == 2
