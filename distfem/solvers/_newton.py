"""Inexact Newton with a line search. The loop runs on the host, and all vectors stay on the devices."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from distfem.parallel._heap import return_freed_memory
from distfem.solvers._gauge import Gauge
from distfem.solvers._interface import (
    Goal,
    Iteration,
    Linearization,
    LinearResult,
    LinearSolver,
    Outcome,
    SingularTangent,
    System,
)
from distfem.solvers._line_search import Line, Trial, rate

# Bounds on the share of the residual that a linear solve may leave.
_FAR = 1e-2  # a relative residual above which the contacts are still being found
_FIRST_FORCING, _LOOSEST_FORCING = 1e-3, 1e-2
_LARGE = 100_000  # DoFs, from which a freed tangent is worth handing back to the system

_STUCK = (
    "The line search found no better state. Apply the load in smaller steps, passing each solution as `initial`; check "
    "that the density is smooth; or, if the residual has stalled near rounding, raise rtol."
)
_INVERTS = (
    "The prescribed values cannot be reached: every step towards them makes the energy NaN or infinite, as an inverted "
    "cell does. Check them, or apply them in smaller steps, passing each solution as `initial`."
)
_LINEAR = (
    "The linear solver stopped short of its tolerance {count} times in a row. Check that the supports leave no "
    'mechanism; raise max_linear_iterations; or try solver="direct".'
)
_NOT_DEFINITE = (
    " The tangent is not positive definite, so the energy may have no minimum at this load. For a saddle point, pass "
    "minimize=False."
)


@dataclass(frozen=True)
class NewtonOptions:
    rtol: float
    max_iterations: int
    minimize: bool | None  # None decides from the tangent
    linear_solver: LinearSolver
    report: Callable[[Iteration], None]
    linear: bool = False  # the system is known to be linear


@jax.jit
def _gap(z: jax.Array, lifted: jax.Array) -> tuple[jax.Array, jax.Array]:
    return lifted - z, (lifted != z).any()


@jax.jit
def _negated_sum(free: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(free, -a - b, 0)


@jax.jit
def _mismatch(weights: jax.Array, gradient: jax.Array, rhs: jax.Array, product: jax.Array) -> jax.Array:
    """How far the residual after a full step is from the linear model's."""
    difference = weights * (gradient + rhs - product)
    return jnp.sqrt(difference @ difference)


class Newton:
    """One solve."""

    def __init__(self, system: System, options: NewtonOptions) -> None:
        self._system, self._space, self._options = system, system.space, options
        self._history: list[Iteration] = []
        self._minimize = options.minimize
        self._forcing = 0.0 if options.linear else _FIRST_FORCING
        self._moving = False  # whether the supports have yet to reach their values
        self._error = math.inf  # the weighted norm of the residual
        self._floor: np.ndarray | float = 0.0  # tolerances that rounding has been seen to force

    def solve(self, initial: jax.Array | None) -> Outcome:
        self._begin(initial)
        stalls, indefinite = 0, False
        while self._moving or self._error > 1:
            if len(self._history) > self._options.max_iterations:
                limit = (
                    f"It reached the limit of {self._options.max_iterations} iterations. Raise max_iterations, or "
                    "apply the load in smaller steps, passing each solution as `initial`."
                )
                return self._give_up(_INVERTS if self._moving else limit + _NOT_DEFINITE * indefinite)
            if len(self._history) > 1:
                unsettled = self._moving or indefinite or self._error * self._options.rtol > _FAR
                self._linearize(rough=unsettled or self._history[-1].step_length < 1)
                self._weigh()
            linear = self._linear_solve()
            indefinite = linear.indefinite
            trial = self._step(linear)
            if trial is None:
                return self._give_up(_INVERTS if self._moving else _STUCK + _NOT_DEFINITE * indefinite)
            self._state = trial
            self._weigh()
            self._record(trial.length, linear.iterations, linear.method)
            stalls = 0 if linear.converged or indefinite or self._error <= 1 else stalls + 1
            if stalls == 3:
                return self._give_up(_LINEAR.format(count=stalls))
        return self._outcome(None)

    def _begin(self, initial: jax.Array | None) -> None:
        system, space = self._system, self._space
        z = space.zeros if initial is None else initial
        self._state = rate(0.0, z, *system.evaluate(z), space.signs, space.zeros)
        if not self._state.finite:
            system.name_non_finite(z)
        self._linearize(rough=True)
        if self._minimize is None:
            self._minimize = self._space.symmetric and not self._gauge.multipliers
        self._load = self._first = self._linearized_rhs(self._state.gradient, _gap(z, system.lift(z))[0])
        if initial is not None:
            self._load = self._linearized_rhs(system.evaluate(space.zeros)[1], system.lift(space.zeros))
        self._weigh()
        self._record(0.0, 0, "")

    def _linearize(self, rough: bool) -> None:
        self._tangent: Linearization | None = None  # The old one is freed before the new one is built.
        self._gauge: Gauge = None  # type: ignore[assignment]
        self._return_memory()
        linearize = self._system.rough_tangent if rough and self._space.has_contact else self._system.linearize
        self._tangent = linearize(self._state.z)
        self._gauge = Gauge(self._space, self._tangent)
        self._return_memory()  # That of the moduli from which a matrix was assembled.
        if not self._gauge.finite:
            self._system.name_non_finite(self._state.z)

    def _return_memory(self) -> None:
        if self._space.free.size > _LARGE:
            return_freed_memory()

    def _product(self, v: jax.Array) -> jax.Array:
        assert self._tangent is not None
        return self._tangent._from_columns(self._space.everything, v)

    def _linearized_rhs(self, gradient: jax.Array, gap: jax.Array) -> jax.Array:
        """Moving the supports enters through the tangent, so that the whole body follows them in one step."""
        return _negated_sum(self._space.free, gradient, self._product(gap))

    def _weigh(self) -> None:
        """Set the next right-hand side, its weights and its weighted norm for the current state."""
        state = self._state
        self._lifted = self._system.lift(state.z)
        gap, moving = _gap(state.z, self._lifted)
        self._moving = bool(moving)
        pull = self._product(gap) if self._moving else self._space.zeros
        self._rhs = _negated_sum(self._space.free, state.gradient, pull)
        tolerances = self._gauge.tolerances(self._lifted, self._load, self._first, self._options.rtol)
        self._weights = self._gauge.weights(np.maximum(tolerances, self._floor))
        self._error = rate(0.0, state.z, state.energy, self._rhs, self._weights, self._space.zeros).error

    def _linear_solve(self) -> LinearResult:
        if self._error <= 1:  # Only the supports have yet to move.
            return LinearResult(self._space.zeros, 0, True, False, "lift")
        target = self._forcing * self._error
        # A solve that would end just above the tolerance may as well finish the job.
        target, gauge = 0.5 if target < 50 else target, self._gauge
        multipliers = () if self._minimize else gauge.multipliers
        goal = Goal(self._rhs, self._weights, target, gauge.scale, bool(self._minimize), multipliers)
        return self._options.linear_solver(self._space, self._tangent, goal)

    def _step(self, linear: LinearResult) -> Trial | None:
        line = Line(self._system, self._state, self._lifted, linear.step, self._weights)
        trial = line.at(1.0)
        # Eisenstat and Walker: solve no more exactly than the linear model has just proved to be.
        mismatch = float(_mismatch(self._weights, trial.gradient, self._rhs, self._product(linear.step)))
        nonlinearity = mismatch / max(self._error, trial.error, 1) if trial.finite else math.inf
        self._forcing = min(nonlinearity, _LOOSEST_FORCING)
        if linear.loose is not None and nonlinearity < 1e-5:
            # The step met no more stiffness than the tangent showed, so none will come.
            raise SingularTangent(linear.loose)
        if (
            linear.indefinite
            and self._minimize
            and self._options.minimize is None
            and len(self._history) == 1
            and nonlinearity < 1e-9
        ):
            # An indefinite quadratic has no minimum, so its stationary point must be meant.
            self._minimize = False
            return self._state._replace(length=0.0)
        if self._moving:
            return line.furthest_valid(trial)
        if trial.finite and trial.error > self._error / 2 and self._raise_floor(None):
            return min(line.start, trial, key=lambda each: each.error)
        return line.search(trial, bool(self._minimize))

    def _raise_floor(self, forces: jax.Array | None) -> bool:
        """Newton has stalled: let the fields whose residual is down to rounding count as converged."""
        noise = self._gauge.noise(self._state.z, self._load, self._first, forces)
        reached = (self._gauge.norms(self._rhs) <= noise).all(axis=0)
        before = self._error
        # Twice the noise, times the root of the number of norms, brings the combined norm below 1.
        self._floor = np.maximum(self._floor, np.where(reached, 2 * noise * math.sqrt(noise.size), 0))
        if reached.any():
            self._weigh()
        return self._error < before / 2 or self._error <= 1

    def _record(self, length: float, iterations: int, method: str) -> None:
        residual = self._error * self._options.rtol
        line = Iteration(len(self._history), float(self._state.energy), residual, length, iterations, method)
        self._history.append(line)
        self._options.report(line)

    def _give_up(self, reason: str) -> Outcome:
        if not self._moving:
            self._raise_floor(self._system.force_magnitudes(self._state.z))
        return self._outcome(reason if self._moving or self._error > 1 else None)

    def _outcome(self, failure: str | None) -> Outcome:
        return Outcome(self._state.z, self._state.energy, self._state.gradient, tuple(self._history), failure)
