"""The block [-5, 5] x [-5, 5] x [0, 2] with a square hole of side 3 through it."""

import numpy as np

import distfem as df


def pierced_block(beside, across, layers):
    """Tetrahedra, with so many boxes beside the hole, across it, and through the thickness."""
    n = 2 * beside + across
    grid = df.box((n, n, layers), "tet4", size=(n, n, 2))
    points, cells = grid.points.copy(), grid.connectivity["tet4"]
    points[:, :2] = np.interp(points[:, :2], [0, beside, beside + across, n], [-5, -1.5, 1.5, 5])
    cells = cells[np.abs(points[cells].mean(axis=1)[:, :2]).max(axis=1) > 1.5]
    used, numbers = np.unique(cells, return_inverse=True)
    return df.Mesh(points[used], {"tet4": numbers.reshape(cells.shape)})
