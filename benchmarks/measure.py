"""Time whole processes, and print tables."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent


def timed(command, cwd=None, env=None):
    began = time.perf_counter()
    run = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, timeout=1200)
    if run.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{run.stderr}")
    return time.perf_counter() - began, run


def job(name, ranks=1, *, patience=0, **arguments):
    """The figures of a function of jobs.py or rivals.py, with its process's `seconds`.

    They are those of the quickest of up to three runs, begun within `patience` seconds.
    """
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    script = [sys.executable, HERE / "jobs.py", name, json.dumps(arguments, default=str)]
    runs = [timed(launcher + script)]
    while len(runs) < 3 and sum(seconds for seconds, _ in runs) < patience:
        runs.append(timed(launcher + script))
    seconds, run = min(runs, key=lambda pair: pair[0])
    return json.loads(run.stdout.splitlines()[-1]) | {"seconds": seconds}


def table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
