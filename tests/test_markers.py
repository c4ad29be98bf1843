"""The suite's own markers fail the tests that they should."""

import re

from support import pytest_on

SOLVE = """
import pytest, tfd_fenicsx as tfd

def solve(sensor, **options):
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    tfd.solve(problem, end=1, sensors=[[sensor]], **options)
"""
RIGHT = """
@pytest.mark.expects("moved-point")
def test_expected(): solve(1.001)

@pytest.mark.allows("moved-point", "overshoot")
def test_allowed(): solve(1.001)
"""
WRONG = """
def test_unexpected(): solve(1.001)

@pytest.mark.expects("moved-point")
def test_missing(): solve(1)

@pytest.mark.expects("moved-point")
def test_one_more(): solve(1.001, scheme="bdf2")

@pytest.mark.allows("overshoot")
def test_another(): solve(1.001)

@pytest.mark.allows("moved")
def test_no_such_code(): solve(1)
"""
CASES = """
import pytest

@pytest.mark.parallel_case(a=1, b={})
@pytest.mark.parametrize("a", [1, 2])
@pytest.mark.parametrize("b", [3, 4])
def test_it(a, b): pass
"""


def run(folder, text, *arguments):
    (folder / "test_it.py").write_text(text)
    return pytest_on(folder / "test_it.py", *arguments)


def test_a_warning_fails_a_test_unless_it_is_expected_or_allowed(tmp_path):
    report = run(tmp_path, SOLVE + RIGHT + WRONG, "-v").stdout
    outcomes = dict(re.findall(r"::(test_\w+) (PASSED|FAILED)", report))
    right, wrong = (re.findall(r"test_\w+", text) for text in (RIGHT, WRONG))
    assert outcomes == dict.fromkeys(right, "PASSED") | dict.fromkeys(wrong, "FAILED")


def test_only_the_named_case_is_parallel_and_it_must_exist(tmp_path):
    selected = run(tmp_path, CASES.format(4), "-q", "--collect-only", "-m", "parallel").stdout
    assert re.findall(r"test_it\[(.*)\]", selected) == ["4-1"]
    assert "parallel_case matches no case" in run(tmp_path, CASES.format(5)).stderr
