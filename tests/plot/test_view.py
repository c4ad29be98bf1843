from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from PIL import Image, ImageColor

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.fem.snapshots import Snapshots
from tfd_fenicsx.io.results.fields import write_fields
from tfd_fenicsx.plot.style import sensor_colours
from tfd_fenicsx.plot.view import read_fields, view
from tfd_fenicsx.problem.units import Units
from tfd_fenicsx.runtime.parallel import on_root

from support import pixels, python

COMM = MPI.COMM_WORLD
CRIMSON, YELLOW, PURPLE, TEAL = (220, 20, 60), (253, 231, 37), (68, 1, 84), (33, 145, 140)


def result(dimension, *, degree=1, scale=1.0, field=lambda x, t: t * x[0], comm=COMM):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    domain = create[dimension - 1](comm, *[4] * dimension)
    space = fem.functionspace(domain, ("Lagrange", degree))
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local].T
    domain.geometry.x[:] *= scale
    times = np.array([0, 0.5, 1])
    snapshots = Snapshots(space, scale * times, [scale * field(x, t) for t in times], lambda u: u)
    sensor = np.array([[0.3, 0.7, 0.4]]) * (np.arange(3) < dimension)
    labels = {"sensor_names": ("u1",), "footprints": {}, "coordinates": "cartesian"}
    return SimpleNamespace(snapshots=snapshots, sensors=scale * sensor, units=Units(), **labels)


def save(folder, solution):
    write_fields(folder, solution.snapshots, solution.sensors)
    return folder


def count(picture, colour, within=30):
    """Pixels of about this colour, left of the colour bar."""
    body = picture[:, : int(0.84 * picture.shape[1])]
    return int((np.abs(body - colour).max(axis=2) < within).sum())


@pytest.mark.parallel_case(scale=1e-9)
@pytest.mark.parametrize("scale", [1e-9, 1e20])
def test_read_fields_joins_the_pieces(folder, scale):
    times, grids = read_fields(save(folder, result(2, degree=2, scale=scale)))
    assert times.tolist() == [0, scale / 2, scale]
    for time, grid in zip(times, grids, strict=True):
        assert (grid.n_points, grid.n_cells) == (81, 32)
        assert grid["u"] / scale == pytest.approx(time * grid.points[:, 0] / scale**2)


@pytest.mark.parallel_case(dimension=1)
@pytest.mark.parallel_case(dimension=2)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_every_source_and_rank_count_gives_the_same_picture(gl, folder, dimension):
    solution = result(dimension, degree=2)
    view(save(folder, solution), screenshot=folder / "folder.png")
    view(solution, screenshot=folder / "object.png")
    picture = pixels(folder / "folder.png")
    assert count(picture, CRIMSON) > 100
    assert np.array_equal(picture, pixels(folder / "object.png"))
    if COMM.size > 1:
        alone = result(dimension, degree=2, comm=MPI.COMM_SELF)
        on_root(COMM, lambda: view(alone, screenshot=folder / "serial.png"))
        assert (np.abs(picture - pixels(folder / "serial.png")).max(axis=2) > 30).sum() < 300


@pytest.mark.parametrize(("dimension", "scale"), [(2, 1e-9), (3, 1e20)])
def test_an_animation_has_one_colour_scale_at_any_physical_scale(gl, tmp_path, dimension, scale):
    solution = result(dimension, scale=scale, field=lambda x, t: t + 0 * x[0])
    view(solution, screenshot=tmp_path / "u.gif")
    with Image.open(tmp_path / "u.gif") as animation:
        assert animation.n_frames == 3
        for index, colour in enumerate([PURPLE, TEAL, YELLOW]):
            animation.seek(index)
            assert animation.convert("RGB").getpixel((0, 0)) == (255, 255, 255)
            assert count(np.asarray(animation.convert("RGB"), dtype=int), colour) > 30_000


def test_an_animation_keeps_the_colours_of_the_sensors_apart(gl, tmp_path):
    solution = result(2, field=lambda x, t: t * x[0] * x[1])
    solution.sensors = np.array([[0.3, 0.3, 0], [0.7, 0.6, 0], [0.2, 0.8, 0]])
    solution.sensor_names = "a", "b", "c"
    view(solution, screenshot=tmp_path / "u.gif")
    with Image.open(tmp_path / "u.gif") as animation:
        frame = np.asarray(animation.convert("RGB"), dtype=int)
    assert all(count(frame, ImageColor.getrgb(colour), 1) > 50 for colour in sensor_colours(3))


def test_a_constant_field_shows_no_rounding_noise(gl, tmp_path):
    view(result(2, field=lambda x, t: 300 + 1e-12 * x[0]), screenshot=tmp_path / "u.png")
    picture = pixels(tmp_path / "u.png")
    assert count(picture, TEAL) > 30_000
    assert count(picture, YELLOW) == 0
    assert count(picture[:80, :200], (0, 0, 0)) > 20, "the time is missing"


def test_a_single_picture_takes_its_own_scale(gl, tmp_path):
    view(result(2, field=lambda x, t: 1000 * (1 - t) + x[0]), screenshot=tmp_path / "u.png")
    picture = pixels(tmp_path / "u.png")
    assert min(count(picture, colour) for colour in (PURPLE, TEAL, YELLOW)) > 3000


def test_time_picks_the_nearest_snapshot(tmp_path):
    solution, pictures = result(1), {}
    for time in [None, 0.9, 0.6]:
        view(solution, screenshot=tmp_path / "u.png", time=time)
        pictures[time] = pixels(tmp_path / "u.png")
    assert np.array_equal(pictures[None], pictures[0.9])
    assert not np.array_equal(pictures[None], pictures[0.6])
    assert [file.name for file in tmp_path.iterdir()] == ["u.png"]


@pytest.mark.parallel_case(message="Cannot write")
@pytest.mark.parametrize(
    ("name", "time", "message"),
    [
        ("u.jpg", None, "must end in .png"),
        ("u.gif", 0.5, "every time"),
        ("u.png", 7.0, "from 0 to 1"),
        ("u.png", np.nan, "from 0 to 1"),
        ("fields/u.pvd/u.png", None, "Cannot write"),
    ],
)
def test_bad_requests_are_refused(folder, name, time, message):
    with pytest.raises(InputError, match=message):
        view(save(folder, result(1)), screenshot=folder / name, time=time)


def test_sources_without_fields_are_refused(tmp_path):
    empty = SimpleNamespace(snapshots=result(1).snapshots[:0])
    sources = [(tmp_path, "no saved fields"), (tmp_path / "no", "not a folder")]
    for source, message in [*sources, (empty, "snapshots=10"), (3, "not int")]:
        with pytest.raises(InputError, match=message):
            view(source)


@pytest.mark.parametrize("name", ["u.pvd", "u_0001.pvtu", "u_0001_0.vtu", "sensors.vtu"])
@pytest.mark.parametrize("kept", [0.0, 0.5, 0.9])
def test_a_truncated_file_is_reported_quietly(tmp_path, capfd, caplog, name, kept):
    file = save(tmp_path, result(2)) / "fields" / name
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.raises(InputError, match="cannot be read"):
        read_fields(tmp_path)
    assert capfd.readouterr().err == caplog.text == ""


def test_no_display_is_explained(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    with pytest.raises(InputError, match=r"no display.*--screenshot"):
        view(result(2))


def test_no_opengl_is_explained_and_spares_the_old_picture(tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", str(tmp_path / "none.json"))
    solution, file = result(2), tmp_path / "u.png"
    file.write_text("old")
    try:
        view(solution, screenshot=file)
    except InputError as error:
        assert "libegl1" in str(error)
    else:
        pytest.skip("OpenGL works here without EGL")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"u.png": "old"}


def test_a_folder_is_drawn_silently_without_dolfinx_or_mpi(gl, tmp_path):
    # What our libraries deprecate in each other, as NumPy 2.5 does in VTK 9.6, no user is shown.
    script = (
        "import warnings; warnings.filterwarnings("
        "'ignore', category=DeprecationWarning, module='(?!tfd_fenicsx)');"
        "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None);"
        "from tfd_fenicsx.plot.view import view; view('.', screenshot='u.png')"
    )
    run = python("-W", "error", "-c", script, cwd=save(tmp_path, result(3)))
    assert (run.returncode, run.stderr) == (0, "")
    assert count(pixels(tmp_path / "u.png"), CRIMSON) > 100
