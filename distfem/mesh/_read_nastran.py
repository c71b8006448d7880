"""Nastran bulk data. What meshio would misread is refused."""

import re
from pathlib import Path

import numpy as np

from distfem._errors import MeshError
from distfem.mesh._contents import Contents
from distfem.mesh._meshio import load, to_contents
from distfem.mesh._text import read_unmarked, staged, unix_lines

# Cards that meshio skips although they add or move cells.
_UNREAD = re.compile(rb"(?im)^(INCLUDE|GRDSET|CQUADX?\b|CQUADX\d|CTRIAX\b|CTRAX3|CPLST\w+|CTUBE|CONROD|CBEND|CBEAM3)")
_ADVICE = "Export one flat file in the basic coordinate system, or convert the mesh to Gmsh's format."


def read_nastran(path: Path) -> Contents:
    data = unix_lines(read_unmarked(path))
    if b"\nENDDATA" not in data.partition(b"BEGIN BULK")[2]:  # meshio can wait for ever at the end of such a file
        raise MeshError("It has no section from BEGIN BULK to ENDDATA: it is truncated, or not Nastran bulk data.")
    if card := _UNREAD.search(data):
        raise MeshError(f"It uses {card[1].decode()}, which distfem does not read. {_ADVICE}")
    with staged(data.decode("ascii", errors="replace").replace("\ufffd", "?").encode()) as copy:
        raw = load(copy, "nastran", _ADVICE)
    if np.any(raw.point_data.get("nastran:ref", 0)) and re.search(rb"(?m)^CORD[12]", data):
        raise MeshError(f"Its GRID points are in local coordinate systems, which distfem does not read. {_ADVICE}")
    return to_contents(raw, {}, {})
