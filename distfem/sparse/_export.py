"""Tangents and DoF vectors in the forms that SciPy and PETSc take.

The whole order is the mesh's, node by node. The local order is a process's owned nodes, part by part and without
padding; the processes' rows follow each other by rank.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from distfem._errors import ModelError
from distfem.model._layout import Layout
from distfem.parallel import _host


def _own_nodes(layout: Layout) -> np.ndarray:
    parts = layout.distribution
    slots = np.concatenate([part.node_ids[: parts.n_owned] for _, part in sorted(parts.parts.items())])
    return slots[slots >= 0]


def to_numpy(layout: Layout, v: jax.Array, local: bool) -> np.ndarray:
    if local:
        return layout.table(layout.checked(v))[_own_nodes(layout)].ravel()
    return np.column_stack([np.reshape(each, (len(each), -1)) for each in layout.unpack(v).values()]).ravel()


def from_numpy(layout: Layout, x: Any, local: bool) -> jax.Array:
    nodes = _own_nodes(layout)
    size = (len(nodes) if local else layout.mesh.n_nodes) * layout.n_columns
    if np.shape(x) not in ((size,), (size, 1)) or np.iscomplexobj(x):
        raise ModelError(
            f"Expected a real vector of {size} entries, as to_numpy gives, not one of shape {np.shape(x)}."
        )
    rows, table = np.asarray(x, float).reshape(-1, layout.n_columns), np.zeros(layout.table_shape)
    table[nodes] = rows if local else rows[layout.distribution.node_ids[nodes]]
    return layout.vector(table)


def local_csr(layout: Layout, free: jax.Array, blocks: dict[int, np.ndarray], fixed_diagonal: float) -> Any:
    """This process's rows, from each part's blocks (rows, width, size, size)."""
    parts, size, nodes = layout.distribution, layout.n_columns, _own_nodes(layout)
    counts = _host.allgather(len(nodes))
    numbers = np.zeros(len(parts.owner), np.int64)
    numbers[nodes] = sum(counts[: _host.rank()]) + np.arange(len(nodes))
    parts.fill_ghosts(numbers)
    is_free = layout.table(free)
    pieces = []
    for index, part in sorted(parts.parts.items()):
        real = part.node_ids[: parts.n_owned] >= 0
        columns = parts.columns(index)[real]
        rows, places = np.nonzero(columns >= 0)
        left, right = part.node_ids[rows], part.node_ids[columns[rows, places]]
        values = blocks[index][rows, places] * (is_free[left, :, None] & is_free[right, None, :])
        values[places == 0] += fixed_diagonal * np.eye(size) * ~is_free[left[places == 0], :, None]
        starts = np.searchsorted(rows, np.arange(len(columns) + 1))
        shape = len(columns) * size, sum(counts) * size
        pieces.append(scipy.sparse.bsr_matrix((values, numbers[right], starts), shape=shape, blocksize=(size, size)))
    matrix = scipy.sparse.vstack([each.tocsr() for each in pieces], format="csr")
    matrix.sort_indices()
    return matrix
