"""Runs a function of one quadrature point on batches of points. Internal."""
