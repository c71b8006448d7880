"""Mesh files are read rightly or refused by name; never wrongly, and never with output or an exit."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest
from mesh.geometry import measure, samples, small_box

from distfem._errors import MeshError
from distfem.mesh._read import read_mesh

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
PUBLIC = ROOT / ".." / "shared" / "meshes"
INDEX = PUBLIC / "INDEX.tsv"
PUBLIC_FILES = list(csv.DictReader(INDEX.read_text().splitlines(), delimiter="\t")) if INDEX.exists() else []
MAY_BE_REFUSED = {"2D_CPE3_CPE4R.inp", "twoinstances.inp", "blockcylinder-50.exo", "t1.med"}

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "côté"
2 1 "plate"
$EndPhysicalNames
$Nodes
4
10 0 0 0
20 1 0 0
30 1 1 0
45 0 1 0
$EndNodes
$Elements
3
1 1 2 1 1 10 20
2 2 2 1 1 10 20 30
3 2 2 1 1 10 30 45
$EndElements
"""

STRIP = """*Node
1, 0, 0
2, 1, 0
** a comment inside a table
3, 1, 1
4, 0, 1
5, 2, 0
*Element, type=CPS4
1, 1, 2, 3, 4
*Element, type=CPS3, elset=tip
2, 2, 5, 3
*Nset, nset=tip
5
*Elset, elset=all, generate
1, 2, 1
*Nset, nset=twice
1
*Nset, nset=twice
2
"""

VOXEL_AND_TET = """# vtk DataFile Version 5.1
cells
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 8 double
0 0 0 1 0 0 0 1 0 1 1 0 0 0 1 1 0 1 0 1 1 1 1 1
CELLS 3 12
OFFSETS vtktypeint64
0 8 12
CONNECTIVITY vtktypeint64
0 1 2 3 4 5 6 7 0 1 2 4
CELL_TYPES 2
11 10
"""


@pytest.fixture(autouse=True)
def silence(capfd):
    yield
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_mesh(tmp_path / name)

    return read


@pytest.mark.parametrize("kind", ["2.2_text", "2.2_binary", "4.1_text", "4.1_binary", "hex27"])
def test_gmsh_groups(kind):
    mesh = read_mesh(DATA / f"cubes_{kind}.msh")
    assert measure(mesh) == pytest.approx(2) and mesh.n_cells == len(mesh["both"])
    expected = {"left": 1, "both": 2, "wall": 1, "two ends": 2, "interface": 1, "edge": 2}
    assert {name: measure(mesh[name]) for name in expected} == pytest.approx(expected)
    assert [mesh[name].kind for name in ("left", "wall", "interface", "edge")] == ["cells", "facets", "facets", "cells"]
    assert mesh.points[mesh["tip"].node_ids].tolist() == [[2, 1, 1]]
    assert np.allclose(samples(mesh["interface"]._blocks[0])[2], [1, 0, 0])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_ends(read, encoding, newline):
    mesh = read("SQUARE.MSH", SQUARE.replace("\n", newline), encoding)
    assert (mesh.dim, mesh.regions, len(mesh["côté"]), len(mesh["plate"])) == (2, ("côté", "plate"), 1, 2)


def test_one_name_in_two_dimensions(read):
    mesh = read("a.msh", SQUARE.replace("côté", "plate"))
    assert (mesh["plate"].kind, mesh["plate:1d"].kind) == ("cells", "facets")


def test_a_bar_that_leaves_the_body_stays_a_cell(read):
    mesh = read("a.msh", SQUARE.replace("4\n10 0", "5\n7 -1 0 0\n10 0").replace("1 1 2 1 1 10 20", "1 1 2 1 1 10 7"))
    assert mesh.n_cells == 3 and mesh["côté"]._blocks[0].cell_ids.tolist() == [2]


def test_abaqus_sets_are_whole_or_absent(read):
    mesh = read("strip.inp", STRIP)
    assert set(mesh.regions) == {"all", "tip", "tip:nodes"}
    assert (measure(mesh["all"]), measure(mesh["tip"])) == pytest.approx((1.5, 0.5))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", "hello", "MeshFormat"),
        ("a.msh", SQUARE.replace("$Elements\n3", "$Elements\n2"), "announces 2"),
        ("a.msh", SQUARE.replace("10 30 45", "10 30 44"), "out of range"),
        ("a.msh", SQUARE.replace("2 2 2 1 1 10 20 30", "2 2 2 1 1 10 20"), "element 2 "),
        ("a.msh", SQUARE.replace("1 1 2 1 1 10 20", "1 7 2 1 1 10 20 30 45 10"), "pyramid"),
        ("a.inp", STRIP + "*Instance, name=a, part=b\n5, 0, 0\n", "placement"),
        ("a.inp", STRIP + "*Node\n6, 3, 3\n", r"several \*NODE"),
        ("a.inp", STRIP + "*Include, input=b.inp\n", "INCLUDE"),
        ("a.vtk", VOXEL_AND_TET, "1 of its 2 cells"),
        ("a.vtu", "<VTKFile", "damaged"),
        ("a.bdf", "BEGIN BULK\n", "truncated"),
        ("a.step", "ISO-10303-21;", r"\.msh"),
    ],
    ids=lambda value: value[:12],
)
def test_refusals(read, name, text, message):
    with pytest.raises(MeshError, match=f"{name}.*{message}"):
        read(name, text)


@pytest.mark.parametrize("extension", ["off", "ply", "node", "mdpa", "dat", "su2", "mesh", "vol", "avs", "stl", "obj"])
def test_other_formats_refuse_a_stub_at_once(read, extension):
    with pytest.raises(MeshError):
        read(f"a.{extension}", {"off": "OFF\n", "ply": "ply\n", "mdpa": "Begin Nodes\n"}.get(extension, "# stub\n"))


@pytest.mark.parametrize("kind", ["2.2_text", "2.2_binary", "4.1_text", "4.1_binary"])
def test_truncated_files(kind, tmp_path):
    data = (DATA / f"cubes_{kind}.msh").read_bytes()
    for length in range(1, len(data) - 2, 211):
        (tmp_path / "cut.msh").write_bytes(data[:length])
        with pytest.raises(MeshError):
            read_mesh(tmp_path / "cut.msh")


@pytest.mark.parametrize("extension", ["off", "ply", "mdpa", "dat", "mesh", "stl", "obj", "xdmf", "vtk", "med", "bdf"])
def test_other_formats(extension, tmp_path, capfd):
    grid, path = small_box("tri3"), tmp_path / f"a.{extension}"
    meshio.write_points_cells(path, np.pad(grid.points, ((0, 0), (0, 1))), {"triangle": grid.connectivity["tri3"]})
    capfd.readouterr()
    mesh = read_mesh(path)
    assert (mesh.dim, mesh.n_cells, measure(mesh)) == (2, grid.n_cells, pytest.approx(1))


def test_missing_file():
    with pytest.raises(MeshError, match=r"does not exist.*Did you mean 'cubes_hex27\.msh'"):
        read_mesh(DATA / "cube_hex27.msh")


def test_the_bracket():
    mesh = read_mesh(ROOT / "examples" / "bracket.msh")
    area = 88 * 24 + np.pi * (12**2 / 2 - 2 * 6**2 - 2 * 6.5**2)
    found = [measure(mesh[name]) for name in ("body", "wall", "pin")]
    assert found == pytest.approx([8 * area, 8 * 24, 8 * 12 * np.pi], rel=1e-3)


@pytest.mark.parametrize("entry", PUBLIC_FILES, ids=lambda entry: entry["file"])
def test_public_files(entry):
    try:
        mesh = read_mesh(PUBLIC / entry["file"])
    except MeshError:
        assert entry["file"] in MAY_BE_REFUSED
    else:
        assert measure(mesh) == pytest.approx(float(entry["measure"]), rel=1e-8)
        assert set(filter(None, entry["regions"].split(","))) <= set(mesh.regions)
