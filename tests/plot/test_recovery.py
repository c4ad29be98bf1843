"""What the picture of a fit shows."""

import datetime
from dataclasses import replace

import numpy as np
import pytest
import rod
from matplotlib.colors import rgb_to_hsv, to_rgb

import tfd_fenicsx as tfd
from tfd_fenicsx.problem.readings import Profile

TIMES = np.linspace(0.1, 1, 10)


def ticks(axes):
    axes.figure.canvas.draw()
    return [label.get_text() for label in axes.get_xticklabels()]


def decay(times, rates, **options):
    """A well-mixed body, with the potential `rates` over each interval between the times."""
    steps = np.diff(np.arange(len(times) + 1)) * options.pop("step")
    data = np.exp(-np.cumsum(rates * steps)) * rod.noisy(np.ones(len(times)), level=1e-3)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    return tfd.invert(
        problem, times, data, sensors={"s": {"point": [0], "noise": "0.1%"}}, **options
    )


@pytest.fixture(scope="module")
def fit():
    data = rod.noisy(rod.exact(TIMES, [0.2, 0.9]), level=0.002) * [1, 1000]
    sensors = {"a": {"point": [0.2]}, "b": {"point": [0.9], "gain": 1000}}
    return tfd.invert(rod.problem(), TIMES, data, sensors=sensors, potential=0)


def test_constants_are_named_and_each_sensor_has_a_smooth_model_in_its_colour(fit, tmp_path):
    figure = fit.plot(tmp_path / "fit.png")
    assert [axes.get_ylabel() for axes in figure.axes] == ["reading", "residual"] * 2
    value, error = map(float, figure.get_suptitle().removeprefix("D = ").split(" ± "))
    assert error == pytest.approx(fit.parameters["D"].error, rel=0.06)
    assert value == pytest.approx(fit.parameters["D"].value, abs=error / 10)
    hues = []
    for axes, x, gain in zip(figure.axes[::2], (0.2, 0.9), (1, 1000), strict=True):
        dots, line = axes.lines[:2]
        times, values = line.get_xydata().T
        exact = rod.exact(times[::40], [x], diffusivity=fit.parameters["D"].value)[:, 0]
        assert np.diff(times).max() < 0.002 and values[::40] / gain == pytest.approx(
            exact, abs=1e-3
        )
        hues.append([rgb_to_hsv(to_rgb(one.get_color()))[0] for one in (dots, line)])
    assert np.diff(hues) == pytest.approx(0) and hues[0] != hues[1]


def test_pictures_are_saved_as_vectors_too(fit, tmp_path):
    for suffix, start in (("svg", b"<?xml"), ("pdf", b"%PDF")):
        fit.plot(file := tmp_path / f"fit.{suffix}")
        assert file.read_bytes().startswith(start) and b"Type3" not in file.read_bytes()
    with pytest.raises(tfd.InputError, match=r"cannot be saved as \.docx"):
        fit.plot(tmp_path / "fit.docx")


def test_a_jump_is_upright_decades_are_logarithmic_and_stamps_are_dates(tmp_path):
    start, hours = datetime.datetime(2024, 3, 5), np.arange(1, 121)
    stamps = [start + datetime.timedelta(hours=int(hour)) for hour in hours]
    result = decay(stamps, np.where(hours > 60, 2e-5, 1e-5), step=3600, start=start)
    curve, readings, residuals = result.plot(tmp_path / "fit.png").axes
    times, values = curve.lines[0].get_xydata().T
    (upright,) = np.flatnonzero(np.diff(times) == 0)
    assert values[upright : upright + 2] == pytest.approx([1e-5, 2e-5], rel=0.1)
    assert (curve.get_yscale(), readings.get_yscale()) == ("linear", "log")
    assert {"06 Mar", "08 Mar"} <= set(ticks(residuals)) and "2024-03-05" in residuals.get_xlabel()


def test_years_are_years_and_a_constant_has_no_panel(tmp_path):
    result = decay(np.arange(1, 101) * np.timedelta64(15, "D"), 1e-8, step=15 * 86400)
    figure = result.plot(tmp_path / "fit.png")
    assert len(figure.axes) == 2 and figure.get_suptitle().startswith("constant potential = (")
    assert figure.axes[1].get_xlabel() == "time t (years)" and "4" in ticks(figure.axes[1])
    assert "alpha" in result.sensitivity and "(alpha)" not in repr(result)


def test_a_profile_is_not_drawn_across_a_hole(tmp_path):
    x = np.linspace(0, 1, 11)[[0, 1, 2, 3, 7, 8, 9, 10]]
    solved = tfd.solve(rod.problem(), end=1, steps=2)
    figure = replace(solved, profiles={"cut": Profile(1, x, x)}).plot(tmp_path / "cut.png")
    np.testing.assert_equal(figure.axes[0].lines[0].get_xdata(), np.insert(x, 4, np.nan))


def test_a_long_record_keeps_every_wave_and_gets_a_stretch_and_both_bands(fit, tmp_path):
    """Waves of 25 samples, which a stride of 25 would draw as a flat line. One is the largest."""
    times = np.arange(1.0, 100_001)
    waves = np.sin(2 * np.pi * (times - 0.75) / 25) * np.where(abs(times - 70_000) < 100, 2, 1)
    readings = np.c_[waves, waves]
    bands = {"lower": -0.1, "upper": 0.1, "outer_lower": -0.5, "outer_upper": 500}
    result = replace(
        fit,
        times=times,
        readings=readings,
        data=rod.noisy(readings),
        smooth=None,
        potential=waves,
        penalty="auto",
        **{name: waves + offset for name, offset in bands.items()},
    )
    curve, whole, _, near, _ = result.plot(tmp_path / "fit.png").axes
    for line in (curve.lines[0], whole.lines[2]):
        x, y = line.get_xydata().T
        assert x.size < 15_000 and np.histogram(x[y > 0.99], 500, (0, 1e5))[0].min() > 0
    assert curve.get_ylim()[1] < 10
    labels = [text.get_text() for text in curve.get_legend().texts]
    assert labels[1:] == ["95% (constants exact)", "95% (constants ±10%)"]
    assert near.get_xlim() == pytest.approx((69_900, 70_100), abs=10)
    assert near.lines[0].get_xdata().size == 201


@pytest.mark.parametrize(
    ("shape", "scales"),
    [
        (lambda t: (t / 20) ** -2 * np.exp(-((20 / t) ** 4)), ["linear linear"] * 2 + ["log log"]),
        (np.log, ["log linear"] * 2),
        (lambda t: np.exp(-(((t - 300) / 50) ** 2)), ["linear linear"] * 2),
    ],
    ids=["a tail", "a drawdown", "a pulse in noise"],
)
def test_even_samples_get_logarithmic_axes_where_they_span_decades(fit, tmp_path, shape, scales):
    times = np.arange(1.0, 1001)
    readings = shape(times)[:, None] * [1, 1]
    data = rod.noisy(readings, level=2e-4)
    result = replace(fit, times=times, readings=readings, data=data, smooth=None)
    axes = replace(result, potential=0 * times, lower=None).plot(tmp_path / "fit.png").axes
    assert [f"{one.get_xscale()} {one.get_yscale()}" for one in axes] == scales
