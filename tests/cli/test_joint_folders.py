"""The folders of a joint fit show one fit throughout, whatever happens while they are written."""

import shutil
import signal

from mpi4py import MPI

import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.cli import inverting, run
from tfd_fenicsx.cli.terminal import Terminal
from tfd_fenicsx.runtime.parallel import on_root
from tfd_fenicsx.runtime.watch import tick

from support import ROOT

WORLD = MPI.COMM_WORLD
STORED = ROOT / "tests" / "stored" / "format_1_joint"


@pytest.fixture
def project(folder):
    on_root(WORLD, lambda: shutil.copytree(STORED, folder / "project"))
    return folder / "project"


def fit_again(project):
    """With a gain of 2, which halves the starts."""
    settings = ["sensors.content.gain=2", "output.snapshots=2"]
    cases = [project / "a.toml", project / "b.toml"]
    inverting.run_joint(cases, settings, project / "out", Terminal(quiet=True))


def assert_old_fit_beside_new(project):
    for file in (path for path in STORED.glob("out/**/[!.]*") if path.is_file()):
        assert (project / file.relative_to(STORED)).read_bytes() == file.read_bytes()
    new = tfd.load(project / "out", partial=True)
    assert new.parameters["b.start"].value == pytest.approx(1.5, abs=0.02)
    starts = [case.parameters["start"].value for case in new.cases.values()]
    assert starts == pytest.approx([0.5, 1.5], abs=0.02)


@pytest.mark.parallel
def test_sigterm_while_the_first_case_is_written(project, monkeypatch):
    write_table = run.write_table

    def signalling(path, columns):
        if path.name == "model.csv":
            tick(MPI.COMM_SELF, None)  # as under the command line, there is something to save
            signal.raise_signal(signal.SIGTERM)
        write_table(path, columns)

    monkeypatch.setattr(run, "write_table", signalling)
    with pytest.raises(tfd.Interrupted):
        fit_again(project)
    assert_old_fit_beside_new(project)


def test_a_file_that_is_in_the_way_of_one_case_by_the_end(project, monkeypatch):
    def invert(*arguments, **options):
        (project / "out" / "a" / "resolved.csv").write_text("mine")
        return tfd.invert(*arguments, **options)

    monkeypatch.setattr(inverting, "invert", invert)
    with pytest.raises(tfd.InputError, match=r"In a: This run would overwrite .*resolved\.csv"):
        fit_again(project)
    assert_old_fit_beside_new(project)
