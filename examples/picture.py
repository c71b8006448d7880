"""Draws the deformed surface of a tet10 result file, with no display."""

import meshio
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

FACES = [[0, 2, 1, 6, 5, 4], [0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 9, 8], [0, 3, 2, 7, 9, 6]]
QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]


def draw_deformed(result_path, quantity, label, picture_path, azimuth=-0.95, elevation=0.5):
    result = meshio.read(result_path)
    cells = result.cells_dict["tetra10"]
    faces = cells[:, FACES].reshape(-1, 6)
    _, first, count = np.unique(np.sort(faces[:, :3]), axis=0, return_index=True, return_counts=True)
    triangles = faces[first[count == 1]][:, QUARTERS].reshape(-1, 3)
    nodal = np.bincount(cells.ravel(), np.repeat(result.cell_data[quantity][0], 10)) / np.bincount(cells.ravel())

    toward = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    view = np.stack([right, np.cross(toward, right), toward], axis=1)
    before, after = (result.points @ view)[triangles], ((result.points + result.point_data["u"]) @ view)[triangles]
    normals = np.cross(after[:, 1] - after[:, 0], after[:, 2] - after[:, 0])
    light = 0.55 + 0.45 * np.abs(normals @ [-0.3, 0.6, 0.74]) / np.linalg.norm(normals, axis=1)
    scale = ScalarMappable(Normalize(0, nodal.max()), colormaps["turbo"])
    colors = scale.to_rgba(nodal[triangles].mean(axis=1))[:, :3] * light[:, None]
    far_to_near = np.argsort(after[:, :, 2].mean(axis=1))

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(PolyCollection(before[:, :, :2], color="0.9", linewidth=0.3))
    axes.add_collection(PolyCollection(after[far_to_near, :, :2], color=colors[far_to_near], linewidth=0.3))
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.colorbar(scale, ax=axes, label=label, shrink=0.8)
    figure.savefig(picture_path, dpi=120)
