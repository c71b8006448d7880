"""Measures of a mesh for people to read: sizes, the shapes of cells, and how many bodies there are."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from distfem.elements._cells import CELL_TYPES, CellType
from distfem.elements._facets import half_spaces
from distfem.mesh._block import Block
from distfem.mesh._mesh import Mesh
from distfem.mesh._region import Region
from distfem.mesh._validate import _oriented_volume


class Shapes(NamedTuple):
    """One value for each cell."""

    scaled_jacobian: np.ndarray  # at the worst corner: 1 for a regular cell, 0 for a flat one
    shortest_edge: np.ndarray
    longest_edge: np.ndarray
    mirrored: np.ndarray


def measure(region: Region) -> float:
    """The length, area or volume. The end of a line counts as 1."""
    total = 0.0
    for block in region._blocks:
        if block.facet == "point":
            total += len(block)
            continue
        if block.facet is not None:
            block = Block(CELL_TYPES[block.facet], block.own_nodes, block.cell_ids, block.mesh_points)
        cell = block.cell
        points, weights, _ = block.rule(1 if cell.is_simplex and cell.order == 1 else 3 * cell.order)
        slopes = cell.tabulate(points)[1:, None]
        for _, relative, _ in block.chunks():
            total += (weights @ np.linalg.norm(_oriented_volume(slopes @ relative), axis=0)).sum()
    return float(total)


def shapes(block: Block) -> Shapes:
    cell = block.cell
    edges = _edges(cell)
    at_corner = np.array([[i for i, edge in enumerate(edges) if corner in edge] for corner in range(cell.n_corners)])
    # The tangents of the edges at each corner, which on a curved cell are not its chords.
    directions = (cell.nodes[edges[:, 1]] - cell.nodes[edges[:, 0]])[at_corner]
    slopes = np.einsum("cek,kcn->ecn", directions, cell.tabulate(cell.nodes[: cell.n_corners])[1:])[:, None]
    regular = {"triangle": 0.75**0.5, "prism": 0.75**0.5, "tetrahedron": 0.5**0.5}.get(cell.shape, 1.0)
    central = cell.tabulate(cell.center)[1:, None]
    pieces = []
    for _, relative, _ in block.chunks():
        lengths = np.linalg.norm(relative[:, edges[:, 1]] - relative[:, edges[:, 0]], axis=0)
        relative = relative / lengths.max(axis=0)
        tangents = slopes @ relative
        scale = np.maximum(np.linalg.norm(tangents, axis=1).prod(axis=0), np.finfo(float).tiny)
        worst = (np.linalg.norm(_oriented_volume(tangents), axis=0) / scale).min(axis=0)
        middle = _oriented_volume(central @ relative)
        mirrored = (middle[0, 0] < 0) & (len(middle) == 1)
        pieces.append((np.minimum(worst / regular, 1.0), lengths.min(axis=0), lengths.max(axis=0), mirrored))
    return Shapes(*map(np.concatenate, zip(*pieces, strict=True)))


def count_bodies(mesh: Mesh) -> tuple[int, int]:
    """How many groups of cells share no node with each other, and how many nodes are in no cell."""
    first = np.concatenate([np.repeat(block.nodes[:, 0], block.cell.n_nodes) for block in mesh._blocks])
    others = np.concatenate([block.nodes.ravel() for block in mesh._blocks])
    graph = coo_array((np.ones(len(first), dtype=bool), (first, others)), shape=(mesh.n_nodes,) * 2)
    unused = int((np.bincount(others, minlength=mesh.n_nodes) == 0).sum())
    return connected_components(graph, directed=False)[0] - unused, unused


def _edges(cell: CellType) -> np.ndarray:
    """The pairs of corners that lie together on all but one of the facets that meet at a corner."""
    normals, offsets = half_spaces(cell)
    on_facet = cell.nodes[: cell.n_corners] @ normals.T == offsets
    pairs = itertools.combinations(range(cell.n_corners), 2)
    return np.array([(a, b) for a, b in pairs if (on_facet[a] & on_facet[b]).sum() == cell.dim - 1])
