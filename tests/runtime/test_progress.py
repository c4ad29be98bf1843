"""Where the progress bar shows, and how often. tests/test_notebook.py has it in a notebook."""

import io
import itertools
import re
from types import SimpleNamespace

from mpi4py import MPI

import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.runtime import watch

from support import PROGRESS


@pytest.fixture
def solve(monkeypatch):
    """A solve whose every step seems to take seconds."""
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    monkeypatch.setattr(watch, "_LAUNCHED", ())  # whatever started this suite
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 8), alpha=0.5, initial=2)
    return lambda **options: tfd.solve(problem, 1, end=1, steps=8, model="full", **options)


@pytest.mark.parallel
@pytest.mark.parametrize("wanted", [True, False])
def test_only_under_a_launcher_rank_0_writes_lines(solve, wanted, capsys):
    solve(progress=wanted)
    written = capsys.readouterr().err
    watched = wanted and MPI.COMM_WORLD.size > 1 and MPI.COMM_WORLD.rank == 0
    assert ("progress: Solving" in written) == watched and PROGRESS.sub("", written) == ""


def test_a_terminal_gets_a_bar_and_keeps_its_cursor(monkeypatch):
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", screen)
    bar = watch.Bar(wanted=True)
    bar.show("Solving", 1, 4)
    assert re.findall(r"\x1b\[\?25(.)", screen.getvalue())[-1] == "h"
    bar.close()
    assert "Solving" in screen.getvalue() and "25%" in screen.getvalue()
    assert screen.getvalue().endswith("\x1b[2K")  # the line is erased


def test_an_hour_of_work_makes_few_lines(monkeypatch, capsys):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: second))
    second = 0
    bar = watch.Bar(wanted=True)
    for second in range(3600):
        bar.show("Solving", second, 3600)
    printed = PROGRESS.findall(capsys.readouterr().err)
    assert 60 <= len(printed) <= 65 and re.match(r"Solving .* 98% ", printed[-1])
