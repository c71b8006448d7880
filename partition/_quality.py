"""How good a partition is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from partition._graph import entry_rows
from partition._halo import Round
from partition._part import Part


@dataclass(frozen=True)
class Quality:
    """The figures that decide how well a partition runs. An imbalance is the largest part over the mean."""

    n_parts: int
    n_nodes: int
    n_rows: int
    empty_parts: int
    node_imbalance: float
    row_imbalance: float
    """Each table is padded to its own largest part; a row weighs as much as it has nodes."""
    edge_cut: int
    """Pairs of neighbouring nodes with different owners."""
    max_halo: int
    mean_halo: float
    padded_halo: int
    max_neighbours: int
    mean_neighbours: float
    n_rounds: int
    padding_share: float
    """The share of all local slots, owned and ghost, that hold no node."""
    n_colors: int

    def __str__(self) -> str:
        lines = {
            "parts": f"{self.n_parts:,}" + (f" ({self.empty_parts:,} empty)" if self.empty_parts else ""),
            "nodes": f"{self.n_nodes:,}, imbalance {self.node_imbalance:.3f}",
            "rows": f"{self.n_rows:,}, imbalance {self.row_imbalance:.3f}",
            "edge cut": f"{self.edge_cut:,}",
            "halo nodes": f"mean {self.mean_halo:,.0f}, largest {self.max_halo:,}, padded {self.padded_halo:,}",
            "neighbours": f"mean {self.mean_neighbours:.1f}, most {self.max_neighbours}",
            "rounds": f"{self.n_rounds}",
            "padding": f"{self.padding_share:.1%} of node slots",
            "colors": f"{self.n_colors}",
        }
        return "\n".join(f"{name:<12}{text}" for name, text in lines.items())


def measure_quality(
    graph: sparse.csr_array, owner: np.ndarray, parts: Sequence[Part], rounds: Sequence[Round], n_colors: int
) -> Quality:
    n_parts, n_owned, n_slots = len(parts), parts[0].n_owned, len(parts[0].node_ids)
    owned = np.bincount(owner, minlength=n_parts)
    halos = np.array([np.count_nonzero(part.node_ids[n_owned:] >= 0) for part in parts])
    work = np.array([[table.size for table in part.rows] for part in parts])
    targets = np.array([target for exchange in rounds for _, target in exchange.pairs], dtype=int)
    neighbours = np.bincount(targets, minlength=n_parts)
    return Quality(
        n_parts=n_parts,
        n_nodes=len(owner),
        n_rows=sum(len(table) for part in parts for table in part.rows),
        empty_parts=int(np.count_nonzero(owned == 0)),
        node_imbalance=float(owned.max() / owned.mean()) if owned.any() else 1.0,
        row_imbalance=float(work.max(axis=0).sum() * n_parts / work.sum()) if work.any() else 1.0,
        edge_cut=int(np.count_nonzero(owner[entry_rows(graph)] != owner[graph.indices])) // 2,
        max_halo=int(halos.max()),
        mean_halo=float(halos.mean()),
        padded_halo=n_slots - n_owned,
        max_neighbours=int(neighbours.max()),
        mean_neighbours=float(neighbours.mean()),
        n_rounds=len(rounds),
        padding_share=float(1 - (owned.sum() + halos.sum()) / (n_parts * n_slots)),
        n_colors=n_colors,
    )
