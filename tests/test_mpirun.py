import re

import pytest

from support import ROOT, python


@pytest.mark.both_cores
def test_marked_tests_pass_on_two_ranks():
    arguments = ["-m", "pytest", "-m", "parallel", "-x", "-q", "-p", "no:cacheprovider"]
    run = python(*arguments, ranks=2, cwd=ROOT, timeout=380)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
    assert len(re.findall(r"\d+ passed", run.stdout)) == 2
