"""Colors for a symmetric matrix, and where each entry is found among the products with them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from distfem._errors import ModelError
from distfem.sparse._patterns import Pattern, structure_of
from partition import distance2_colors


class Compression(NamedTuple):
    """With `products[c] = H @ (colors == c)`, `H[rows[k], columns[k]]` is `products[sweep[k], place[k]]`."""

    colors: np.ndarray
    n_colors: int
    rows: np.ndarray
    columns: np.ndarray
    sweep: np.ndarray
    place: np.ndarray


def compress(pattern: Pattern) -> Compression:
    """The entries are sorted by row and then by column. A dense row has its own color, and is read from its column."""
    structure = structure_of(pattern)
    if structure.shape[0] != structure.shape[1] or (structure != structure.T).nnz:
        raise ModelError("The pattern of a Hessian must be square and symmetric. Add its transpose to it.")
    lengths = np.diff(structure.indptr)
    is_dense = _dense_rows(lengths)
    n_dense = np.count_nonzero(is_dense)
    colors = np.empty(len(lengths), np.int32)
    colors[is_dense] = np.arange(n_dense)
    if n_dense < len(lengths):
        colors[~is_dense] = n_dense + _colors_by_node(structure[~is_dense][:, ~is_dense] if n_dense else structure)

    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    columns = structure.indices.astype(np.int32)
    mirrored = is_dense[rows] & ~is_dense[columns]
    sweep, place = colors[np.where(mirrored, rows, columns)], np.where(mirrored, columns, rows)
    return Compression(colors, int(colors.max()) + 1, rows, columns, sweep, place)


def _dense_rows(lengths: np.ndarray) -> np.ndarray:
    """Which rows to set apart. Each costs a color, and the others cost somewhat more than the longest of them."""
    descending = np.append(np.sort(lengths)[::-1], 0)
    estimates = np.arange(len(descending)) + 1.25 * descending
    best = estimates.argmin()
    # The estimate is too rough to act on a small gain, such as that from the busiest nodes of an irregular mesh.
    return lengths > descending[best if estimates[best] < 0.9 * estimates[0] else 0]


def _colors_by_node(structure: scipy.sparse.csr_array) -> np.ndarray:
    """Distance-2 colors. DoFs with equal rows, like those of one node in all fields, are colored as one."""
    size = structure.shape[0]
    fingerprints = structure @ np.random.default_rng(0).integers(2**64, size=size, dtype=np.uint64)
    order = np.argsort(fingerprints, kind="stable")
    _, starts, counts = np.unique(fingerprints[order], return_index=True, return_counts=True)
    # Each node takes `width` colors, so larger groups, as in the corner cell of a quadratic mesh, are cut up.
    width = int(np.median(counts))
    ranks = (np.arange(size) - np.repeat(starts, counts)) % width
    leader, rank = np.empty((2, size), int)
    leader[order], rank[order] = order[np.arange(size) - ranks], ranks
    leaders, node = np.unique(leader, return_inverse=True)
    colors = distance2_colors(structure[leaders][:, leaders])[node] * width + rank
    return np.unique(np.where(np.diff(structure.indptr) > 0, colors, 0), return_inverse=True)[1]
