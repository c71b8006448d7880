"""Sparse tangents. Internal."""
