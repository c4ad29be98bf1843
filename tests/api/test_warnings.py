"""Every warning has a stable code."""

import pickle
import warnings

import pytest

import tfd_fenicsx as tfd

from support import cli, write_files

CASE = """
[mesh]
box = [[0], [1]]
cells = 4
[equation]
alpha = 1
initial = 1
[time]
end = 1
scheme = "bdf2"
[sensors]
points = [[1.001]]
[output]
snapshots = 0
plots = false
"""


def solve():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    return tfd.solve(problem, end=1, scheme="bdf2", sensors=[[1.001]])


def test_a_code_filters_its_warning_alone():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", tfd.TfdWarning.of("moved-point"))
        result = solve()
    assert result.warning_codes == ("unused-option", "moved-point")
    assert [(item.message.code, str(item.message)) for item in caught] == [
        ("unused-option", result.warnings[0])
    ]
    assert pickle.loads(pickle.dumps(result)).warning_codes == result.warning_codes
    assert type(pickle.loads(pickle.dumps(caught[0].message))) is caught[0].category


def test_an_unknown_code_is_refused():
    with pytest.raises(tfd.InputError, match="Did you mean 'outliers'"):
        tfd.TfdWarning.of("outlier")


def test_the_command_prints_the_codes_and_the_folder_keeps_them(tmp_path):
    write_files(tmp_path, case_toml=CASE)
    lines = cli("solve", "case.toml", cwd=tmp_path).stderr.splitlines()
    assert [line.split()[-1] for line in lines] == ["[unused-option]", "[moved-point]"]
    assert tfd.load(tmp_path / "results/case").warning_codes == ("unused-option", "moved-point")


def test_the_folder_keeps_the_warning_on_an_inversions_snapshots(tmp_path):
    case = CASE.replace("snapshots = 0", "snapshots = [0.5, 1]").replace("1.001", "1")
    case += '[inverse]\ndata = "data.csv"\nmethod = "marching"\n'
    write_files(tmp_path, case_toml=case, data_csv="t,u\n0.5,0.6\n1,0.36\n1.5,0.2\n")
    (line,) = cli("invert", "case.toml", cwd=tmp_path).stderr.splitlines()
    stored = tfd.load(tmp_path / "results/case")
    assert stored.warning_codes == ("unused-option",) and stored.warnings[0] in line
    assert "output.snapshots" in line
