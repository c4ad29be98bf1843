"""The tests marked `parallel`, again on two ranks, in a few jobs with a time limit each."""

import re

import pytest

from support import ROOT, pytest_on, python

TESTS = ROOT / "tests"
# The folders of each job. A job takes seconds to start, so the last has all the other files.
JOBS = {"fem and models": ("fem", "models"), "inverse": ("inverse",), "the rest": ()}
JOB_LIMIT = 900  # seconds; many times what a job takes, so that only a hang reaches it


def job_of(file):
    folder = file.relative_to(TESTS).parts[0]
    return next((name for name, folders in JOBS.items() if folder in folders), "the rest")


def marked_files(job):
    files = sorted(TESTS.rglob("test_*.py"), key=lambda file: (file.parent, file.name))
    return [f for f in files if job_of(f) == job and re.search(r"mark\.parallel", f.read_text())]


@pytest.mark.both_cores
@pytest.mark.timeout(JOB_LIMIT + 60)
@pytest.mark.parametrize("name", JOBS)
def test_marked_tests_pass_on_two_ranks(name):
    arguments = ["-m", "pytest", "-m", "parallel", "-x", "-q", "-p", "no:cacheprovider"]
    run = python(*arguments, *marked_files(name), ranks=2, cwd=ROOT, timeout=JOB_LIMIT)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-6000:]
    assert len(re.findall(r"\d+ passed", run.stdout)) == 2


@pytest.mark.both_cores
def test_a_failure_on_one_rank_ends_the_job_with_its_report(tmp_path):
    (tmp_path / "test_it.py").write_text(
        "from mpi4py.MPI import COMM_WORLD\n"
        "def test_it():\n"
        "    assert COMM_WORLD.rank == 0, 'the second rank fails'\n"
        "    COMM_WORLD.barrier()\n"
    )
    run = pytest_on(tmp_path / "test_it.py", "-x", ranks=2)
    assert run.returncode == 1 and "AssertionError: the second rank fails" in run.stderr
