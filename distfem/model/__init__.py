"""Fields, terms, constraints and their kernels. Internal."""
