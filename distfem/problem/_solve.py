"""One call of `problem.solve`: from the starting state to a solution or a named failure."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from distfem._errors import ConvergenceError, ModelError
from distfem.model._layout import Layout
from distfem.model._parameters import Parameters
from distfem.model._past import Past
from distfem.parallel import _host
from distfem.parallel._devices import is_traced
from distfem.parallel._watchdog import heartbeat
from distfem.problem._constrained import ConstrainedFunctional, System
from distfem.problem._implicit import differentiable
from distfem.problem._options import Settings
from distfem.problem._progress import showing
from distfem.problem._solution import Solution
from distfem.problem._strategy import Strategy, choose
from distfem.solvers._interface import Iteration, Outcome, SingularTangent
from distfem.solvers._newton import Newton, NewtonOptions


def solve(
    model: ConstrainedFunctional,
    params: Parameters,
    past: Past,
    initial: Any,
    on_iteration: Callable[[Iteration], None] | None,
    settings: Settings,
) -> Solution:
    strategy = choose(model, settings.tangent, settings.solver, settings.preconditioner, settings.max_linear_iterations)
    system = System(model, params, past, strategy.tangent)

    def run(system: System, start: jax.Array | None) -> Outcome:
        return _run_newton(system, start, strategy, settings, on_iteration)

    start = vector_of(model.layout, initial)
    if is_traced((params, past, start, jax.numpy.zeros(()))):
        return Solution(system, differentiable(run, system, start, strategy, settings))
    return Solution(system, run(system, start))


def vector_of(layout: Layout, state: Any) -> jax.Array | None:
    """The DoF vector of a solution, of nodal values, or of itself."""
    if state is None:
        return None
    if isinstance(state, Solution):
        if state._layout.distribution is layout.distribution and state._layout.fields == layout.fields:
            return state._outcome.z
        shared = {field: values for field, values in state._fields.items() if field in layout.fields}
        if not shared:
            raise ModelError("The given solution is one for other fields. Pass {field: array} instead.")
        return layout.pack(shared)
    return layout.pack(state) if isinstance(state, Mapping) else layout.checked(state)


def past_of(model: ConstrainedFunctional, previous: Any) -> Past:
    """What a step after `previous` inherits. A history that it does not keep has its initial value."""
    past = model.past_at(vector_of(model.layout, previous))
    if not isinstance(previous, Solution):
        return past
    theirs = previous._as_past().history
    inherited = {each: theirs[each] for each in past.history if each in theirs}
    same_points = previous._model.functional.histories.degrees == model.functional.histories.degrees
    if inherited and not (same_points and previous._layout.distribution is model.layout.distribution):
        raise ModelError("`previous` keeps its history on other devices or points. Use the same devices and degree.")
    return past._replace(history=past.history | inherited)


def _run_newton(
    system: System,
    start: jax.Array | None,
    strategy: Strategy,
    settings: Settings,
    on_iteration: Callable[[Iteration], None] | None,
) -> Outcome:
    model = system.model
    count, platform = model.layout.devices.size, model.layout.devices.devices[0].platform.upper()
    title = f"{model.n_free:,} unknowns on {count} {platform} device{'s' * (count > 1)}; {strategy.description}"
    with showing(title, settings.rtol, settings.progress) as show:

        def report(iteration: Iteration) -> None:
            heartbeat()
            show(iteration)
            if on_iteration is not None:
                on_iteration(iteration)

        system.check_supports(model.zeros if start is None else start)
        options = NewtonOptions(
            settings.rtol, settings.max_iterations, settings.minimize, strategy.linear_solver, report
        )
        try:
            outcome = Newton(system, options).solve(start)
        except SingularTangent as error:
            raise ModelError(_describe_singular(model.layout, error.place)) from None
        if outcome.failure is not None:
            lines = "\n".join(f"  {line}" for line in outcome.history[-8:])
            raise ConvergenceError(
                f"Newton's method did not converge. {outcome.failure}\n{lines}\n"
                "The error's `history` has every iteration, and its `state` the last iterate.",
                outcome.history,
                Solution(system, outcome),
            )
    return outcome


def _describe_singular(layout: Layout, place: int) -> str:
    row, column = divmod(place, layout.n_columns)
    parts = layout.distribution
    held = np.flatnonzero(parts.owner * np.int64(parts.n_owned) + parts.slot == row)
    node, x = _host.first([(parts.node_ids[each], parts.points[each].tolist()) for each in held])
    field = next(field for field, columns in layout.columns.items() if column < columns.stop)
    return (
        f"The tangent is singular: field {field.name!r} is free to move around node {node}, at x = {np.array(x)}. "
        "Look for a missing support, a hinge, a region with no stiffness, too low a quadrature degree, or more "
        "multipliers than the other fields can satisfy."
    )
