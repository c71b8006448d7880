"""Ownership, halo plans, patterns and colors for a graph of nodes, in NumPy and SciPy.

This package is internal to distfem: its names may change in any release.
"""

from partition._coloring import distance2_colors
from partition._coloring_in_turns import greedy_colors_among, row_color_sets
from partition._decompose import decompose
from partition._decomposition import Decomposition
from partition._graph import node_graph
from partition._halo import Round, schedule
from partition._metis import isolate_metis
from partition._part import Part
from partition._quality import Quality

__all__ = [
    "Decomposition",
    "Part",
    "Quality",
    "Round",
    "decompose",
    "distance2_colors",
    "greedy_colors_among",
    "isolate_metis",
    "node_graph",
    "row_color_sets",
    "schedule",
]
