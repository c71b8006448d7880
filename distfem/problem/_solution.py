"""The result of a solve."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.mesh._mesh import Mesh
from distfem.mesh._region import Region, as_region
from distfem.model._dirichlet import Dirichlet
from distfem.model._fields import Field, Source
from distfem.model._parameters import Parameters
from distfem.model._point import Quantity
from distfem.problem._constrained import ConstrainedFunctional
from distfem.problem._evaluation import RegionIntegral, sample
from distfem.solvers._interface import Iteration, Outcome


class Solution:
    """The fields at equilibrium, and what follows from them. `problem.solve` makes it."""

    # Files belong to the layer above, which puts its writer here.
    _write: ClassVar[Callable[["Solution", Any, Mapping[str, Any]], None]]

    def __init__(self, model: ConstrainedFunctional, params: Parameters, outcome: Outcome) -> None:
        self._model, self._layout, self._params, self._outcome = model, model.layout, params, outcome

    @cached_property
    def _fields(self) -> dict[Field, jax.Array]:
        return self._layout.unpack(self._outcome.z)

    def __getitem__(self, field: Field | str) -> jax.Array:
        """A field's values `(n_nodes, *shape)`, in the mesh's order."""
        return self._fields[self._layout.field(field)]

    @property
    def energy(self) -> jax.Array:
        return self._outcome.energy

    @property
    def history(self) -> Sequence[Iteration]:
        """The starting state's record, and one for each Newton iteration."""
        return self._outcome.history

    @property
    def newton_iterations(self) -> int:
        return len(self.history) - 1

    @property
    def linear_iterations(self) -> int:
        return sum(each.linear_iterations for each in self.history)

    def reaction(self, dirichlet: Dirichlet) -> jax.Array:
        """The summed force of a support on the body, in the field's shape. Components left free are zero."""
        if not any(dirichlet is each for each in self._model.lift.constraints):
            raise ModelError(f"{dirichlet!r} is not a constraint of this problem. Pass one that df.Problem was given.")
        field = dirichlet._field
        forces = self._layout.unpack(self._outcome.gradient)[field][dirichlet._region.node_ids].sum(axis=0)
        return jnp.where(np.isin(np.arange(field._size), dirichlet._components).reshape(field.shape), forces, 0)

    def integrate(self, density: Quantity, region: Mesh | Region | None = None, degree: int | None = None) -> jax.Array:
        """The integral of `density(q, p)`, which may be a tensor, over a region; by default over the mesh."""
        return self._integral(density, region, degree).whole(self._fields, self._params)

    def _region(self, region: Mesh | Region | None) -> Region:
        return as_region(self._layout.mesh if region is None else region)

    def _integral(self, density: Quantity, region: Mesh | Region | None, degree: int | None) -> RegionIntegral:
        return RegionIntegral(density, self._region(region), degree, self._layout, self._params)

    def at(self, field: Field | Quantity, points: Any, region: Mesh | Region | None = None) -> jax.Array:
        """A field, or a function `(q, p)` such as a stress, at points `(n, dim)` or at one point `(dim,)`.

        Where cells meet, one of them answers; `region` says which cells may.
        """
        dim = self._layout.mesh.dim
        try:
            points = np.array(points, float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The points must be an array of numbers of shape (n, {dim}).") from error
        if dim == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (dim,) or not points.size:
            raise ModelError(f"The points have shape {points.shape}, but must have (n, {dim}) or ({dim},).")
        source = self._layout.field(field) if isinstance(field, str) else field
        quantity = (lambda q, p: q.value(source)) if isinstance(source, Source) else source
        values = sample(
            quantity, self._region(region), points.reshape(-1, dim), self._layout, self._fields, self._params
        )
        return values.reshape(points.shape[:-1] + values.shape[1:])

    def write(self, path: str | os.PathLike[str], derived: Mapping[str, Any] | None = None, **more: Any) -> None:
        """Write a VTU file with every field, and with derived quantities given by name, such as `stress=function`.

        A function `(q, p)` is averaged over each cell. `NodalData` and `CellData` are written as they are.
        """
        Solution._write(self, path, {**(derived or {}), **more})

    def __repr__(self) -> str:
        names = ", ".join(field.name for field in self._layout.fields)
        return (
            f"<Solution for {names}: energy {self.history[-1].energy:.9g}, {self.newton_iterations} Newton iterations>"
        )
