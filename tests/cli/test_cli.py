"""The command line."""

import json
import shutil

import numpy as np
import pytest

import tfd_fenicsx as tfd

from support import EXAMPLES, cli, on_two_ranks, pixels, python, write_files

CASE = EXAMPLES / "paper" / "case.toml"
QUICK = ["--set", "output.plots=false"]


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def as_a_new_user(folder):
    """Options for a run with DOLFINx's default settings, and an empty form cache in `folder`."""
    return {"cwd": folder, "env": dict.fromkeys(["XDG_CACHE_HOME", "XDG_CONFIG_HOME"], str(folder))}


def succeed(*arguments, **options):
    run = cli(*arguments, **options)
    assert run.returncode == 0, run.stderr
    return run


@pytest.mark.both_cores
def test_a_new_project_runs_as_it_is(tmp_path):
    succeed("init", "d", cwd=tmp_path)
    assert succeed("solve", "d/case.toml", "--quiet", cwd=tmp_path).stdout == ""
    run = succeed("invert", "d/case.toml", cwd=tmp_path, ranks=2)
    assert run.stdout.count("257 rows; t = 0 to 0.5") == 1 and run.stderr == ""
    out = tmp_path / "results" / "case"
    recovered = table(out / "potential.csv")
    assert recovered.dtype.names == ("t", "rho", "lower", "upper", "outer_lower", "outer_upper")
    assert abs(recovered["rho"] - np.exp(np.cos(5 * recovered["t"]))).max() < 0.02
    assert (out / "fit.png").read_bytes()[1:4] == b"PNG"
    summary = json.loads((out / "summary.json").read_text())
    mesh = summary["mesh"]
    assert (mesh["dimension"], mesh["origin"], mesh["measure"]) == (2, "chosen", pytest.approx(1))
    assert mesh["dofs"] > mesh["cells"] > 0
    assert [summary[key] for key in ("method", "model", "ranks", "warnings")] == [
        "fit",
        "reduced",
        2,
        [],
    ]
    assert summary["noise"] == pytest.approx(0.003 / np.sqrt(3), rel=0.15)
    assert {"alpha", "seconds", "misfit", "case", "versions"} <= summary.keys()
    before = contents(tmp_path / "d")
    assert cli("init", "d", cwd=tmp_path).returncode == 2
    assert contents(tmp_path / "d") == before


@pytest.mark.both_cores
def test_synthesize_then_invert_and_view_in_one_folder(tmp_path):
    options = {"cwd": tmp_path, "ranks": 2}
    out = tmp_path / "results" / "case"
    succeed("synthesize", CASE, "--noise", "0.1%", **options)
    made, stored = (
        table(path)["u1"] for path in (out / "measured.csv", CASE.with_name("measured.csv"))
    )
    assert made == pytest.approx(stored, abs=1e-7)
    more = ["--set", "output.snapshots=3", "--set", "time.steps=128", *QUICK]
    succeed("invert", CASE, "--data", out / "measured.csv", *more, **options)
    assert table(out / "potential.csv").dtype.names == ("t", "rho")
    assert len(table(out / "potential.csv")) == 128 and (out / "measured.csv").exists()
    succeed("view", out, "--screenshot", "u.png", **options)
    for name, time in {"first.png": 0, "last.png": 0.5}.items():
        tfd.view(out, screenshot=tmp_path / name, time=time)
    shown, first, last = (pixels(tmp_path / name) for name in ("u.png", "first.png", "last.png"))
    assert np.array_equal(shown, last) and not np.array_equal(shown, first)
    succeed("invert", CASE, *QUICK, cwd=tmp_path)
    assert not (out / "fields").exists()


def test_numbers_round_trip(tmp_path):
    succeed("solve", CASE, "--out", tmp_path, *QUICK)
    import example

    solution = tfd.solve(example.problem(0.5), "exp(cos(5*t))", end=0.5, steps=256, sensors=[[0]])
    written = table(tmp_path / "sensors.csv")
    assert np.array_equal(written["t"], solution.times)
    assert np.array_equal(written["u1"], solution.readings[:, 0])


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    out = tmp_path_factory.mktemp("earlier")
    for command in ("solve", "invert"):
        succeed(command, CASE, "--out", out, *QUICK)
    (out / "notes.txt").write_text("mine")
    return out


@pytest.mark.parametrize(
    ("arguments", "status", "cause", "ranks"),
    [
        (["solve", "nowhere.toml"], 2, "nowhere.toml", 1),
        (["invert", CASE, "--data", "nowhere.csv"], 2, "nowhere.csv", 1),
        (["invert", CASE, "--data", "cut.csv"], 2, "The data ends at", 1),
        on_two_ranks(
            ["solve", EXAMPLES / "polygon" / "case.toml", "--set", "mesh.file={tmp}/cut.msh"],
            2,
            "cut.msh",
        ),
        (["solve", CASE, "--set", "equation.source=sqrt(0.1 - x)"], 2, "source is NaN", 1),
        on_two_ranks(["solve", CASE, "--set", "equation.source=9*u*u"], 1, "blew up at t ="),
        (["solve", CASE, "--set", "mesh.cells=[10000000000]"], 2, "GiB of memory", 1),
        (["solve", CASE, "--out", "cut.csv/below"], 2, "a file is in the way", 1),
        (["synthesize", CASE, "--noise", "much"], 2, "--noise takes", 1),
    ],
)
def test_a_failure_is_one_message_and_costs_nothing(
    tmp_path, earlier, arguments, status, cause, ranks
):
    mesh, data = (
        (EXAMPLES / name).read_bytes() for name in ("polygon/polygon.msh", "paper/measured.csv")
    )
    (tmp_path / "cut.msh").write_bytes(mesh[:20_000])
    (tmp_path / "cut.csv").write_bytes(data[:2000])
    before = contents(earlier)
    command, *rest = (str(word).replace("{tmp}", str(tmp_path)) for word in arguments)
    run = cli(command, "--out", earlier, *rest, cwd=tmp_path, ranks=ranks)
    assert run.returncode == status
    assert run.stderr.startswith("error: ") and run.stderr.count("\n") == 1 and cause in run.stderr
    assert contents(earlier) == before


@pytest.mark.both_cores
def test_a_full_disk_keeps_the_earlier_results(earlier):
    """The limit on a file's size is set on one rank, once MPI has made its own files.

    Without -B it could cut Python's own bytecode files short.
    """
    script = (
        "import resource, signal, tfd_fenicsx.cli.commands, tfd_fenicsx.cli as cli\n"
        "from mpi4py import MPI\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "if MPI.COMM_WORLD.rank == 0: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))\n"
        "cli.main()"
    )
    before = contents(earlier)
    run = python("-B", "-c", script, "solve", CASE, "--out", earlier, *QUICK, ranks=2)
    assert run.returncode == 2 and run.stderr.count("Cannot write to the folder") == 1
    assert contents(earlier) == before


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), MemoryError()])
def test_a_picture_that_fails_does_not_cost_the_tables(tmp_path, earlier, monkeypatch, fault):
    def plot(solution, path):
        raise fault

    monkeypatch.setattr(tfd.Solution, "plot", plot)
    out = shutil.copytree(earlier, tmp_path / "out")
    before = contents(out)
    run = cli("solve", CASE, "--out", out)
    assert run.returncode > 0 and run.stderr.startswith("error: ")
    assert (out / "sensors.partial.csv").read_bytes() == before[out / "sensors.csv"]
    assert all(path.read_bytes() == before[path] for path in before if path.name[0] != ".")


def test_a_fit_of_constants_may_write_beside_a_record_named_levels(tmp_path):
    project = shutil.copytree(EXAMPLES / "slug", tmp_path / "slug")
    record = (project / "measured.csv").rename(project / "levels.csv").read_bytes()
    succeed("invert", "case.toml", "--data", "levels.csv", "--out", ".", *QUICK, cwd=project)
    assert (project / "levels.csv").read_bytes() == record


def test_an_iteration_that_runs_out_fails_and_is_kept_as_partial(tmp_path, earlier):
    out = shutil.copytree(earlier, tmp_path / "out")
    before = (out / "potential.csv").read_bytes()
    run = cli("invert", CASE, "--out", out, "--set", "inverse.max_iterations=2")
    assert run.returncode == 1 and "[not-converged]" in run.stderr
    assert json.loads((out / "summary.partial.json").read_text())["converged"] is False
    assert (out / "potential.csv").read_bytes() == before


@pytest.mark.both_cores
def test_a_result_of_another_case_file_is_moved_aside_and_the_run_says_where(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        shutil.copy(CASE, tmp_path / name / "case.toml")
    shutil.copy(CASE.with_name("measured.csv"), tmp_path / "a")
    out = tmp_path / "results" / "case"
    succeed("invert", "a/case.toml", *QUICK, cwd=tmp_path)
    names = ("model.csv", "potential.csv", "readings.csv", "report.html", "summary.json")
    before = {name: (out / name).read_bytes() for name in names}
    run = succeed("solve", "b/case.toml", *QUICK, cwd=tmp_path, ranks=2)
    said = "Moved the earlier model.csv, potential.csv, readings.csv, report.html, summary.json"
    said += " to results/case/earlier-1\n"
    assert run.stdout.count(said) == 1
    assert {path.name: data for path, data in contents(out / "earlier-1").items()} == before
    assert (
        "results/case/earlier-2"
        in succeed("solve", "a/case.toml", "-q", *QUICK, cwd=tmp_path).stderr
    )


@pytest.mark.parametrize(("limit", "ranks"), [(0, 1), on_two_ranks(12_000)])
def test_a_full_form_cache_is_named(tmp_path, ranks, limit):
    """With no room for the source of a form, or with room for that but not for its library."""
    script = (
        "import resource, tfd_fenicsx.cli as cli, tfd_fenicsx.fem.jit as jit\n"
        "sweep = jit._sweep\n"
        "def fill_disk(folder):\n"
        f"    resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))\n"
        "    sweep(folder)\n"
        "jit._sweep = fill_disk\n"
        "cli.main()"
    )
    run = python("-B", "-c", script, "solve", CASE, ranks=ranks, **as_a_new_user(tmp_path))
    assert run.returncode == 2 and run.stderr.count("error: The form cache") == 1
    assert "File too large" in run.stderr and "XDG_CACHE_HOME" in run.stderr
    assert not list(tmp_path.rglob("libffcx*"))


@pytest.mark.both_cores
def test_a_form_cache_left_by_a_killed_run_does_not_block_the_next(tmp_path):
    arguments = "solve", CASE, "--set", "equation.initial=1", "--set", "equation.source=0", *QUICK
    options = as_a_new_user(tmp_path)
    succeed(*arguments, **options)
    markers = list(tmp_path.rglob("*.c.cached"))
    for marker in markers:
        marker.unlink()
        marker.with_suffix("").write_text("/* cut sh")
    succeed(*arguments, ranks=2, **options)
    assert markers and all(marker.exists() for marker in markers)


def test_users_text_stays_text(tmp_path):
    rows = CASE.with_name("measured.csv").read_text().split("\n", 1)[1]
    write_files(tmp_path, **{"[red]$x^_csv": "=cmd(),[/b]$\\frac$\n" + rows})
    run = succeed("invert", CASE, "--data", "[red]$x^.csv", "--out", "o\x1b[2J", cwd=tmp_path)
    assert "[red]$x^.csv" in run.stdout and "[/b]$" in run.stdout and "\x1b" not in run.stdout
    assert (tmp_path / "o\x1b[2J" / "potential.csv").read_text().startswith("t,rho\n")


def test_tracebacks_only_with_debug():
    run = cli("solve", "nowhere.toml", "--debug")
    assert run.returncode == 2 and "Traceback" in run.stderr


def test_help_loads_no_dolfinx():
    run = python("-X", "importtime", "-m", "tfd_fenicsx", "--help")
    assert "invert" in run.stdout and "dolfinx" not in run.stderr


@pytest.mark.both_cores
def test_the_version_is_printed_once():
    assert cli("--version", ranks=2).stdout == f"tfd {tfd.__version__}\n"


@pytest.mark.parametrize("command", [[], ["invert"]])
def test_h_gives_the_help(command):
    run = cli(*command, "-h")
    assert run.returncode == 0 and run.stdout.startswith(" ".join(["Usage: tfd", *command]))
