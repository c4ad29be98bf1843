"""How curves are stated, refused, and written to a result folder."""

import json

import numpy as np
import pytest

import tfd_fenicsx as tfd

from support import cli

TIMES = np.linspace(0, 1, 41)


def invert(curve=None, options=None, **equation):
    mesh, curves = tfd.box_mesh([[0, 0], [1, 1]], 2), {"q": {"guess": 1} | (curve or {})}
    problem = tfd.Problem(mesh, alpha=1, curves=curves, **equation)
    readings = TIMES + 0.01 * np.random.default_rng(0).normal(size=TIMES.size)
    return tfd.invert(problem, TIMES, readings, sensors=[[0.5, 0.5]], **options or {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, r"No formula calls the curve q.*q\(t\)"),
        ({"source": "q"}, r"q is a curve: call it, as in q\(t\)"),
        ({"source": "q(t - 1)"}, r"write q\(t\)"),
        ({"initial": "q(t)"}, "cannot depend on time.*use a parameter"),
        ({"capacity": "q(t)"}, "cannot depend on time"),
        ({"absorption": "q(t)*(x - 0.5)", "curve": {"guess": 0}}, "not negative"),
        ({"diffusivity": [["q(t)", 0], [0, 1]]}, "in a matrix"),
        ({"source": "0*x*q(t) + 1"}, r"do not depend on q\(t\)"),
        ({"source": "q(t)", "curve": {"gues": 1}}, "Did you mean 'guess'"),
        ({"source": "q(t)", "curve": {"guess": "x"}}, "curves.q.guess"),
        ({"source": "q(t)", "curve": {"bounds": [2, 3]}}, "outside its bounds"),
        ({"source": "q(t)", "curve": {"penalty": "level"}}, "Did you mean 'levels'"),
        ({"source": "q(t)", "curve": {"breaks": 0.5}}, "list of times"),
        ({"source": "q(t)", "curve": {"breaks": [30, 60]}}, "none lies within the record"),
        ({"source": "q(t)", "curve": {"breaks": ["14:30"]}}, "no stamps"),
        ({"source": "q(t)", "parameters": {"q": 1}}, "this name already"),
        ({"source": "q(t)", "options": {"method": "marching"}}, r'q\(t\) must be found.*"fit"'),
        ({"source": "q(t)", "options": {"model": "full"}}, "needs the reduced model"),
        ({"source": "q(t)", "velocity": ["sin(x*t)", 0]}, "is not a sum of terms"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_form_that_would_do(arguments, message):
    with pytest.raises(tfd.InputError, match=message):
        invert(**arguments)


@pytest.mark.expects("unused-option")
def test_the_potentials_options_do_not_reach_a_curve():
    result = invert(source="q(t)", options={"penalty": "levels"})
    assert "options of their own" in result.warnings[0] and result.curves["q"].levels is None


@pytest.mark.expects("on-bound")
@pytest.mark.allows("pattern", "poor-fit")  # the misfit is near the 10% that parts them
def test_a_curve_keeps_to_its_bounds():
    found = invert({"guess": 0, "bounds": [-1, 0.9]}, source="q(t)").curves["q"]
    assert found.upper.max() == 0.9 == pytest.approx(np.median(found.values))


def test_solve_takes_the_guess():
    curves = {"q": {"guess": "2*a*t"}, "k": {"guess": 0}}
    tank = tfd.Problem(
        tfd.box_mesh([[0], [1]], 2), alpha=1, source="q(t)", curves=curves, parameters={"a": 3}
    )
    solution = tfd.solve(tank, "k(t)", end=1, times=TIMES, sensors=[[0.5]])
    assert solution.readings[:, 0] == pytest.approx(3 * TIMES**2, abs=1e-5)


CASE = """
[curves]
heater = { guess = 1, penalty = "levels", breaks = ["12:00:20"] }
[mesh]
box = [[0], [1]]
cells = 2
[equation]
alpha = 1
source = "heater(t)"
[sensors.tank]
mean = "all"
data = "tank.csv"
"""


def test_a_case_with_a_logged_switch_writes_its_curve_and_loads_again(tmp_path):
    seconds = np.arange(60)
    values = np.minimum(seconds, 20) * 2 - np.maximum(seconds - 20, 0) / 2
    values += 0.05 * np.random.default_rng(0).normal(size=60)
    rows = (
        f"2026-03-05 12:00:{second:02},{value}"
        for second, value in zip(seconds, values, strict=True)
    )
    (tmp_path / "tank.csv").write_text("\n".join(["time,u", *rows]))
    (tmp_path / "case.toml").write_text(CASE)
    run = cli("invert", "case.toml", "--out", "out", cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    assert "The curve heater(t) varies" in run.stdout and "From (s)  To (s)" in run.stdout
    stored = json.loads((tmp_path / "out" / "summary.json").read_text())["curves"]["heater"]
    assert [(level["from"], level["to"]) for level in stored["levels"]] == [(0, 20), (20, 59)]
    assert [level["value"] for level in stored["levels"]] == pytest.approx([2, -0.5], abs=0.01)
    table = np.genfromtxt(tmp_path / "out" / "curves" / "heater.csv", delimiter=",", names=True)
    loaded = tfd.load(tmp_path / "out").curves["heater"]
    assert table.dtype.names == ("t", "value", "lower", "upper", "outer_lower", "outer_upper")
    assert np.array_equal(loaded.values, table["value"]) and np.array_equal(
        loaded.upper, table["upper"]
    )
    assert list(loaded.levels) == stored["levels"] and loaded.constant.probability < 1e-6
