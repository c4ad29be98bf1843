"""Ctrl-C, schedulers' signals and hang-ups, sent to the command in a process of its own."""

import json
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress
from signal import SIGHUP, SIGINT, SIGTERM, SIGUSR1

import numpy as np
import psutil
import pytest

from support import EXAMPLES, OPEN_MPI, cli, environment, launcher, on_two_ranks

CASE = EXAMPLES / "paper" / "case.toml"
LONG = ["time.steps=2000000", "inverse.method=marching"]
# What a stuck call would take. A command that ends sooner did not wait for it.
STUCK = 60

# The command, which says when it has got to some place, and there may stay in compiled code with
# Python's lock held, as PETSc and DOLFINx do.
SCRIPT = """
import ctypes, sys, time, tfd_fenicsx.cli
def announce():
    print("there", flush=True)
def stick():
    announce()
    libc, end = ctypes.PyDLL(None), ctypes.c_int({stuck})
    list(map(libc.sleep, [end] * 4))  # each signal cuts one sleep short, but no handler runs
def linger():
    announce()
    time.sleep({stuck})
def on_event(name, text, action):
    pending = [action]
    def hook(event, arguments):
        if event == name and text in str(arguments[0]) and pending:
            pending.pop()()
    sys.addaudithook(hook)
def on_step(action):
    import tfd_fenicsx.runtime.watch as watch
    tick, pending = watch.tick, [action]
    def counting(comm, label, done=0, total=None):
        stop = tick(comm, label, done, total)
        if done >= 100 and pending:
            pending.pop()()
        return stop
    watch.tick = counting
{hook}
tfd_fenicsx.cli.main()
"""


@pytest.fixture
def start(tmp_path):
    """Start a command in `tmp_path`, and return once it has got to the place of `hook`."""
    started = []

    def start(hook, command="solve", settings=(), ranks=1, ignored=(), stderr=subprocess.PIPE):
        def dispositions():
            for number in (SIGHUP, SIGINT, SIGTERM, SIGUSR1):
                signal.signal(number, signal.SIG_IGN if number in ignored else signal.SIG_DFL)

        script = SCRIPT.format(hook=hook, stuck=STUCK)
        prefix = launcher(ranks)
        if OPEN_MPI and prefix and SIGHUP in ignored:  # it does not hand that on to its ranks
            prefix += ["sh", "-c", 'trap "" HUP; exec "$@"', "sh"]
        process = subprocess.Popen(
            [*prefix, sys.executable, "-c", script, command, CASE, "--out", "out", "-q"]
            + [word for setting in settings for word in ("--set", setting)],
            cwd=tmp_path,
            env=environment(timeout=2 * STUCK),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            preexec_fn=dispositions,
        )
        started.append(process)
        assert process.stdout.readline() == "there\n"
        return process

    yield start
    for process in started:
        if process.poll() is None:
            for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


def stop(process, number):
    """The status that a shell would report, and the standard error."""
    targets = [process]
    if OPEN_MPI and process.args[0] != sys.executable:
        # Signal the ranks, as a scheduler does: this launcher would kill them within a second.
        targets = psutil.Process(process.pid).children()
    for target in targets:
        target.send_signal(number)
    errors = process.communicate(timeout=STUCK / 2)[1]
    assert "Traceback" not in (errors or "")
    return (128 - process.returncode if process.returncode < 0 else process.returncode), errors


def rows(path):
    return len(np.genfromtxt(path, delimiter=",", names=True))


@pytest.mark.parametrize(
    ("number", "command", "model", "name", "ranks"),
    [
        on_two_ranks(SIGINT, "solve", "full", "sensors"),
        (SIGINT, "invert", "full", "potential", 1),
        on_two_ranks(SIGTERM, "solve", "reduced", "sensors"),
        (SIGTERM, "solve", "full", "sensors", 1),
        (SIGUSR1, "solve", "reduced", "sensors", 1),  # MPICH has a handler of its own for it
        (SIGHUP, "solve", "reduced", "sensors", 1),
    ],
)
def test_a_request_to_stop_keeps_the_steps_so_far(
    tmp_path, start, number, command, model, ranks, name
):
    out = tmp_path / "out"
    if number == SIGINT:
        assert cli(command, CASE, "--out", out, "--set", "output.plots=false").returncode == 0
    before = {path: path.read_bytes() for path in out.glob("[!.]*.*")}
    process = start("on_step(announce)", command, [f"solver.model={model}", *LONG], ranks)
    status, errors = stop(process, number)
    assert errors.count("marked as partial") == 1
    assert status == 128 + number
    assert 100 <= rows(out / f"{name}.partial.csv") < 2_000_000
    assert json.loads((out / "summary.partial.json").read_text())["partial"] is True
    assert all(path.read_bytes() == data for path, data in before.items())


@pytest.mark.parametrize("ranks", [1, on_two_ranks()])
def test_nohup_survives_a_hang_up(tmp_path, start, ranks):
    # The rank signals itself too, since a hang-up goes to the whole process group.
    hook = "import os; on_step(lambda: (announce(), os.kill(os.getpid(), 1), time.sleep(0.5)))"
    settings = ["output.plots=false", "solver.model=full"]
    process = start(hook, settings=settings, ranks=ranks, ignored=[SIGHUP])
    assert stop(process, SIGHUP) == (0, "")
    assert rows(tmp_path / "out" / "sensors.csv") == 257


@pytest.mark.parametrize(
    ("place", "ranks"),
    [
        ("'import', 'typer'", 1),
        ("'import', 'dolfinx'", 1),
        on_two_ranks("'import', 'dolfinx'"),
        ("'open', 'libffcx'", 1),
    ],
)
def test_ctrl_c_ends_the_start_up(tmp_path, start, place, ranks):
    status, errors = stop(start(f"on_event({place}, linger)", ranks=ranks), SIGINT)
    assert errors.count("error: Interrupted.\n") == 1
    assert status == 130
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("number", "command", "hook", "ranks"),
    [
        (SIGINT, "solve", "on_event('open', 'libffcx', stick)", 1),
        on_two_ranks(SIGTERM, "solve", "on_event('open', 'libffcx', stick)"),
        (SIGTERM, "synthesize", "on_step(stick)", 1),
    ],
)
def test_compiled_code_is_not_waited_for_if_there_is_nothing_to_save(
    tmp_path, start, number, command, hook, ranks
):
    status, _ = stop(start(hook, command, ranks=ranks), number)
    fatal = number if sys.platform == "linux" else signal.SIGKILL
    # MPICH's launcher reports the bare number of a fatal signal, unless another rank aborts first.
    assert status in ({128 + fatal} if ranks == 1 else {128 + fatal, fatal, 128 + number})
    assert not (tmp_path / "out").exists()


def test_a_long_step_is_waited_for_until_a_second_ctrl_c(start):
    ours, theirs = pty.openpty()
    process = start("on_step(stick)", settings=LONG, stderr=theirs)
    os.close(theirs)
    process.send_signal(SIGINT)
    assert b"Ctrl-C again quits" in os.read(ours, 4096)
    time.sleep(1.5)
    assert process.poll() is None
    assert stop(process, SIGINT)[0] == 128 + signal.SIGKILL
    os.close(ours)


@pytest.mark.parametrize("ranks", [1, on_two_ranks()])
def test_a_request_while_fields_are_written_keeps_the_tables(tmp_path, start, ranks):
    hook = "import os; on_event('open', 'u_0002_0', lambda: (announce(), os.kill(os.getpid(), 15)))"
    process = start(hook, ranks=ranks)
    errors = process.communicate(timeout=STUCK)[1]
    assert process.returncode == 128 + SIGTERM
    assert errors.count("Interrupted by SIGTERM. The results so far are saved") == 1
    names = {path.name for path in (tmp_path / "out").glob("[!.]*")}
    assert names == {"sensors.partial.csv", "summary.partial.json"}
    assert rows(tmp_path / "out" / "sensors.partial.csv") == 257
