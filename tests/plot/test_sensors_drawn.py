"""Each sensor in its own colour, name and shape, in curves and in fields."""

import dataclasses
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

import tfd_fenicsx as tfd
from tfd_fenicsx.inverse.estimates import Outlier
from tfd_fenicsx.io.records.read import Record
from tfd_fenicsx.io.results.fields import write_fields
from tfd_fenicsx.io.results.tables import FieldLabels
from tfd_fenicsx.plot.style import sensor_colours
from tfd_fenicsx.plot.view_curves import Curves
from tfd_fenicsx.plot.view_data import gather_series, read_series
from tfd_fenicsx.plot.view_scene import Scene, footprint_grid, skin_of, solid_of_revolution
from tfd_fenicsx.problem.units import Units

from support import pixels

COMM = MPI.COMM_WORLD
NAMES = ("_$a^$", "left", "wall", "spot", "all")


def solution(dimension, coordinates="cartesian", sensors=None):
    domain = tfd.box_mesh(
        [[0] * dimension, [1] * dimension], [[20], [20, 20], [4] * 3][dimension - 1]
    )
    count = domain.topology.index_map(dimension)
    cells = np.arange(count.size_local + count.num_ghosts, dtype=np.int32)
    domain.topology.create_connectivity(dimension, dimension)
    numbers = 1 + (mesh.compute_midpoints(domain, dimension, cells)[:, 0] > 0.25).astype(np.int32)
    tags = mesh.meshtags(domain, dimension, cells, numbers)
    problem = tfd.Problem(domain, alpha=1, initial=1, cell_tags=tags, coordinates=coordinates)
    kinds = [
        {"point": [0.5] * dimension},
        {"mean": {"region": 1}},
        {"mean": "xmax"},
        {"total": ufl.SpatialCoordinate(domain)[0] if dimension == 1 else "x"},
        {"mean": "all"},
    ]
    sensors = dict(zip(NAMES, kinds, strict=True)) if sensors is None else sensors
    result = tfd.solve(problem, 1, end=1, steps=2, sensors=sensors, snapshots=2, model="full")
    count = len(result.sensor_names)
    return dataclasses.replace(result, units=Units("min", ("$K",) * count, "$K"))


def marked(picture, colour):
    """The columns of the pixels of this colour, below the key."""
    near = abs(picture[220:] - 255 * np.array(to_rgb(colour))).max(axis=2) < 12
    return np.nonzero(near)[1]


@pytest.mark.parallel_case(dimension=3)
@pytest.mark.parametrize(
    ("dimension", "coordinates"), [(2, "cartesian"), (2, "cylindrical"), (3, "cartesian")]
)
def test_sensors_are_drawn_as_what_they_are_from_a_result_and_a_folder(
    gl, folder, dimension, coordinates
):
    result = solution(dimension, coordinates)
    write_fields(folder, result.snapshots, result.sensors, FieldLabels.of(result))
    tfd.view(result, screenshot=folder / "result.png")
    tfd.view(folder, screenshot=folder / "folder.png")
    picture = pixels(folder / "folder.png")
    assert np.array_equal(picture, pixels(folder / "result.png"))
    point, region, wall, weight, body = (marked(picture, colour) for colour in sensor_colours(5))
    assert 100 < point.size < 500 < min(region.size, wall.size, weight.size) and not body.size
    assert coordinates == "cylindrical" or region.mean() < weight.mean() < wall.mean()

    footprints = read_series(folder).labels.footprints
    assert [item.shape for item in footprints.values()] == ["region", "boundary", "weight", "body"]
    for name, span in {"left": (0, 0.25), "wall": (1, 1), "spot": (0.5, 1)}.items():
        grid = footprint_grid(footprints[name], np.asarray)
        sizes = grid.compute_cell_sizes()
        measure = sum(abs(sizes[key]).sum() for key in ("Length", "Area", "Volume"))
        assert (*grid.bounds[:2], measure) == pytest.approx((*span, span[1] - span[0] or 1))


def test_a_revolved_section_has_the_surface_of_a_cylinder_less_a_quarter():
    section = skin_of(gather_series(solution(2, "cylindrical"))[1].grid, 1)
    section.points = section.points[:, [0, 2, 1]]
    faces, _ = solid_of_revolution(section)
    assert [face.area for face in faces] == pytest.approx([1, 1, 0.75 * 4 * np.pi], rel=1e-3)


@pytest.mark.parametrize("coordinates", ["cartesian", "cylindrical", "spherical"])
def test_a_line_has_the_colours_names_and_units_of_the_curves(tmp_path, coordinates):
    result = solution(1, coordinates)
    (axes,) = result.plot(tmp_path / "curves.png").axes
    colours = [to_hex(line.get_color()) for line in axes.lines]
    assert [text.get_text().strip() for text in axes.get_legend().texts] == list(NAMES)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time t (min)", r"reading (\$K)")

    scene = Curves(gather_series(result)[1], alone=1)
    scene.picture(1)
    shown, (key,) = scene.figure.axes[0], scene.figure.legends
    assert (shown.get_title(), shown.get_ylabel()) == ("t = 1 min", r"u (\$K)")
    assert [(t.get_text(), t.get_color()) for t in shown.texts] == [(r"_\$a^\$", colours[0])]
    assert [to_hex(patch.get_facecolor()) for patch in key.legend_handles] == colours[1:]
    assert [text.get_text().split(":")[0].strip() for text in key.texts] == list(NAMES[1:])
    assert shown.get_ylim()[1] < 0.6, "the initial value of 1 sets the scale"
    titles = " ".join(axes.get_title() for axes in scene.figure.axes)
    labels = [axes.get_xlabel() for axes in scene.figure.axes]
    assert ("radius r" in labels) == (coordinates != "cartesian")
    assert ("sphere" in titles, "cylinder" in titles) == (
        coordinates == "spherical",
        coordinates == "cylindrical",
    )


def test_200_sensors_do_not_bury_the_field(gl, tmp_path, monkeypatch):
    texts, add = [], Scene._add_label
    monkeypatch.setattr(Scene, "_add_label", lambda *a, **k: texts.append(a[1]) or add(*a, **k))
    result = solution(2, sensors=np.random.default_rng(0).random((200, 2)))
    tfd.view(result, screenshot=tmp_path / "many.png")
    named = [text.get_text() for text in result.plot(tmp_path / "c.png").axes[0].get_legend().texts]
    assert [text for text in texts if re.fullmatch(r"u\d+", text)] == named and len(named) == 5
    tfd.view(solution(2, sensors=[]), screenshot=tmp_path / "none.png")
    many, none = pixels(tmp_path / "many.png"), pixels(tmp_path / "none.png")
    field = np.ptp(none, axis=2) > 50
    assert (many != none).any(axis=2)[field].mean() < 0.2


@pytest.fixture(scope="module")
def recovery():
    times = np.linspace(0, 1, 11)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    readings = np.exp(-times - times**2)[:, None] * [1, 1]
    result = tfd.invert(problem, times, readings, sensors=[[0], [1]], method="marching")
    return dataclasses.replace(result, units=Units("h", ("K", "K")))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("constant", [False, True])
def test_an_inversion_draws_into_given_axes(recovery, tmp_path, count, constant):
    if constant:
        recovery = dataclasses.replace(recovery, method="fit", potential=np.ones(10))
    figure = Figure()
    assert recovery.plot(tmp_path / "own.png", ax=figure.subplots(count)) is None
    expected = ["potential \N{GREEK SMALL LETTER RHO} (h⁻¹)", "reading (K)", "residual (K)"]
    first = constant and count < 3
    assert [axes.get_ylabel() for axes in figure.axes] == expected[first : first + count]
    for axes in figure.axes[not first :]:
        assert [line.get_color() for line in axes.lines[:2]] == sensor_colours(2)
    assert (tmp_path / "own.png").exists()


def test_a_wild_reading_sets_no_scale_and_a_constant_gets_no_offset(recovery):
    data = recovery.data.copy()
    data[3, 0] = -9999
    changes = {"data": data, "outliers": (Outlier("u1", recovery.times[3]),)}
    changes["potential"] = np.linspace(1.5, 1.5001, 10)
    figure = Figure()
    dataclasses.replace(recovery, **changes).plot(ax=(panels := figure.subplots(2)))
    figure.draw_without_rendering()
    assert panels[0].yaxis.get_offset_text().get_text() == ""
    assert panels[1].get_ylabel() == "reading (K)" and panels[1].get_ylim()[0] > 0


def test_a_fitted_weight_is_drawn_as_fitted_and_a_fitted_gain_hides_the_unit():
    """With u = exp(-t), a total under the weight 1 + w x reads (1 + w/2) exp(-t)."""
    times = np.linspace(0.1, 1, 20)
    noise = np.random.default_rng(0).normal(0, 1e-4, (20, 2))
    readings = np.exp(-times)[:, None] * [2.5, 2] + noise
    record = Record(times, readings, (), "", (), ("s", "mol", "V"))
    guesses = {"w": {"guess": 1}, "g": {"guess": 1}}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1, parameters=guesses)
    sensors = {"spot": {"total": "1 + w*x"}, "probe": {"point": [0], "gain": "g"}}
    result = tfd.invert(problem, data=record, sensors=sensors, potential=1, snapshots=2)
    spot = result.footprints["spot"]
    assert spot.weights == pytest.approx((1 + 3 * spot.points[:, 0]) / 4, abs=1e-3)
    assert result.units == Units("s", ("mol", "V"), "")
    result.plot(ax=(axes := Figure().subplots()))
    assert [text.get_text() for text in axes.get_legend().texts][:2] == ["spot (mol)", "probe (V)"]


def test_what_are_no_axes_is_refused(recovery):
    for wrong in (Figure(), Figure().subplots(4), []):
        with pytest.raises(tfd.InputError, match="ax must be"):
            recovery.plot(ax=wrong)
    with pytest.raises(tfd.InputError, match="Axes go in ax="):
        recovery.plot(Figure().subplots())
