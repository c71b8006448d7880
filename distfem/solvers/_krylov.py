"""The Krylov methods and their preconditioners behind the linear solvers' interface."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from distfem.parallel._devices import SHARED, SPLIT, on_parts
from distfem.solvers._cg import Report, cg
from distfem.solvers._gmres import gmres
from distfem.solvers._interface import Goal, Linearization, LinearResult, Space
from distfem.solvers._multigrid._hierarchy import Multigrid
from distfem.solvers._smoothers import block_jacobi, chebyshev, invert_blocks, largest_eigenvalue

METHODS = {"cg": cg, "gmres": gmres}
PRECONDITIONERS = ("block-jacobi", "chebyshev", "multigrid")


@on_parts((SPLIT, SPLIT, SPLIT, SHARED, SHARED), (SPLIT, SHARED))
def krylov_solve(
    operator: Any,
    prepared: Any,
    vectors: tuple[jax.Array, ...],
    target: jax.Array,
    limit: jax.Array,
    *,
    method: str,
    preconditioner: str,
) -> tuple[jax.Array, Report]:
    """`prepared` is multigrid's cycle, or else the operator's diagonal blocks."""
    free, signs, rhs, weights, scale = vectors

    def apply(v: jax.Array) -> jax.Array:
        return jnp.where(free, operator.apply(v), 0)

    if preconditioner == "multigrid":
        precondition = prepared.preconditioner(operator.apply)
    else:
        precondition = block_jacobi(invert_blocks(prepared, free, scale))
    if preconditioner == "chebyshev":
        largest = largest_eigenvalue(apply, precondition, signs * jnp.sqrt(scale))
        precondition = chebyshev(apply, precondition, largest, degree=5, ratio=50)
    return METHODS[method](apply, precondition, rhs, weights, target, limit)


@jax.jit
def _squared_norm(weights: jax.Array, v: jax.Array) -> jax.Array:
    return (weights * v) @ (weights * v)


@dataclass(frozen=True)
class Krylov:
    method: str  # "auto" is CG when minimizing, and else GMRES
    preconditioner: str  # "auto" is multigrid when minimizing, and else block-Jacobi
    limit: int
    multigrid: Multigrid | None = None

    def __call__(self, space: Space, tangent: Linearization, goal: Goal) -> LinearResult:
        if self.preconditioner == "auto":
            chosen = "multigrid" if goal.descend else "block-jacobi"
            return replace(self, preconditioner=chosen)(space, tangent, goal)
        method = self.method if self.method != "auto" else "cg" if goal.descend else "gmres"
        result = self._run(method, space, tangent, goal)
        if method == "gmres" and goal.descend and not jnp.vdot(result.step, goal.rhs) > 0:
            downhill = self._run("cg", space, tangent, goal)
            return downhill._replace(iterations=result.iterations + downhill.iterations)
        return result

    def _run(self, method: str, space: Space, tangent: Linearization, goal: Goal) -> LinearResult:
        if self.multigrid is None or self.preconditioner != "multigrid":
            return self._iterate(method, space, tangent, goal, tangent._blocks, self.limit)
        multigrid, spent = self.multigrid, 0
        digits = math.log10(max(float(_squared_norm(goal.weights, goal.rhs)) ** 0.5 / goal.target, 1))
        while True:
            cycle = multigrid.prepare(tangent, goal.scale)
            patience = multigrid.patience(tangent, digits)
            result = self._iterate(method, space, tangent, goal, cycle, min(self.limit - spent, patience or self.limit))
            del cycle  # Old levels are freed before new ones are built.
            spent += result.iterations
            if result.converged:
                multigrid.observe(result.iterations, digits)
            elif patience is not None and not result.indefinite:
                multigrid.expire()
                if spent < self.limit:
                    continue
            return result._replace(iterations=spent)

    def _iterate(
        self, method: str, space: Space, tangent: Linearization, goal: Goal, prepared: Any, limit: int
    ) -> LinearResult:
        vectors = space.free, space.signs, goal.rhs, goal.weights, goal.scale
        step, report = krylov_solve(
            space.devices,
            tangent._operator,
            prepared,
            vectors,
            float(goal.target),
            int(limit),
            method=method,
            preconditioner=self.preconditioner,
        )
        iterations, error, indefinite = jax.device_get(report)
        return LinearResult(step, int(iterations), bool(error <= goal.target), bool(indefinite), method)
