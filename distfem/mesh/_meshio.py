"""Calling meshio's readers safely, and translating what they return."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from distfem._errors import MeshError
from distfem.elements._cells import CELL_TYPES
from distfem.mesh._contents import POINT, Contents

CELL_NAMES = {
    "vertex": POINT,
    "line": "line2",
    "line3": "line3",
    "triangle": "tri3",
    "triangle6": "tri6",
    "quad": "quad4",
    "quad8": "quad8",
    "quad9": "quad9",
    "tetra": "tet4",
    "tetra10": "tet10",
    "hexahedron": "hex8",
    "hexahedron20": "hex20",
    "hexahedron27": "hex27",
    "wedge": "wedge6",
}


def load(path: Path, file_format: str, advice: str = "Export it again, preferably in Gmsh's format.") -> meshio.Mesh:
    """Run one reader. `meshio.read` would print, and exit the process on failure."""
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        try:
            return _run_reader(path, file_format)
        except ImportError as error:
            raise MeshError(f"The {file_format} format needs another package: pip install {error.name}") from error
        except (Exception, SystemExit) as error:  # the readers fail in every way on files that they do not expect
            cause = f"{type(error).__name__}: {error}".rstrip(": ")
            raise MeshError(
                f"It is damaged, or uses a part of the {file_format} format that is not supported ({cause}). {advice}"
            ) from error


def _run_reader(path: Path, file_format: str) -> meshio.Mesh:
    reader = meshio._helpers.reader_map[file_format]
    # These readers wait for ever at the end of a truncated file.
    if file_format in ("mdpa", "off", "ply", "tecplot"):
        with io.BufferedReader(_EndingFile(path)) as file:
            return reader(io.TextIOWrapper(file, "latin-1") if file_format in ("off", "tecplot") else file)
    if file_format == "tetgen":
        for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not re.search(rb"(?m)^[ \t]*\d", part.read_bytes()):
                raise EOFError(f"{part.name} holds no numbers")
    return reader(str(path))


class _EndingFile(io.FileIO):
    """A file that raises when it is read again and again at its end."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > 100:
            raise EOFError("the file ends too early")
        return count


def to_contents(raw: meshio.Mesh, element_sets: Mapping[str, Sequence[Any]], node_sets: Mapping[str, Any]) -> Contents:
    """Merge meshio's blocks by type. Each element set holds the row numbers in each of those blocks."""
    unsupported = sorted({block.type for block in raw.cells if len(block)} - CELL_NAMES.keys())
    if unsupported:
        raise MeshError(
            f"It holds cells of the unsupported type {', '.join(unsupported)}. Remesh with {', '.join(CELL_TYPES)}."
        )
    pieces: dict[str, list[np.ndarray]] = {}
    counts: dict[str, int] = {}
    sets: dict[str, dict[str, list[np.ndarray]]] = {name: {} for name in element_sets}
    for number, block in enumerate(raw.cells):
        if not len(block):
            continue
        cell = CELL_NAMES[block.type]
        first = counts.get(cell, 0)
        pieces.setdefault(cell, []).append(block.data)
        counts[cell] = first + len(block)
        for name, members in element_sets.items():
            rows = np.asarray(() if members[number] is None else members[number], dtype=np.int64)
            if len(rows) and not 0 <= rows.min() <= rows.max() < len(block):
                raise MeshError(f"Its set {name!r} lists elements that it does not hold. Export it again.")
            sets[name].setdefault(cell, []).append(first + rows)
    return Contents(raw.points, _joined(pieces), {name: _joined(rows) for name, rows in sets.items()}, dict(node_sets))


def read_plain(path: Path, file_format: str) -> Contents:
    """A format that needs no mending."""
    raw = load(path, file_format)
    return to_contents(raw, complete_sets(raw, raw.cell_sets), raw.point_sets)


def complete_sets(raw: meshio.Mesh, names: Iterable[str]) -> dict[str, Any]:
    """Those of meshio's cell sets that have an entry for every block."""
    return {name: raw.cell_sets[name] for name in names if len(raw.cell_sets[name]) == len(raw.cells)}


def _joined(pieces: Mapping[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    return {cell: np.concatenate(arrays) for cell, arrays in pieces.items()}
