"""Triangles that follow given outlines."""

import itertools

import numpy as np
from scipy.spatial import Delaunay, KDTree


def line(*corners, spacing):
    """Points along the straight pieces between the corners."""
    pieces = itertools.pairwise(np.array(corners, float))
    return np.concatenate([np.linspace(a, b, _count(np.linalg.norm(b - a), spacing)) for a, b in pieces])


def arc(center, radius, first, last, spacing):
    """Points on a circle, between two angles in degrees."""
    angles = np.radians(np.linspace(first, last, _count(radius * np.radians(last - first), spacing)))
    return center + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def triangulate(outlines, inside, spacing):
    """Points and triangles where `inside(x)` holds. Neighbours on an outline are joined by an edge."""
    fixed = np.concatenate(outlines)
    fixed = fixed[merged(fixed)[0]]
    low, high = fixed.min(axis=0), fixed.max(axis=0)
    x, y = np.meshgrid(np.arange(low[0], high[0], spacing), np.arange(low[1], high[1], spacing * 0.75**0.5))
    x[::2] += spacing / 2
    lattice = np.column_stack([x.ravel(), y.ravel()])
    # With no other point in the circle around an edge, Delaunay's triangles keep that edge.
    clear = KDTree(fixed).query(lattice)[0] > 0.72 * spacing
    points = np.concatenate([fixed, lattice[clear & inside(lattice)]])
    triangles = Delaunay(points).simplices
    corners = points[triangles]
    has_area = np.linalg.det(corners[:, 1:] - corners[:, :1]) > 1e-8 * spacing**2
    return points, triangles[has_area & inside(corners.mean(axis=1))]


def merged(points):
    """The first of each set of coincident points, and for every point the number of its set."""
    firsts = [min(near) for near in KDTree(points).query_ball_point(points, 1e-9)]
    return np.unique(firsts, return_inverse=True)


def _count(length, spacing):
    return int(np.ceil(length / spacing - 1e-9)) + 1
