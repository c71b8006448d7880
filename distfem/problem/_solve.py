"""One call of `problem.solve`: from the starting state to a solution or a named failure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from distfem._errors import ConvergenceError, ModelError
from distfem.model._layout import Layout
from distfem.model._parameters import Parameters
from distfem.parallel._devices import is_traced
from distfem.problem._constrained import ConstrainedFunctional, System
from distfem.problem._progress import showing
from distfem.problem._solution import Solution
from distfem.problem._strategy import Strategy, check_count
from distfem.solvers._interface import Outcome, SingularTangent
from distfem.solvers._newton import Newton, NewtonOptions


@dataclass(frozen=True)
class SolveOptions:
    strategy: Strategy
    rtol: float
    max_iterations: int
    minimize: bool | None
    progress: bool | None

    def __post_init__(self) -> None:
        if not isinstance(self.rtol, float | np.floating) or not 0 < self.rtol < 1:
            raise ModelError(f"rtol must be a number between 0 and 1, such as 1e-8, not {self.rtol!r}.")
        check_count("max_iterations", self.max_iterations, 0)
        if self.minimize not in (None, True, False):
            raise ModelError(f"minimize must be True, False or None, not {self.minimize!r}.")


def solve(model: ConstrainedFunctional, params: Parameters, initial: Any, options: SolveOptions) -> Solution:
    start = _starting_vector(model.layout, initial)
    if is_traced((params, start)):
        raise ModelError("problem.solve cannot run inside a JAX transformation. Call it outside.")
    return Solution(model, params, _run_newton(model, params, start, options))


def _starting_vector(layout: Layout, initial: Any) -> jax.Array | None:
    if initial is None:
        return None
    if isinstance(initial, Solution):
        if initial._layout is layout:
            return initial._outcome.z
        shared = {field: values for field, values in initial._fields.items() if field in layout.fields}
        if not shared:
            raise ModelError("`initial` is a solution for other fields. Pass initial={field: array} instead.")
        return layout.pack(shared)
    return layout.pack(initial) if isinstance(initial, Mapping) else layout.checked(initial)


def _run_newton(
    model: ConstrainedFunctional, params: Parameters, start: jax.Array | None, options: SolveOptions
) -> Outcome:
    strategy, count = options.strategy, model.layout.devices.size
    platform = model.layout.devices.devices[0].platform.upper()
    title = f"{model.n_free:,} unknowns on {count} {platform} device{'s' * (count > 1)}; {strategy.description}"
    with showing(title, options.rtol, options.progress) as report:
        model.check_supports(model.space.zeros if start is None else start, params, strategy.tangent)
        settings = NewtonOptions(options.rtol, options.max_iterations, options.minimize, strategy.linear_solver, report)
        try:
            outcome = Newton(System(model, params, strategy.tangent), settings).solve(start)
        except SingularTangent as error:
            raise ModelError(_describe_singular(model.layout, error.place)) from None
        if outcome.failure is not None:
            lines = "\n".join(f"  {line}" for line in outcome.history[-8:])
            raise ConvergenceError(
                f"Newton's method did not converge. {outcome.failure}\n{lines}\n"
                "The error's `history` has every iteration, and its `state` the last iterate.",
                outcome.history,
                Solution(model, params, outcome),
            )
    return outcome


def _describe_singular(layout: Layout, place: int) -> str:
    row, column = divmod(place, layout.n_columns)
    node = int(np.argmax(layout.rows == row))
    field = next(field for field, columns in layout.columns.items() if column < columns.stop)
    return (
        f"The tangent is singular: field {field.name!r} is free to move around node {node}, at "
        f"x = {layout.mesh.points[node]}. Look for a missing support, a hinge, a region with no stiffness, too low a "
        "quadrature degree, or more multipliers than the other fields can satisfy."
    )
