"""The Krylov methods and their preconditioners behind the linear solvers' interface."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from distfem.parallel._devices import SHARED, SPLIT, on_parts
from distfem.solvers._cg import Report, cg
from distfem.solvers._gmres import gmres
from distfem.solvers._interface import Goal, Linearization, LinearResult, Space
from distfem.solvers._smoothers import block_jacobi, chebyshev, invert_blocks, largest_eigenvalue

METHODS = {"cg": cg, "gmres": gmres}
PRECONDITIONERS = ("block-jacobi", "chebyshev")


@on_parts((SPLIT, SPLIT, SPLIT, SHARED, SHARED), (SPLIT, SHARED))
def krylov_solve(
    operator: Any,
    blocks: jax.Array,
    vectors: tuple[jax.Array, ...],
    target: jax.Array,
    limit: jax.Array,
    *,
    method: str,
    preconditioner: str,
) -> tuple[jax.Array, Report]:
    free, signs, rhs, weights, scale = vectors

    def apply(v: jax.Array) -> jax.Array:
        return jnp.where(free, operator.apply(v), 0)

    precondition = block_jacobi(invert_blocks(blocks, free, scale))
    if preconditioner == "chebyshev":
        largest = largest_eigenvalue(apply, precondition, signs * jnp.sqrt(scale))
        precondition = chebyshev(apply, precondition, largest, degree=5, ratio=50)
    return METHODS[method](apply, precondition, rhs, weights, target, limit)


@dataclass(frozen=True)
class Krylov:
    method: str  # "auto" is CG when minimizing, and else GMRES
    preconditioner: str
    limit: int

    def __call__(self, space: Space, tangent: Linearization, goal: Goal) -> LinearResult:
        method = self.method if self.method != "auto" else "cg" if goal.descend else "gmres"
        result = self._run(method, space, tangent, goal)
        if method == "gmres" and goal.descend and not jnp.vdot(result.step, goal.rhs) > 0:
            downhill = self._run("cg", space, tangent, goal)
            return downhill._replace(iterations=result.iterations + downhill.iterations)
        return result

    def _run(self, method: str, space: Space, tangent: Linearization, goal: Goal) -> LinearResult:
        vectors = space.free, space.signs, goal.rhs, goal.weights, goal.scale
        step, report = krylov_solve(
            space.devices,
            tangent._operator,
            tangent._blocks,
            vectors,
            float(goal.target),
            int(self.limit),
            method=method,
            preconditioner=self.preconditioner,
        )
        iterations, error, indefinite = jax.device_get(report)
        return LinearResult(step, int(iterations), bool(error <= goal.target), bool(indefinite), method)
