"""What a reader finds in a file, and how that becomes a mesh. Every format ends here."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from distfem._errors import MeshError
from distfem.elements._cells import CELL_TYPES
from distfem.mesh._arrays import checked_elements, checked_points
from distfem.mesh._mesh import Mesh
from distfem.mesh._rows import distinct_rows

POINT = "point"


@dataclass
class Contents:
    """Elements of every dimension by type, in VTK's node order, and named sets of them and of nodes."""

    points: np.ndarray
    elements: dict[str, np.ndarray]  # a cell type, or POINT, to rows of nodes
    element_sets: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)  # row numbers for each type
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)


def to_mesh(contents: Contents) -> Mesh:
    points = checked_points(contents.points)
    elements = {
        cell: checked_elements(cell, rows, points, f"The {cell} cells")
        for cell, rows in contents.elements.items()
        if cell != POINT and len(rows)
    }
    if not elements:
        raise MeshError("It holds no cells. Mesh the geometry before saving it.")
    top = max(_dim(cell) for cell in elements)
    cells = {cell: rows for cell, rows in elements.items() if _dim(cell) == top}
    starts = np.cumsum([0, *map(len, cells.values())])
    regions = dict(_regions(contents, dict(zip(cells, starts, strict=False))))

    # Files also list the faces and edges of their cells. Only what reaches beyond the cells is a body of its own.
    covered = np.zeros(len(points), dtype=bool)
    for dim in range(top, 0, -1):
        if dim < top:
            beyond = {cell: rows[~covered[rows].all(axis=1)] for cell, rows in elements.items() if _dim(cell) == dim}
            cells |= {cell: distinct_rows(rows) for cell, rows in beyond.items()}
        for rows in cells.values():
            covered[rows] = True

    if points.shape[1] == 3 and top < 3 and np.abs(points[:, 2]).max() <= 1e-12 * np.ptp(points, axis=0).max():
        points = points[:, :2]
    return Mesh(points, cells, regions)


def _regions(contents: Contents, first_cell: dict[str, int]) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """A name that spans several dimensions goes to the highest; the others get a suffix."""
    for name in contents.element_sets | contents.node_sets:
        members = {cell: rows for cell, rows in contents.element_sets.get(name, {}).items() if len(rows)}
        parts = {}
        for dim in sorted({_dim(cell) for cell in members} - {0}, reverse=True):
            chosen = {cell: rows for cell, rows in members.items() if _dim(cell) == dim}
            if chosen.keys() <= first_cell.keys():
                parts[f"{dim}d"] = {"cells": np.concatenate([first_cell[cell] + chosen[cell] for cell in chosen])}
            else:
                parts[f"{dim}d"] = {cell: contents.elements[cell][rows] for cell, rows in chosen.items()}
        nodes = np.asarray(contents.node_sets.get(name, ()), dtype=np.int64)
        if POINT in members:
            nodes = np.append(nodes, contents.elements[POINT][members[POINT]])
        if len(nodes) or not parts:
            parts["nodes"] = {"nodes": nodes}
        for rank, (suffix, description) in enumerate(parts.items()):
            yield (f"{name}:{suffix}" if rank else name), description


def _dim(cell: str) -> int:
    return 0 if cell == POINT else CELL_TYPES[cell].dim
