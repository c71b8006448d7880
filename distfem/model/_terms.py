"""Terms of a functional, and their sums."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from distfem._errors import ModelError
from distfem.elements._quadrature import quadrature
from distfem.mesh._mesh import Mesh
from distfem.mesh._region import Region, as_region
from distfem.model._parameters import with_parameters


class Sum:
    """A weighted sum of terms: what `+`, `-`, `*` and `/` make of them."""

    __array_ufunc__ = None  # NumPy scalars leave `2.0 * term` to us.

    def __init__(self, terms: tuple["Integral", ...]) -> None:
        self._terms = terms

    def __add__(self, other: Any) -> "Sum":
        if isinstance(other, int | float) and other == 0:  # The start of the built-in sum.
            return self
        if not isinstance(other, Sum):
            raise ModelError(f"Only terms can be added to a term, not {other!r}. Wrap a density in df.Integral.")
        return Sum(self._terms + other._terms)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Sum":
        return Sum(tuple(term._scaled(_as_factor(factor)) for term in self._terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Sum":
        if _as_factor(divisor) == 0:
            raise ModelError("A term cannot be divided by zero.")
        return self * (1 / _as_factor(divisor))

    def __neg__(self) -> "Sum":
        return self * -1

    def __sub__(self, other: Any) -> "Sum":
        return self + (-other if isinstance(other, Sum) else other)

    def __rsub__(self, other: Any) -> "Sum":
        return -self + other


def _as_factor(factor: Any) -> float:
    concrete = isinstance(factor, int | float | np.number | np.ndarray | jax.Array)
    if not concrete or isinstance(factor, jax.core.Tracer) or np.ndim(factor) or not math.isfinite(factor):
        raise ModelError(f"A term scales by a finite number, not by {factor!r}. Put other factors in the density.")
    return float(factor)


class Integral(Sum):
    """The integral of `density(q, p)` over a region of cells or facets.

    `degree` is the polynomial degree integrated exactly. The default is full integration.
    """

    def __init__(self, density: Callable[..., Any], region: Mesh | Region, degree: int | None = None) -> None:
        if not callable(density):
            raise ModelError(f"A density is a function (q, p) -> number, not {density!r}. Pass it before the region.")
        self._region = as_region(region)
        if not self._region._blocks:
            raise ModelError(
                f"{self._region!r} has only nodes, so nothing can be integrated over it. Select facets with "
                "mesh.boundary(...) or cells with mesh.cells(...)."
            )
        if degree is not None:
            quadrature(self._region._blocks[0].cell, degree)  # Refuses a bad degree at the line that gave it.
        self._density = with_parameters(density)
        self._name = getattr(density, "__name__", type(density).__name__)
        self._degree = degree
        self._factor = 1.0
        super().__init__((self,))

    def _scaled(self, factor: float) -> "Integral":
        scaled = copy.copy(self)
        scaled._factor *= factor
        scaled._terms = (scaled,)
        return scaled

    def __repr__(self) -> str:
        return f"Integral({self._name}, {self._region.name!r})"
