"""Mesh the demo's bracket with Gmsh (`pip install gmsh numpy`) and save it beside this script. Lengths are in mm."""

from pathlib import Path

import gmsh

LENGTH, WIDTH, THICKNESS = 100.0, 24.0, 8.0
EYE_X, BORE_RADIUS = LENGTH - WIDTH / 2, 6.0
HOLES = [(20.0, 6.0), (42.0, 6.5), (64.0, 6.5)]  # centre and radius
CELL_SIZE = 4.0


def build_arm() -> None:
    """A flat arm along x with a rounded end, centred on the x axis."""
    shapes = gmsh.model.occ
    bar = shapes.addRectangle(0, -WIDTH / 2, -THICKNESS / 2, EYE_X, WIDTH)
    end = shapes.addDisk(EYE_X, 0, -THICKNESS / 2, WIDTH / 2, WIDTH / 2)
    outline, _ = shapes.fuse([(2, bar)], [(2, end)])
    holes = [(2, shapes.addDisk(x, 0, -THICKNESS / 2, r, r)) for x, r in [*HOLES, (EYE_X, BORE_RADIUS)]]
    profile, _ = shapes.cut(outline, holes)
    shapes.extrude(profile, 0, 0, THICKNESS)
    shapes.synchronize()


def name_faces(name: str, x_min: float, x_max: float) -> None:
    faces = gmsh.model.getEntitiesInBoundingBox(x_min - 0.1, -WIDTH, -THICKNESS, x_max + 0.1, WIDTH, THICKNESS, dim=2)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in faces], name=name)


def main() -> None:
    gmsh.initialize()
    build_arm()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], name="body")
    name_faces("wall", 0, 0)
    name_faces("pin", EYE_X - BORE_RADIUS, EYE_X + BORE_RADIUS)
    gmsh.option.setNumber("Mesh.MeshSizeMax", CELL_SIZE)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 10)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.option.setNumber("Mesh.HighOrderOptimize", 1)
    gmsh.option.setNumber("Mesh.HighOrderThresholdMin", 0.5)
    gmsh.model.mesh.generate(3)
    nodes, coordinates, _ = gmsh.model.mesh.getNodes()
    for node, point in zip(nodes, coordinates.reshape(-1, 3), strict=True):
        gmsh.model.mesh.setNode(node, point.round(6) + 0.0, [])  # short numbers keep the file small
    gmsh.write(str(Path(__file__).with_name("bracket.msh")))
    gmsh.finalize()


if __name__ == "__main__":
    main()
