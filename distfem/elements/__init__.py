"""Reference cells, shape functions and quadrature. Internal."""
