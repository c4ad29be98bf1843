"""What the manual of the last release shows, and so what a program may use.

A name leaves these lists only with an upgrade step in CHANGELOG.md.
"""

import dataclasses
import inspect
import tomllib
from importlib.metadata import EntryPoint

import meshio
import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.io.records.clock import seconds_after
from tfd_fenicsx.plot.view import read_fields

from support import ROOT, cli, write_files

RUN = "model history petsc progress"
TIMING = "end start steps tolerance times"
# For each callable: its positional arguments in order, and its keywords.
SIGNATURES = {
    "Dirichlet": ("value", ""),
    "Flux": ("value", ""),
    "Robin": ("coefficient ambient", ""),
    "Reservoir": ("volume", "inflow initial resistance"),
    "Problem": (
        "mesh",
        "alpha source initial diffusivity absorption degree boundary cell_tags facet_tags "
        "other_orders capacity point_sources parameters tables coordinates immobile velocity "
        "ambient curves",
    ),
    "History": ("alpha step steps", "scheme kind other_orders"),
    "History.push": ("self increment", ""),
    "Recovery.plot": ("self path", "truth ax"),
    "Recovery.report": ("self path", ""),
    "JointRecovery.plot": ("self path", ""),
    "JointRecovery.report": ("self path", ""),
    "Solution.plot": ("self path", "ax"),
    "box_mesh": ("corners cells", "growth interfaces comm"),
    "hull_mesh": ("vertices size", "comm"),
    "read_mesh": ("path", "facets comm"),
    "caputo_derivative": ("values alpha step", "scheme other_orders"),
    "paper_rule": ("noise alpha p", ""),
    "read_record": (
        "path",
        "sensors columns decimal dates encoding sheet interval noise_column where axis",
    ),
    "solve": ("problem potential", f"sensors scheme snapshots fitted {TIMING} {RUN}"),
    "reduce": ("problem", "end steps start tolerance sensors petsc progress"),
    "synthesize": ("problem potential", f"sensors noise seed snapshots {TIMING} {RUN}"),
    "invert": (
        "problem times readings",
        f"data sensors method bounds end steps scheme snapshots start interval window {RUN}",
    ),
    "load": ("folder", "fields partial comm"),
    "view": ("source", "screenshot time animate window"),
}
RESULT = (
    "times readings sensors snapshots alpha mesh model history warnings partial "
    "sensor_names units coordinates footprints profiles"
)
SOLUTION = "steps time_error"
RECOVERY = (
    "potential data method misfit noise converged iterations lower upper penalty weight jumps "
    "alpha_error iterates updates weighted_updates "
    "alpha_interval parameters correlations constant sensitivity outliers correlation_time "
    "noise_by_sensor levels curves unfitted smooth resolved formula"
)
COMMON_FLAGS = "--quiet -q --debug"
FLAGS = {
    "init": "--example --list",
    "solve": "--out --set --from",
    "synthesize": "--out --set --noise --seed",
    "invert": "--out --set --data",
    "view": "--screenshot --time",
}
EVERY_KEY = """
[mesh]
box = [[0], [1]]
cells = 10
degree = 2
[equation]
alpha = 0.5
source = 1
initial = 2
potential = { file = "rho.csv", columns = [1, 2], decimal = ".", encoding = "utf-8" }
diffusivity = 1
absorption = 0.5
[boundary.xmin]
robin = { coefficient = 1, ambient = 2 }
[boundary.xmax]
flux = 1
[time]
end = 1
steps = 4
scheme = "bdf2"
[sensors]
points = [[0.5]]
[inverse]
data = "u.csv"
columns = ["t", "u"]
decimal = "."
dates = "day-first"
encoding = "utf-8"
sheet = "Data"
method = "fixed-point"
bounds = [0, 9]
penalty = "smooth"
estimate_alpha = false
noise = 0.1
weight = 1
initial_guess = "1 + t"
tolerance = 1e-6
max_iterations = 150
norm = 2
omega = 1
[solver]
model = "full"
history = "direct"
petsc = { pc_type = "lu" }
[output]
snapshots = 0
plots = false
"""
FORWARD_KEYS = """
[parameters]
R = 2
[tables]
inlet = { file = "inlet.csv", columns = ["g"], interval = 1, decimal = ".", encoding = "utf-8" }
[mesh]
box = [[0], ["R"]]
cells = [8]
growth = 1.1
coordinates = "spherical"
[equation]
alpha = 0.5
capacity = 2
other_orders = [{ order = 1, weight = 0.5 }]
point_sources = [{ point = [1], rate = "inlet(t)" }]
[boundary.xmax]
robin = { coefficient = 1 }
[time]
start = 0
end = 1
tolerance = 1e-4
[sensors]
probe = { point = [1.5], gain = 2, offset = 1 }
average = { mean = "all" }
content = { total = { weight = "x" } }
loss = { flux = "xmax" }
[inverse]
interval = 0.5
[output]
times = [0.5, 1]
snapshots = [1]
plots = false
"""
FIT_KEYS = """
[parameters]
k = { guess = 1, bounds = [0, 9] }
start = { value = 2, error = 0.1 }
[mesh]
file = "square.xdmf"
facets = "sides.xdmf"
[equation]
alpha = 1
initial = "start"
[sensors]
a = { mean = "all", noise = "1%", data = { file = "a.csv", columns = ["t", "u"] } }
b = { mean = "all", noise = { column = "error" }, data = "b.csv" }
c = { mean = "all", noise = 0.01 }
[inverse]
data = "c.csv"
potential = "k"
noise_model = "independent"
[output]
plots = false
"""


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_call_still_binds(name):
    target = tfd
    for part in name.split("."):
        target = getattr(target, part)
    positional, keywords = (names.split() for names in SIGNATURES[name])
    signature = inspect.signature(target)
    assert list(signature.parameters)[: len(positional)] == positional
    assert set(keywords) <= set(signature.parameters)
    signature.bind(*positional, **dict.fromkeys(keywords))


def test_every_name_is_still_exported():
    others = {"InputError", "NumericalError", "TfdError", "TfdWarning", "Interrupted"}
    assert {name.split(".")[0] for name in SIGNATURES} | others <= set(tfd.__all__)
    assert list(inspect.signature(read_fields).parameters) == ["folder"]
    assert callable(seconds_after)


def test_errors_are_caught_as_before():
    assert {tfd.TfdError, ValueError} <= set(tfd.InputError.__mro__)
    assert {tfd.TfdError, RuntimeError} <= set(tfd.NumericalError.__mro__)
    assert issubclass(tfd.Interrupted, KeyboardInterrupt)
    assert issubclass(tfd.TfdWarning, UserWarning)


def test_results_keep_their_fields():
    for kind, names in ((tfd.Solution, SOLUTION), (tfd.Recovery, RECOVERY)):
        assert set(f"{RESULT} {names}".split()) <= {
            field.name for field in dataclasses.fields(kind)
        }
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=0.5, initial=1)
    model = tfd.reduce(problem, end=1, sensors=[[0.5]])
    result = tfd.solve(problem, end=1, steps=2, model=model, snapshots=2)
    assert result.model.kind == "reduced"
    assert result.snapshots.times.tolist() == [0, 1]
    assert result.snapshots[-1].function_space == result.snapshots.space


def test_a_record_keeps_its_fields(tmp_path):
    (tmp_path / "u.csv").write_text("t,u\n0,2\n1,3\n")
    record = tfd.read_record(tmp_path / "u.csv")
    assert (record.times.tolist(), record.readings.tolist()) == ([0, 1], [[2], [3]])
    assert (record.columns, record.notes) == (("t", "u"), ()) and "2 rows" in record.description
    assert (record.units, record.origin, record.noise) == (("", ""), None, None)


def test_the_parts_of_a_fit_keep_their_fields():
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1]], 1), alpha=1, initial="c", parameters={"c": {"guess": 1}}
    )
    times = np.linspace(0, 1, 41)
    readings = 3 * np.exp(-2 * times) + np.random.default_rng(0).normal(0, 0.003, 41)
    readings[20] += 0.5
    with pytest.warns(tfd.TfdWarning, match="outlier"):
        result = tfd.invert(problem, times, readings, sensors=[[0]], noise_model="auto")
    found, constant, (outlier,) = result.parameters["c"], result.constant, result.outliers
    assert found.lower < found.value - found.error < found.value + found.error < found.upper
    assert abs(constant.value - 2) < 4 * constant.error and 0.05 < constant.probability <= 1
    assert (outlier.sensor, outlier.time, result.set_aside.sum()) == ("u1", 0.5, 1)
    assert (result.units.time, result.units.readings, result.units.field) == ("", ("",), "")
    assert all(isinstance(text, str) for text in result.warnings)


@pytest.mark.expects("unused-option")
def test_the_options_of_invert_are_still_taken():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=0.5, initial=1)
    data = tfd.solve(problem, 2, end=1, steps=4, sensors=[[0]])
    options = {"initial_guess": 1, "tolerance": 1e-9, "max_iterations": 99, "norm": 3, "omega": 1}
    options |= {"penalty": "smooth", "noise": 0.1, "weight": 1, "estimate_alpha": False}
    result = tfd.invert(
        problem, data.times, data.readings, sensors=[[0]], method="fixed-point", **options
    )
    assert result.potential == pytest.approx([2] * 4, abs=1e-6)


@pytest.mark.parametrize("command", FLAGS)
def test_python_m_offers_every_flag(command):
    words = cli(command, "--help").stdout.replace(",", " ").split()
    assert set(f"{FLAGS[command]} {COMMON_FLAGS}".split()) <= set(words)


def test_the_installed_command_keeps_its_entry_point():
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    assert scripts == {"tfd": "tfd_fenicsx.cli:main"}
    assert callable(EntryPoint("tfd", scripts["tfd"], "console_scripts").load())
    assert cli("--version").stdout == f"tfd {tfd.__version__}\n"


def test_a_case_with_every_key_runs(tmp_path):
    (tmp_path / "case.toml").write_text(EVERY_KEY)
    (tmp_path / "rho.csv").write_text("t,rho\n0,1\n1,1\n")
    (tmp_path / "u.csv").write_text("t,u\n0.25,1.9\n0.5,1.85\n0.75,1.8\n1,1.8\n")
    run = cli("invert", "case.toml", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert len(tfd.read_record(tmp_path / "results/case/potential.csv").times) == 4


def test_the_keys_of_a_solve_run(tmp_path):
    write_files(tmp_path, case_toml=FORWARD_KEYS, inlet_csv="g\n0\n1\n")
    run = cli("solve", "case.toml", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    record = tfd.read_record(tmp_path / "results/case/sensors.csv")
    assert record.columns == ("t", "probe", "average", "content", "loss")


def test_the_keys_of_a_fit_run(tmp_path):
    corners = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    meshio.write(
        tmp_path / "square.xdmf", meshio.Mesh(corners, {"triangle": [[0, 1, 2], [1, 3, 2]]})
    )
    sides = meshio.Mesh(corners, {"line": [[0, 1]]}, cell_data={"tags": [[1]]})
    meshio.write(tmp_path / "sides.xdmf", sides)
    rows = [(t, 2 * np.exp(-3 * t)) for t in np.arange(5) / 4]
    write_files(
        tmp_path,
        case_toml=FIT_KEYS,
        a_csv="t,u\n" + "".join(f"{t},{u}\n" for t, u in rows),
        b_csv="t,u,error\n" + "".join(f"{t},{u},0.01\n" for t, u in rows),
        c_csv="t,c\n" + "".join(f"{t},{u}\n" for t, u in rows),
    )
    run = cli("invert", "case.toml", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert tfd.load(tmp_path / "results/case").parameters["k"].value == pytest.approx(3, abs=1e-3)
