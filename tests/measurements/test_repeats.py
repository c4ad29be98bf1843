"""Repeats of one experiment: a list of records, or `--data` many times."""

import numpy as np
import pandas as pd
import pytest
import rod

import tfd_fenicsx as tfd

from support import cli

TIMES = np.arange(1, 61) / 50
OPTIONS = {"sensors": [0.5], "potential": 0}


def record(seed, diffusivity=0.7):
    return TIMES, rod.noisy(rod.exact(TIMES, [0.5], diffusivity=diffusivity), seed)[:, 0]


@pytest.mark.parallel
def test_runs_that_agree_narrow_the_interval():
    result = tfd.invert(rod.problem(), data=[record(seed) for seed in range(4)], **OPTIONS)
    alone = tfd.invert(rod.problem(), data=record(2), **OPTIONS).parameters["D"]
    joint, runs = result.parameters["D"], result.separate["D"]
    assert list(runs) == ["run1", "run2", "run3", "run4"] and result.warnings == ()
    assert runs["run3"].value == pytest.approx(alone.value, abs=alone.error / 20)
    assert runs["run3"].error == pytest.approx(alone.error, rel=0.02)
    assert joint.lower < 0.7 < joint.upper < joint.lower + 0.65 * (alone.upper - alone.lower)
    assert result.scatter["D"] == pytest.approx(
        np.std([one.value for one in runs.values()], ddof=1)
    )


def test_runs_of_one_reading_each_do_not_disagree():
    times, readings = record(0)
    data = [(times[[row]], readings[[row]]) for row in (10, 20, 30)]
    result = tfd.invert(rod.problem(), data=data, **OPTIONS)
    assert result.parameters["D"].lower < 0.7 < result.parameters["D"].upper
    assert min(run.error for run in result.separate["D"].values()) > 1e-3


@pytest.mark.expects("undetermined", "cases-disagree")
def test_runs_may_disagree_on_what_none_of_them_determines():
    guesses = {"a": {"guess": 1}, "b": {"guess": 2}}
    problem = rod.problem(diffusivity="a/b", parameters=guesses)
    result = tfd.invert(problem, data=[record(0), record(1), record(2, 0.75)], **OPTIONS)
    assert not result.separate and result.parameters["a"].error == np.inf
    assert any("only a / b is determined" in text for text in result.warnings)


def test_a_list_of_times_and_readings_is_still_one_record():
    table = pd.DataFrame({"t": TIMES, "u": record(0)[1]})
    for data in ([*record(0)], [table["t"], table["u"]]):
        assert isinstance(tfd.invert(rod.problem(), data=data, **OPTIONS), tfd.Recovery)
    series = [pd.Series(record(seed)[1], index=TIMES) for seed in (0, 1)]
    assert len(tfd.invert(rod.problem(), data=series, **OPTIONS).cases) == 2


@pytest.fixture
def project(tmp_path):
    (tmp_path / "case.toml").write_text(rod.CASE + "[sensors]\npoints = [[0.5]]\n")
    for seed, (name, diffusivity) in enumerate({"a": 0.66, "b": 0.7, "c": 0.76}.items()):
        (tmp_path / f"{name}.csv").write_text(rod.csv("t,u", *record(seed, diffusivity)))
    return tmp_path


def test_the_command_gives_a_table_and_a_picture_of_the_runs(project):
    records = [word for name in "abc" for word in ("--data", f"{name}.csv")]
    run = cli("invert", "case.toml", *records, cwd=project)
    assert run.returncode == 0 and "[cases-disagree]" in run.stderr, run.stderr
    folder = project / "results" / "case+repeats"
    table = pd.read_csv(folder / "runs.csv")
    assert list(table["run"]) == ["a", "b", "c"]
    assert list(table["value"]) == pytest.approx([0.66, 0.7, 0.76], abs=0.01)
    assert (folder / "runs.png").stat().st_size > 5000
    assert "--data b.csv" in (folder / "report.html").read_text()
    loaded = tfd.load(folder)
    assert loaded.scatter["D"] == pytest.approx(0.05, abs=0.005)
    assert loaded.error_reason == "the runs scatter" and "  Scatter   0.05" in run.stdout
    labels = loaded.plot_runs(project / "runs.svg").axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["a", "b", "c", "Joint"]


def test_a_solve_into_the_folder_of_repeats_moves_their_shared_files_aside_together(project):
    options = "--out", "out", "--set", "output.plots=false", "--set", "time.end=1"
    cli("invert", "case.toml", "--data", "a.csv", "--data", "b.csv", *options, cwd=project)
    assert cli("solve", "case.toml", *options, cwd=project).returncode == 0
    aside = {path.name for path in (project / "out" / "earlier-1").iterdir()}
    assert aside == {"report.html", "runs.csv", "summary.json"}


def test_a_record_that_is_given_twice_is_refused(project):
    run = cli("invert", "case.toml", "--data", "a.csv", "--data", "./a.csv", cwd=project)
    assert run.returncode == 2 and "a.csv is given twice" in run.stderr
    assert not (project / "results").exists()
