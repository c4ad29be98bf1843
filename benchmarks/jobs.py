"""One measured process: `python jobs.py NAME '{"argument": ...}'` prints its figures as JSON."""

import json
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

POTENTIAL = "exp(cos(5*t))"
SOURCES = {2: "1 + 20*x^2*(1 - x)^2*y", 3: "1 + 20*x^2*(1 - x)^2*z"}


def problem(dimension, cells, nonlinear=False, degree=1):
    """*plain*. Its data varies along every axis, so the reduced model has no 1D short cut."""
    import tfd_fenicsx as tfd

    return tfd.Problem(
        unit_mesh(dimension, cells),
        alpha=0.5,
        source="(u - 1)*(u - 3)" if nonlinear else SOURCES[dimension],
        initial="2 + cos(2*pi*x)*cos(pi*y)",
        degree=degree,
    )


def layered(dimension, cells, nonlinear=False, degree=1):
    """*layered*: two materials, an inlet and a rough start. `nonlinear` adds an uptake."""
    import tfd_fenicsx as tfd

    return tfd.Problem(
        unit_mesh(dimension, cells),
        alpha=0.85,
        source="1 + exp(-50*((x - 0.7)^2 + (y - 0.2)^2))" + " - 2*u/(0.3 + u)" * nonlinear,
        initial="1 - 0.8*exp(-((x - 0.4)^2 + (y - 0.5)^2)/0.04)",
        diffusivity="where(y > 0.625, 0.05, 0.5)",
        boundary={"xmin": tfd.Dirichlet("1 + t")},
        degree=degree,
    )


def plume(dimension, cells, nonlinear=False, degree=1):
    """*plume*: a source in a uniform flow, at a Peclet number of 100."""
    import tfd_fenicsx as tfd

    return tfd.Problem(
        unit_mesh(dimension, cells),
        alpha=0.9,
        velocity=[1, 0],
        diffusivity=0.01,
        source="10*exp(-100*((x - 0.25)^2 + (y - 0.5)^2))",
        boundary={"xmin": tfd.Dirichlet(0)},
        degree=degree,
    )


def unit_mesh(dimension, cells):
    """`cells` counts the divisions of a box, or is the path of a mesh of it."""
    import tfd_fenicsx as tfd

    if isinstance(cells, str):
        return tfd.read_mesh(cells)
    return tfd.box_mesh([[0] * dimension, [1] * dimension], cells)


def make_mesh(file, size):
    """Unstructured triangles in the unit square, with edges along the layers' interface."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    occ = gmsh.model.occ
    layers = [occ.addRectangle(0, 0, 0, 1, 0.625), occ.addRectangle(0, 0.625, 0, 1, 0.375)]
    occ.fragment([(2, layers[0])], [(2, layers[1])])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, layers, 1)
    gmsh.model.mesh.generate(2)
    gmsh.write(file)
    gmsh.finalize()
    return {}


# For each sample: its problem, its potential, its sensor, and the cells of its synthetic data.
SAMPLES = {
    "plain": (problem, lambda t: np.exp(np.cos(5 * t)), [0, 0, 0], {2: 16, 3: 8}),
    "layered": (layered, lambda t: 1.5 + np.sin(7 * t), [0.5, 0.55, 0.4], {2: 40, 3: 8}),
    "plume": (plume, lambda t: 1.5 + np.sin(7 * t), [0.45, 0.52], {2: 40}),
}


def make_data(file, dimension, end, steps, nonlinear=False, noise=0.0, sample="plain"):
    import tfd_fenicsx as tfd

    build, potential, sensor, cells = SAMPLES[sample]
    data = tfd.synthesize(
        build(dimension, cells[dimension], nonlinear, degree=2),
        potential,
        end=end,
        steps=steps,
        sensors=[sensor[:dimension]],
        noise=noise,
    )
    np.save(file, np.column_stack([data.times, data.readings]))
    return {}


def invert(file, dimension, cells, nonlinear=False, sample="plain", **options):
    import tfd_fenicsx as tfd

    build, potential, sensor, _ = SAMPLES[sample]
    data = np.load(file)
    result = tfd.invert(
        build(dimension, cells, nonlinear),
        data[:, 0],
        data[:, 1:],
        sensors=[sensor[:dimension]],
        bounds=(0, 5),
        **options,
    )
    error = result.potential - potential(result.times)
    figures = {"error": np.sqrt(result.times[-1] * np.mean(error**2)), "dofs": result.mesh.dofs}
    figures |= {"vectors": result.model.size, "warnings": result.warnings}
    if result.updates is not None:
        figures["sweeps"] = int(np.argmax(result.updates <= 1e-6)) + 1
    return figures


def heating(file, cells):
    """*layered* with a constant potential, and the strength of its source as the unknown curve."""
    import tfd_fenicsx as tfd

    _, strength, sensor, _ = SAMPLES["layered"]
    result = tfd.invert(heated(cells, 0), *np.load(file).T, sensors=[sensor[:2]], potential=1.5)
    error = result.curves["q"].values - strength(result.times)
    return {"error": np.sqrt(result.times[-1] * np.mean(error**2)), "dofs": result.mesh.dofs}


def heated(cells, guess, degree=1):
    known = layered(2, cells, degree=degree)
    return replace(known, source=f"q(t)*({known.source})", curves={"q": {"guess": guess}})


def make_heating(file, noise):
    import tfd_fenicsx as tfd

    _, _, sensor, cells = SAMPLES["layered"]
    options = {"end": 0.5, "steps": 1024, "sensors": [sensor[:2]], "noise": noise}
    data = tfd.synthesize(heated(cells[2], "1.5 + sin(7*t)", degree=2), 1.5, **options)
    np.save(file, np.column_stack([data.times, data.readings]))
    return {}


def solve(cells, end, steps, nonlinear, dimension=2, potential=POTENTIAL, **options):
    import tfd_fenicsx as tfd

    given = problem(dimension, cells, nonlinear)
    began = time.perf_counter()
    solution = tfd.solve(
        given, potential, end=end, steps=steps, sensors=[[0] * dimension], **options
    )
    return {"readings": solution.readings[:, 0].tolist(), "inner": time.perf_counter() - began}


def uptake(cells, **options):
    """*layered* with its uptake, forward, read at 64 even times."""
    import tfd_fenicsx as tfd

    build, potential, sensor, _ = SAMPLES["layered"]
    times = np.linspace(0, 0.5, 65)
    run = tfd.solve(
        build(2, cells, True), potential, end=0.5, times=times, sensors=[sensor[:2]], **options
    )
    facts = {"kind": run.model.kind, "size": run.model.size, "solves": run.model.solves}
    return facts | {"readings": run.readings[:, 0].tolist()}


def peak_memory():
    if sys.platform == "darwin":  # which has no /proc, and counts in bytes
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Unlike getrusage, this does not inherit the parent's peak.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


if __name__ == "__main__":
    name = sys.argv[1]
    arguments = json.loads(sys.argv[2])
    if name in ("steady", "steady_plume", "textbook"):
        import rivals

        figures = getattr(rivals, name)(**arguments)
    elif name.startswith("form_"):
        import form_jobs

        figures = getattr(form_jobs, name)(**arguments)
    else:
        figures = globals()[name](**arguments)
    figures["memory"] = MPI.COMM_WORLD.allreduce(peak_memory())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
