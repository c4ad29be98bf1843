"""What is promised about installing and importing."""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tomllib
from fnmatch import fnmatch
from typing import Any

import pytest
import yaml
from packaging.requirements import Requirement

import tfd_fenicsx as tfd
from tfd_fenicsx.runtime.backend import unusable

from support import PATH, ROOT, environment, python

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_the_conda_file_agrees_with_pyproject():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    packages = environment["dependencies"]
    renamed = {"dolfinx-solver-real": "fenics-dolfinx", "gmsh": "python-gmsh"}
    for line in PROJECT["dependencies"] + EXTRAS["wheels"] + EXTRAS["test"]:
        name = Requirement(line).name
        assert line.replace(name, renamed.get(name, name)) in packages
    assert environment["channels"] == ["conda-forge", "nodefaults"]
    assert "petsc=*=real_*" in packages
    assert all(isinstance(line, str) for line in packages)  # a `pip:` part has no constraints
    assert any(line.startswith("python" + PROJECT["requires-python"]) for line in packages)
    assert not any("dolfinx" in line or "petsc" in line for line in PROJECT["dependencies"])


def test_the_pinned_conda_file_has_every_build_and_meets_the_ranges():
    ranges, exact = (
        yaml.safe_load((ROOT / name).read_text())
        for name in ("environment.yml", "environment-linux-64.yml")
    )
    assert (exact["name"], exact["channels"]) == (ranges["name"], ["conda-forge"])
    assert all(re.fullmatch(r"[\w.-]+=[\w.!+]+=[\w.]+", line) for line in exact["dependencies"])
    pins = {line.split("=")[0]: line for line in exact["dependencies"]}
    for line in ranges["dependencies"]:
        if "=*=" in line:
            assert fnmatch(pins[line.split("=")[0]], line)
        else:
            wanted = Requirement(line)
            assert pins[wanted.name].split("=")[1] in wanted.specifier, f"{line}: run make lock"
    assert "mesa-llvmpipe" in pins
    assert pins["sqlite"].split("=")[1] == pins["libsqlite"].split("=")[1]
    assert not any("microarch" in name for name in pins)  # older processors would refuse it


def test_pip_is_told_to_keep_condas_packages_and_no_others(tmp_path):
    site = "lib/python3.12/site-packages"
    files = {
        f"{site}/gmsh-4.15.2.dist-info/METADATA": "Name: gmsh\nVersion: 4.15.2",
        f"{site}/vtk-9.7.0.egg-info": "Name: vtk\nVersion: 9.7.0",
        f"{site}/gmsh/_vendor/zipp-3.dist-info/METADATA": "Name: zipp\nVersion: 3",
    }
    files["conda-meta/python-gmsh.json"] = json.dumps({"files": list(files)})
    files[f"{site}/furo-2025.dist-info/METADATA"] = "Name: furo\nVersion: 2025"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    run = python(ROOT / "scripts" / "conda_pins.py", tmp_path)
    assert run.stdout.split() == ["gmsh==4.15.2", "vtk==9.7.0"]


def test_every_requirement_is_pinned_within_its_bounds():
    lines = (ROOT / "constraints.txt").read_text().lower().splitlines()[1:]
    pins = dict(line.split("==") for line in lines)
    for line in PROJECT["dependencies"] + [line for extra in EXTRAS.values() for line in extra]:
        assert pins[Requirement(line).name] in Requirement(line).specifier


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == tfd.__version__


def test_every_public_name_resolves():
    assert all(getattr(tfd, name).__name__ == name for name in tfd.__all__)
    with pytest.raises(AttributeError):
        tfd.missing  # noqa: B018


def test_it_works_as_the_first_import_and_loads_nothing_heavy():
    script = (
        "import tfd_fenicsx as tfd, dolfinx, sys\n"
        "tfd.solve, tfd.invert, tfd.read_mesh, tfd.hull_mesh\n"
        "print([name for name in ('pyvista', 'matplotlib', 'gmsh') if name in sys.modules])"
    )
    assert python("-c", script).stdout == "[]\n"


def test_without_dolfinx_both_remedies_are_given():
    hide = "import sys; sys.modules['dolfinx'] = sys.modules['mpi4py'] = None\n"
    hide += "import tfd_fenicsx as tfd\n"
    library = python("-c", hide + "print(tfd.History(1, 1, 1).leading); tfd.Problem")
    command = python("-c", hide + "from tfd_fenicsx.cli import main; main()", "solve", "case.toml")
    assert (
        library.stdout == "1.0\n" and command.returncode == 2 and "Traceback" not in command.stderr
    )
    for run in (library, command):
        assert "conda env create" in run.stderr and "[wheels]" in run.stderr


def test_unusable_builds_are_told_apart():
    assert "complex" in unusable("0.11.0", True)
    assert "0.9.0" in unusable("0.9.0", False)
    assert unusable("0.11.0.post0", False) is None


@pytest.mark.parametrize(
    ("platform", "given", "provider"),
    [("darwin", None, "tcp"), ("darwin", "sockets", "sockets"), ("linux", None, None)],
)
def test_on_macos_the_provider_defaults_to_tcp_before_mpi_starts(platform, given, provider):
    script = f"""
import os, sys
os.environ.pop("FI_PROVIDER", None)
os.environ.update({ {"FI_PROVIDER": given} if given else {} })
def report(event, arguments):
    if event == "import" and arguments[0] == "mpi4py":
        print(os.environ.get("FI_PROVIDER"))
        sys.exit()
sys.addaudithook(report)
sys.platform = {platform!r}
import tfd_fenicsx
"""
    assert python("-c", script).stdout == f"{provider}\n"


@pytest.mark.parametrize(
    ("dolfinx", "reason"),
    [
        ("raise ImportError('libpetsc.dylib not found')", "ImportError: libpetsc.dylib not found"),
        ("__version__ = '0.9.0'", "It is DOLFINx 0.9.0"),
    ],
)
def test_make_shows_why_an_active_dolfinx_is_of_no_use(tmp_path, dolfinx, reason):
    """In a checkout with no .venv, on a machine that calls itself a Mac."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "dolfinx.py").write_text(dolfinx)
    for name, line in {"uname": "echo Darwin arm64", "python": f'"{sys.executable}" "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    variables = environment() | {"PATH": f"{tmp_path}:{PATH}"}
    command = ["sh", tmp_path / "scripts" / "environment.sh"]
    run = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (1, "")
    assert reason in run.stderr and "use conda" in run.stderr


def test_the_lowest_versions_are_the_bounds_and_exclude_those_known_to_fail():
    pins = dict(line.split("==") for line in python(ROOT / "scripts" / "lowest.py").stdout.split())
    bounds = {(wanted := Requirement(line)).name: wanted for line in PROJECT["dependencies"]}
    assert all(f">={pins[name]}" in map(str, bounds[name].specifier) for name in bounds)
    failing = {"numpy": "2.2.6", "pyvista": "0.46.5", "typer": "0.17.4"}
    assert not any(version in bounds[name].specifier for name, version in failing.items())


def test_the_quick_tests_exist():
    lines = (ROOT / "tests" / "quick.txt").read_text().splitlines()
    names = [line.rpartition("=")[2] for line in lines if not line.startswith("#")]
    assert names
    for file, _, test in (name.partition("::") for name in names):
        assert (ROOT / file).exists(), file
        assert not test or f"def {test}" in (ROOT / file).read_text(), test


PUBLIC = [getattr(tfd, name) for name in tfd.__all__ if name not in ("Solution", "Recovery")]
PUBLIC = [
    item for item in PUBLIC if not (inspect.isclass(item) and issubclass(item, BaseException))
]


@pytest.mark.parametrize(
    "item", [*PUBLIC, tfd.Solution.plot, tfd.Recovery.plot], ids=lambda i: i.__qualname__
)
def test_a_public_signature_says_what_it_takes_and_its_docstring_names_it(item):
    for name, parameter in inspect.signature(item).parameters.items():
        if name != "self":
            assert parameter.annotation not in (parameter.empty, Any, "Any"), name
            assert re.search(rf"\b{name}\b", item.__doc__, re.I), name
