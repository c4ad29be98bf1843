"""Progress where there is no terminal to draw a bar on."""

from types import SimpleNamespace

import pytest

from tfd_fenicsx.runtime import progress

from support import ROOT, on_two_ranks, python

# Every step and every field seems to take a second.
SLOW = """
import itertools, types
from tfd_fenicsx.cli import main
from tfd_fenicsx.runtime import progress, watch
progress.time = watch.time = types.SimpleNamespace(monotonic=itertools.count().__next__)
main()
"""


@pytest.mark.parametrize(("flags", "ranks"), [on_two_ranks([]), on_two_ranks(["-q"]), ([], 1)])
def test_under_a_launcher_steps_and_fields_are_reported_once(tmp_path, ranks, flags):
    case = ROOT / "tests" / "stored" / "format_1_invert" / "case.toml"
    arguments = ["solve", case, "--set", "output.snapshots=8", *flags]
    run = python("-c", SLOW, *arguments, ranks=ranks, cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    stages = {line.partition(",")[0] for line in run.progress}
    assert stages >= {"Solving", "Writing fields"} if ranks > 1 and not flags else not stages
    assert len(set(run.progress)) == len(run.progress)


def test_an_hour_of_work_makes_few_lines(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr(progress, "time", clock)
    second = 0
    lines = progress.Lines()
    for second in range(2, 3600):
        lines.draw("Solving", second, 3600)
    printed = capsys.readouterr().err.splitlines()
    assert 60 <= len(printed) <= 65 and printed[1] == "progress: Solving, 0% (4 s)"
