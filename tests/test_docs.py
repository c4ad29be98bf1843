"""Run the code blocks of the README and the manual. Their numbers are in their assertions."""

import dataclasses
import re
import shlex
import subprocess
import warnings
from contextlib import chdir

import pytest

from tfd_fenicsx.cli.case_keys import BoundaryKeys, CaseKeys, MeshKeys, NamedSensorKeys
from tfd_fenicsx.io.records.read import read_record
from tfd_fenicsx.problem.parameters import StatedCurve

from support import PROGRESS, ROOT, TIME_LIMIT, cli, environment, lack_of_opengl, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Those that can be run: not plain text, and not the site's directives."""
    found = re.findall(r"^```(\S*)[^\n]*\n(.*?)^```", page.read_text(), re.M | re.S)
    return [(kind, code) for kind, code in found if kind != "text" and not kind.startswith("{")]


def run_line(line, folder):
    words = shlex.split(line, comments=True)
    if words[0] == "make":  # it would run this suite again, or take minutes
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[0] not in ("pip", "conda"):
        if re.fullmatch(r"""tfd ([\w ./%=+-]|"[^"$`\\]*"|'[^']*')+""", line):  # it needs no shell
            run = cli(*words[1:], cwd=folder)
        else:
            options = {"cwd": folder, "env": environment(), "capture_output": True, "text": True}
            run = subprocess.run(line, shell=True, timeout=TIME_LIMIT, **options)
        refusal = lack_of_opengl() if words[:2] == ["tfd", "view"] else None
        allowed = [(0, ""), (2, f"error: {refusal}\n")] if refusal else [(0, "")]
        assert (run.returncode, PROGRESS.sub("", run.stderr)) in allowed, line


def run_script(script, folder):
    """Only a script that imports FEniCSx itself needs a new process: the order of that matters."""
    if re.search(r"^(import|from) (dolfinx|ufl|basix|petsc4py|mpi4py)", script, re.M):
        run = python("-c", script, cwd=folder)
        assert (run.returncode, run.stderr) == (0, "")
    else:
        with chdir(folder), warnings.catch_warnings(action="error", category=UserWarning):
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("error", FutureWarning)
            warnings.filterwarnings("error", category=DeprecationWarning, module="__main__")
            exec(script, {"__name__": "__main__"})


def pages_with_code():
    for page in PAGES:
        if found := blocks(page):
            launches = any(kind == "sh" and "mpirun" in code for kind, code in found)
            yield pytest.param(page, id=page.name, marks=[pytest.mark.both_cores] * launches)


@pytest.mark.parametrize("page", list(pages_with_code()))
def test_code_blocks(page, tmp_path):
    """In an empty folder, as after a plain install. A page's table is there as page.csv."""
    script = ""
    for language, code in sorted(blocks(page), key=lambda block: block[0] != "csv"):
        assert language in ("python", "sh", "toml", "csv")
        if language == "python":
            script += code
        elif language == "sh":
            for line in code.splitlines():
                run_line(line, tmp_path)
        elif language == "toml":
            (tmp_path / "page.toml").write_text(code)
            run = cli("solve", "page.toml", cwd=tmp_path)
            assert (run.returncode, run.stderr) == (0, "")
            assert read_record(tmp_path / "results/page/sensors.csv").readings.size
        else:
            (tmp_path / "page.csv").write_text(code)
            assert read_record(tmp_path / "page.csv").notes == ()
    if script:
        run_script(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def keys_of(section):
    """The keys of a section. Those of [boundary.NAME] and of a named sensor follow `NAME.`."""
    kind = MeshKeys if section == "mesh" else CaseKeys.model_fields[section].annotation  # optional
    keys = list(getattr(kind, "model_fields", ()))
    named = {"boundary": BoundaryKeys, "sensors": NamedSensorKeys}.get(section)
    if named:
        keys += [f"NAME.{key}" for key in named.model_fields]
    if section == "curves":
        keys += [f"NAME.{field.name}" for field in dataclasses.fields(StatedCurve)[1:]]
    return keys or ["NAME"]


def test_the_table_of_keys_has_those_of_the_case_file_and_no_other():
    """In a row's first cell, a key without a dot is in the section of the one before it."""
    text = (ROOT / "docs" / "case-file.md").read_text()
    documented = set()
    for cell in re.findall(r"^\| (`\w+\.[^|]*)\|", text, re.M):
        for key in re.findall(r"`([\w.]+)`", cell):
            if "." in key:
                section, _, key = key.rpartition(".")
            documented.add(f"{section}.{key}")
    assert documented == {
        f"{name}.{key}" for name in CaseKeys.model_fields for key in keys_of(name)
    }
