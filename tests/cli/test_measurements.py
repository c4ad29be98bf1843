"""Profiles, windows, replicates, joint fits and `--from` in case files, and their folders."""

import json
from dataclasses import fields

import numpy as np
import pytest
import rod

import tfd_fenicsx as tfd
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.commands import run_solve, run_synthesize
from tfd_fenicsx.cli.inverting import CaseInversion, run_invert, run_joint
from tfd_fenicsx.cli.run import publish
from tfd_fenicsx.cli.terminal import Terminal

from support import cli, on_two_ranks, write_files

QUIET = Terminal(quiet=True)
TIMES = np.arange(1, 31) / 25
POINT = '[sensors.s]\npoint = [0.5]\ndata = "{}"\n'


def record(seed, times=TIMES):
    return rod.csv("t (min),s (K)", times, rod.noisy(rod.exact(times, [0.5]), seed)[:, 0])


def test_a_case_writes_profiles_and_reads_them_back(tmp_path):
    sensor = (
        '[sensors.cut]\nprofile = { time = "0.4/2", points = 21 }\ndata = "made/measured/cut.csv"\n'
    )
    write_files(tmp_path, case_toml=f"{rod.CASE}{sensor}[time]\nend = 0.2\n")
    truth = Case.read(tmp_path / "case.toml", ["parameters.D=0.7", "sensors.cut.data=none.csv"])
    run_solve(truth, tmp_path / "solved", QUIET)
    solved = tfd.load(tmp_path / "solved").profiles["cut"]
    assert solved.readings == pytest.approx(rod.exact(0.2, solved.positions)[0], abs=2e-5)
    run_synthesize(truth, tmp_path / "made", QUIET, 0.005, 0)
    assert (
        0.002
        < abs(tfd.load(tmp_path / "made").profiles["cut"].readings - solved.readings).max()
        < 0.0051
    )
    run_invert(Case.read(tmp_path / "case.toml"), tmp_path / "fit", QUIET, None)
    found = tfd.load(tmp_path / "fit").parameters["D"]
    assert abs(found.value - 0.7) < 3 * found.error < 0.02


@pytest.mark.allows("outliers")
def test_a_folder_opens_whole_with_profiles_windows_replicates_and_outliers(tmp_path):
    x, times = np.linspace(0, 1, 31), np.repeat(TIMES, 2)
    along, logged = rod.noisy(rod.exact(0.31, x)[0]), rod.noisy(rod.exact(times, [0.5]))[:, 0]
    along[9], logged[21] = 2, 2
    sensors = POINT.format("s.csv") + "window = [0.1, inf]\n"
    sensors += '[sensors.cut]\nprofile = { time = 0.31 }\ndata = "x.csv"\nwindow = [0, 0.9]\n'
    files = {"s_csv": rod.csv("t,s", times, logged), "x_csv": rod.csv("x (mm),c (%)", x, along)}
    write_files(tmp_path, case_toml=rod.CASE + sensors, **files)
    case = Case.read(tmp_path / "case.toml", ["inverse.potential=0.01*t", "output.plots=false"])
    inversion = CaseInversion(case, tmp_path / "out", QUIET, None)
    ours = tfd.invert(**inversion.arguments)
    publish([inversion.output(ours, "")], case.comm, QUIET)
    theirs = tfd.load(tmp_path / "out")
    assert len(ours.outliers) == 2 and ours.outliers == theirs.outliers
    assert ours.profiles["cut"].units == ("mm", "%") and set(ours.unfitted) == {"s", "cut"}
    for name in ("times", "data", "readings", "set_aside", "smooth", "resolved", "unfitted"):
        np.testing.assert_equal(getattr(theirs, name), getattr(ours, name), err_msg=name)
    for item in fields(ours.profiles["cut"]):
        np.testing.assert_equal(*(getattr(r.profiles["cut"], item.name) for r in (ours, theirs)))


@pytest.mark.parametrize("ranks", [on_two_ranks()])
def test_a_joint_fit_has_a_folder_for_each_case_and_serves_a_prediction(ranks, tmp_path):
    cases = {f"{name}_toml": rod.CASE + POINT.format(f"{name}.csv") for name in "ab"}
    write_files(tmp_path, a_csv=record(0), b_csv=record(1), **cases)
    run = cli(
        "invert", "a.toml", "b.toml", "--set", "output.snapshots=2", cwd=tmp_path, ranks=ranks
    )
    assert (run.returncode, run.stderr) == (0, "")
    out = tmp_path / "results" / "a+b"
    joint = tfd.load(out)
    found = joint.parameters["D"]
    assert abs(found.value - 0.7) < 3 * found.error < 0.01
    assert tfd.load(out / "b").parameters["D"] == found and len(joint.cases["a"].snapshots) == 2
    assert all((out / name).is_file() for name in ("fit.png", "report.html", "a/fit.png"))

    write_files(tmp_path, new_toml=f"{rod.CASE}[sensors]\npoints = [1]\n[time]\nend = 0.3\n")
    run_solve(
        Case.read(tmp_path / "new.toml", ["output.plots=false"]), tmp_path / "new", QUIET, out
    )
    expected = rod.exact(0.3, [1], diffusivity=found.value)[0]
    assert tfd.load(tmp_path / "new").readings[-1] == pytest.approx(expected, abs=2e-5)

    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    (tmp_path / "b.csv").write_text("t,s\n")
    run = cli("invert", "a.toml", "b.toml", cwd=tmp_path)
    assert run.returncode == 2 and run.stderr.startswith("error: In b: b.csv")
    assert before == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


def test_solve_from_a_fit_leaves_that_fit_alone(tmp_path):
    write_files(tmp_path, case_toml=rod.CASE + POINT.format("s.csv"), s_csv=record(0))
    run = cli("invert", "case.toml", "--set", "output.plots=false", cwd=tmp_path)
    lines = [line for line in run.stdout.splitlines() if not line.startswith("Read ")]
    assert (
        lines[0].startswith("D = 0.")
        and lines[1].startswith("Plain errors")
        and lines[2].startswith("Misfit 0.00")
        and " K, noise" in lines[2]
    )
    run = cli(
        "solve", "case.toml", "--from", "results/case", "--set", "output.plots=false", cwd=tmp_path
    )
    assert run.returncode == 0, run.stderr
    fit, solved = (tfd.load(tmp_path / "results" / name) for name in ("case", "case-fitted"))
    assert solved.times[-1] == 1.2 and solved.readings[-1] == pytest.approx(
        fit.readings[-1], abs=2e-5
    )
    case, folder = Case.read(tmp_path / "case.toml"), tmp_path / "results" / "case"
    with pytest.raises(tfd.InputError, match="Choose another --out"):
        run_solve(case, folder, QUIET, folder)
    with pytest.raises(tfd.InputError, match="holds no fit"):
        run_solve(case, folder, QUIET, tmp_path / "results" / "case-fitted")
    assert json.loads((folder / "summary.json").read_text())["command"] == "invert"


def test_solve_from_a_joint_fit_takes_no_other_cases_values(tmp_path):
    def fitted(out, **gains):
        """A joint fit of cases that each have their own gain, by folder and file."""
        paths = []
        for name, gain in gains.items():
            (folder := tmp_path / name[0]).mkdir(exist_ok=True)
            text = rod.CASE.replace("[mesh]", "g = { guess = 1, shared = false }\n[mesh]")
            text += POINT.format(f"{name}.csv") + 'gain = "g"\n[output]\nplots = false\n'
            data = rod.csv("t,s", TIMES, gain * rod.noisy(rod.exact(TIMES, [0.5]))[:, 0])
            write_files(folder, **{f"{name[1]}_toml": text, f"{name}_csv": data})
            paths.append(folder / f"{name[1]}.toml")
        run_joint(paths, (), tmp_path / out, QUIET)
        return tmp_path / out

    by_folder, by_both = fitted("two", ab=1, bb=2), fitted("three", ab=1, bb=2, bc=3)
    case, out = Case.read(tmp_path / "a" / "b.toml"), tmp_path / "out"
    with pytest.raises(tfd.InputError, match="may be the case a or b"):
        run_solve(case, out, QUIET, by_folder)
    with pytest.raises(tfd.InputError, match="Choose another --out"):
        run_solve(case, by_both / "a-b", QUIET, by_both)
    run_solve(case, out, QUIET, by_both)
    assert tfd.load(out).readings[-1] == pytest.approx(rod.exact(1.2, [0.5])[0], abs=0.01)
