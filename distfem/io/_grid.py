"""Some of a mesh's nodes and cells with their data, as a result file holds them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distfem.elements._facets import mirror
from distfem.mesh._block import Block


class Grid(NamedTuple):
    node_ids: np.ndarray  # ascending
    points: np.ndarray
    cell_ids: np.ndarray
    cells: dict[str, np.ndarray]  # by type, rows of places in `points`
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]


def right_handed(block: Block) -> np.ndarray:
    """The nodes, with mirrored solids renumbered: VTK would give those negative volumes."""
    if block.cell.dim < 3 or not len(block):
        return block.nodes
    slopes = block.cell.tabulate(block.cell.center)[1:, 0]
    mirrored = np.concatenate([np.linalg.det((slopes @ x).T) < 0 for _, x, _ in block.chunks()])
    return np.where(mirrored[:, None], block.nodes[:, mirror(block.cell)], block.nodes)


def joined(grids: Sequence[Grid]) -> Grid:
    """The whole mesh, in its own order, from every process's grid."""
    if len(grids) == 1:
        return grids[0]
    node_ids, nodes = np.unique(np.concatenate([each.node_ids for each in grids]), return_index=True)
    cell_ids = np.concatenate([each.cell_ids for each in grids])
    order, cells = np.argsort(cell_ids), {}
    ids_by_type = [np.split(each.cell_ids, np.cumsum([len(rows) for rows in each.cells.values()])) for each in grids]
    for index, name in enumerate(grids[0].cells):
        rows = np.concatenate([each.node_ids[each.cells[name]] for each in grids])
        cells[name] = rows[np.argsort(np.concatenate([ids[index] for ids in ids_by_type]))]
    return Grid(
        node_ids,
        np.concatenate([each.points for each in grids])[nodes],
        cell_ids[order],
        cells,
        {name: np.concatenate([each.point_data[name] for each in grids])[nodes] for name in grids[0].point_data},
        {name: np.concatenate([each.cell_data[name] for each in grids])[order] for name in grids[0].cell_data},
    )
