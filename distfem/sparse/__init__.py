"""Sparse Jacobians of any JAX function by coloring."""

from distfem.sparse._plain import color, jacfwd, pattern

__all__ = ["color", "jacfwd", "pattern"]
