"""A call reads a file once, however many sensors and tables name it."""

import gc
from collections import Counter

from mpi4py import MPI

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.api.inputs.measurements import Measurements
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.commands import run_solve
from tfd_fenicsx.cli.inverting import run_invert
from tfd_fenicsx.cli.terminal import Terminal
from tfd_fenicsx.io.records import formats, read
from tfd_fenicsx.io.records.source import reading_once
from tfd_fenicsx.io.records.table import Table

CASE = """
[mesh]
box = [[0], [1]]
cells = [8]
[parameters]
k = { guess = 2 }
[tables]
heat = { file = "log.csv", columns = ["t", "heat"] }
[equation]
alpha = 1
source = "k*heat(t)"
potential = { file = "log.csv", columns = ["t", "rho"] }
[time]
end = 39
[sensors]
a = { point = [0.2], data = { file = "log.csv", columns = ["t", "a"] } }
b = { point = [0.7] }
[inverse]
data = "log.csv"
potential = 0
[output]
plots = false
snapshots = 0
"""


@pytest.fixture
def counts(monkeypatch):
    """How often this rank opens a file, splits its text, and converts its stamps."""
    counts = Counter()

    def counted(name, work):
        return lambda *given, **keys: counts.update([name]) or work(*given, **keys)

    for module, name in ((formats, "read_bytes"), (formats, "read_table"), (read, "stamp_times")):
        monkeypatch.setattr(module, name, counted(name, getattr(module, name)))
    return counts


ONCE = {"read_bytes": 1, "read_table": 1, "stamp_times": 1} if MPI.COMM_WORLD.rank == 0 else {}


def log(folder, heat=1):
    """A synthetic record of u = 3 t, which is the solution for k heat = 3."""
    path = MPI.COMM_WORLD.bcast(folder / "log.csv")
    noise = np.random.default_rng(0).normal(0, 0.01, (40, 2))
    rows = [
        f"2024-03-01 10:00:{t:02},{heat},0,{3 * t + a},{3 * t + b}\n"
        for t, (a, b) in enumerate(noise)
    ]
    if MPI.COMM_WORLD.rank == 0:
        path.write_text("t,heat,rho,a,b\n" + "".join(rows))
    return path


def column(path, name):
    return {"file": path, "columns": ["t", name]}


@pytest.mark.parallel
def test_invert_reads_once_and_the_next_call_reads_anew(tmp_path, counts):
    path = log(tmp_path)
    equation = {"source": "k*heat(t)", "parameters": {"k": {"guess": 2}}}
    tables = {"heat": column(path, "heat")}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 8), alpha=1, tables=tables, **equation)
    sensors = {"a": {"point": [0.2], "data": column(path, "a")}, "b": {"point": [0.7]}}
    for heat in (1, 2):
        log(tmp_path, heat)
        counts.clear()
        found = tfd.invert(problem, sensors=sensors, data=path, potential=0)
        assert found.parameters["k"].value == pytest.approx(3 / heat, rel=1e-3)
        assert counts == ONCE
    gc.collect()
    assert not any(type(item) is Table for item in gc.get_objects())


@pytest.mark.parametrize(("command", "more"), [(run_solve, []), (run_invert, [None])])
def test_a_command_reads_once(tmp_path, counts, command, more):
    log(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    command(Case.read(tmp_path / "case.toml"), tmp_path / "out", Terminal(quiet=True), *more)
    assert counts == ONCE and (tmp_path / "out" / "summary.json").exists()


def test_nothing_is_kept_after_an_error(tmp_path):
    path, problem = log(tmp_path), tfd.Problem(tfd.box_mesh([[0], [1]], 8), alpha=1)
    with pytest.raises(tfd.InputError, match="absent"):
        Measurements(problem, [[0.5]], column(path, "absent"), None)
    log(tmp_path, heat=5)
    assert (tfd.read_record(path, columns=["t", "heat"]).readings == 5).all()


@pytest.mark.parametrize(
    "text",
    [
        "A title\nt,a,b\n0,1,2\n# a pause\n1,3,4\n2,5,6\n",
        "t,a\n0,1\n1,3\n2,5\n\nt,b\n0,2\n5,4\n7,6\n",
        "t,a,b,c\n23:59,1,2,1\n00:00,3,4,1\n00:01,5,6,1\n,,,1\n",
        "t,ms,a,b\n10:00:00,250,1,2\n10:00:01,500,3,4\n10:00:02,750,5,6\n",
    ],
)
def test_a_shared_file_gives_what_separate_reads_give(tmp_path, text):
    (path := tmp_path / "log.csv").write_text(text)

    def records():
        found = [tfd.read_record(path, columns=["t", name]) for name in "aba"]
        return [(r.times.tolist(), r.readings.tolist(), r.notes, r.description) for r in found]

    with reading_once():
        shared = records()
    assert shared == records()
    assert [readings for _, readings, *_ in shared[:2]] == [[[1], [3], [5]], [[2], [4], [6]]]
