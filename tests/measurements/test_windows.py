"""Windows of readings to fit, and replicates."""

import datetime

import numpy as np
import pytest
import rod

import tfd_fenicsx as tfd

TIMES = np.arange(1, 61) / 50
DATA = rod.noisy(rod.exact(TIMES, [0.3, 0.8]))
POINTS = {"near": {"point": [0.3]}, "far": {"point": [0.8]}}


@pytest.mark.parallel_case(potential=0)
@pytest.mark.parametrize("potential", [0, None])
def test_a_window_equals_deleting_the_rows(potential):
    inside = ((TIMES >= 0.2) & (TIMES <= 0.5)) | ((TIMES >= 0.6) & (TIMES <= 1))
    spoilt = np.where(inside[:, None], DATA, 5)
    options = {"sensors": POINTS, "potential": potential, "bounds": (-5, 5)}
    window = [[0.2, 0.5], [0.6, 1]]
    ours = tfd.invert(rod.problem(), TIMES, spoilt, window=window, end=1.2, **options)
    theirs = tfd.invert(rod.problem(), TIMES[inside], DATA[inside], **options)
    assert ours.parameters == theirs.parameters and (ours.potential == theirs.potential).all()
    assert (ours.readings == theirs.readings).all() and not theirs.unfitted
    assert ours.unfitted["far"].places.tolist() == TIMES[~inside].tolist()


def test_a_sensors_own_window_comes_first_and_may_be_given_in_stamps():
    start = datetime.datetime(2024, 3, 5, 14)
    stamps = [start + datetime.timedelta(seconds=time) for time in TIMES]
    sensors = POINTS | {"far": {"point": [0.8], "window": ["2024-03-05 14:00:00.5", np.inf]}}
    options = {"sensors": sensors, "start": start, "window": [0, 0.7], "potential": 0}
    result = tfd.invert(rod.problem(), stamps, DATA, **options)
    near, far = (result.times[~np.isnan(column)] for column in result.data.T)
    assert (near[-1], far[0], far[-1]) == pytest.approx((0.7, 0.5, 1.2))
    assert result.units.start.startswith("2024-03-05T14:00:00")


def test_a_reading_on_a_windows_end_is_fitted_on_a_clock_of_unix_seconds():
    options = {"sensors": POINTS, "start": 1.7e9, "window": [0.1, 0.4], "potential": 0}
    result = tfd.invert(rod.problem(), TIMES + 1.7e9, DATA, **options)
    assert result.times == pytest.approx(TIMES[4:20], abs=1e-6)


@pytest.mark.parametrize(
    ("window", "words"),
    [
        ([5, 6], "holds no reading of sensor 'near', which has them from t = 0.02 to 1.2"),
        ([1, 0], "the lower end first"),
        ([0, 1, 2], "must be"),
        (0.5, "must be"),
        (["14:00", "15:00"], "the records have no stamps"),
    ],
)
def test_a_bad_window_is_refused(window, words):
    with pytest.raises(tfd.InputError, match=words):
        tfd.invert(rod.problem(), TIMES, DATA, sensors=POINTS, window=window, potential=0)


FEW = np.repeat([0.05, 0.1, 0.25, 0.5, 1, 2], 3)


@pytest.mark.parametrize("noise_model", ["auto", "correlated", "independent"])
def test_replicates_are_all_fitted(noise_model):
    data = rod.noisy(rod.exact(FEW, [0.5]))
    options = {"sensors": [0.5], "potential": 0, "noise_model": noise_model}
    result = tfd.invert(rod.problem(), FEW, data, **options)
    (value,), (error,) = rod.least_squares(lambda d: rod.exact(FEW, [0.5], 1, d), data, [1])
    assert result.times.tolist() == FEW.tolist() and (result.data == data).all()
    assert result.parameters["D"].value == pytest.approx(value, abs=error / 20)
    assert result.parameters["D"].plain_error == pytest.approx(error, rel=0.02)


@pytest.mark.allows("pattern")
def test_an_error_that_replicates_share_does_not_average_away():
    times = np.linspace(0.05, 1, 16)
    once = rod.noisy(rod.exact(times, [0.5]))
    repeated = rod.noisy(np.repeat(once, 9, axis=0), seed=1, level=0.0005)
    result = tfd.invert(rod.problem(), np.repeat(times, 9), repeated, sensors=[0.5], potential=0)
    _, (error,) = rod.least_squares(lambda d: rod.exact(times, [0.5], 1, d), once, [1])
    assert 0.8 * error < result.parameters["D"].error < 2 * error  # a third, were they independent


@pytest.mark.expects("outliers")
def test_one_bad_replicate_is_set_aside_beside_a_sensor_that_has_none():
    times = np.repeat(TIMES[::3], 3)
    data = rod.noisy(rod.exact(times, [0.3]))
    data[31] += 0.2
    sensors = {
        "near": {"point": [0.3], "data": (times, data)},
        "far": {"point": [0.8], "data": (TIMES, DATA[:, 1])},
    }
    result = tfd.invert(rod.problem(), sensors=sensors, potential=0)
    assert result.data[result.set_aside].tolist() == data[31].tolist()
    assert (~np.isnan(result.data)).sum(axis=0).tolist() == [60, 60]


@pytest.mark.parametrize("method", ["fit", "marching"])
def test_a_potential_is_recovered_from_replicates(method):
    times = np.repeat(np.arange(1, 201) / 200, 2)
    data = np.exp(-2 * times) + 1e-3 * np.tile([1, -1], 200)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    result = tfd.invert(problem, times, data, sensors=[0.5], method=method)
    assert result.potential == pytest.approx(2, abs=0.015)  # Euler's error is rho^2 tau / 2
