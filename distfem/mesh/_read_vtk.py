"""VTK's XML and legacy formats."""

import re
from pathlib import Path

from distfem._errors import MeshError
from distfem.mesh._contents import Contents
from distfem.mesh._meshio import read_plain


def read_vtk(path: Path, file_format: str) -> Contents:
    contents = read_plain(path, file_format)
    # meshio skips cells of types that it does not know, and all pieces but the last.
    count = rb"NumberOfCells\s*=\s*[\"']\s*(\d+)" if file_format == "vtu" else rb"\nCELL_TYPES\s+(\d+)"
    claimed = sum(map(int, re.findall(count, path.read_bytes())))
    found = sum(map(len, contents.elements.values()))
    if found < claimed:
        raise MeshError(
            f"Only {found} of its {claimed} cells can be read: it has several pieces, or an unsupported type such as "
            "voxels or strips. Merge the pieces or tetrahedralize it in ParaView, and save it again."
        )
    return contents
