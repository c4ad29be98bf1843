import hashlib
import json
import os
import resource
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from mpi4py import MPI

import pytest

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.io.results.folder import MANIFEST, ResultFolder

from support import python

HIDDEN = {MANIFEST, ".tfd-lock"}
SOLVE = ["sensors.csv", "summary.json", "fields/u.pvd", "fields/u_0.vtu"]
INVERT = ["potential.csv", "summary.json"]


def start(path, files=SOLVE, command="solve", case="a", comm=MPI.COMM_SELF, **options):
    names = {file.split("/")[0] for file in files}
    return ResultFolder(path, comm, command=command, fingerprint=case, names=names, **options)


def fill(stage, files, text):
    for file in files:
        (stage / file).parent.mkdir(exist_ok=True)
        (stage / file).write_text(text)


def run(path, files=SOLVE, text="old", partial=False, **options):
    with (out := start(path, files, **options)).writing(partial=partial) as stage:
        fill(stage, files, text)
    return out


def contents(path):
    """The files of a folder, but for those set aside."""
    files = (file for file in path.rglob("*") if file.is_file() and file.name not in HIDDEN)
    found = {file.relative_to(path).as_posix(): file.read_text() for file in files}
    return {name: text for name, text in found.items() if not name.startswith("earlier-")}


def aside(path):
    return [contents(folder) for folder in sorted(path.glob("earlier-*"))]


def all_are(text, files=SOLVE):
    return dict.fromkeys(files, text)


@contextmanager
def disk_full_at(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_run_replaces_its_own_earlier_files(tmp_path):
    case = {"sources": [tmp_path / "case.toml"]}
    run(tmp_path, **case)
    assert run(tmp_path, text="new", case="more steps", **case).set_aside == {}
    assert contents(tmp_path) == all_are("new") and aside(tmp_path) == []


def test_a_run_that_would_lose_a_file_goes_aside_whole(tmp_path):
    run(tmp_path)
    out = run(tmp_path, SOLVE[:2], "new")
    assert contents(tmp_path) == all_are("new", SOLVE[:2]) and aside(tmp_path) == [all_are("old")]
    assert {file.name for file in tmp_path.iterdir()} == {*HIDDEN, "earlier-1", *SOLVE[:2]}
    assert out.set_aside == {tmp_path / "earlier-1": {"fields", *SOLVE[:2]}}


@pytest.mark.parametrize(
    ("command", "case", "sources"),
    [
        ("solve", "b", ["b/case.toml"]),
        ("solve", "a", ["b/case.toml"]),
        ("solve", "more steps", ["a/case.toml"]),
        ("invert", "a", ["b/case.toml", "a/u.csv"]),
        ("invert", "a", ["a/case.toml", "a/other.csv"]),
    ],
)
def test_an_inversion_is_set_aside_by_another_case_or_record(tmp_path, command, case, sources):
    run(tmp_path, INVERT, command="invert", sources=["a/case.toml", "a/u.csv"])
    files = INVERT if command == "invert" else SOLVE
    run(tmp_path, files, "new", command=command, case=case, sources=sources)
    assert contents(tmp_path) == all_are("new", files)
    assert aside(tmp_path) == [all_are("old", INVERT)]


def test_a_solve_of_the_same_case_keeps_an_inversions_summary(tmp_path):
    run(tmp_path, INVERT, command="invert", sources=["case.toml", "u.csv"])
    run(tmp_path, text="new", sources=["case.toml"])
    assert contents(tmp_path) == {"potential.csv": "old"} | all_are("new")
    assert aside(tmp_path) == [{"summary.json": "old"}]


def test_what_was_set_aside_is_never_touched_again(tmp_path):
    for name in "abcd":
        run(tmp_path, text=name, sources=[name])
        if name == "c":
            shutil.rmtree(tmp_path / "earlier-1")
    assert aside(tmp_path) == [all_are("b"), all_are("c")]


def test_a_project_that_has_moved_still_knows_its_case_file(tmp_path):
    run(tmp_path / "here" / "out", sources=[tmp_path / "here" / "case.toml"])
    there = (tmp_path / "here").rename(tmp_path / "there")
    assert run(there / "out", sources=[there / "case.toml"]).set_aside == {}


def test_files_of_an_unknown_case_file_are_set_aside(tmp_path):
    run(tmp_path, sources=["case.toml"])
    manifest = json.loads((tmp_path / MANIFEST).read_text())
    for entry in manifest["files"].values():
        del entry["sources"]
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    run(tmp_path, text="new", sources=["case.toml"])
    assert aside(tmp_path) == [all_are("old")]


def test_other_commands_results_stay_only_for_the_same_case(tmp_path):
    invert = INVERT
    run(tmp_path, ["measured.csv", "summary.json"], "data", command="synthesize")
    run(tmp_path)
    run(tmp_path, invert, "new", command="invert")
    assert contents(tmp_path) == {"measured.csv": "data"} | all_are("old") | all_are("new", invert)
    run(tmp_path, invert, "new", command="invert", case="b")
    assert contents(tmp_path) == {"measured.csv": "data"} | all_are("new", invert)
    run(tmp_path, ["measured.csv"], "again", command="synthesize", case="b")
    assert contents(tmp_path)["measured.csv"] == "again"


def test_inputs_and_the_users_files_are_never_removed(tmp_path):
    run(tmp_path)
    fill(tmp_path, ["notes.txt", "fields/state.pvsm"], "mine")
    run(tmp_path)
    fill(tmp_path, ["fields/u.pvd"], "mine")
    run(tmp_path, ["summary.json"], command="invert", case="b", inputs=[tmp_path / "sensors.csv"])
    mine = all_are("mine", ["notes.txt", "fields/state.pvsm", "fields/u.pvd"])
    assert contents(tmp_path) == mine | all_are("old", SOLVE[:2])


@pytest.mark.parametrize("file", ["sensors.csv", "fields/u.pvd"])
@pytest.mark.parametrize("reason", ["did not write", "edited", "inputs"])
def test_overwriting_is_refused_before_the_work(tmp_path, file, reason):
    if reason != "did not write":
        run(tmp_path)
    if reason != "inputs":
        fill(tmp_path, [file], "own")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{file}.*{reason}.*--out"):
        start(tmp_path, inputs=[tmp_path / file] if reason == "inputs" else [])
    assert contents(tmp_path) == before


@pytest.mark.parametrize("file", ["fields", "sensors.csv/inner"])
def test_a_file_for_a_folder_or_the_reverse_is_refused(tmp_path, file):
    fill(tmp_path, [file], "mine")
    with pytest.raises(InputError, match="did not write"):
        start(tmp_path)


def test_an_edit_during_the_run_loses_neither_side(tmp_path):
    run(tmp_path)
    with pytest.raises(InputError, match="unpublished-"), start(tmp_path).writing() as stage:
        fill(stage, SOLVE, "new")
        fill(tmp_path, ["sensors.csv"], "mine")
    (aside,) = tmp_path.glob("unpublished-*")
    assert contents(aside) == all_are("new")
    assert contents(tmp_path).items() >= (all_are("old") | {"sensors.csv": "mine"}).items()


def test_partial_files_stand_beside_results_until_a_complete_run(tmp_path):
    partial = ["sensors.partial.csv", "summary.partial.json"]
    run(tmp_path)
    run(tmp_path, [*partial, "plot.partial.png"], "first", partial=True, case="b")
    run(tmp_path, partial, "second", partial=True, case="b")
    assert contents(tmp_path) == all_are("old") | all_are("second", partial)
    run(tmp_path, text="new")
    assert contents(tmp_path) == all_are("new")
    with pytest.raises(InputError, match="complete result"):
        run(tmp_path, ["sensors.csv"], partial=True)


def test_a_failed_run_leaves_no_folder(tmp_path):
    out = start(tmp_path / "results" / "case")
    assert not list(tmp_path.iterdir())
    with pytest.raises(KeyboardInterrupt), out.writing() as stage:
        fill(stage, SOLVE, "half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_found_early_and_damages_nothing(tmp_path):
    run(tmp_path)
    with pytest.raises(InputError, match="too large"), disk_full_at(0):
        start(tmp_path)
    for text in ["long" * 100, "new"]:  # The second fails on the manifest.
        with pytest.raises(InputError, match="too large"), disk_full_at(100):
            run(tmp_path, text=text)
        assert contents(tmp_path) == all_are("old")


def test_the_manifest_cannot_reach_outside(tmp_path):
    out = tmp_path / "out"
    run(out)
    fill(tmp_path, ["thesis"], "mine")
    (out / "link").symlink_to(tmp_path)
    manifest = json.loads((out / MANIFEST).read_text())
    entry = manifest["files"]["sensors.csv"] | {"sha256": hashlib.sha256(b"mine").hexdigest()}
    manifest["files"] |= dict.fromkeys(["../thesis", f"{tmp_path}/thesis", "link/thesis"], entry)
    (out / MANIFEST).write_text(json.dumps(manifest))
    run(out, text="new")
    assert (tmp_path / "thesis").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "did not write"), ("[1]", "did not write"), ('{"format": 2}', "newer release")],
)
def test_an_unreadable_manifest_protects_the_files(tmp_path, text, message):
    run(tmp_path)
    (tmp_path / MANIFEST).write_text(text)
    with pytest.raises(InputError, match=message):
        start(tmp_path)


KILLED = """
import os, signal, sys
from pathlib import Path
import mpi4py
mpi4py.rc.initialize = False
from tfd_fenicsx.io.results.folder import ResultFolder

def die_at(count):
    def hook(event, arguments):
        nonlocal count
        if event in ("os.rename", "os.remove", "os.rmdir"):
            count -= 1
            if count < 0:
                os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)

for count, path in enumerate(sorted(Path(sys.argv[1]).iterdir())):
    if os.fork() == 0:
        from mpi4py import MPI
        MPI.Init()
        out = ResultFolder(path, MPI.COMM_SELF, command="solve", fingerprint="a", names=[])
        with out.writing() as stage:
            (stage / "fields").mkdir()
            for file in sys.argv[2:]:
                (stage / file).write_text("new")
            die_at(count)
        os._exit(0)
    os.wait()
"""


def test_a_kill_at_any_point_leaves_a_whole_set_to_the_next_run(tmp_path):
    paths = [tmp_path / f"{count:02}" for count in range(18)]
    for path in paths:
        run(path, [*SOLVE, "plot.png"])
    killed = python("-c", KILLED, tmp_path, *SOLVE)
    assert killed.returncode == 0, killed.stderr
    whole = [all_are("old", [*SOLVE, "plot.png"]), all_are("new")]
    outcomes = []
    for path in paths:
        visible = {name: text for name, text in contents(path).items() if name[0] != "."}
        assert visible in whole or "summary.json" not in visible
        for stage in path.glob(".tfd-stage-*"):
            os.utime(stage, (0, 0))
        start(path)
        assert aside(path) == whole[: whole.index(contents(path))]
        outcomes.append((visible in whole, whole.index(contents(path))))
    assert set(outcomes) == {(True, 0), (False, 1), (True, 1)}


def test_a_live_stage_survives_another_run(tmp_path):
    with start(tmp_path).writing() as stage:
        fill(stage, SOLVE, "slow")
        run(tmp_path, [*SOLVE, "plot.png"], "fast")
    assert contents(tmp_path) == all_are("slow")


def test_a_killed_runs_stage_is_removed_after_a_day(tmp_path):
    for hours in (20, 28):
        stage = tmp_path / f".tfd-stage-{hours}"
        stage.mkdir()
        os.utime(stage, (time.time() - hours * 3600,) * 2)
    run(tmp_path)
    assert [stage.name for stage in tmp_path.glob(".tfd-stage-*")] == [".tfd-stage-20"]


def test_a_name_that_the_file_system_refuses_is_found_early(tmp_path):
    with pytest.raises(InputError, match="too long"):
        start(tmp_path / "results" / ("long" * 100))
    assert not list(tmp_path.iterdir())


def test_racing_runs_leave_one_whole_set_and_lose_none(tmp_path):
    out, names = tmp_path / "out", [str(index) for index in range(16)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: run(out, text=name, sources=[name]), names))
    sets = sorted([contents(out), *aside(out)], key=lambda files: int(files["summary.json"]))
    assert sets == [all_are(name) for name in names]


def test_published_files_follow_the_umask(tmp_path):
    before = os.umask(0o022)
    try:
        run(tmp_path)
    finally:
        os.umask(before)
    assert (tmp_path / "fields").stat().st_mode & 0o777 == 0o755


@pytest.mark.parallel
def test_ranks_publish_and_fail_together(folder):
    comm = MPI.COMM_WORLD
    files = [f"fields/u_{rank}.vtu" for rank in range(comm.size)]
    out = start(folder, files, comm=comm)
    with out.writing() as stage:
        fill(stage, [files[comm.rank]], "old")
    assert contents(folder) == all_are("old", files)
    comm.barrier()
    with pytest.raises(InputError, match="No space left"), out.writing() as stage:
        fill(stage, [files[comm.rank]], "new")
        if comm.rank == comm.size - 1:
            raise OSError(28, "No space left on device")
    comm.barrier()
    assert contents(folder) == all_are("old", files)
    with pytest.raises(InputError, match="a file is in the way"):
        start(folder / files[0] / "out", comm=comm)
