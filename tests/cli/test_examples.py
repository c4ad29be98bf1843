"""The examples that come with the package, and real records, as a user would run them."""

import csv
import json
import shutil
import tomllib
from itertools import pairwise

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.commands import run_init
from tfd_fenicsx.cli.inverting import run_invert, run_joint
from tfd_fenicsx.cli.terminal import Terminal
from tfd_fenicsx.problem.parameters import sample_potential

from support import EXAMPLES, ROOT, SHARED, cli, needs_shared, on_two_ranks

QUIET = Terminal(quiet=True)
# The values that each synthetic record was made with.
TRUTHS = {
    "well": {"T": 450, "S": 8e-4, "c": 900},
    "frap": {"D": 0.015, "depth": 2, "alpha": 0.8},
    "rod": {"D": 3.4e-5, "loss": 1.2e-3, "room": 21.3},
    "polygon": {"D": 0.6, "heat": 8},
    "column": {"D": 3, "R": 1.2, "alpha": 0.85},
    "slug": {"T": 1e-4, "S": 2e-4},
    "couple": {"D": 0.02},
    "arrhenius": {"D30": 0.01, "E": 40, "cold.saturation": 2.6, "warm.saturation": 2.1},
    "paper": {},
    "polyhedron": {},
    "quench": {},
    "room": {},
    "soil": {},
    "surface": {},
    "tracer": {},
}
# Regression values: the largest root mean square error of the potential.
ERRORS = {"paper": 0.1, "polygon": 0.04, "polyhedron": 0.01, "tracer": 8e-6}
# The error of the truth itself, delayed by the minute over which the sensor averages.
ERRORS["room"] = np.sqrt(2 * (5**2 + 9**2 + 3**2) / (4 * 60))
# The curves that three were made with, and a regression value for their error.
CURVES = {
    "soil": ("surface", "12 + 3*sin(t/2) + (6 + 3*sin(t/1.4))*sin(2*pi*t)"),
    "surface": ("q", "40000*exp(-((t - 15)/5)^2) + 25000*(t > 32)*(t < 48)"),
    "quench": ("h", "400 + 3000*exp(-((t - 14)/4)^2) + 300/(1 + exp(14 - t))"),
}
CURVE_ERROR = 0.01  # the mean, as a share of the peak; most of it is beside the jumps


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_every_example_is_listed_and_would_be_in_a_wheel():
    listed = [line.split()[0] for line in cli("init", "--list").stdout.splitlines()]
    assert listed == sorted(TRUTHS)
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    assert all(f"(figures/examples/{name}.png)" in gallery for name in listed)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    patterns = project["tool"]["setuptools"]["package-data"]["tfd_fenicsx"]
    packed = {path for pattern in patterns for path in (ROOT / "tfd_fenicsx").glob(pattern)}
    files = [path for path in EXAMPLES.rglob("*") if not path.is_dir()]
    files += [path for end in ("c", "h", "html") for path in ROOT.glob(f"tfd_fenicsx/**/*.{end}")]
    assert set(files) <= packed and not any(path.is_symlink() for path in files)


def test_init_refuses_an_unknown_example_and_a_folder_in_use(tmp_path):
    run = cli("init", tmp_path, "--example", "wel")
    assert run.returncode == 2 and "Did you mean 'well'" in run.stderr
    (tmp_path / "far.csv").write_text("mine")
    assert cli("init", tmp_path, "--example", "well").returncode == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("name", "ranks"), [on_two_ranks(name) if name == "polygon" else (name, 1) for name in TRUTHS]
)
def test_an_example_gives_back_what_it_was_made_with(name, ranks, tmp_path):
    run_init(tmp_path / "project", QUIET, EXAMPLES / name)
    cases, out = sorted((tmp_path / "project").glob("*.toml")), tmp_path / "out"
    if ranks > 1:
        run = cli("invert", *cases, "--out", out, ranks=ranks)
        assert (run.returncode, run.stderr) == (0, "")
    elif cases[1:]:
        run_joint(cases, [], out, QUIET)
    else:
        run_invert(Case.read(*cases), out, QUIET, None)
    found = summary(out)
    assert not found["warnings"]
    if name == "room":
        require_the_rooms_rates(out)
    fitted = found.get("parameters", {})
    fitted["alpha"] = {"value": found.get("alpha"), "error": found.get("alpha_error")}
    for key, truth in TRUTHS[name].items():
        assert abs(fitted[key]["value"] - truth) < 3 * fitted[key]["error"] < 0.1 * truth, key
    if name in ERRORS:
        assert found["error"] < ERRORS[name]
    if name in CURVES:
        curve, formula = CURVES[name]
        assert formula in (EXAMPLES / name / "case.toml").read_text()
        file = out / "curves" / f"{curve}.csv"
        assert file.read_text().startswith("t,value,lower,upper,outer_lower,outer_upper\n")
        times, values, lower, upper, *outer = np.loadtxt(file, delimiter=",", skiprows=1).T
        loaded = tfd.load(out, fields=False).curves[curve]
        assert np.array_equal([loaded.outer_lower, loaded.outer_upper], outer)
        truth = sample_potential(formula, times)
        assert np.mean(abs(values - truth)) < CURVE_ERROR * truth.max()
        assert np.mean((lower <= truth) & (truth <= upper)) > 0.85


def require_the_rooms_rates(folder):
    """It has its true rate between the switches."""
    times, rates = np.loadtxt(folder / "potential.csv", delimiter=",", skiprows=1).T[:2]
    switches, levels = [0, 0.9, 1.2, 2, 2.25, 3.1, 3.6, 4], [0.4, 5.4, 0.4, 9.4, 0.4, 3.4, 0.4]
    margin = 2 / 60  # twice the time over which the sensor averages
    for (first, last), level in zip(pairwise(switches), levels, strict=True):
        between = rates[(times > first + margin) & (times < last - margin)]
        assert between.mean() == pytest.approx(level, rel=0.05, abs=0.1)  # regression values


@needs_shared
def test_dalem_from_its_raw_files(tmp_path):
    shutil.copy(ROOT / "docs" / "validation" / "dalem.toml", tmp_path)
    (tmp_path / "dalem").symlink_to(SHARED / "experiments" / "dalem")
    plain = ["--set", "inverse.noise_model=independent", "--out", "out"]
    assert cli("invert", "dalem.toml", *plain, cwd=tmp_path).returncode == 0
    values = [found["value"] for found in summary(tmp_path / "out")["parameters"].values()]
    assert values == pytest.approx([1677.3, 1.762e-3, 331.1], rel=2e-3)


CASE = """
[mesh]
box = [[0], [1]]
cells = 4
[parameters]
k = { guess = 2 }
[equation]
alpha = 1
initial = 1
[time]
start = 10
end = 1
[sensors]
"=1+1" = { point = [0] }
'$x, "y"' = { mean = "all", gain = 2 }
[inverse]
potential = "k"
[output]
times = [0.2, 0.4, 0.6, 0.8, 1]
snapshots = 0
"""


def test_names_stay_text_and_a_synthetic_record_is_on_the_cases_clock(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    assert cli("synthesize", "case.toml", "--noise", "0.01%", "--out", ".", cwd=tmp_path).stdout
    header, first, *_ = csv.reader((tmp_path / "measured.csv").read_text().splitlines())
    assert header == ["t", "'=1+1", '$x, "y"'] and first[0] == "10.2"
    again = ["--data", "measured.csv", "--set", "parameters.k.guess=5", "--out", "out"]
    run = cli("invert", "case.toml", *again, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert summary(tmp_path / "out")["parameters"]["k"]["value"] == pytest.approx(2, rel=1e-3)
    cells = csv.reader((tmp_path / "out" / "readings.csv").read_text().splitlines())
    assert not any(cell.startswith("=") for row in cells for cell in row)


def test_a_record_without_times(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    decay = np.exp(-3 * np.maximum(np.arange(45) / 4 - 10, 0))
    np.savetxt(tmp_path / "u.txt", np.column_stack([decay, 2 * decay]))
    options = ["--set", "inverse.interval=0.25", "--set", "output.plots=false", "--out", "out"]
    run = cli("invert", "case.toml", "--data", "u.txt", *options, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert summary(tmp_path / "out")["parameters"]["k"]["value"] == pytest.approx(3, rel=1e-4)


def test_many_levels_go_to_a_file_and_few_to_the_terminal(tmp_path):
    rates = 1.0 + np.arange(15) % 2
    times = np.arange(1, 151) / 100
    decay = np.exp(-np.cumsum(np.repeat(rates, 10)) / 100)
    noisy = decay + 1e-4 * np.random.default_rng(0).normal(size=times.size)
    np.savetxt(tmp_path / "u.csv", np.c_[times, noisy], delimiter=",", header="t,u", comments="")
    (tmp_path / "case.toml").write_text(
        '[equation]\nalpha = 1\ninitial = 1\n[sensors.u]\nmean = "all"\n[output]\nplots = false\n'
        f'[inverse]\ndata = "u.csv"\npenalty = "levels"\nbreaks = {times[9:-1:10].tolist()}\n'
    )
    run = cli("invert", "case.toml", "--out", "out", cwd=tmp_path)
    assert "and 9 more" in run.stdout and len(run.stdout.splitlines()) < 20
    levels = np.genfromtxt(tmp_path / "out" / "levels.csv", delimiter=",", names=True)
    assert levels["value"] == pytest.approx(rates, abs=0.05)
    assert levels["to"] == pytest.approx(times[9::10])
