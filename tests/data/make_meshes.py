"""Make the Gmsh files in this folder (`pip install gmsh`): two unit cubes side by side, with overlapping groups."""

from pathlib import Path

import gmsh

HERE = Path(__file__).parent


def within(dim, low, high):
    box = [x - 0.01 for x in low] + [x + 0.01 for x in high]
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim=dim)]


def save(name, version, binary):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(HERE / name))


gmsh.initialize()
shapes = gmsh.model.occ
shapes.fragment([(3, shapes.addBox(0, 0, 0, 1, 1, 1))], [(3, shapes.addBox(1, 0, 0, 1, 1, 1))])
shapes.synchronize()
for dim, name, tags in [
    (3, "left", within(3, (0, 0, 0), (1, 1, 1))),
    (3, "both", within(3, (0, 0, 0), (2, 1, 1))),
    (2, "wall", within(2, (0, 0, 0), (0, 1, 1))),
    (2, "two ends", within(2, (0, 0, 0), (0, 1, 1)) + [-tag for tag in within(2, (2, 0, 0), (2, 1, 1))]),
    (2, "interface", within(2, (1, 0, 0), (1, 1, 1))),
    (1, "edge", within(1, (0, 0, 0), (2, 0, 0))),
    (0, "tip", within(0, (2, 1, 1), (2, 1, 1))),
]:
    gmsh.model.addPhysicalGroup(dim, tags, name=name)
for _, curve in gmsh.model.getEntities(1):
    gmsh.model.mesh.setTransfiniteCurve(curve, 2)
gmsh.model.mesh.generate(3)
for version in (2.2, 4.1):
    save(f"cubes_{version}_text.msh", version, 0)
    save(f"cubes_{version}_binary.msh", version, 1)
gmsh.model.mesh.partition(2)
for option in ("Mesh.SaveAll", "Mesh.SaveParametric"):
    gmsh.option.setNumber(option, 1)
save("cubes_all_partitioned_parametric.msh", 4.1, 1)
for option in ("Mesh.SaveAll", "Mesh.SaveParametric"):
    gmsh.option.setNumber(option, 0)
gmsh.model.mesh.unpartition()

gmsh.model.mesh.clear()
for _, face in gmsh.model.getEntities(2):
    gmsh.model.mesh.setTransfiniteSurface(face)
    gmsh.model.mesh.setRecombine(2, face)
for _, volume in gmsh.model.getEntities(3):
    gmsh.model.mesh.setTransfiniteVolume(volume)
gmsh.model.mesh.generate(3)
gmsh.model.mesh.setOrder(2)
save("cubes_hex27.msh", 4.1, 0)
gmsh.write(str(HERE / "cubes_hex27.med"))
gmsh.write(str(HERE / "cubes_hex27.inp"))
gmsh.model.mesh.setOrder(1)
gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
gmsh.model.mesh.setOrder(2)
gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
gmsh.write(str(HERE / "cubes_hex20.bdf"))
gmsh.finalize()
