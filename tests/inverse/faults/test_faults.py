"""Synthetic cases that are hard on a fit. Unless a test says otherwise, the truth is D = 0.7."""

from pathlib import Path

import numpy as np
import pytest
import rod

import tfd_fenicsx as tfd
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.inverting import run_invert
from tfd_fenicsx.cli.terminal import Terminal

HERE = Path(__file__).parent


@pytest.fixture
def fit(tmp_path):
    """Run `tfd invert` on a case here, and load its result."""

    def run(name, *changes, plots=False):
        case = Case.read(
            HERE / name / "case.toml", [f"output.plots={str(plots).lower()}", *changes]
        )
        run_invert(case, tmp_path, Terminal(quiet=True), None)
        return tfd.load(tmp_path)

    return run


def holds(estimate, truth, largest_error):
    return abs(estimate.value - truth) < 3 * estimate.error < 3 * largest_error


def test_a_share_of_noise_is_of_the_models_value(fit):
    """Its noise is 1%, and is stated as 5%. A share of each reading would favour the low ones."""
    assert holds(fit("percent_noise").parameters["c0"], 300, 4)


def test_a_large_share_of_noise_is_no_failure(fit):
    found = fit("percent_noise_large").parameters
    assert holds(found["D"], 0.7, 0.01) and holds(found["c0"], 300, 8)


def test_a_reading_on_a_switch_is_modelled_like_any_other(fit):
    result = fit("reading_on_switch")
    assert result.converged and result.misfit < 0.0012
    assert result.parameters["k"].value == pytest.approx(48.65, rel=1e-3)


@pytest.mark.expects("saturated")
@pytest.mark.allows("weak-signal")  # nothing is left of the last third
def test_saturated_readings_are_named_and_left_out(fit):
    result = fit("clipped")
    assert "exactly 0.9 in 38 readings from t = 1.26 to 2" in result.warnings[0]
    assert np.array_equal(result.set_aside, result.data == 0.9)
    assert result.constant.probability > 0.5 and result.potential.max() < 0.02


@pytest.mark.parametrize("changes", [[], ["inverse.noise=0.0194"]])
def test_a_large_offset_changes_nothing(fit, changes):
    result = fit("large_offset", *changes)
    assert result.noise == pytest.approx(0.0194, rel=0.02)
    assert holds(result.parameters["D"], 0.7, 0.0014)


@pytest.mark.expects("undetermined", "one-sided")
@pytest.mark.parametrize("data", ["data.csv", "other.csv"])
def test_a_constant_that_hardly_acts_leaves_the_others_their_errors(fit, data):
    found = fit("unseen_layer", f"inverse.data={data}").parameters
    assert (found["D1"].lower, found["D1"].upper) == (0, np.inf)
    assert holds(found["q"], 0.35, 0.03) and holds(found["F"], 1, 0.03)


@pytest.mark.allows("one-sensor", "coarse-mesh", "one-sided")  # it is a poorly planned experiment
def test_alpha_is_tried_with_the_other_guesses(fit):
    result = fit("local_minimum")
    assert result.alpha == pytest.approx(0.84, abs=0.01)
    assert result.parameters["D1"].value == pytest.approx(7.23e-5, rel=0.1)
    assert "Ordinary diffusion does not fit" in repr(result)


def test_a_period_is_found_from_a_guess_that_is_far_off(fit):
    assert holds(fit("period").parameters["P"], 1, 0.001)


def test_a_time_stays_within_the_record(fit):
    assert holds(fit("start_time").parameters["t0"], 0.33, 0.0012)


def test_a_shift_of_time_may_be_longer_than_the_record():
    times = np.arange(1, 41) / 40
    readings = rod.noisy(2 * (np.sqrt(times + 3) - np.sqrt(3)), level=1e-3)
    guesses = {"t0": {"guess": 1, "bounds": [0, 10]}}
    problem = tfd.Problem(None, alpha=1, source="1/sqrt(t + t0)", parameters=guesses)
    assert holds(tfd.invert(problem, times, readings, potential=0).parameters["t0"], 3, 0.01)


def test_a_gain_guessed_as_zero_is_named(fit):
    with pytest.raises(tfd.InputError, match=r"guess"):
        fit("zero_guess")


def test_a_fit_that_explains_nothing_still_draws_its_picture(fit, tmp_path):
    with pytest.raises(tfd.InputError, match=r"explains none of the data.*Check the signs"):
        fit("period", "sensors.s.gain=-1", "parameters.P=1", "parameters.A=0.5", plots=True)
    assert (tmp_path / "fit.partial.png").exists()
    left = tfd.load(tmp_path)
    assert not left.converged and left.warning_codes == ("unexplained",)


def test_a_level_record_far_from_the_model_is_not_explained():
    times = np.arange(1, 41) / 40
    with pytest.raises(tfd.InputError, match=r"explains none of the data.*from -50 to -50"):
        tfd.invert(rod.problem(), times, rod.noisy(np.full(40, -50.0)), sensors=[0.5], potential=0)


@pytest.mark.expects("not-converged")
@pytest.mark.allows("pattern", "poor-fit", "outliers")  # of a fit that is not finished
def test_a_fit_that_does_not_converge_still_draws_its_picture(fit, tmp_path):
    with pytest.raises(tfd.NumericalError):
        fit("clipped", "inverse.max_iterations=1", "inverse.noise_model=independent", plots=True)
    assert (tmp_path / "fit.partial.png").exists()


def test_two_sensors_in_one_column_are_fitted_only_one_by_one(fit):
    with pytest.raises(tfd.InputError, match=r'where = \{ sensor = "near" \}'):
        fit("long_table")
    assert holds(fit("long_table", 'inverse.where={sensor="near"}').parameters["D"], 0.7, 0.01)


def test_triplicates_give_the_value_and_the_error_of_least_squares(fit):
    found = fit("replicates").parameters["D"]
    assert (found.value, found.plain_error) == pytest.approx((0.6980, 0.0072), abs=1e-4)
    assert found.error < 1.1 * found.plain_error


def test_the_reading_at_the_start_counts_where_it_informs_a_parameter(fit):
    depth, rate = fit("first_reading").parameters.values()
    assert (depth.value, depth.plain_error) == pytest.approx((0.785, 0.010), abs=1e-3)
    assert (rate.value, rate.plain_error) == pytest.approx((0.950, 0.032), abs=1e-3)
    assert depth.error < 0.012


def test_a_fit_that_ends_on_a_bound_tries_other_starts(fit):
    found = fit("mixer", "mesh.cells=80", "mesh.refine=false", "inverse.window=[0,250]").parameters
    assert holds(found["tau"], 15, 0.08) and holds(found["D"], 5e-7, 5e-9)


@pytest.mark.expects("other-minimum")
@pytest.mark.allows("peclet")  # of the slowest of them
def test_minima_that_fit_equally_well_are_all_named(fit):
    """A wave arrives with the same phase, whether it is one period late or none."""
    result = fit("two_minima", "mesh.refine=false")
    speeds = [result.parameters["v"].value, *(other["v"] for other in result.other_minima)]
    for speed in (6.0, 35.1):
        assert min(abs(np.array(speeds) / speed - 1)) < 0.002
    assert all(f"v = {speed:.4g}" in result.warnings[0] for speed in speeds)


@pytest.mark.allows("pattern", "peclet")  # the model is not exact
def test_an_anomalous_river_has_the_values_of_least_squares_and_a_verdict(fit):
    result = fit("anomalous_river", "mesh.refine=false", "inverse.intervals=linear")
    assert result.alpha == pytest.approx(0.978, abs=0.001) and not result.outliers
    assert 0.5 < result.misfit < 0.65 and result.misfit_at_alpha_1 == pytest.approx(1.53, rel=0.05)
    assert result.alpha_interval[1] < 1 and "Ordinary diffusion does not fit" in repr(result)
