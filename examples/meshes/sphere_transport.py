"""The unit sphere, from an icosahedron."""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

import distfem as df


def sphere(level):
    """It has 20 x 4^level triangles."""
    golden = (1 + 5**0.5) / 2
    points = np.array([np.roll([0, a, b * golden], k) for a, b, k in itertools.product((-1, 1), (-1, 1), range(3))])
    points /= np.hypot(1, golden)
    for _ in range(level):
        edges = np.unique(np.sort(ConvexHull(points).simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
        middles = points[edges].sum(axis=1)
        points = np.concatenate([points, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
    triangles = ConvexHull(points).simplices
    outward = np.linalg.det(points[triangles]) > 0
    return df.Mesh(points, {"tri3": np.where(outward[:, None], triangles, triangles[:, ::-1])})
