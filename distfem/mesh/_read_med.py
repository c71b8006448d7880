"""Salome's MED format, with its groups."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from distfem.elements._cells import CELL_TYPES
from distfem.elements._facets import mirror
from distfem.mesh._contents import Contents
from distfem.mesh._meshio import load, to_contents


def read_med(path: Path) -> Contents:
    raw = load(path, "med")
    cell_families = raw.cell_data.get("cell_tags", [np.empty(0)] * len(raw.cells))
    element_sets = {
        name: [np.flatnonzero(np.isin(of_block, families)) for of_block in cell_families]
        for name, families in _groups(raw.cell_tags).items()
    }
    node_families = raw.point_data.get("point_tags", np.empty(0))
    node_sets = {name: np.flatnonzero(np.isin(node_families, own)) for name, own in _groups(raw.point_tags).items()}
    contents = to_contents(raw, element_sets, node_sets)
    for name, cell in CELL_TYPES.items():
        if cell.dim == 3 and name in contents.elements:  # MED numbers solids as the mirror image of VTK's
            contents.elements[name] = contents.elements[name][:, mirror(cell)]
    return contents


def _groups(families: Mapping[int, list[str]]) -> dict[str, list[int]]:
    """MED puts each element in one family, and each family in any number of groups."""
    groups: dict[str, list[int]] = {}
    for family, names in families.items():
        for name in names:
            groups.setdefault(name.strip("\0 "), []).append(family)
    return groups
