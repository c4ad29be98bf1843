"""Answers that were computed without DOLFINx."""

import csv
from functools import cache

import example
import numpy as np
import pytest
from paper_values import SCHEME

import tfd_fenicsx as tfd

from support import SHARED, needs_shared

# The exact u(0, t) after 1, 16, 100 and 256 of those steps, from a cosine series.
SAMPLES = [1, 16, 100, 256]
SERIES = {
    ("smooth", 0.25): (1.5245999, 1.2465368, 1.3549992, 2.2471188),
    ("kinked", 0.25): (2.1180620, 1.8523885, 1.4307318, 1.8076358),
    ("smooth", 0.5): (2.0900904, 1.5464646, 1.3678321, 1.9838469),
    ("kinked", 0.5): (2.2811500, 1.9915655, 1.4487314, 1.5611052),
    ("smooth", 0.75): (2.6263774, 1.8416316, 1.4170625, 1.7550498),
    ("kinked", 0.75): (2.6782281, 2.0877073, 1.5291480, 1.4295176),
}
PARALLEL = {"annulus.msh", "unstructured-hex-cube.msh"}


def public_meshes():
    """A case for each row of their index; without the folder, one case to be skipped."""
    if not SHARED.is_dir():
        return [pytest.param(None, id="absent")]
    index = (SHARED / "meshes" / "index.tsv").read_text().splitlines()
    return [
        pytest.param(row, id=row["file"], marks=[pytest.mark.parallel] * (row["file"] in PARALLEL))
        for row in csv.DictReader(index, delimiter="\t")
    ]


@cache
def synthetic(name, alpha):
    problem, truth = example.problem(alpha), example.POTENTIALS[name]
    return tfd.synthesize(problem, truth, end=0.5, steps=256, sensors=[[0]]).readings[:, 0]


def check_recoveries(name, alpha, model, readings, tolerance):
    _, at_step_100, l2_error = SCHEME[name, alpha]
    data = example.problem(alpha), np.linspace(0, 0.5, 257), readings
    for method in ("fixed-point", "marching"):
        result = tfd.invert(*data, sensors=[[0]], model=model, method=method, bounds=(0, 5))
        assert result.potential[99] == pytest.approx(at_step_100, abs=tolerance)
        error = example.l2(result.times, result.potential - example.POTENTIALS[name](result.times))
        assert error == pytest.approx(l2_error, abs=2 * tolerance)


@pytest.mark.parallel_case(name="jumps", alpha=0.5, model="reduced")
@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize(("name", "alpha"), SCHEME)
def test_the_papers_scheme(name, alpha, model):
    problem, truth = example.problem(alpha), example.POTENTIALS[name]
    solution = tfd.solve(problem, truth, end=0.5, steps=256, sensors=[[0]], model=model)
    assert solution.readings[-1, 0] == pytest.approx(SCHEME[name, alpha][0], abs=1e-6)


@pytest.mark.parametrize(("name", "alpha"), SERIES)
def test_synthetic_data_is_as_good_as_the_series_and_inverts_alike(name, alpha):
    """This needs no file. The recovery's cap is a regression value."""
    assert synthetic(name, alpha)[SAMPLES] == pytest.approx(SERIES[name, alpha], abs=1e-4)
    check_recoveries(name, alpha, "reduced", synthetic(name, alpha), 1e-3)


@pytest.mark.parallel_case(name="jumps", alpha=0.5, model="reduced")
@needs_shared
@pytest.mark.parametrize("model", ["full", "reduced"])
@pytest.mark.parametrize(("name", "alpha"), SCHEME)
def test_the_papers_recovery_from_the_whole_series(name, alpha, model):
    trace = tfd.read_record(SHARED / "reference/traces.csv", columns=["t", f"{name}_{alpha}"])
    check_recoveries(name, alpha, model, trace.readings[::4], 1e-6)
    if (name, alpha) == ("smooth", 0.5):
        assert abs(synthetic(name, alpha) - trace.readings[::4, 0]).max() < 1e-4


@pytest.mark.allows("not-convex", "mesh-file")  # some have holes, or curved or mixed cells
@needs_shared
@pytest.mark.parametrize("row", public_meshes())
def test_public_meshes(row):
    mesh = tfd.read_mesh(SHARED / "meshes" / row["file"])
    problem = tfd.Problem(mesh, alpha=0.6, initial="2 + x", source=1)
    sensors = [np.array(row["sensor"].split(), dtype=float)]
    full, reduced = (
        tfd.solve(problem, "1 + t", end=0.3, steps=20, sensors=sensors, model=model)
        for model in ("full", "reduced")
    )
    assert full.mesh.measure == pytest.approx(float(row["measure"]), rel=1e-9)
    assert abs(full.readings - reduced.readings).max() < 1e-8
    if row["u_at_end"]:
        tolerance = 1e-4 if row["cells"] == "hexahedron" else 1e-6
        assert reduced.readings[-1, 0] == pytest.approx(float(row["u_at_end"]), abs=tolerance)
