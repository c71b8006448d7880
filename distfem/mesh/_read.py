"""Reading a mesh file: choosing the reader, and naming the file in every error."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import meshio

from distfem._errors import MeshError
from distfem.mesh._arrays import suggestion
from distfem.mesh._contents import Contents, to_mesh
from distfem.mesh._mesh import Mesh
from distfem.mesh._meshio import read_plain
from distfem.mesh._read_abaqus import read_abaqus
from distfem.mesh._read_gmsh import read_gmsh
from distfem.mesh._read_med import read_med
from distfem.mesh._read_nastran import read_nastran
from distfem.mesh._read_vtk import read_vtk

# By meshio's name of the format. The formats that are not here are read by meshio as it is.
_READERS: dict[str, Callable[[Path], Contents]] = {
    "abaqus": read_abaqus,
    "gmsh": read_gmsh,
    "med": read_med,
    "nastran": read_nastran,
    "vtk": partial(read_vtk, file_format="vtk"),
    "vtu": partial(read_vtk, file_format="vtu"),
}


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a mesh in the format that its extension names. The file's named groups and sets become regions.

    Nodes keep the file's order. A flat mesh stored with z = 0 becomes 2D.
    """
    if not isinstance(path, str | os.PathLike):
        raise MeshError(f"read_mesh takes a path, not {type(path).__name__}. For arrays, use Mesh(points, cells).")
    file = Path(os.path.expanduser(path))
    try:
        _check_exists(file)
        return to_mesh(_reader(file)(file))
    except (MeshError, OSError) as error:
        raise MeshError(f"Cannot read the mesh file {file}. {error}") from error.__cause__


def _check_exists(file: Path) -> None:
    if file.is_dir():
        raise MeshError("It is a folder. Give the path of a file.")
    if not file.exists():
        folder = file.absolute().parent
        if not folder.is_dir():
            raise MeshError(f"It does not exist, and nor does the folder {folder}.")
        raise MeshError(f"It does not exist in {folder}.{suggestion(file.name, os.listdir(folder))}")
    if not file.stat().st_size:
        raise MeshError("It is empty. Save it again.")


def _reader(file: Path) -> Callable[[Path], Contents]:
    formats = {
        extension: names[-1]
        for extension, names in meshio.extension_to_filetypes.items()
        if names and names[-1] in meshio._helpers.reader_map
    } | {".msh": "gmsh"}
    for extension, name in formats.items():
        if file.name.lower().endswith(extension):
            return _READERS.get(name, partial(read_plain, file_format=name))
    raise MeshError(f"Its extension {file.suffix!r} names no known format. These do: {' '.join(sorted(formats))}.")
