"""How small a residual must be, in terms that do not depend on the units.

Each field is judged by itself, in two norms: that of its forces, and that of its forces over the diagonal stiffness,
which keeps stiff rows (a penalty, a hard inclusion) from hiding the soft ones. A tolerance is a table (2, fields).
The tolerances become one weight a DoF, and a residual has converged when its weighted norm is at most 1.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from distfem.solvers._interface import Linearization, Space

_EPS = np.finfo(float).eps
# The share of the load that may be put down to rounding. A state that has run away rounds more, and solves nothing.
_MOST_ROUNDING = 1e-4


def _column_sums(tables: list[jax.Array]) -> jax.Array:
    # One product compiles several times faster than a reduction for each table.
    return (jnp.ones(len(tables[0])) @ jnp.concatenate(tables, axis=1, dtype=float)).reshape(len(tables), -1)


@partial(jax.jit, static_argnums=0)
def _squares(size: int, v: jax.Array, free: jax.Array, scale: jax.Array) -> jax.Array:
    v = jnp.where(free, v, 0)
    return _column_sums([jnp.square(each).reshape(-1, size) for each in (v, v / scale)])


@jax.jit
def _diagonal(blocks: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sizes of the diagonal, and by column: free DoFs, nonzero entries, positive entries, summed sizes."""
    free = free.reshape(blocks.shape[:2])
    diagonal = jnp.where(free, jnp.stack([blocks[:, i, i] for i in range(blocks.shape[1])], axis=1), 0)
    return jnp.abs(diagonal).ravel(), _column_sums([free, diagonal != 0, diagonal > 0, jnp.abs(diagonal)])


@jax.jit
def _fill_zeros(v: jax.Array, by_column: jax.Array) -> jax.Array:
    table = v.reshape(-1, len(by_column))
    return jnp.where(table > 0, table, by_column).ravel()


@jax.jit
def _probe(z: jax.Array, signs: jax.Array, offsets: jax.Array) -> jax.Array:
    return signs * (jnp.abs(z).reshape(-1, len(offsets)) + offsets).ravel()


@jax.jit
def _by_column(v: jax.Array, factors: jax.Array) -> jax.Array:
    return (v.reshape(-1, len(factors)) * factors).ravel()


@jax.jit
def _weights(free: jax.Array, scale: jax.Array, tolerances: jax.Array) -> jax.Array:
    allowed = jnp.minimum(tolerances[0], tolerances[1] * scale.reshape(-1, tolerances.shape[1]))
    return jnp.where(free, 1 / allowed.ravel(), 0)


class Gauge:
    """Measures residuals with the help of one tangent."""

    def __init__(self, space: Space, tangent: Linearization) -> None:
        self._space, self._tangent = space, tangent
        self._fields = np.array(space.field_of_column)
        diagonal, sums = _diagonal(tangent._blocks, space.free)
        free, nonzero, positive, sizes = self._by_field(sums)
        self.finite = bool(np.isfinite(sizes).all())
        # A multiplier has no positive diagonal anywhere.
        is_multiplier = positive.any() & (positive == 0) & (free > 0)
        self.multipliers = tuple(np.flatnonzero(is_multiplier[self._fields]).tolist())
        self._stiffness = np.where(nonzero > 0, sizes / np.maximum(nonzero, 1), 1.0)
        if nonzero.any() and ((nonzero == 0) & (free > 0)).any():
            # A field with no diagonal takes the mean diagonal of its Schur complement, from one random product.
            push = self._force_of(jnp.where(diagonal > 0, space.signs * diagonal**-0.5, 0))
            schur = self._by_field(_squares(len(self._fields), push, space.free, diagonal))[0] / np.maximum(free, 1)
            self._stiffness = np.where((nonzero == 0) & (schur > 0), schur, self._stiffness)
        self.scale = _fill_zeros(diagonal, self._stiffness[self._fields])

    def _by_field(self, by_column: jax.Array) -> np.ndarray:
        return np.stack([np.bincount(self._fields, row) for row in np.asarray(by_column)])

    def _force_of(self, v: jax.Array) -> jax.Array:
        return self._tangent._from_columns(self._space.everything, v)

    def norms(self, v: jax.Array) -> np.ndarray:
        return np.sqrt(self._by_field(_squares(len(self._fields), v, self._space.free, self.scale)))

    def _magnitudes(self, z: jax.Array, offsets: np.ndarray | None = None) -> np.ndarray:
        """The size of the terms that cancel in the residual at `z`: about that of |K| |z|."""
        offsets = np.zeros(len(self._fields)) if offsets is None else offsets
        return self.norms(self._force_of(_probe(z, self._space.signs, offsets)))

    def _drives(self, z: jax.Array, first: jax.Array) -> np.ndarray:
        """What acts on a field besides its load: its first residual, and single components of the fields."""
        drives = self.norms(first)
        if drives.shape[1] == 1:
            return drives
        return np.maximum(drives, self.norms(self._force_of(_by_column(z, np.cos(1.0 + np.arange(len(self._fields)))))))

    def noise(self, z: jax.Array, load: jax.Array, first: jax.Array, forces: jax.Array | None) -> np.ndarray:
        """What rounding may leave of a residual. Forming I + grad(u) rounds as if u were as large as a cell."""
        ceiling = _MOST_ROUNDING * np.fmax(self.norms(load), self._drives(z, first))
        at_rest = self._magnitudes(self._space.zeros, self._space.lengths) + (
            0 if forces is None else self.norms(forces)
        )
        return np.minimum(20 * _EPS * self._magnitudes(z), ceiling) + 20 * _EPS * at_rest

    def tolerances(self, z: jax.Array, load: jax.Array, first: jax.Array, rtol: float) -> np.ndarray:
        """`rtol` times the `load`, which is the residual of a start from rest, but not below rounding.

        So the accuracy does not depend on the starting state, except for a field with no load of its own.
        """
        loads, magnitudes, drives = self.norms(load), self._magnitudes(z), self._drives(z, first)
        loaded = np.isfinite(loads) & (loads > 0)
        reference = np.where(loaded, np.where(magnitudes > 0, np.fmin(loads, magnitudes), loads), drives)
        rounding = np.minimum(4 * _EPS * magnitudes, _MOST_ROUNDING * np.maximum(reference, drives))
        tolerances = np.maximum(rtol * reference, rounding)
        # A field on which nothing acts yet borrows the others' tolerance, converted through the stiffnesses.
        per_energy = np.stack([self._stiffness**0.5, self._stiffness**-0.5])
        borrowed = per_energy * (tolerances / per_energy).max(axis=1, keepdims=True)
        return np.where(tolerances > 0, tolerances, np.where(borrowed > 0, borrowed, 1.0))

    def weights(self, tolerances: np.ndarray) -> jax.Array:
        return _weights(self._space.free, self.scale, tolerances[:, self._fields])
