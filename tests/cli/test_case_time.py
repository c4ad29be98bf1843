"""The keys for tolerances, output times and sums of orders."""

import json

import numpy as np
import pytest
from scipy.special import erfcx

import tfd_fenicsx as tfd
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.commands import run_solve, run_synthesize
from tfd_fenicsx.cli.terminal import Terminal

CASE = """
[parameters]
b = 1
[mesh]
box = [[0], [1]]
cells = [100]
degree = 2
[equation]
alpha = 0.5
other_orders = [{ order = "alpha", weight = "b" }]
initial = "cos(pi*x)"
potential = 0
[time]
end = 1
tolerance = 1e-6
[sensors]
points = [[0]]
[output]
times = [1e-6, "1/3", 1]
snapshots = [0, 0.25]
plots = false
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)

    def run(command, *overrides, more=()):
        case = Case.read(tmp_path / "case.toml", overrides)
        command(case, tmp_path / "out", Terminal(quiet=True), *more)
        return json.loads((tmp_path / "out" / "summary.json").read_text())

    return run


def assert_exact(file):
    times, readings = np.loadtxt(file, delimiter=",", skiprows=1).T
    assert times.tolist() == [1e-6, 1 / 3, 1]
    assert readings == pytest.approx(erfcx(np.pi**2 / 2 * times**0.5), abs=1e-6)


@pytest.mark.parametrize(("model", "steps"), [("full", range(21, 999)), ("reduced", [4])])
def test_solve_and_synthesize_take_the_keys(run, tmp_path, model, steps):
    """Product integration needs only a step to each of the times and the snapshot."""
    summary = run(run_solve, f"solver.model={model}")
    assert summary["steps"] in steps and 0 < summary["time_error"] <= 1e-6
    assert_exact(tmp_path / "out" / "sensors.csv")
    assert 'timestep="0.25"' in (tmp_path / "out" / "fields" / "u.pvd").read_text()
    assert run(run_synthesize, more=(0.0, 0))["time_error"] <= 1e-7
    assert_exact(tmp_path / "out" / "measured.csv")


@pytest.mark.expects("early-time")
def test_setting_steps_takes_the_tolerance_out(run):
    summary = run(run_solve, "time.steps=16", "output.snapshots=0")
    assert (summary["steps"], summary["time_error"]) == (16, None)


@pytest.mark.parametrize("value", ["-1", "2.5", "true", "[[1]]", "[7]"])
def test_bad_snapshots_are_refused(run, value):
    with pytest.raises(tfd.InputError, match="snapshots"):
        run(run_solve, f"output.snapshots={value}")
