"""Make the meshes in this folder with Gmsh: `python meshes/make_meshes.py [FOLDER]`."""

import sys
from pathlib import Path

import gmsh

occ = gmsh.model.occ


def outline(corners: list[tuple[float, float, float]]) -> int:
    points = [occ.addPoint(*corner) for corner in corners]
    ends = zip(points, points[1:] + points[:1], strict=True)
    return occ.addCurveLoop([occ.addLine(a, b) for a, b in ends])


def polygon() -> None:
    """An irregular convex pentagon."""
    corners = [(0, 0), (1, 0), (1.2, 0.6), (0.6, 1.1), (-0.1, 0.7)]
    occ.addPlaneSurface([outline([(x, y, 0) for x, y in corners])])
    occ.synchronize()


def polyhedron() -> None:
    """A frustum of a square pyramid."""
    base = outline([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)])
    top = outline([(0.2, 0.2, 0.8), (0.8, 0.2, 0.8), (0.8, 0.8, 0.8), (0.2, 0.8, 0.8)])
    occ.addThruSections([base, top], makeRuled=True)
    occ.synchronize()


def layers() -> None:
    """A coated block with named regions and faces, drawn in millimetres and saved in metres."""
    substrate, coating = occ.addBox(0, 0, 0, 2, 2, 0.6), occ.addBox(0, 0, 0.6, 2, 2, 0.4)
    occ.fragment([(3, substrate)], [(3, coating)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [substrate], 1, "substrate")
    gmsh.model.addPhysicalGroup(3, [coating], 2, "coating")
    faces: dict[str, list[int]] = {"inlet": [], "base": [], "walls": []}
    for _, tag in gmsh.model.getBoundary(gmsh.model.getEntities(3), oriented=False):
        height = round(occ.getCenterOfMass(2, tag)[2], 6)
        faces[{1: "inlet", 0: "base"}.get(height, "walls")].append(tag)
    for number, (name, tags) in enumerate(faces.items(), 1):
        gmsh.model.addPhysicalGroup(2, tags, number, name)


def main(folder: Path) -> None:
    for draw, size, unit in [(polygon, 0.025, 1), (polyhedron, 0.08, 1), (layers, 0.15, 1e-3)]:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.ScalingFactor", unit)
        draw()
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(folder / f"{draw.__name__}.msh"))
        gmsh.finalize()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
