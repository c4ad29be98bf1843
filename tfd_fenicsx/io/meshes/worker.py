"""Run Gmsh and VTK's readers in a process of their own, with this file as its script.

Their options, output and signal handlers belong to the whole process, and a damaged file can
crash them. Apart, they neither disturb a user's session nor take its settings, and Ctrl-C stops
them. The script imports nothing from the package, which would start MPI.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

type Arrays = dict[str, Any]


def in_worker(job: str, **arguments: Any) -> Arrays:
    """Call the function `job` of this file in a new process.

    If it fails, a `ChildProcessError` has the last line that it wrote.
    """
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.npz")
        run = subprocess.run(
            [sys.executable, "-P", __file__, job, result],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            input=json.dumps(arguments),
            capture_output=True,
            text=True,
            errors="replace",
        )
        if run.returncode:
            said = run.stderr.strip().splitlines() or [f"Exit status {run.returncode}."]
            raise ChildProcessError(said[-1])
        with np.load(result) as arrays:
            return dict(arrays)


def mesh_hull(corners: list[list[float]], loops: list[list[int]], size: float) -> Arrays:
    """Mesh what the plane `loops` of `corners` enclose."""
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
    except ImportError as error:
        sys.exit(
            f"Gmsh is not installed ({error}). It comes with the 'wheels' extra "
            "(pip install gmsh), or as conda's python-gmsh."
        )
    except (OSError, AttributeError) as error:
        sys.exit(
            f"Gmsh cannot load a library ({error}). On Debian and Ubuntu its wheel needs "
            "libglu1-mesa, libxcursor1, libxft2 and libxinerama1; conda's python-gmsh has its own."
        )
    options = {
        "General.Terminal": 0,
        "Geometry.AutoCoherence": 0,
        "Mesh.MeshSizeMax": size,
        "Mesh.MeshSizeFromPoints": 0,
        # Otherwise short edges of the hull would refine all of it, beyond the memory estimate.
        "Mesh.MeshSizeExtendFromBoundary": 0,
    }
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    geo = gmsh.model.geo
    dim = len(corners[0])
    points = [geo.addPoint(*[*corner, 0][:3]) for corner in corners]
    lines: dict[tuple[int, int], int] = {}
    surfaces = []
    for loop in loops:
        edges = list(zip(loop, loop[1:] + loop[:1], strict=True))
        for a, b in edges:
            lines[a, b] = -lines[b, a] if (b, a) in lines else geo.addLine(points[a], points[b])
        surfaces.append(geo.addPlaneSurface([geo.addCurveLoop([lines[edge] for edge in edges])]))
    if dim == 3:
        geo.addVolume([geo.addSurfaceLoop(surfaces)])
    geo.synchronize()
    gmsh.model.mesh.generate(dim)
    labels, x, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType({2: 2, 3: 4}[dim])[1].reshape(-1, dim + 1)
    return {"labels": labels, "points": x.reshape(-1, 3)[:, :dim], "cells": cells}


def read_vtk(path: str, legacy: bool) -> Arrays:
    """The points and cells of a file, and each array of numbers on its cells as "cell NAME".

    "others" names the remaining arrays on cells, and "point ghosts" has the points' ghost types.
    """
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow, vtkVersion
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    # VTK never raises: it complains, and goes on with what it has.
    complaints = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    reader = vtkDataSetReader() if legacy else vtkXMLUnstructuredGridReader()
    if legacy:
        reader.ReadAllScalarsOn()
    reader.SetFileName(path)
    reader.Update()
    said = complaints.GetOutput().strip()
    if said:
        sys.exit(said.splitlines()[:2][-1].rpartition("): ")[2])
    grid = reader.GetOutput()
    if grid is None or not grid.GetNumberOfCells():
        sys.exit("it has no cells")
    if not grid.IsA("vtkUnstructuredGrid"):
        unstructured = vtkAppendFilter()
        unstructured.AddInputData(grid)
        unstructured.Update()
        grid = unstructured.GetOutput()
    version = vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()
    # VTK 9.6 deprecates the first name for the second.
    types = grid.GetCellTypesArray if version < (9, 6) else grid.GetCellTypes
    arrays = {
        "points": grid.GetPoints().GetData(),
        "nodes": grid.GetCells().GetConnectivityArray(),
        "offsets": grid.GetCells().GetOffsetsArray(),
        "types": types(),
    }
    data = grid.GetCellData()
    others = []
    for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
        if array.IsA("vtkDataArray") and not array.IsA("vtkBitArray"):
            arrays[f"cell {array.GetName()}"] = array
        else:
            others.append(array.GetName())
    ghosts = grid.GetPointData().GetArray("vtkGhostType")
    if ghosts is not None:
        arrays["point ghosts"] = ghosts
    numeric = {name: vtk_to_numpy(array).copy() for name, array in arrays.items()}
    return numeric | {"others": np.array(others, str)}


if __name__ == "__main__":
    np.savez(sys.argv[2], **globals()[sys.argv[1]](**json.load(sys.stdin)))
