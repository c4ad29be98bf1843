"""Ctrl-C, schedulers' signals and hang-ups, sent to the command in a process of its own."""

import json
import signal
import subprocess
import sys
from contextlib import suppress
from signal import SIGHUP, SIGINT, SIGTERM, SIGUSR1

import numpy as np
import psutil
import pytest

from support import EXAMPLES, OPEN_MPI, cli, environment, launcher, on_two_ranks

CASE = EXAMPLES / "paper" / "case.toml"
LONG = ["time.steps=100000", "inverse.method=marching"]
# Seconds that a stuck call would take. Only a test that fails waits for them.
STUCK = 200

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
def await_request():
    from tfd_fenicsx.runtime.signals import program_stop
    announce()
    while not program_stop.get().asked:
        time.sleep(0.01)
def await_two():
    await_request()
    time.sleep(0.6)  # a signal that comes sooner is an echo of the first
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
            env=environment(timeout=STUCK),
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
    assert cli(command, CASE, "--out", out, "--set", "output.plots=false").returncode == 0
    before = {path: path.read_bytes() for path in out.glob("[!.]*.*")}
    process = start("on_step(await_request)", command, [f"solver.model={model}", *LONG], ranks)
    status, errors = stop(process, number)
    assert errors.count("marked as partial") == 1
    assert status == 128 + number
    assert 100 <= rows(out / f"{name}.partial.csv") < 100_000
    assert json.loads((out / "summary.partial.json").read_text())["partial"] is True
    assert all(path.read_bytes() == data for path, data in before.items())


@pytest.mark.parametrize("ranks", [1, on_two_ranks()])
def test_nohup_survives_a_hang_up(tmp_path, start, ranks):
    # The rank signals itself too, since a hang-up goes to the whole process group.
    hook = "import os; on_step(lambda: (announce(), os.kill(os.getpid(), 1), time.sleep(0.2)))"
    settings = ["output.plots=false", "solver.model=full"]
    process = start(hook, settings=settings, ranks=ranks, ignored=[SIGHUP])
    assert stop(process, SIGHUP) == (0, "")
    assert rows(tmp_path / "out" / "sensors.csv") == 257


@pytest.mark.parametrize(
    ("number", "command", "hook", "ranks"),
    [
        (SIGINT, "solve", "on_event('import', 'typer', stick)", 1),
        on_two_ranks(SIGINT, "solve", "on_event('import', 'dolfinx', stick)"),
        (SIGINT, "solve", "on_event('open', 'libffcx', stick)", 1),
        (SIGUSR1, "solve", "on_event('open', 'libffcx', stick)", 1),
        on_two_ranks(SIGTERM, "solve", "on_event('open', 'libffcx', stick)"),
        (SIGTERM, "synthesize", "on_step(stick)", 1),
    ],
)
def test_with_nothing_to_save_it_ends_at_once_even_in_compiled_code(
    tmp_path, start, number, command, hook, ranks
):
    status, _ = stop(start(hook, command, ranks=ranks), number)
    assert status == 128 + number if ranks == 1 else status != 0  # launchers differ
    assert not list(tmp_path.iterdir())


def test_a_second_ctrl_c_does_not_wait_for_the_step(tmp_path, start):
    process = start("on_step(await_two)", settings=LONG)
    process.send_signal(SIGINT)
    assert process.stdout.readline() == "there\n"
    assert stop(process, SIGINT) == (128 + SIGINT, "")
    assert not list(tmp_path.iterdir())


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
