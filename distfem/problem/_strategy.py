"""Checks a solve's options, and turns "auto" into a tangent and a linear solver."""

import difflib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from distfem._errors import ModelError
from distfem.problem._constrained import ConstrainedFunctional
from distfem.solvers import _krylov
from distfem.solvers._direct import direct
from distfem.solvers._interface import LinearSolver
from distfem.sparse import _assembly

# Unknowns up to which sparse LU beats a Krylov method, by the dimension of the cells.
_SMALL = {1: 2_000_000, 2: 100_000, 3: 6_000}


class Strategy(NamedTuple):
    tangent: str
    linear_solver: LinearSolver
    description: str


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        near = "".join(f" Did you mean {each!r}?" for each in difflib.get_close_matches(str(value), choices, 1))
        raise ModelError(f"{name}={value!r} is not known.{near} Choose from {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def choose(
    model: ConstrainedFunctional, tangent: str, solver: str, preconditioner: str, max_linear_iterations: int | None
) -> Strategy:
    check_choice("tangent", tangent, ("auto", "matrix-free", *_assembly.METHODS))
    check_choice("solver", solver, ("auto", "direct", *_krylov.METHODS))
    check_choice("preconditioner", preconditioner, ("auto", *_krylov.PRECONDITIONERS))
    cells = [kernel.block.cell for kernel in model.functional.kernels]
    wants_krylov = tangent == "matrix-free" or preconditioner != "auto" or max_linear_iterations is not None
    if solver == "auto" and not wants_krylov and model.n_free <= _SMALL[max(cell.dim for cell in cells)]:
        solver = "direct"
    if solver == "direct":
        if tangent == "matrix-free":
            raise ModelError('solver="direct" needs a matrix. Use tangent="local" or "coloring", or solver="cg".')
        tangent = "local" if tangent == "auto" else tangent
        return Strategy(tangent, direct, f"{tangent} tangent, sparse LU")

    if tangent == "auto":
        # The matrix of quadratic cells is larger than their moduli, and slower to apply.
        tangent = "local" if all(cell.order == 1 for cell in cells) else "matrix-free"
    preconditioner = "block-jacobi" if preconditioner == "auto" else preconditioner
    if max_linear_iterations is None:
        max_linear_iterations = min(max(10 * model.n_free, 1000), 50_000)
    check_count("max_linear_iterations", max_linear_iterations, 1)
    krylov = _krylov.Krylov(solver, preconditioner, max_linear_iterations)
    return Strategy(
        tangent, krylov, f"{tangent} tangent, {'Krylov' if solver == 'auto' else solver} with {preconditioner}"
    )
