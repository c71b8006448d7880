"""Quarters of a block and of a hemisphere, which touch at the origin and are finest there."""

from itertools import pairwise

import numpy as np

import distfem as df

FACES = [[0, 3, 2, 1], [0, 1, 5, 4], [0, 4, 7, 3], [1, 2, 6, 5], [2, 3, 7, 6], [4, 5, 6, 7]]


def faces_where(cells, chosen):
    faces = cells[:, FACES].reshape(-1, 4)
    return faces[chosen[faces].all(axis=1)]


def graded_cube(core, count, layers):
    """The unit cube: `count`^3 cells up to `core`, in `layers` shells that grow by one factor. "face" is z = 0."""
    # Flatter cells at the face give a truer stress there.
    box = df.box((count,) * 3, "hex8").mapped(lambda x: x * (1 + np.array([0, 0, 0.6]) * (x - 1)))
    outer = np.isclose(box.points.max(axis=1), 1)
    skin = faces_where(box.connectivity["hex8"], outer)
    shells = [skin] + [box.n_nodes + k * outer.sum() + (np.cumsum(outer) - 1)[skin] for k in range(layers)]
    cells = np.vstack([box.connectivity["hex8"], *map(np.hstack, pairwise(shells))])
    points = np.vstack(
        [core * box.points, *(size * box.points[outer] for size in np.geomspace(core, 1, layers + 1)[1:])]
    )
    return df.Mesh(points, {"hex8": cells}, regions={"face": {"quad4": faces_where(cells, points[:, 2] == 0)}})


def block_and_sphere(radius, core, count, layers):
    """The cells are about `core / count` wide within `core` of the origin. The two surfaces' nodes do not match."""

    def rounded(x):
        x = x - np.array([0, 0, 1])
        a, b = np.roll(x, 1, axis=1) ** 2, np.roll(x, 2, axis=1) ** 2
        return radius * (x * np.sqrt(1 - a / 2 - b / 2 + a * b / 3) + np.array([0, 0, 1]))

    block = graded_cube(core, count, layers).mapped(lambda x: x[:, [1, 0, 2]] * np.array([1, 1, -1]))
    sphere = graded_cube(core * np.sqrt(2) / radius, count + 1, round(0.8 * layers)).mapped(rounded)
    return block, sphere
