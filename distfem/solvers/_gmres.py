"""Restarted GMRES with right preconditioning, as one loop on the devices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from distfem.parallel._devices import total
from distfem.solvers._cg import Map, Report

_RESTART = 80


class _Cycle(NamedTuple):
    size: jax.Array
    basis: jax.Array  # (restart + 1, DoFs), zero beyond `size`
    rotation: jax.Array  # the product of the Givens rotations so far
    triangle: jax.Array  # the rotated Hessenberg matrix, the identity beyond `size`


def gmres(
    apply: Map, precondition: Map, rhs: jax.Array, weights: jax.Array, target: jax.Array, limit: jax.Array
) -> tuple[jax.Array, Report]:
    """Minimizes the weighted residual, and recomputes it from the solution at each restart."""
    unweights = jnp.where(weights > 0, 1 / weights, 0)

    def norm(v: jax.Array) -> jax.Array:
        return jnp.sqrt(total(v @ v))

    def extend(cycle: _Cycle) -> _Cycle:
        j = cycle.size
        vector = weights * apply(precondition(unweights * cycle.basis[j]))
        column = jnp.zeros(_RESTART + 1)
        for _ in range(2):  # Classical Gram-Schmidt twice is stable, with one reduction a pass.
            overlaps = total(cycle.basis @ vector)
            vector, column = vector - overlaps @ cycle.basis, column + overlaps
        length = norm(vector)
        column = (cycle.rotation * column.at[j + 1].set(length)).sum(axis=1)
        radius = jnp.hypot(column[j], length)
        cos, sin = jnp.where(radius > 0, jnp.stack([column[j], length]) / radius, jnp.array([0.0, 1.0]))
        upper, lower = cycle.rotation[j], cycle.rotation[j + 1]
        return _Cycle(
            j + 1,
            cycle.basis.at[j + 1].set(jnp.where(length > 0, vector / length, 0)),
            cycle.rotation.at[j].set(cos * upper + sin * lower).at[j + 1].set(cos * lower - sin * upper),
            cycle.triangle.at[:, j].set(column.at[j].set(jnp.where(radius > 0, radius, 1)).at[j + 1].set(0)[:-1]),
        )

    def restart(state: tuple[jax.Array, jax.Array, Report]) -> tuple[jax.Array, jax.Array, Report]:
        x, residual, report = state

        def unfinished(cycle: _Cycle) -> jax.Array:
            estimate = report.error * jnp.abs(cycle.rotation[cycle.size, 0])
            return (estimate > target) & (cycle.size < jnp.minimum(_RESTART, limit - report.iterations))

        basis = jnp.zeros((_RESTART + 1, len(rhs))).at[0].set(residual / report.error)
        start = _Cycle(jnp.zeros((), int), basis, jnp.eye(_RESTART + 1), jnp.eye(_RESTART))
        cycle = jax.lax.while_loop(unfinished, extend, start)
        projected = jnp.where(jnp.arange(_RESTART) < cycle.size, report.error * cycle.rotation[:-1, 0], 0)
        coefficients = jax.scipy.linalg.solve_triangular(cycle.triangle, projected)
        x = x + precondition(unweights * (jnp.append(coefficients, 0) @ cycle.basis))
        residual = weights * (rhs - apply(x))
        return x, residual, Report(report.iterations + cycle.size, norm(residual), report.indefinite)

    report = Report(jnp.zeros((), int), norm(weights * rhs), jnp.zeros((), bool))
    x, _, report = jax.lax.while_loop(
        lambda state: (state[2].error > target) & (state[2].iterations < limit),
        restart,
        (jnp.zeros_like(rhs), weights * rhs, report),
    )
    return x, report
