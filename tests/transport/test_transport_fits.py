"""Fits with a flow, reservoirs, an ambient value and slow sensors, to data from finer meshes."""

import numpy as np
import pytest

import tfd_fenicsx as tfd

WAVE = "1.5 + sin(7*t)"


def column(cells, alpha=0.8, **changes):
    mesh = tfd.box_mesh([[0], [1]], cells)
    stated = {"diffusivity": 0.2, "initial": 1, "boundary": {"xmin": tfd.Dirichlet(1)}}
    return tfd.Problem(mesh, alpha=alpha, degree=2, **stated | changes)


def fit(truth, guess, sensors, potential=0.0, fitted=None):
    """A potential of zero is stated, and any other is free."""
    options = {} if potential else {"potential": 0}
    data = tfd.synthesize(
        truth, potential, end=1, steps=100, sensors=sensors, noise=0.002, tolerance=1e-4
    )
    return tfd.invert(guess, data.times, data.readings, sensors=fitted or sensors, **options)


def require_near(result, **truths):
    for name, truth in truths.items():
        item = result.parameters[name]
        assert abs(item.value - truth) < 3 * item.error < 0.1 * abs(truth), name


def rms(result):
    return np.sqrt(np.mean((result.potential - 1.5 - np.sin(7 * result.times)) ** 2))


@pytest.mark.parallel
def test_a_velocity_a_dispersion_and_an_immobile_zone_are_fitted():
    def tracer(cells, v, D, ratio):
        return column(
            cells,
            alpha=1,
            initial=0,
            parameters={"v": v, "D": D, "ratio": ratio},
            velocity=["v"],
            diffusivity="D",
            immobile=[{"ratio": "ratio", "rate": 3}],
            boundary={"xmin": tfd.Robin("v", "t < 0.4")},
        )

    guess = tracer(40, {"guess": 2}, {"guess": 0.3}, {"guess": 1})
    found = fit(tracer(60, 3, 0.1, 0.5), guess, [[0.5], [1]])
    require_near(found, v=3, D=0.1, ratio=0.5)


def test_a_free_potential_is_recovered_beside_a_flow_as_well_as_without():
    still, flowing = (
        fit(column(30, velocity=v), column(20, velocity=v), [[1]], WAVE) for v in (None, [0.5])
    )
    assert rms(flowing) < 1.5 * rms(still) < 0.06


def test_a_seepage_rate_is_recovered_from_three_temperatures():
    seepage = "0.3 + 0.8*sin(5*t)"
    sides = {"xmin": tfd.Dirichlet("2 + sin(20*t)"), "xmax": tfd.Dirichlet(0)}
    bed = {"alpha": 1, "initial": "2 - 2*x", "boundary": sides}
    guess = column(20, velocity=["q(t)"], curves={"q": {"guess": 0}}, **bed)
    found = fit(column(30, velocity=[seepage], **bed), guess, [[0.2], [0.4], [0.7]])
    curve, truth = found.curves["q"], 0.3 + 0.8 * np.sin(5 * found.times)
    assert np.sqrt(np.mean((curve.values - truth) ** 2)) < 0.02
    assert np.mean((curve.lower < truth) & (truth < curve.upper)) > 0.85


@pytest.mark.parallel
def test_a_reservoir_s_constants_are_fitted_with_an_inflow_that_stops():
    def cell(cells, volume, resistance):
        store = tfd.Reservoir("V", inflow="t < 0.5", resistance="R")
        return column(cells, parameters={"V": volume, "R": resistance}, boundary={"xmin": store})

    sensors = {"w": {"reservoir": "xmin"}, "u": {"point": [0.2]}}
    found = fit(cell(30, 0.3, 0.5), cell(20, {"guess": 1}, {"guess": 1}), sensors)
    require_near(found, V=0.3, R=0.5)


def test_a_lag_and_a_drift_are_fitted():
    def sensor(lag, drift):
        return {"u": {"point": [0.3], "lag": lag, "offset": f"{drift}*t"}}

    guess = column(20, initial=0, parameters={"lag": {"guess": 0.3}, "drift": {"guess": 0}})
    found = fit(column(30, initial=0), guess, sensor(0.1, 0.2), fitted=sensor("lag", "drift"))
    require_near(found, lag=0.1, drift=0.2)


@pytest.mark.parametrize("changes", [{}, {"source": "-(u - 300)^3/100"}])
def test_a_free_potential_is_recovered_far_from_zero_with_an_ambient_value(changes):
    stated = {"ambient": 300, "initial": 301, "boundary": {"xmin": tfd.Dirichlet(301)}} | changes
    sensors = {"u": {"point": [1], "offset": -300}}
    data = tfd.synthesize(
        column(30, **stated), WAVE, end=1, steps=100, sensors=sensors, noise=0.002
    )
    assert rms(tfd.invert(column(20, **stated), data.times, data.readings, sensors=sensors)) < 0.04


@pytest.mark.parametrize("method", ["marching", "fixed-point"])
@pytest.mark.parametrize(
    "changes", [{"velocity": [0.5]}, {"ambient": "-1 - t"}, {"immobile": [{"ratio": 1, "rate": 2}]}]
)
def test_the_papers_methods_take_what_their_formula_can(method, changes):
    data = tfd.synthesize(column(30, **changes), WAVE, end=0.5, steps=128, sensors=[[0.8]])
    options = {"sensors": [[0.8]], "method": method, "scheme": "bdf2"}
    found = tfd.invert(column(20, **changes), data.times, data.readings, **options)
    assert abs(found.potential - 1.5 - np.sin(7 * found.times))[32:].max() < 0.01


@pytest.mark.parametrize(
    ("changes", "sensor", "words"),
    [
        ({"boundary": {"xmin": tfd.Reservoir(1)}}, {"point": [1]}, "boundary.xmin.reservoir"),
        ({}, {"point": [1], "lag": 1}, "has a lag"),
        ({}, {"point": [1], "gain": "1 + t"}, "offset of time"),
        ({"ambient": 1}, {"total": "all"}, "reads a total"),
    ],
)
def test_they_refuse_the_rest_with_the_reason(changes, sensor, words):
    with pytest.raises(tfd.InputError, match=words):
        tfd.invert(column(4, **changes), [1, 2], [1, 1], sensors={"a": sensor}, method="marching")


def test_a_curve_in_a_sensor_is_refused():
    sensors, times = {"a": {"point": [1], "offset": "q(t)"}}, np.arange(1, 20)
    with pytest.raises(tfd.InputError, match="cannot be fitted in a sensor"):
        tfd.invert(column(4, curves={"q": {"guess": 0}}), times, times, sensors=sensors)
