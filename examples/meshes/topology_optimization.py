"""Smoothing over the cells of a mesh."""

import scipy.sparse
from scipy.spatial import KDTree


def cone_filter(mesh, radius):
    """The sparse matrix that averages each cell's neighbours, with weights that fall to zero at the radius."""
    centers = KDTree(mesh.points[mesh.connectivity["hex8"]].mean(axis=1))
    pairs = centers.sparse_distance_matrix(centers, radius, output_type="ndarray")
    weights = scipy.sparse.csr_array((radius - pairs["v"], (pairs["i"], pairs["j"])))
    return scipy.sparse.diags_array(1 / weights.sum(axis=1)) @ weights
