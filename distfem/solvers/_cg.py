"""Preconditioned conjugate gradients, as one loop on the devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from distfem.parallel._devices import total

Map = Callable[[jax.Array], jax.Array]


class Report(NamedTuple):
    iterations: jax.Array
    error: jax.Array
    indefinite: jax.Array


class _State(NamedTuple):
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    rho: jax.Array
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
        # Without curvature there is no natural length. The line search mends that of the first direction.
        length = jnp.where(curvature != 0, state.rho / jnp.abs(curvature), state.report.iterations == 0)
        residual = state.residual - length * product
        smoothed, rho, error = measure(residual)
        report = Report(state.report.iterations + 1, error, curvature <= 0)
        return _State(
            state.x + length * state.direction, residual, smoothed + rho / state.rho * state.direction, rho, report
        )

    smoothed, rho, error = measure(rhs)
    start = _State(jnp.zeros_like(rhs), rhs, smoothed, rho, Report(jnp.zeros((), int), error, jnp.zeros((), bool)))
    end = jax.lax.while_loop(unfinished, iterate, start)
    return end.x, end.report
