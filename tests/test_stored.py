"""What users stored with a release must open in every later one. Never edit tests/stored/."""

import csv
import json
import shutil

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.plot.view import read_fields

from support import ROOT, cli

STORED = ROOT / "tests" / "stored"


def columns(file):
    with file.open() as stream:
        head, *rows = csv.reader(stream)
    return dict(zip(head, np.array(rows, dtype=float).T, strict=True))


def run_again(name, folder, *cases):
    """Invert a copy of a stored case into its stored folder, whose files must be known as ours."""
    copy = shutil.copytree(STORED / name, folder / "copy")
    run = cli("invert", *cases, "--out", "out", cwd=copy)
    assert run.returncode == 0, run.stderr
    was, now = (json.loads((top / "out/summary.json").read_text()) for top in (STORED / name, copy))
    assert was.keys() <= now.keys()
    return tfd.load(copy / "out", fields=False)


def test_format_1(tmp_path):
    stored = STORED / "format_1"
    readings = tfd.read_record(stored / "out" / "sensors.csv").readings
    times, grids = read_fields(stored / "out")
    assert list(times) == [0, 0.5]
    corner = np.linalg.norm(grids[-1].points - [1, 1, 0], axis=1).argmin()
    assert grids[-1]["u"][corner] == pytest.approx(readings[-1, 0], abs=1e-12)

    # The case still runs, to the same numbers, and the folder's files are known as ours.
    copy = shutil.copytree(stored, tmp_path / "copy")
    assert cli("solve", "case.toml", "--out", "out", cwd=copy).returncode == 0
    again = tfd.read_record(copy / "out" / "sensors.csv").readings
    assert again == pytest.approx(readings, abs=1e-8)
    old, new = (json.loads((top / "out" / "summary.json").read_text()) for top in (stored, copy))
    assert old.keys() <= new.keys() and len(list(copy.glob("out/fields/u_*.vtu"))) == 2


def test_an_inversion_of_format_1(tmp_path):
    stored = STORED / "format_1_invert"
    old = tfd.read_record(stored / "out" / "potential.csv")
    assert old.columns == ("t", "rho", "lower", "upper")
    times, grids = read_fields(stored / "out")
    assert list(times) == [0, 0.5]
    assert grids[0]["u"] == pytest.approx(2 + np.cos(np.pi * grids[0].points[:, 0]), abs=1e-4)

    # A later fit may improve on the stored one, but must stay inside its band.
    copy = shutil.copytree(stored, tmp_path / "copy")
    assert cli("invert", "case.toml", "--out", "out", cwd=copy).returncode == 0
    new = tfd.read_record(copy / "out" / "potential.csv")
    assert new.columns[:4] == old.columns and np.array_equal(new.times, old.times)
    rho, (_, lower, upper) = new.readings[:, 0], old.readings.T
    assert np.all((lower <= rho) & (rho <= upper))
    was, now = (json.loads((top / "out" / "summary.json").read_text()) for top in (stored, copy))
    assert was.keys() <= now.keys()
    assert now["alpha"] == pytest.approx(was["alpha"], abs=was["alpha_error"])


def test_a_fit_with_parameters_of_format_1(tmp_path):
    stored = STORED / "format_1_parameters"
    old = tfd.load(stored / "out")
    assert list(old.parameters) == ["D", "h", "g"] and old.correlations.shape == (3, 3)
    assert old.parameters["D"].value == pytest.approx(0.7944, abs=1e-4)
    assert old.sensor_names == ("near", "average", "out") and old.data.shape == (61, 3)
    assert [(item.sensor, round(item.time, 3)) for item in old.outliers] == [("near", 0.483)]
    assert old.constant.probability < 0.001 and old.sensitivity["alpha"] > 0
    assert len(old.warnings) == 2 and len(old.snapshots) == 2 and "average" in old.footprints

    # The synthetic record has D = 0.8 and h = 3. A later fit must do about as well.
    new = run_again("format_1_parameters", tmp_path, "case.toml")
    assert [new.parameters[name].value for name in "Dh"] == pytest.approx([0.8, 3], rel=0.01)


def test_a_curve_of_format_1(tmp_path):
    out = STORED / "format_1_curve" / "out"
    old = tfd.load(out)
    curve = old.curves["supply"]
    table = columns(out / "curves" / "supply.csv")
    assert np.array_equal(old.times, table["t"]) and np.array_equal(curve.values, table["value"])
    assert np.array_equal([curve.lower, curve.upper], [table["lower"], table["upper"]])
    assert (curve.penalty, curve.jumps) == ("jumps", (0.9970703125,))
    assert curve.weight == pytest.approx(120.43, abs=0.01)
    assert curve.constant.value == pytest.approx(1.8705, abs=1e-4)
    assert curve.sensitivity["gain of content"] == pytest.approx(0.02284, abs=1e-5)
    assert np.array_equal(old.resolved.values[:, 1], columns(out / "resolved.csv")["supply(t)"])
    assert np.array_equal(old.smooth.values[:, 0], columns(out / "smooth.csv")["content"])
    assert np.array_equal(old.data[:, 0], columns(out.parent / "measured.csv")["content (g)"])
    assert (old.units.time, old.units.readings, old.formula) == ("h", ("g",), "2")
    old.report(tmp_path / "report.html")
    assert "The curve supply(t) varies" in (tmp_path / "report.html").read_text()

    # The supply is 1 and then 3, and the stored fit still serves a solve.
    supply = run_again("format_1_curve", tmp_path, "case.toml").curves["supply"].values
    assert [np.median(supply[:20]), np.median(supply[20:])] == pytest.approx([1, 3], abs=0.05)
    assert cli("solve", out.parent / "case.toml", "--from", out, cwd=tmp_path).returncode == 0
    predicted = tfd.load(tmp_path / "results" / "case-fitted", fields=False)
    assert predicted.readings[-1] == pytest.approx(old.readings[-1], abs=1e-3)


def test_a_profile_of_format_1(tmp_path):
    out = STORED / "format_1_profile" / "out"
    old = tfd.load(out)
    profile = old.profiles["salt"]
    table = columns(out / "profiles" / "salt.csv")
    assert profile.time == 1 and profile.units == ("mm", "") and not profile.set_aside.any()
    assert np.array_equal(
        [profile.positions, profile.data, profile.readings],
        [table["x"], table["data"], table["model"]],
    )
    assert np.array_equal(profile.smooth.values, columns(out / "profiles/salt.smooth.csv")["model"])
    assert old.unfitted["salt"].places.tolist() == [0.03]
    assert old.parameters["D"].value == pytest.approx(0.02032, abs=1e-5)
    assert old.snapshots.times.tolist() == [0, 1] and old.snapshots[-1].x.array.size == 41
    assert old.plot(tmp_path / "fit.png") is not None

    new = run_again("format_1_profile", tmp_path, "case.toml")
    assert new.parameters["D"].value == pytest.approx(0.02, rel=0.03)


def test_a_joint_fit_of_format_1(tmp_path):
    out = STORED / "format_1_joint" / "out"
    old = tfd.load(out)
    values = {name: estimate.value for name, estimate in old.parameters.items()}
    assert values == pytest.approx({"k": 1.9934, "a.start": 0.9987, "b.start": 2.9928}, abs=1e-4)
    assert old.correlations[0, 2] == pytest.approx(0.77, abs=0.01)
    assert old.separate["k"]["a"].error == pytest.approx(0.017, abs=1e-3)
    assert list(old.cases) == ["a", "b"] and old.converged and not old.partial
    for name, case in old.cases.items():
        assert case.parameters["start"].value == values[f"{name}.start"]
        assert np.array_equal(case.data[:, 0], columns(out.parent / f"{name}.csv")["content"])
    old.report(tmp_path / "report.html")
    assert "Each run alone" in (tmp_path / "report.html").read_text()

    new = run_again("format_1_joint", tmp_path, "a.toml", "b.toml")
    assert new.parameters["k"].value == pytest.approx(2, abs=0.02)
