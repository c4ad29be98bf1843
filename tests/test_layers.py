"""Imports point down the table in docs/code.md, and what that page names exists."""

import ast
import graphlib
import re

import pytest

from support import ROOT, python

PACKAGE = ROOT / "tfd_fenicsx"
LAYERS = [
    "cli",
    "api",
    "plot",
    "io",
    "inverse",
    "models",
    "forms",
    "fem",
    "stepping",
    "problem",
    "expressions",
    "runtime",
    "errors",
]


def imported(path):
    """The modules of the package that a file imports, late and for typing too."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            assert not any(name.name.startswith("tfd_fenicsx") for name in node.names), path
        elif isinstance(node, ast.ImportFrom):
            assert not (node.module or "").startswith("tfd_fenicsx"), path
            if node.level:
                source = folder[: len(folder) - node.level + 1]
                source += tuple(node.module.split(".")) if node.module else ()
                candidates = [source, *((*source, name.name) for name in node.names)]
                yield from (parts for parts in candidates if parts in MODULES)


MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or path.stem == "errors"
}
IMPORTS = {parts: set(imported(path)) for parts, path in MODULES.items()}


def test_the_top_of_the_package_holds_only_the_layers():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "errors"}
    assert {parts[0] for parts in MODULES} == set(LAYERS)


def test_imports_point_down():
    pairs = [(module, target) for module, targets in IMPORTS.items() for target in targets]
    assert len(pairs) > len(MODULES)
    assert [(a, b) for a, b in pairs if LAYERS.index(b[0]) < LAYERS.index(a[0])] == []


def test_there_is_no_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)


@pytest.mark.parametrize("folder", ["stepping", "inverse"])
def test_it_runs_without_dolfinx(folder):
    names = [".".join(parts) for parts in MODULES if parts[0] == folder]
    script = "import sys; sys.modules['dolfinx'] = sys.modules['petsc4py'] = None\n"
    script += "".join(f"import tfd_fenicsx.{name}\n" for name in names)
    run = python("-c", script)
    assert names and run.returncode == 0, run.stderr


MAP = (ROOT / "docs" / "code.md").read_text()


def test_the_map_lists_the_layers_in_their_order():
    assert re.findall(r"^\| `(\w+)(?:/|\.py)` \|", MAP, re.M) == LAYERS


def test_every_path_of_the_map_exists():
    paths = re.findall(r"`([\w/]+(?:/|\.\w{1,2}))`", MAP)
    missing = [path for path in paths if not ((PACKAGE / path).exists() or (ROOT / path).exists())]
    assert paths and missing == []


def test_every_name_that_the_map_puts_in_a_file_is_defined_there():
    """The page writes "`Class.method` in `path.py`", or lists several names before the "in"."""
    places = re.findall(r"((?:`[\w.]+`(?:,|\s+and)?\s+)+)in\s+`([\w/]+\.py)`", MAP)
    assert places
    for names, path in places:
        source = (PACKAGE / path).read_text()
        for name in re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", names))):
            definition = rf"^ *(?:(?:def|class|type) {name}\b|{name}(?::| =))"
            assert re.search(definition, source, re.M), f"{name} in {path}"
