from mpi4py import MPI

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.cli.case import Case

from support import ROOT

TEMPLATE = ROOT / "tfd_fenicsx" / "cli" / "template.toml"


def read(folder, content, *overrides):
    if MPI.COMM_WORLD.rank == 0:
        (folder / "case.toml").write_bytes(content)
    return Case.read(folder / "case.toml", overrides)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_by_notepad(folder, encoding):
    text = "# \N{MICRO SIGN}m\n" + TEMPLATE.read_text()
    assert (
        read(folder, text.replace("\n", "\r\n").encode(encoding)).keys == Case.read(TEMPLATE).keys
    )


def test_overrides_take_toml_or_bare_text():
    overrides = [
        "time.steps=512",
        "equation.source = 1 + x",
        "inverse.bounds=[-1, inf]",
        "boundary.7.flux=2",
    ]
    keys = Case.read(TEMPLATE, overrides).keys
    assert (keys.time.steps, keys.equation.source, keys.inverse.bounds) == (
        512,
        "1 + x",
        [-1, np.inf],
    )
    assert keys.boundary["7"].flux == 2


def test_a_petsc_option_is_not_refused_for_a_word_that_holds_dir():
    keys = Case.read(TEMPLATE, ["solver.petsc.pc_hypre_boomeramg_interp_type=direct"]).keys
    assert keys.solver.petsc == {"pc_hypre_boomeramg_interp_type": "direct"}


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("time.stpes=3", "unknown key time.stpes. Did you mean 'steps'"),
        ("times.end=3", "Did you mean 'time'"),
        ("boundary.xmin.flx=1", "Did you mean 'flux'"),
        ("boundary.xmin.robin.ambiant=1", "Did you mean 'ambient'"),
        ("boundary.xmin={flux = 1, dirichlet = 0}", "exactly one of dirichlet, flux, robin"),
        ("boundary.dirichlet=0", "must be a table"),
        ("time.steps=true", "valid integer"),
        ("time.steps", "section.key=value"),
        ("time.end.more=1", "has no keys"),
        ("mesh.file=a.msh", "exactly one of file, box, vertices"),
        ("mesh.size=0.1", "size needs vertices"),
        ("mesh.box=[0, 1]", "list of points"),
        ("equation.initial=9^9^9^9", "equation.initial.*not a finite number"),
        ("inverse.method=best", "'marching' or 'fit'"),
        ("solver.petsc.pc_type=python", "could run code"),
        ("solver.petsc.ksp_python_type=evil.Class", "could run code"),
        ("solver.petsc.ksp_view=ascii:stolen.txt", "write a file"),
        ("solver.petsc.mat_mumps_ooc_tmpdir=x", "write a file"),
        ("solver.petsc.mat_mumps_save_dir=x", "write a file"),
        ("solver.petsc.ksp_monitor=stolen", "write a file"),
        ("solver.petsc.ksp_type=cg -options_file x", "could run code"),
    ],
)
def test_bad_keys(override, cause):
    with pytest.raises(tfd.InputError, match=cause):
        Case.read(TEMPLATE, [override])


@pytest.mark.parallel_case(cause="too long")
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "equation is missing"),
        (b"[equation]\n[time]\nalpha = 1", "unknown key time.alpha"),
        (TEMPLATE.read_bytes().split(b"[1, 1]]")[0] + b"[1, ", "not valid TOML"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (b"a." * 100_000 + b"a = 1", "nested too deeply"),
        (b"#" * 2_000_000, "too long"),
    ],
    ids=range(6),
)
def test_bad_files(folder, content, cause):
    with pytest.raises(tfd.InputError, match=cause):
        read(folder, content)


@pytest.mark.parallel
def test_a_potential_from_a_table_beside_the_case(folder):
    if MPI.COMM_WORLD.rank == 0:
        (folder / "rate.csv").write_text("Zeit;Rate;x\n0,5;2,5;0\n0;1,5;0\n")
    table = "equation.potential={file = 'rate.csv', columns = ['Zeit', 'Rate']}"
    record, _ = read(folder, TEMPLATE.read_bytes(), table).potential()
    assert (record.times.tolist(), record.readings.tolist()) == ([0, 0.5], [[1.5], [2.5]])
    with pytest.raises(tfd.InputError, match=r"gone\.csv"):
        read(folder, TEMPLATE.read_bytes(), "equation.potential=gone.csv").potential()
    assert Case.read(TEMPLATE, ["equation.potential='1.e5'"]).potential() == ("1.e5", None)


@pytest.mark.parametrize(
    ("override", "value"),
    [
        ("time.steps=1e3", 1000),
        ("time.steps='2^10'", 1024),
        ("time.end='2*pi'", 2 * np.pi),
        ("time.end=2*L", 6),
        ("equation.alpha='0.5'", 0.5),
        ("equation.alpha=.5", 0.5),
        ("time.scheme=BDF2", "bdf2"),
        ("inverse.method=Fixed point", "fixed-point"),
        ("inverse.estimate_alpha=True", True),
        ("inverse.bounds=['-inf', 'L']", [-np.inf, 3]),
        ("mesh.cells=[1e2, 'L']", [100, 3]),
        ("time.start=2024-03-05", "2024-03-05"),
        ("time.start='05.03.2024 10:00'", "05.03.2024 10:00"),
        ("time.start=5*60", 300),
    ],
)
def test_values_as_people_write_them(override, value):
    section, key = override.partition("=")[0].split(".")
    keys = Case.read(TEMPLATE, ["parameters.L='6/2'", override]).keys
    found = getattr(getattr(keys, section), key)
    assert found == value and isinstance(found, int) == (key in ("steps", "estimate_alpha"))


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("alpha = .5", "a digit before the point, as in 0.5"),
        ("alpha = 0,5  # the order", "decimals with a point"),
        ("alpha = 1.", "a digit after the point"),
        ("alpha = False", "true and false in small letters"),
        ("alpha = 2%", "in quotes"),
        ("alpha = (0, 1)", "square brackets"),
        ("alpha = 0.5*x", "straight quotes"),
    ],
)
def test_a_line_that_is_not_toml_is_shown_with_the_remedy(folder, line, advice):
    with pytest.raises(tfd.InputError, match=advice) as caught:
        read(folder, f"[equation]\n{line}\n[mesh]\n".encode())
    assert repr(line) in str(caught.value)
    assert ("quotes" in str(caught.value)) == ("quotes" in advice)


def test_pasted_spaces_and_the_home_folder(folder, monkeypatch):
    pasted = TEMPLATE.read_text().replace(" = ", "\N{NO-BREAK SPACE}= ")
    case = read(folder, pasted.encode())
    assert case.keys == Case.read(TEMPLATE).keys
    monkeypatch.setenv("HOME", "/home/somewhere")
    assert str(case.file("~/rho.csv")) == "/home/somewhere/rho.csv"
    assert case.file("~$draft.csv") == folder / "~$draft.csv"
    assert Case.read(TEMPLATE, ["equation.potential=2*np.pi"]).potential() == ("2*np.pi", None)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["parameters.t=1"], "parameters.t: formulas use this name already"),
        (["parameters.D={gues = 1}"], "Did you mean 'guess'"),
        (["parameters.D={guess = 1, error = 1}"], "must be a number, an unknown"),
        (["parameters.D={guess = 9, bounds = [0, 1]}"], "outside its bounds"),
        (["parameters.D={guess = 1}", "time.end=D"], "only constants may stand here, not D"),
        (["parameters.D=1", "equation.source=2*d"], "'d' is not a variable"),
        (["tables.sin=a.csv"], "formulas use this name already"),
        (["tables.inlet=a.csv", "equation.source=inlet"], r"call it, as in inlet\(t\)"),
        (["sensors.a={point = [0, 0], gian = 1}"], "sensors.a.gian. Did you mean 'gain'"),
        (["sensors.a.profile={time = 1, form = 0}"], "profile.form. Did you mean 'from'"),
        (["sensors.a={gain = 1}"], "exactly one of point, mean, total, flux"),
        (["sensors.pionts=[[0, 0]]"], "go in sensors.points"),
        (["equation.point_sources=[{point = [0], rat = 1}]"], "Did you mean 'rate'"),
        (["mesh.facets=a.xdmf"], "facets needs file"),
    ],
)
def test_bad_experiments(overrides, cause):
    with pytest.raises(tfd.InputError, match=cause):
        Case.read(TEMPLATE, overrides)


def test_the_fingerprint_changes_with_the_forward_problem_alone():
    case = ROOT / "tests" / "stored" / "format_1" / "case.toml"
    fingerprint = Case.read(case).fingerprint
    for change in ("equation.capacity=1", "inverse.noise=2", "output.snapshots=1"):
        assert Case.read(case, [change]).fingerprint == fingerprint
    for change in ("equation.capacity=2", "parameters.a=1", "sensors.a.mean=all", "time.start=1"):
        assert Case.read(case, [change]).fingerprint != fingerprint
