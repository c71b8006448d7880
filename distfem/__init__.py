"""Finite elements from one energy functional, differentiated and sharded by JAX."""
