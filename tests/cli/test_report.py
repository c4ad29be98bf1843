"""What `tfd invert` prints, writes and draws of a fit with constants."""

import csv
import json
import re

import numpy as np
import pytest
import series

import tfd_fenicsx as tfd

from support import cli, write_files

CASE = """
[parameters]
D = { guess = 2 }
Q = { value = 1, error = 0.2 }
[mesh]
box = [[0], [1]]
cells = 100
[equation]
alpha = 0.6
diffusivity = "D"
source = "Q*(1 + 20*x^2*(1 - x)^2)"
initial = "2 + cos(2*pi*x)"
[sensors."=1+1"]
point = [0]
[sensors."$x"]
point = [0.4]
[inverse]
data = "data.csv"
[output]
plots = false
"""


def readings(times, potential):
    clean = series.readings(0.6, lambda t: potential, times, [0, 0.4], steps=512)
    values = clean + 3e-3 * np.random.default_rng(0).normal(size=clean.shape)
    values[20, 1] = -9999
    return values


def test_the_terminal_the_summary_and_the_readings(tmp_path):
    times = np.linspace(0, 0.5, 49)[1:]
    write_files(tmp_path, case_toml=CASE)
    np.savetxt(tmp_path / "data.csv", np.c_[times, readings(times, 1.5)], delimiter=",")
    run = cli("invert", "case.toml", "--out", "out", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    found = summary["parameters"]["D"]
    line = re.search(r"D = (\S+) \+- (\S+) .*95% from (\S+) to ([\d.]+)", run.stdout)
    assert list(found) == ["value", "error", "lower", "upper", "plain_error"]
    assert list(map(float, line.groups())) == pytest.approx(
        list(found.values())[:4], abs=found["error"] / 10
    )
    assert abs(found["value"] - 1) < 3.5 * found["error"] and np.shape(summary["correlations"]) == (
        2,
        2,
    )
    assert "may well be constant" in run.stdout and "An error of 1% would move it" in run.stdout
    assert list(summary["constant"]) == ["value", "error", "probability"]
    assert summary["outliers"] == [{"sensor": "$x", "time": times[20]}]
    assert re.search(r"^warning: .*'\$x'.* \[outliers\]$", run.stderr, re.M)
    rows = list(csv.DictReader((tmp_path / "out" / "readings.csv").read_text().splitlines()))
    assert [row["sensor"] for row in rows] == ["'=1+1"] * 48 + ["$x"] * 48
    assert [row["data"] for row in rows if row["outlier"] == "1"] == ["-9999.0"]
    assert all(float(r["residual"]) == float(r["data"]) - float(r["model"]) for r in rows)


@pytest.mark.expects("outliers")
def test_the_picture_suits_what_was_fitted(tmp_path):
    times, names = np.geomspace(1e-3, 0.5, 40), ["$x^$", "_=1+1"]
    equation = {"source": "1 + 20*x^2*(1 - x)^2", "initial": "2 + cos(2*pi*x)"}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 100), alpha=0.6, **equation)
    sensors = {name: {"point": [x]} for name, x in zip(names, [0, 0.4], strict=True)}
    result = tfd.invert(problem, times, readings(times, 0), sensors=sensors, potential=0)
    upper, lower = result.plot(tmp_path / "picture.png").axes  # none for a potential of zero
    labels = [text.get_text().strip() for text in upper.get_legend().get_texts()]
    assert labels == [*names, "set aside"] and lower.get_xscale() == "log"
