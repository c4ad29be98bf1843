"""Constants fitted with the potential, on synthetic data from an independent solution."""

import math
from functools import cache

import example
import numpy as np
import pytest
import series
from scipy.optimize import curve_fit

import tfd_fenicsx as tfd

TIMES = np.linspace(0, 0.5, 65)
SIGMA = 3e-3
SOURCE = "(1 + 20*x^2*(1 - x)^2)"
# Deviations that a normal estimate exceeds once in 2000. Coverage is in benchmarks/accuracy.py.
RARE = 3.5


def wave(t):
    return 1.5 + np.sin(7 * t)


def level(t):
    return 1.5 + 0 * t


def switch(t):
    return 1 + 0.8 * (t > 0.2137)


@cache
def clean(potential, **options):
    jumps = [0.2137] * (potential is switch)
    return series.readings(0.6, potential, TIMES, [0, 0.4], jumps=jumps, **options)


def noisy(potential=level, **options):
    return clean(potential, **options) + SIGMA * np.random.default_rng(0).normal(size=(65, 2))


def problem(parameters, alpha=0.6, **equation):
    guesses = {k: v if isinstance(v, dict) else {"guess": v} for k, v in parameters.items()}
    equation = {"source": SOURCE, "initial": "2 + cos(2*pi*x)"} | equation
    return tfd.Problem(tfd.box_mesh([[0], [1]], 100), alpha=alpha, parameters=guesses, **equation)


def fit(stated, readings, first=None, **options):
    sensors = {"a": {"point": [0]} | (first or {}), "b": {"point": [0.4]}}
    return tfd.invert(stated, TIMES, readings, sensors=sensors, **options)


def require_near(result, **truth):
    for name, value in truth.items():
        found = result.parameters[name]
        assert abs(found.value - value) < RARE * found.error < 0.2 * abs(value), name
        assert found.lower < found.value < found.upper


@pytest.mark.parallel
def test_constants_alpha_and_a_free_curve_from_guesses_ten_times_off():
    stated = problem({"D": 3, "g": 0.09}, alpha=0.8, diffusivity="D")
    readings = noisy(wave, diffusivity=0.3) * [0.9, 1]
    result = fit(stated, readings, {"gain": "g"}, estimate_alpha=True, snapshots=2)
    assert result.converged and result.warnings == ()
    require_near(result, D=0.3, g=0.9)
    assert abs(result.alpha - 0.6) < RARE * result.alpha_error < 0.02
    assert np.all(abs(result.potential - wave(TIMES)) < RARE / 4 * (result.upper - result.lower))
    assert list(result.parameters) == ["D", "g"] and result.correlations.shape == (3, 3)
    assert "source" in result.sensitivity
    assert not {"diffusivity", "alpha", "gain of a"} & set(result.sensitivity)
    u = result.snapshots[-1]
    at_sensor = u.x.array[u.function_space.tabulate_dof_coordinates()[:, 0] < 1e-9]
    assert result.parameters["g"].value * at_sensor == pytest.approx(
        np.full(at_sensor.size, result.readings[-1, 0]), abs=1e-5
    )


@pytest.mark.allows("understated-noise")  # a line is fitted to a wave
def test_it_is_plain_least_squares_if_asked():
    """Against SciPy on the independent solution, with a share of its value as the noise."""

    def model(_, rate, slope, source):
        options = {"source": source, "steps": 256}
        return series.readings(0.6, lambda t: rate + slope * t, TIMES, [0, 0.4], **options)[
            1:
        ].ravel()

    readings = noisy(wave)
    data, values = readings[1:].ravel(), [1, 1, 1]
    expected = data
    for _ in range(3):
        sigma = (expected.reshape(-1, 2) * [0.01, 0] + [0, 0.05]).ravel()
        values, covariance = curve_fit(model, None, data, values, sigma, True)
        expected = model(None, *values)
    errors = np.sqrt(np.diag(covariance))
    stated = problem({"k": 10, "m": 0, "Q": 0.1}, source=f"Q*{SOURCE}")
    options = {"potential": "k + m*t", "noise": 0.05, "noise_model": "independent"}
    result = fit(stated, readings, {"noise": "1%"}, **options)
    ours = np.array([[item.value, item.error] for item in result.parameters.values()])
    assert np.all(abs(ours[:, 0] - values) < 0.1 * errors)
    assert ours[:, 1] == pytest.approx(errors, rel=0.01)
    assert result.correlations == pytest.approx(covariance / np.outer(errors, errors), abs=0.01)
    line = np.column_stack([np.ones(65), TIMES])
    band = 1.96 * np.sqrt(np.einsum("ti,ij,tj->t", line, covariance[:2, :2], line))
    assert result.upper - result.potential == pytest.approx(band, rel=0.01)
    assert result.constant is None and result.penalty is None


def test_the_time_of_a_switch_is_fitted():
    result = fit(problem({"k": 1, "h": 0.2, "s": 0.15}), noisy(switch), potential="k + h*(t > s)")
    require_near(result, k=1, h=0.8, s=0.2137)
    assert result.warnings == ()


@pytest.mark.parallel
def test_a_parameter_in_a_shape_and_one_whose_steps_go_too_far():
    """From D - 1 = 4 the first steps would make the diffusivity negative."""
    equation = {"initial": "2 + cos(w*x)", "diffusivity": "D - 1"}
    result = fit(problem({"w": 5.5, "D": 5}, **equation), noisy(diffusivity=0.3), potential=1.5)
    require_near(result, w=2 * np.pi, D=1.3)
    assert result.converged and np.all(result.potential == 1.5)


def test_stated_errors_widen_the_band_to_hold_the_truth():
    readings = noisy(wave, source=1.1)[:, 0] + 0.03
    doubts = {"b": {"value": 0, "error": 0.03}, "Q": {"value": 1, "error": 0.1}}
    sensors = {"a": {"point": [0], "offset": "b"}}
    result = tfd.invert(problem(doubts, source=f"Q*{SOURCE}"), TIMES, readings, sensors=sensors)
    assert np.all((result.lower < wave(TIMES)) & (wave(TIMES) < result.upper))
    assert result.parameters["Q"].error <= 0.1 and result.warnings == ()


@pytest.mark.expects("undetermined")
@pytest.mark.parametrize(
    ("guesses", "equation", "first", "options", "lost", "words"),
    [
        (
            {"Q": 2, "w": 3, "k": 1},
            {"source": f"Q/w*{SOURCE}"},
            {},
            {"potential": "k"},
            "Qw",
            "only Q / w is determined",
        ),
        ({"p": 0.1, "q": 0.1}, {}, {"offset": "p + q"}, {"potential": 1.5}, "pq", "only p + q is"),
        (
            {"p": 0.1, "q": 0.1, "k": 1, "m": 2},
            {},
            {"offset": "p + q"},
            {"potential": "k*m"},
            "pqkm",
            "only p + q and k * m are determined",
        ),
        ({"q": 0.5}, {"absorption": "q"}, {}, {}, "q", "the free potential makes up"),
        ({"k": 1, "K": 4}, {}, {}, {"potential": "k"}, "K", "No formula uses K"),
    ],
)
def test_what_the_data_cannot_determine_is_named(guesses, equation, first, options, lost, words):
    result = fit(problem(guesses, **equation), noisy(), first, **options)
    assert len(result.warnings) == 1 and words in result.warnings[0]
    assert {name for name, item in result.parameters.items() if item.error == math.inf} == set(lost)


@pytest.mark.allows("on-bound", "stated-value", "pattern")  # a value held back leaves a pattern
@pytest.mark.parametrize(
    ("guesses", "equation", "potential", "words"),
    [
        ({"k": {"guess": 1, "bounds": [0.5, 1.2]}}, {}, "k", "k ends on its bound, 1.2"),
        ({"q": 0.5}, {"absorption": "q"}, 1.52, "q ends on its bound, 0"),
        ({"k": {"value": 1.4, "error": 0.01}}, {}, "k", "errors from the stated 1.4"),
    ],
)
def test_a_parameter_that_is_held_back_is_reported(guesses, equation, potential, words):
    options = {"potential": potential, "noise_model": "independent"}
    assert words in fit(problem(guesses, **equation), noisy(), **options).warnings[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"potential": 1, "method": "marching"}, 'needs method = "fit"'),
        ({"estimate_alpha": True, "model": "full"}, "needs the reduced model"),
        ({"potential": "k*t"}, "inverse.potential"),
        ({"noise_model": "white"}, "noise_model cannot be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(tfd.InputError, match=words):
        tfd.invert(example.problem(0.6), TIMES, noisy()[:, 0], sensors=[[0]], **options)


@pytest.mark.expects("on-bound")
def test_the_potentials_bounds_do_not_hold_a_formula_and_that_is_said():
    result = fit(problem({"k": 1}), noisy(), potential="k", bounds=(0, 1))
    assert result.parameters["k"].value > 1.4 and "hold only a free curve" in result.warnings[0]


def test_one_layers_diffusivity_and_a_walls_coefficient():
    """Parts of K, for which the basis must be made again. The data is from finer elements."""

    def layered(parameters):
        walls = {"xmin": tfd.Dirichlet(3), "xmax": tfd.Robin("h", 0)}
        equation = {"diffusivity": "where(x < 0.5, 1, D)", "boundary": walls}
        return tfd.Problem(
            tfd.box_mesh([[0], [1]], 60), alpha=0.7, parameters=parameters, **equation
        )

    sensors = {"points": [[0.4], [1]], "inflow": {"flux": "xmin", "gain": 1e-6}}
    truth = {"D": 0.2, "h": 2}
    data = tfd.synthesize(layered(truth), 1, end=2, steps=40, sensors=sensors, noise=0.005)
    guessed = layered({"D": {"guess": 2}, "h": {"guess": 0.2}})
    result = tfd.invert(guessed, data.times, data.readings, sensors=sensors, potential=1)
    require_near(result, **truth)
    assert result.converged and result.warnings == ()


def test_a_guessed_source_does_not_run_off_with_a_potential_to_match():
    """Beside a constant, a huge source and a huge potential fit a varying one best."""

    def problem(cells, **parameters):
        return tfd.Problem(
            tfd.box_mesh([[0, 0], [1, 1]], cells),
            alpha=0.5,
            diffusivity="D",
            source="Q*(1 + 20*x^2*(1 - x)^2*y)",
            initial="2 + cos(2*pi*x)*cos(pi*y)",
            parameters=parameters,
            degree=2,
        )

    sensors = {"a": {"point": [0, 0]}, "b": {"point": [0.5, 0.3], "gain": "g"}}
    options = {"end": 0.5, "steps": 256, "sensors": sensors, "noise": 2e-3}
    data = tfd.synthesize(problem(12, D=1, Q=1, g=1), "exp(cos(5*t))", **options)
    guessed = problem(12, D={"guess": 3}, Q={"guess": 0.4}, g={"guess": 2})
    result = tfd.invert(guessed, data.times, data.readings, sensors=sensors)
    assert all(abs(p.value - 1) < 3 * p.error < 0.6 for p in result.parameters.values())


def fit_a_film(guess, seed, potential):
    """The data is from a Dirichlet boundary, so the fit drives the Robin coefficient far up."""

    def slab(cells, wall, **parameters):
        mesh, equation = tfd.box_mesh([[0], [1]], cells), {"source": 1, "initial": 1}
        return tfd.Problem(
            mesh,
            alpha=0.8,
            diffusivity=0.1,
            boundary={"xmin": wall},
            parameters=parameters,
            **equation,
        )

    times, options = np.linspace(0, 1, 81), {"sensors": [[0.2]]}
    truth = tfd.solve(slab(400, tfd.Dirichlet("1 + t")), 1.5, end=1, times=times, **options)
    readings = truth.readings + 0.002 * np.random.default_rng(seed).normal(size=(81, 1))
    stated = slab(100, tfd.Robin("h", "1 + t"), h={"guess": guess})
    return tfd.invert(stated, times, readings, potential=potential, **options)


@pytest.mark.parametrize(
    ("seed", "potential"), [(0, None), (5, None), (0, 1.5), (5, 1.5), (8, 1.5), (11, 1.5)]
)
def test_a_film_that_does_not_resist_is_bounded_from_below_only(seed, potential):
    with pytest.warns(tfd.TfdWarning, match="bounds h only from below"):
        result = fit_a_film(3, seed, potential)
    assert result.converged and len(result.warnings) == 1
    assert 3 < result.parameters["h"].lower < result.parameters["h"].upper == math.inf


@pytest.mark.filterwarnings("ignore::tfd_fenicsx.TfdWarning")
@pytest.mark.parallel
@pytest.mark.parametrize("guess", [1e7, 1e9])
def test_rounding_is_not_taken_for_the_effect_of_a_parameter(guess):
    """So far up, the readings' differences by h are rounding alone."""
    result = fit_a_film(guess, 0, 1.5)
    assert any("bounds h only from below" in warning for warning in result.warnings)
    # At 1e4 the boundary's resistance is 5e-5 of that up to the sensor, far below the noise.
    assert 3 < result.parameters["h"].lower < 1e4 and result.parameters["h"].upper == math.inf


def test_a_number_added_to_t_may_exceed_the_records_length():
    """It is the level of a ramp, and no delay. u' = 3 + t gives u = 3 t + t^2/2."""
    ramp = tfd.Problem(None, alpha=1, source="w + t", parameters={"w": {"guess": 1}})
    noise = SIGMA * np.random.default_rng(0).normal(size=TIMES.size)
    require_near(tfd.invert(ramp, TIMES, 3 * TIMES + TIMES**2 / 2 + noise, potential=0), w=3)
