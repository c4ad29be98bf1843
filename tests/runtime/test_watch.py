"""Requests to stop during a call from Python."""

import signal
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from mpi4py import MPI

import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.runtime import signals
from tfd_fenicsx.runtime.watch import Bar, stop_if_idle, tick, watching

from support import python

WORLD = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def default_handlers():
    """A suite that runs in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def send(number):
    if WORLD.rank == WORLD.size - 1:
        signal.raise_signal(number)


@pytest.mark.parallel
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_solve_raises_with_the_steps_so_far(monkeypatch, number):
    def signalling(bar, label, done, total):
        if label == "Solving" and done == 5:
            send(number)

    monkeypatch.setattr(Bar, "show", signalling)
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 8), alpha=0.5, initial=2)
    options = {"end": 1, "steps": 8, "sensors": [[0.5]], "model": "full"}
    with pytest.raises(tfd.Interrupted) as caught:
        tfd.solve(problem, 1, **options)
    monkeypatch.undo()
    whole = tfd.solve(problem, 1, **options)
    assert caught.value.partial.readings == pytest.approx(whole.readings[:6], abs=1e-12)


@pytest.mark.parallel
def test_a_request_during_the_set_up_stops_before_the_next_form():
    def initial(x):
        send(signal.SIGINT)
        return 1 + x[0]

    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 8), alpha=0.5, initial=initial)
    with pytest.raises(KeyboardInterrupt) as caught:
        tfd.solve(problem, end=1, steps=8)
    assert caught.value.partial is None


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["SIGTERM", "SIGXCPU", "SIGUSR1", "SIGUSR2"])
def test_a_request_after_the_last_step_is_not_lost(name):
    with pytest.raises(tfd.Interrupted), watching(WORLD, False):
        tick(WORLD, None, 1, 1)
        send(signal.Signals[name])


@pytest.mark.parallel
def test_work_that_can_be_saved_is_not_dropped_for_a_later_compilation():
    with watching(WORLD, False):
        if WORLD.rank == 0:
            tick(MPI.COMM_SELF, None, 1, 2)
        send(signal.SIGINT)
        stop_if_idle(WORLD)
        assert tick(WORLD, None, 1, 2)


def test_a_signal_that_comes_twice_at_once_is_one_request(monkeypatch):
    monkeypatch.setattr(signals, "time", SimpleNamespace(monotonic=lambda: 1.0))
    with watching(WORLD, False):
        tick(WORLD, None, 1, 2)
        for number in (signal.SIGINT, signal.SIGINT, signal.SIGTERM):
            signal.raise_signal(number)
        assert tick(WORLD, None, 2, 2)


def test_the_programs_own_handler_is_left_alone():
    heard = []
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    try:
        with watching(WORLD, False):
            signal.raise_signal(signal.SIGTERM)
            assert not tick(WORLD, None, 1, 2) and heard
    finally:
        signal.signal(signal.SIGTERM, before)


def test_it_works_outside_the_main_thread():
    def work():
        with watching(MPI.COMM_SELF, False):
            return tick(MPI.COMM_SELF, None, 1, 2)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() is False


@pytest.mark.parametrize("first", ["", "import dolfinx.fem.petsc"])
def test_a_script_under_nohup_survives_a_hang_up_and_sigurg(first):
    script = (
        "import signal; signal.signal(signal.SIGHUP, signal.SIG_IGN)\n"
        f"import tfd_fenicsx as tfd\n{first}\n"
        "tfd.Problem; signal.raise_signal(signal.SIGHUP); signal.raise_signal(signal.SIGURG)\n"
        "print('alive')"
    )
    assert python("-c", script).stdout == "alive\n"
