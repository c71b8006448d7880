"""Writing a mesh and its data as a VTK unstructured grid, which ParaView opens."""

import base64
import contextlib
import math
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import ArrayLike

from distfem._errors import DistfemError, ModelError
from distfem.elements._facets import mirror
from distfem.mesh._block import Block
from distfem.mesh._mesh import Mesh

VTK_TYPES = {
    "line2": 3,
    "line3": 21,
    "tri3": 5,
    "tri6": 22,
    "quad4": 9,
    "quad8": 23,
    "quad9": 28,
    "tet4": 10,
    "tet10": 24,
    "hex8": 12,
    "hex20": 25,
    "hex27": 29,
    "wedge6": 13,
}
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_vtu(
    path: str | os.PathLike[str], mesh: Mesh, point_data: Mapping[str, ArrayLike], cell_data: Mapping[str, ArrayLike]
) -> None:
    """Write arrays of shape `(n_nodes, ...)` and `(n_cells, ...)`. The file appears whole or not at all."""
    sections = {
        "PointData": {name: _columns(name, data, mesh.n_nodes, "node", mesh.dim) for name, data in point_data.items()},
        "CellData": {name: _columns(name, data, mesh.n_cells, "cell", mesh.dim) for name, data in cell_data.items()},
        "Points": {"Points": np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim)))},
        "Cells": _cell_arrays(mesh),
    }
    target = Path(os.path.expanduser(path))
    partial = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            file.writelines(_document(mesh, sections))
        partial.replace(target)
    except OSError as error:
        raise DistfemError(
            f"Cannot write {target}: {error.strerror or error}. Choose a file in a writable folder with free space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _columns(name: str, data: ArrayLike, count: int, noun: str, dim: int) -> np.ndarray:
    if not isinstance(name, str) or not name or _NOT_IN_XML.search(name):
        raise ModelError(f"{name!r} cannot name an array in a VTU file. Use text without control characters.")
    array = np.asarray(data)
    if array.shape[:1] != (count,) or not array.size or array.dtype.kind not in "biuf":
        raise ModelError(
            f"The array {name!r} must hold real numbers for each {noun}, in the shape ({count}, ...); "
            f"it holds {array.dtype} in the shape {array.shape}."
        )
    if array.dtype.kind == "b":
        array = array.astype(np.uint8)
    elif array.dtype.kind == "f" and array.dtype != np.float32:
        array = array.astype(np.float64, copy=False)
    if dim == 2 and array.shape[1:] in ((2,), (2, 2)):  # ParaView knows vectors and tensors only in 3D
        array = np.pad(array, [(0, 0)] + [(0, 1)] * (array.ndim - 1))
    return array if array.ndim == 1 else array.reshape(count, math.prod(array.shape[1:]))


def _cell_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    blocks = mesh._blocks
    counts = [len(block) for block in blocks]
    return {
        "connectivity": np.concatenate([_right_handed(block).ravel() for block in blocks]),
        "offsets": np.repeat([block.cell.n_nodes for block in blocks], counts).cumsum(dtype=np.int64),
        "types": np.repeat(np.array([VTK_TYPES[block.cell.name] for block in blocks], dtype=np.uint8), counts),
    }


def _right_handed(block: Block) -> np.ndarray:
    """The nodes, with mirrored solids renumbered: VTK would give those negative volumes."""
    if block.cell.dim < 3:
        return block.nodes
    slopes = block.cell.tabulate(block.cell.center)[1:, 0]
    mirrored = np.concatenate([np.linalg.det((slopes @ x).T) < 0 for _, x, _ in block.chunks()])
    return np.where(mirrored[:, None], block.nodes[:, mirror(block.cell)], block.nodes)


def _document(mesh: Mesh, sections: Mapping[str, Mapping[str, np.ndarray]]) -> Iterator[bytes]:
    yield (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{mesh.n_nodes}" NumberOfCells="{mesh.n_cells}">\n'
    ).encode()
    for section, arrays in sections.items():
        yield f"<{section}>\n".encode()
        for name, array in arrays.items():
            yield from _data_array(name, array)
        yield f"</{section}>\n".encode()
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _data_array(name: str, array: np.ndarray) -> Iterator[bytes]:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind]
    components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim == 2 else ""
    label = escape(name, {'"': "&quot;"})
    tag = f'<DataArray type="{kind}{8 * array.itemsize}" Name="{label}"{components} format="binary">\n'
    yield tag.encode("ascii", errors="xmlcharrefreplace")
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    yield base64.b64encode(len(data).to_bytes(8, "little") + data)
    yield b"\n</DataArray>\n"
