"""Results in words, in pickles, and back from their folders."""

import dataclasses
import json
import pickle
import shutil
from html.parser import HTMLParser

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import tfd_fenicsx as tfd
from tfd_fenicsx.cli import commands, inverting
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.run import Run
from tfd_fenicsx.cli.terminal import Terminal
from tfd_fenicsx.fem.snapshots import Snapshots
from tfd_fenicsx.inverse.estimates import Estimate
from tfd_fenicsx.io.results.fields import write_fields
from tfd_fenicsx.problem.mesh import lagrange
from tfd_fenicsx.runtime.parallel import on_root

from support import ROOT, expecting, write_files

COMM = MPI.COMM_WORLD
STORED = ROOT / "tests" / "stored"
NAME = "=<b>$x$, &"
CASE = f"""
parameters = {{ c = {{ guess = 1.5 }} }}
mesh = {{ box = [[0], [1]], cells = 8 }}
equation = {{ alpha = 1, initial = "c" }}
time = {{ end = 1, start = 5.0, steps = 20 }}
sensors.a = {{ point = [0.5], data = "a.csv" }}
sensors."{NAME}" = {{ mean = "x", data = "b.csv" }}
output = {{ snapshots = 2, plots = false }}
"""


def record(times, seed):
    """Of u = 2 exp(-t), with one wild reading."""
    values = 2 * np.exp(-times) + np.random.default_rng(seed).normal(0, 0.002, times.size)
    values[7] += 0.2
    return "t (min),u (K)\n" + "".join(f"{t + 5},{u}\n" for t, u in zip(times, values, strict=True))


def run(command, folder, *arguments, settings=()):
    """Run a command on the case in `folder`, and return the result that it published."""
    results, output = [], Run.output
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "output", lambda *a, **k: results.append(a[1]) or output(*a, **k))
        case = Case.read(folder / "case.toml", settings)
        module = inverting if command == "invert" else commands
        getattr(module, f"run_{command}")(case, folder / "out", Terminal(quiet=True), *arguments)
    return results[0]


def write_case(folder):
    a, b = record(np.linspace(0.02, 1, 30), 0), record(np.linspace(0.03, 0.9, 20), 1)
    on_root(COMM, lambda: write_files(folder, case_toml=CASE, a_csv=a, b_csv=b))
    return folder


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = write_case(COMM.bcast(tmp_path_factory.mktemp("fitted")))
    with expecting("outliers"):
        return run("invert", folder, None), folder / "out"


def plain(value):
    """Estimates as dicts, in which NumPy takes NaN for equal to itself."""
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    return vars(value) if isinstance(value, Estimate) else value


def assert_same(found, expected, but=("snapshots", "footprints")):
    assert type(found) is type(expected)
    for name in {field.name for field in dataclasses.fields(expected)} - set(but):
        value = getattr(found, name)
        np.testing.assert_equal(plain(value), plain(getattr(expected, name)), err_msg=name)
        assert not (isinstance(value, np.ndarray) and value.flags.writeable)


def test_the_summary_has_method_misfit_parameters_and_warnings(fitted):
    estimates = {"c": Estimate(2.0012, 0.0034, 1.9945, 2.0079), "d": Estimate(1, np.inf, 0, np.inf)}
    result = dataclasses.replace(
        fitted[0], parameters=estimates, correlations=None, warnings=("<script>\x1b[2J",)
    )
    tags, words = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), words.append
    parser.feed(result._repr_html_())
    assert "table" in tags and not tags & {"b", "script"}
    for text in (str(result), repr(result), " ".join(words)):
        for part in ("Method fit", f"Misfit {result.misfit:.3g}", "2.0012", "1.9945 to 2.0079"):
            assert part in text
        assert NAME in text and "not determined" in text and r"<script>\x1b[2J" in text


@pytest.mark.parallel
def test_a_result_without_snapshots_can_be_pickled(fitted, folder):
    result = fitted[0]
    with pytest.raises(tfd.InputError, match=r"snapshots\[:0\]"):
        pickle.dumps(result)
    copy = pickle.loads(pickle.dumps(dataclasses.replace(result, snapshots=result.snapshots[:0])))
    assert_same(copy, result)
    assert len(copy.snapshots) == 0
    # It belongs to the process that has read it.
    assert on_root(COMM, lambda: copy.plot(folder / "copy.png") is not None)


@pytest.mark.parallel
def test_an_inversion_comes_back_whole(fitted):
    result, out = fitted
    assert len(result.outliers) == 2 and np.isnan(result.data).any() and result.parameters
    loaded = tfd.load(out)
    assert_same(loaded, result)
    assert str(loaded) == str(result) and list(loaded.footprints) == [NAME] * (COMM.rank == 0)
    assert loaded.snapshots[-1].x.array == pytest.approx(2 / np.e, abs=0.01)
    assert_same(pickle.loads(pickle.dumps(tfd.load(out, fields=False))), result)


def test_a_solve_and_synthetic_data_come_back_each_with_its_own_fields(tmp_path):
    settings = ["equation.potential=1"]
    solution = run("solve", write_case(tmp_path), settings=settings)
    assert_same(loaded := tfd.load(tmp_path / "out"), solution)
    assert len(loaded.snapshots) == 2
    data = run("synthesize", tmp_path, 0.01, 0, settings=settings)
    assert_same(loaded := tfd.load(tmp_path / "out"), data, but=("snapshots", "times"))
    assert loaded.times == pytest.approx(data.times, abs=1e-14)
    assert (tmp_path / "out" / "fields").is_dir() and len(loaded.snapshots) == 0


@pytest.mark.expects("not-converged")
def test_an_unconverged_run_is_loaded_when_asked_for_or_alone(tmp_path):
    shutil.copytree(STORED / "format_1_invert", tmp_path, dirs_exist_ok=True)
    settings = ["inverse.method=fixed-point", "inverse.max_iterations=2"]
    with pytest.raises(tfd.NumericalError):
        run("invert", tmp_path, None, settings=[*settings, "inverse.estimate_alpha=false"])
    out = tmp_path / "out"
    assert tfd.load(out, fields=False).method == "fit"
    cut = tfd.load(out, partial=True)
    assert (cut.converged, cut.partial, len(cut.updates), len(cut.snapshots)) == (
        False,
        False,
        2,
        0,
    )
    assert cut.warning_codes[-1] == "not-converged" and cut.warnings[-1] in " ".join(
        str(cut).split()
    )
    (out / "summary.json").unlink()
    assert_same(tfd.load(out), cut)


@pytest.mark.parallel
def test_folders_of_the_first_release_open(folder):
    solution = tfd.load(STORED / "format_1" / "out")
    assert solution.sensor_names == ("u1",) and solution.steps == 8
    assert solution.readings[:2, 0].tolist() == [0.9985184625682999, 1.1525760791088497]
    u = solution.snapshots[-1]
    corner = np.isclose(u.function_space.tabulate_dof_coordinates(), [1, 1, 0]).all(axis=1)
    values = np.concatenate(COMM.allgather(u.x.array[corner]))
    assert values.size and values == pytest.approx(solution.readings[-1, 0], abs=1e-12)

    result = tfd.load(STORED / "format_1_invert" / "out")
    assert (result.method, result.potential[0]) == ("fit", 1.4990854868105894)
    assert np.isnan(result.data).all() and result.warning_codes[0] == "old-folder"
    assert "alpha = 0.6015 +- 0.0012" in str(result)
    figure = result.plot(folder / "old.png")
    assert COMM.rank > 0 or len(figure.axes) == 1


def cubic(x):
    return 1 + x[0] ** 3 + 2 * x[0] * x[1] - x[1] ** 2 * x[2] + 3 * x[2]


@pytest.mark.parallel_case(degree=2)
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "kind", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_loaded_fields_are_the_same_functions(folder, kind, degree):
    cell = mesh.CellType[kind]
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    dim = mesh.cell_dim(cell)
    space = fem.functionspace(
        create[dim - 1](COMM, *[2] * dim, *[cell] * (dim > 1)), lagrange(kind, degree)
    )
    state = cubic(space.tabulate_dof_coordinates().T)[: space.dofmap.index_map.size_local]
    for name in ("summary.json", "sensors.csv"):
        on_root(COMM, lambda: shutil.copy(STORED / "format_1" / "out" / name, folder))  # noqa: B023
    write_fields(folder, Snapshots(space, np.array([0.5]), [state], np.asarray), np.empty((0, 3)))
    (u,) = tfd.load(folder).snapshots
    domain = u.function_space.mesh
    assert u.function_space.dofmap.index_map.size_global == space.dofmap.index_map.size_global
    assert u.x.array == pytest.approx(cubic(u.function_space.tabulate_dof_coordinates().T))
    # Nodes in a wrong order would bend the cells, which are straight.
    inner = np.full((1, dim), 0.2)
    linear = fem.coordinate_element(cell, 1)
    for nodes in domain.geometry.x[domain.geometry.dofmaps[0], :dim]:
        straight = linear.push_forward(inner, nodes[: linear.dim])
        assert domain.geometry.cmaps[0].push_forward(inner, nodes) == pytest.approx(straight)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("summary.json", lambda text: text[:100], "cannot be read"),
        ("summary.json", lambda text: "[]", "cannot be read"),
        ("summary.json", lambda text: json.dumps({"format": 2}), "newer release"),
        ("summary.json", None, "holds no summary.json"),
        ("potential.csv", lambda text: text[:-5], "potential.csv is cut short"),
        ("model.csv", lambda text: "".join(text.splitlines(True)[:-1]), "different times"),
        ("readings.csv", None, "readings.csv"),
        ("fields/labels.json", lambda text: "{}", "fields in .* cannot be read"),
    ],
)
def test_a_damaged_folder_is_refused(fitted, tmp_path, name, change, message):
    file = shutil.copytree(fitted[1], tmp_path / "out") / name
    file.write_text(change(file.read_text())) if change else file.unlink()
    with pytest.raises(tfd.InputError, match=message):
        tfd.load(tmp_path / "out")
