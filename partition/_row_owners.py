"""Give each row to one of the parts that own its nodes."""

import numpy as np

_BIDDING_ROUNDS = 40
_GOOD_ENOUGH = 1.002  # largest load over the mean


def row_owners(node_parts: np.ndarray, n_parts: int) -> np.ndarray:
    """The part of each row, from the owners `(rows, nodes in a row)` of its nodes.

    Only rows on an interface have a choice, and it does not change the halo. It is used to level the table, which is
    padded to its largest part: each such row takes its cheapest part, and overloaded parts raise their price.
    """
    owner = node_parts[:, 0].copy()
    is_shared = (node_parts != owner[:, None]).any(axis=1)
    if not is_shared.any():
        return owner

    fixed_load = np.bincount(owner[~is_shared], minlength=n_parts)
    choices = _distinct_per_row(node_parts[is_shared])
    # Without a private taste, all rows of one interface would change sides together.
    taste = np.random.default_rng(0).random(choices.shape)
    reach = np.maximum(np.bincount(choices.ravel(), minlength=n_parts), 1)
    mean_load = len(owner) / n_parts
    price = np.zeros(n_parts)
    lowest_peak = np.inf
    for _ in range(_BIDDING_ROUNDS):
        chosen = choices[np.arange(len(choices)), (taste + price[choices]).argmin(axis=1)]
        load = fixed_load + np.bincount(chosen, minlength=n_parts)
        if load.max() < lowest_peak:
            lowest_peak, owner[is_shared] = load.max(), chosen
        if lowest_peak <= np.ceil(_GOOD_ENOUGH * mean_load):
            break
        price += np.clip((load - mean_load) / reach, -0.25, 0.25)
    return owner


def _distinct_per_row(parts: np.ndarray) -> np.ndarray:
    """Each row's distinct values, repeated in turn up to a common length."""
    parts = np.sort(parts, axis=1)
    is_first = np.diff(parts, axis=1, prepend=-1) > 0
    counts = is_first.sum(axis=1)
    starts = np.cumsum(counts) - counts
    return parts[is_first][starts[:, None] + np.arange(counts.max()) % counts[:, None]]
