"""`make real` passes a right answer, fails a wrong one, and names what it cannot find."""

import shutil

import numpy as np
import pytest

from support import ROOT, SHARED, needs_shared, python


def real(public_files, *arguments):
    script = ROOT / "benchmarks" / "real.py"
    return python(script, *arguments, env={"TFD_PUBLIC_FILES": str(public_files)})


def test_it_fails_without_any_record(tmp_path):
    run = real(tmp_path)
    assert run.returncode == 2 and "TFD_PUBLIC_FILES" in run.stderr and "dalem" in run.stdout


@needs_shared
@pytest.mark.parametrize(("gain", "status"), [(1, 0), (1.5, 1)])
def test_dalem_meets_its_targets_unless_its_readings_are_changed(gain, status, tmp_path):
    folder = tmp_path / "experiments" / "dalem"
    shutil.copytree(SHARED / "experiments" / "dalem", folder, copy_function=shutil.copyfile)
    for file in folder.glob("*.txt"):
        np.savetxt(file, np.loadtxt(file) * [1, gain])
    run = real(tmp_path, "dalem", "office", "--pictures", tmp_path / "pictures")
    assert run.returncode == status, run.stderr
    assert run.stdout.startswith("Skipped") and run.stdout.splitlines()[0].endswith(": office")
    assert ("error of the independent one" in run.stdout) == bool(status)
    assert [path.name for path in (tmp_path / "pictures").iterdir()] == ["dalem.png"]
