"""A log with stamps, in a case whose rates are per hour. The record is synthetic."""

import numpy as np
import pytest

import tfd_fenicsx as tfd

from support import cli, write_files

CASE = """
[tables]
supply = { file = "supply.csv", unit = "min", skip = 1 }
[parameters]
k = { guess = 1 }
[equation]
alpha = 1
initial = 10
source = "supply(t)"
[time]
unit = "h"
start = 2024-03-05 10:00:00
[sensors]
room = { mean = "all" }
[inverse]
data = "log.csv"
potential = "k"
window = ["2024-03-05 10:30", 6]
[output]
plots = false
"""
HOURS = np.arange(-4, 33) / 4


def exact(hours):
    """The solution of u' + u/2 = t from u = 10."""
    return 2 * hours - 4 + 14 * np.exp(-hours / 2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hours")
    stamps = np.datetime64("2024-03-05T10:00") + (60 * HOURS).astype("m8[m]")
    readings = exact(HOURS) + np.random.default_rng(0).normal(0, 0.005, HOURS.size)
    log = "".join(f"{stamp},{reading}\n" for stamp, reading in zip(stamps, readings, strict=True))
    write_files(folder, case_toml=CASE, log_csv="time,u\n" + log, supply_csv="7,7\n0,0\n600,10\n")
    assert cli("invert", folder / "case.toml", "--out", folder / "fit").returncode == 0
    return folder


def test_the_stored_fit_and_its_picture_are_in_hours(folder):
    fit = tfd.load(folder / "fit")
    assert fit.parameters["k"].value == pytest.approx(0.5, rel=1e-3)
    assert (fit.units.time, fit.times[0], fit.times[-1]) == ("h", 0.5, 6)
    assert fit.units.moment(1.5) == "1.5 h (2024-03-05 11:30)"
    axis = next(axes for axes in fit.plot().axes if "2024-03-05" in axes.get_xlabel()).xaxis
    ticks = axis.get_major_locator()()
    labels = dict(zip(axis.get_major_formatter().format_ticks(ticks), ticks, strict=True))
    assert labels["12:00"] == pytest.approx(2)


def test_a_solve_at_the_fits_values_keeps_its_unit(folder):
    fit = tfd.load(folder / "fit")
    supply = (np.array([0, 10], "m8[h]"), [0, 10])
    equation = {"initial": 10, "source": "supply(t)", "parameters": {"k": {"guess": 1}}}
    problem = tfd.Problem(None, alpha=1, tables={"supply": supply}, **equation)
    solution = tfd.solve(problem, fitted=fit, end=8, sensors={"room": {"mean": "all"}})
    assert solution.readings[-1, 0] == pytest.approx(exact(8), rel=1e-3)
    with pytest.raises(tfd.InputError, match="hold for times in 'h'"):
        tfd.solve(problem, fitted=fit, unit="s")


def test_synthetic_data_is_in_the_unit_that_the_case_reads(folder):
    keys = ["time.start=0", "time.end=8", 'inverse.unit="min"']
    overrides = [word for key in keys for word in ("--set", key)]
    out = folder / "made"
    assert cli("synthesize", folder / "case.toml", "--out", out, *overrides).returncode == 0
    assert tfd.read_record(out / "measured.csv").times[-1] == 480
    assert tfd.load(out).times[-1] == 8


def test_a_joint_fit_has_one_unit():
    problem = tfd.Problem(None, alpha=1, initial=1, parameters={"k": {"guess": 1}})
    cases = [{"problem": problem, "unit": unit} for unit in ("h", "s")]
    with pytest.raises(tfd.InputError, match=r't is "s", but "h".*time\.unit'):
        tfd.invert(cases, [1, 2], [1, 1], sensors={"a": {"mean": "all"}}, potential="k")


def test_a_joint_fit_does_not_take_the_seconds_of_stamps_for_hours(folder):
    problem = tfd.Problem(None, alpha=1, initial=1, parameters={"k": {"guess": 1}})
    cases = [{"problem": problem, "unit": "h"}, {"problem": problem}]
    with pytest.raises(tfd.InputError, match='t is "s", but "h"'):
        tfd.invert(cases, data=folder / "log.csv", sensors={"a": {"mean": "all"}}, potential="k")


def test_a_unit_that_would_not_reach_a_sensors_own_record_is_refused(folder):
    case = CASE.replace('data = "log.csv"', 'unit = "min"')
    write_files(folder, own_toml=case.replace('"all" }', '"all", data = "log.csv" }'))
    run = cli("invert", folder / "own.toml", "--out", folder / "own")
    assert run.returncode and "inverse.unit is that of inverse.data" in run.stderr
