"""Newton, Krylov and direct solvers, on operators and vectors. Internal."""
