"""A rhombic cell with a piece of an inclusion at each corner. Opposite sides have matching nodes."""

import numpy as np
from meshes.planar import arc, line, triangulate

import distfem as df


def unit_cell(vectors, radius, spacing):
    """The regions are "matrix" and "inclusions"."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ vectors
    outlines = []
    for a, b, angles in zip(
        corners, np.roll(corners, -1, 0), [(0, 60), (60, 180), (180, 240), (240, 360)], strict=True
    ):
        outlines.append(line(a, a + radius * (b - a), b - radius * (b - a), b, spacing=spacing))
        outlines.append(arc(a, radius, *angles, spacing))
    points, cells = triangulate(outlines, lambda x: np.abs(x @ np.linalg.inv(vectors) - 0.5).max(axis=1) < 0.5, spacing)
    within = np.linalg.norm(points[:, None] - corners, axis=-1).min(axis=1) < radius + 1e-9
    stiff = within[cells].all(axis=1)
    regions = {"matrix": {"cells": np.flatnonzero(~stiff)}, "inclusions": {"cells": np.flatnonzero(stiff)}}
    return df.Mesh(points, {"tri3": cells}, regions)
