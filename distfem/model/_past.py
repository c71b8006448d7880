"""What a step inherits from the one before."""

from typing import Any, NamedTuple

import jax


class Past(NamedTuple):
    z: jax.Array
    # By History and cell type, a split array (a part's cells of that type, points, ...).
    history: dict[Any, dict[str, jax.Array]]
