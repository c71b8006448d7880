"""Distance-2 coloring: columns that share a row get different colors."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from partition._first_fit import first_fit


def distance2_colors(pattern: sparse.sparray | ArrayLike, points: np.ndarray | None = None) -> np.ndarray:
    """One color for each column of any pattern. Every stored entry counts, even a zero."""
    pattern = sparse.csr_array(pattern)
    pattern = sparse.csr_array((np.ones(pattern.nnz, dtype=bool), pattern.indices, pattern.indptr), shape=pattern.shape)
    if pattern.nnz == 0:
        return np.zeros(pattern.shape[1], dtype=np.int32)
    return first_fit(pattern, np.arange(pattern.shape[1]))
