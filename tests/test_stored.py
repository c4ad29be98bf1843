"""What users stored with a release must open in every later one. Never edit tests/stored/."""

import json
import shutil

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.plot.view import read_fields

from support import ROOT, cli


def test_format_1(tmp_path):
    stored = ROOT / "tests" / "stored" / "format_1"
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
    stored = ROOT / "tests" / "stored" / "format_1_invert"
    old = tfd.read_record(stored / "out" / "potential.csv")
    assert old.columns == ("t", "rho", "lower", "upper")
    times, grids = read_fields(stored / "out")
    assert list(times) == [0, 0.5]
    assert grids[0]["u"] == pytest.approx(2 + np.cos(np.pi * grids[0].points[:, 0]), abs=1e-4)

    # A later fit may improve on the stored one, but must stay inside its band.
    copy = shutil.copytree(stored, tmp_path / "copy")
    assert cli("invert", "case.toml", "--out", "out", cwd=copy).returncode == 0
    new = tfd.read_record(copy / "out" / "potential.csv")
    assert new.columns == old.columns and np.array_equal(new.times, old.times)
    rho, (_, lower, upper) = new.readings[:, 0], old.readings.T
    assert np.all((lower <= rho) & (rho <= upper))
    was, now = (json.loads((top / "out" / "summary.json").read_text()) for top in (stored, copy))
    assert was.keys() <= now.keys()
    assert now["alpha"] == pytest.approx(was["alpha"], abs=was["alpha_error"])


def test_a_fit_with_parameters_of_format_1(tmp_path):
    stored = ROOT / "tests" / "stored" / "format_1_parameters"
    old = tfd.load(stored / "out")
    assert list(old.parameters) == ["D", "h", "g"] and old.correlations.shape == (3, 3)
    assert old.parameters["D"].value == pytest.approx(0.7944, abs=1e-4)
    assert old.sensor_names == ("near", "average", "out") and old.data.shape == (61, 3)
    assert [(item.sensor, round(item.time, 3)) for item in old.outliers] == [("near", 0.483)]
    assert old.constant.probability < 0.001 and old.sensitivity["alpha"] > 0
    assert len(old.warnings) == 2 and len(old.snapshots) == 2 and "average" in old.footprints

    # The synthetic record has D = 0.8 and h = 3. A later fit must do about as well.
    copy = shutil.copytree(stored, tmp_path / "copy")
    assert cli("invert", "case.toml", "--out", "out", cwd=copy).returncode == 0
    new = tfd.load(copy / "out", fields=False)
    assert [new.parameters[name].value for name in "Dh"] == pytest.approx([0.8, 3], rel=0.01)
    was, now = (json.loads((top / "out" / "summary.json").read_text()) for top in (stored, copy))
    assert was.keys() <= now.keys()
