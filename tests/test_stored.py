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
