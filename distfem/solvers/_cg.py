"""Preconditioned conjugate gradients, as one loop on the devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from distfem.parallel._devices import total

Map = Callable[[jax.Array], jax.Array]

_FLAT = 1e-15  # A curvature below this is rounding.


class Report(NamedTuple):
    iterations: jax.Array
    error: jax.Array
    indefinite: jax.Array


class _State(NamedTuple):
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    rho: jax.Array
    reach: jax.Array  # the direction's squared length, in the preconditioner's norm
    report: Report


def cg(
    apply: Map, precondition: Map, rhs: jax.Array, weights: jax.Array, target: jax.Array, limit: jax.Array
) -> tuple[jax.Array, Report]:
    """Stops at the first direction whose curvature is not positive, with a step that still descends."""

    def measure(residual: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        smoothed = precondition(residual)
        rho, squares = total(jnp.stack([residual @ smoothed, (weights * residual) @ (weights * residual)]))
        return smoothed, rho, jnp.sqrt(squares)

    def unfinished(state: _State) -> jax.Array:
        return (state.report.error > target) & (state.report.iterations < limit) & ~state.report.indefinite

    def iterate(state: _State) -> _State:
        product = apply(state.direction)
        curvature = total(state.direction @ product)
        # Without positive curvature there is no natural length, and the line search must mend this one.
        positive = curvature > _FLAT * state.reach
        length = state.rho / jnp.where(positive, curvature, jnp.maximum(-curvature, 1e-8 * state.reach))
        residual = state.residual - length * product
        smoothed, rho, error = measure(residual)
        report = Report(state.report.iterations + 1, error, ~positive)
        beta = rho / state.rho
        x, direction = state.x + length * state.direction, smoothed + beta * state.direction
        return _State(x, residual, direction, rho, rho + beta**2 * state.reach, report)

    smoothed, rho, error = measure(rhs)
    start = _State(jnp.zeros_like(rhs), rhs, smoothed, rho, rho, Report(jnp.zeros((), int), error, jnp.zeros((), bool)))
    end = jax.lax.while_loop(unfinished, iterate, start)
    return end.x, end.report
