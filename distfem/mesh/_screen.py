"""A quick proof that cells are sound. Whatever it cannot vouch for goes to `_validate`, which names the fault."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distfem._errors import MeshError
from distfem.elements._cells import CellType
from distfem.elements._facets import facets
from distfem.elements._quadrature import quadrature
from distfem.mesh._block import Block
from distfem.mesh._validate import _THINNEST, _oriented_volume, validate_cells, validate_shapes


def validate_quickly(blocks: Sequence[Block]) -> None:
    """Accepts and rejects what `validate_cells` does."""
    filling = [block for block in blocks if block.cell.dim == block.mesh_points.shape[1]]
    if not filling or not _surely_sound(filling):
        validate_cells(blocks)
    elif len(filling) < len(blocks):
        validate_cells([block for block in blocks if block not in filling])


def node_hashes(n_nodes: int) -> np.ndarray:
    """Even random numbers, whose sums tell sets of nodes apart whatever their order."""
    return np.random.default_rng(0).bit_generator.random_raw(n_nodes) << np.uint64(1)


def all_distinct(keys: np.ndarray) -> bool:
    """Sorts its argument."""
    keys.sort()
    return bool((keys[1:] != keys[:-1]).all())


def _surely_sound(blocks: Sequence[Block]) -> bool:
    """Duplicated and folded cells both put two cells on the same side of a facet. So each side gets a hash."""
    points = blocks[0].mesh_points
    columns, hashes = np.ascontiguousarray(points.T), node_hashes(len(points))
    rounding = 16 * np.finfo(float).eps * max(points.max(), -points.min())
    keys = np.empty(sum(len(block) * len(facets(block.cell)) for block in blocks), dtype=np.uint64)
    filled = 0
    for block in blocks:
        cell, slopes = block.cell, _slopes(block.cell)
        chunk = 8192 if slopes is None else 1024
        # Bounds the noise that validate_shapes allows for, in units of a cell's size.
        reach = 1.0 if slopes is None else np.abs(slopes).sum(axis=-1).max()
        margin = 2 * (2 * reach) ** (cell.dim - 1)
        for start in range(0, len(block), chunk):
            rows = block.nodes[start : start + chunk]
            nodes = rows.T.astype(np.intp, order="C")
            x = columns.take(nodes, axis=1, mode="clip")
            edges = x[:, 1:] - x[:, :1]
            size = max(edges.max(), -edges.min())
            with np.errstate(all="ignore"):
                noise = margin * (_THINNEST * size + rounding) * size ** (cell.dim - 1)
                volumes = _oriented_volume(edges.transpose(1, 0, 2)[:, :, None] if slopes is None else slopes @ edges)[
                    0
                ]
                mirrored = volumes.max(axis=0) < -noise
                clear = mirrored | (volumes.min(axis=0) > noise)
            if not 1e-250 < noise < 1e250:
                return False
            if slopes is not None and not (np.diff(np.sort(rows, axis=1), axis=1) != 0).all():
                return False
            if not clear.all():
                doubtful = np.flatnonzero(~clear)
                try:
                    signs = validate_shapes(replace(block, nodes=rows[doubtful], cell_ids=block.cell_ids[doubtful]))
                except MeshError:
                    return False
                mirrored[doubtful] = signs < 0
            own = hashes.take(nodes[: cell.n_corners], mode="clip")
            for facet in facets(cell):
                side = _winding([nodes[corner] for corner in facet.corners]) ^ mirrored
                out = keys[filled : filled + len(rows)]
                out[:] = side if facet.handedness > 0 else ~side
                for corner in facet.corners:
                    out += own[corner]
                filled += len(rows)
    return all_distinct(keys)


def _slopes(cell: CellType) -> np.ndarray | None:
    """From a cell's edges at its first node to its tangents at the points that `validate_shapes` looks at."""
    if cell.is_simplex and cell.order == 1:
        return None
    samples = np.vstack([cell.center, quadrature(cell, 2 * cell.order)[0], cell.nodes])
    return np.ascontiguousarray(cell.tabulate(samples)[1:, None, :, 1:])


def _winding(corners: list[np.ndarray]) -> np.ndarray | bool:
    """A bit that flips with the direction in which the corners run round a facet, wherever they start."""
    if len(corners) == 4:
        a, b, c, d = corners
        return (a < c) ^ (b < d) ^ (np.minimum(a, c) < np.minimum(b, d))
    if len(corners) == 3:
        a, b, c = corners
        return (a < b) ^ (b < c) ^ (c < a)
    return len(corners) == 2 and corners[0] < corners[1]
