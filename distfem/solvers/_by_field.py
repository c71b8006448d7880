"""A block-diagonal preconditioner for saddle points. All of this runs inside a program.

Fields with a stiffness of their own get the usual preconditioner. Multipliers get the diagonal of their Schur
complement, which for a pressure behaves as the mass matrix over the viscosity does.
"""

import jax
import jax.numpy as jnp

from distfem.solvers._cg import Map

_PROBES = 24


def schur_diagonal(apply: Map, diagonal: jax.Array, primal: jax.Array, signs: jax.Array) -> jax.Array:
    """For K = [[A, B^T], [B, -C]], an estimate of diag(C + B diag(A)^-1 B^T) from products with random vectors."""
    spread = jnp.where(primal & (diagonal > 0), diagonal**-0.5, 0)

    def add(probe: jax.Array, squares: jax.Array) -> jax.Array:
        return squares + jnp.square(apply(spread * jnp.sign(jnp.sin(997.0 * (probe + 1) ** 2 * signs))))

    return jnp.abs(diagonal) + jax.lax.fori_loop(0, _PROBES, add, jnp.zeros_like(diagonal)) / _PROBES


def with_multipliers(on_primal: Map, primal: jax.Array, multipliers: jax.Array, schur: jax.Array) -> Map:
    inverse = jnp.where(multipliers, 1 / schur, 0)
    return lambda residual: jnp.where(primal, on_primal(jnp.where(primal, residual, 0)), inverse * residual)
