"""Every demo script, with its numbers and its picture."""

import csv
import re
import runpy
import sys

import numpy as np
import pytest
import ufl
from matplotlib.colors import to_rgb
from paper_values import SCHEME
from plain_scheme import last_reading

import tfd_fenicsx as tfd

from support import PROGRESS, ROOT, lack_of_opengl, pixels, python

DEMOS = ROOT / "demos"
# The scripts measure their errors against exact answers. The ranges are regression values.
RANGES = {
    "forward_1d": {"euler error": (1e-4, 2e-4), "bdf2 error": (0, 4e-6)},
    "forward_2d": {"amount kept": (0.9999999, 1.0000001)},
    "forward_3d": {"difference from the full model": (0, 1e-8)},
    "inverse_1d": {
        "fixed-point median error": (0.1, 0.2),
        "marching median error": (0.1, 0.2),
        "fit median error": (0, 0.01),
        "jumps found": (3, 3),
    },
    "inverse_2d": {"alpha": (0.59, 0.61), "error": (0, 0.015), "covered by the band": (0.88, 1)},
    "inverse_3d": {"steady error": (0, 0.015), "pulse error": (0, 0.03)},
    "plume": {"share accounted for": (0.999, 1.001)},
    "form_convergence": {
        "euler order": (0.95, 1.05),
        "bdf2 order": (1.9, 2.1),
        "l1 order": (1.45, 1.7),
    },
    "form_paper": {"median error": (0, 0.025), "difference from invert": (0, 1e-7)},
    "form_species": {"B left": (0.474, 0.475), "A at the centre": (0.1945, 0.1955)},
    "form_wave": {"momentum kept": (0.9999999, 1.0000001), "radius of the crest": (0.35, 0.6)},
    "form_potential": {"relative error": (0, 0.04)},
}
WITHOUT_OPENGL = {"forward_1d", "inverse_1d", "inverse_2d", "inverse_3d", "form_paper"}
# These run on two ranks, in one job, and the others in this process.
PARALLEL = ("forward_3d", "form_species", "form_wave")


def peak_left():
    """The demo starts from the Ritz projection, which is O(h^2) from this interpolant."""
    pentagon = [[0, 0], [1, 0], [1.2, 0.6], [0.6, 1.1], [-0.1, 0.7]]
    reading = last_reading(
        tfd.hull_mesh(pentagon, size=0.025),
        [0.4, 0.45, 0],
        alpha=0.8,
        end=0.3,
        steps=200,
        degree=1,
        diffusivity=0.1,
        potential=lambda t: 0,
        source=None,
        initial=lambda x: np.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2)),
        fixed=lambda x: np.zeros(x.shape[1], dtype=bool),
    )
    return pytest.approx(reading, rel=5e-3)


def top_reading():
    """The demo prints four decimals, and integrates the source by another rule."""
    reading = last_reading(
        tfd.read_mesh(ROOT / "meshes" / "polyhedron.msh"),
        [0.5, 0.5, 0.8],
        alpha=0.7,
        end=0.5,
        steps=32,
        degree=2,
        diffusivity=1,
        potential=lambda t: 1 + t,
        source=lambda x: (
            60 * ufl.exp(-25 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 + (x[2] - 0.45) ** 2))
        ),
        initial=lambda x: 0 * x[0],
        fixed=lambda x: x[2] < 1e-9,
    )
    return pytest.approx(reading, abs=2e-4)


READINGS = {"forward_2d": {"peak left": peak_left}, "forward_3d": {"top reading": top_reading}}


def test_no_demo_is_left_out():
    assert {path.stem for path in DEMOS.glob("*.py")} == {*RANGES, "common", "make_records"}


def check(name, output, folder):
    printed = dict(re.findall(r"(?:^|   )([a-zA-Z](?:[\w-]| (?! ))*): ([-+.e\d]+)", output, re.M))
    for label, (low, high) in RANGES[name].items():
        assert low <= float(printed[label]) <= high, label
    for label, reading in READINGS.get(name, {}).items():
        assert float(printed[label]) == reading(), label
    if name not in WITHOUT_OPENGL and lack_of_opengl():
        assert f"No picture. {lack_of_opengl()}" in output
        return
    (picture,) = folder.glob(f"results/{name}.*")
    if name == "form_paper":  # a black curve, inside the axes
        assert (pixels(picture)[100:-150, 250:-100] < 100).sum() > 1000
    else:  # axes and labels are grey, and only data has a colour
        assert (np.ptp(pixels(picture), axis=2) > 50).sum() > 1000


@pytest.mark.parametrize("name", [name for name in RANGES if name not in PARALLEL])
def test_script(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(DEMOS)
    try:
        runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
    finally:
        sys.modules.pop("common", None)  # it makes the folder of results
    output, errors = capsys.readouterr()
    assert PROGRESS.sub("", errors) == ""
    check(name, output, tmp_path)


@pytest.mark.both_cores
def test_scripts_on_two_ranks(tmp_path):
    script = f"import sys; sys.path.insert(0, {str(DEMOS)!r}); import {', '.join(PARALLEL)}"
    run = python("-c", script, ranks=2, cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    for name in PARALLEL:
        check(name, run.stdout, tmp_path)


def test_a_figure_of_the_paper(tmp_path):
    script = DEMOS / "paper" / "reproduce.py"
    assert python(script, "--only", "4_reconstructions", "--out", tmp_path).returncode == 0
    rows = csv.DictReader((tmp_path / "4_reconstructions.csv").read_text().splitlines())
    errors = {row["potential"]: float(row["error"]) for row in rows if row["noise"] == "0.0%"}
    for name in ("smooth", "kinked"):  # at a jump, the script's synthetic data is not exact
        assert errors[name] == pytest.approx(SCHEME[name, 0.5][2], abs=1e-4)  # to four decimals
    below_the_legend = pixels(tmp_path / "4_reconstructions.png")[50:]
    for panel in np.array_split(below_the_legend, 3, axis=1):
        for colour in ("C0", "C1"):  # from exact and from noisy data
            assert (abs(panel - 255 * np.array(to_rgb(colour))).max(axis=2) < 60).sum() > 100
