"""A distributed sparse matrix in fixed-width block rows. Each part keeps the rows of the nodes that it owns."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from distfem.parallel._halo import Halo


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockRows:
    """The methods run inside a program."""

    halo: Halo
    columns: jax.Array  # (rows, width) local nodes: the diagonal first, -1 where unused
    values: jax.Array  # (rows, block size, width * block size), zero where unused

    @classmethod
    def of(cls, halo: Halo, columns: jax.Array, blocks: jax.Array) -> "BlockRows":
        """From blocks (rows, width, block size, block size)."""
        return cls(halo, columns, blocks.swapaxes(1, 2).reshape(len(blocks), blocks.shape[2], -1))

    def apply(self, v: jax.Array) -> jax.Array:
        local = self.halo.fill(v.reshape(self.values.shape[:2]))
        neighbours = local.at[jnp.maximum(self.columns, 0).astype(jnp.uint32)].get(mode="promise_in_bounds")
        return (self.values * neighbours.reshape(len(self.values), 1, -1)).sum(axis=2).ravel()

    def diagonal_blocks(self) -> jax.Array:
        return self.values[:, :, : self.values.shape[1]]
