"""Sparse Jacobians of any JAX function by coloring."""

from distfem.sparse._jacfwd import jacfwd
from distfem.sparse._patterns import color, pattern

__all__ = ["color", "jacfwd", "pattern"]
