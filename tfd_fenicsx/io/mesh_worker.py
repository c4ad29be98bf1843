"""A script that meshes a polygon or polyhedron: `python mesh_worker.py TASK.json RESULT.npz`.

Gmsh's options, models and signal handlers belong to the whole process. In one of its own, it
neither disturbs a user's session nor takes its settings, and Ctrl-C can stop it.
"""

import json
import sys
from pathlib import Path

import numpy as np


def mesh(corners: list[list[float]], loops: list[list[int]], size: float, result: str) -> None:
    """Mesh what the plane `loops` of `corners` enclose, and save its points and cells."""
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
    geo, dim = gmsh.model.geo, len(corners[0])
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
    np.savez(result, labels=labels, points=x.reshape(-1, 3)[:, :dim], cells=cells)


if __name__ == "__main__":
    mesh(**json.loads(Path(sys.argv[1]).read_text()), result=sys.argv[2])
