"""Where each field's value at each node stands in the DoF vector.

A part holds its owned nodes in turn, and a node holds the components of all fields side by side, as columns.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from distfem._errors import ModelError
from distfem.mesh._mesh import Mesh
from distfem.model._fields import Field
from distfem.parallel._devices import SHARED, SPLIT, DeviceMesh, is_traced, split
from partition import Decomposition


class Layout:
    def __init__(self, mesh: Mesh, fields: Iterable[Field], decomposition: Decomposition, devices: DeviceMesh) -> None:
        self.mesh, self.decomposition, self.devices = mesh, decomposition, devices
        self.fields = sorted(set(fields))
        names = [field.name for field in self.fields]
        for field in self.fields:
            if names.count(field.name) > 1:
                raise ModelError(f"Two fields are named {field.name!r}. Give each field its own name.")
            if field.mesh is not mesh:
                raise ModelError(f"{field!r} is on another mesh than the terms. Use one mesh for all.")
        ends = np.cumsum([field._size for field in self.fields]).tolist()
        self.columns = {field: slice(end - field._size, end) for field, end in zip(self.fields, ends, strict=True)}
        self.n_columns = ends[-1]
        self.size = devices.size * decomposition.n_owned * self.n_columns

    @cached_property
    def rows(self) -> np.ndarray:
        """For each node of the mesh, its row among all parts' owned rows."""
        return self.decomposition.owner.astype(np.int64) * self.decomposition.n_owned + self.decomposition.slot

    def field(self, key: Any) -> Field:
        """The problem's field that is, or is named, `key`."""
        for field in self.fields:
            if key is field or (isinstance(key, str) and key == field.name):
                return field
        raise ModelError(f"{key!r} is not a field of this problem. Its fields are {', '.join(map(repr, self.fields))}.")

    def with_ghosts(self, nodal: np.ndarray) -> jax.Array:
        """Each part's rows of an array over the mesh's nodes. Padding repeats node 0."""
        return split(self.devices, lambda part: nodal[np.maximum(self.decomposition.parts[part].node_ids, 0)])

    def vector(self, table: np.ndarray) -> jax.Array:
        """The DoF vector of a host table (nodes, columns). Padding is zero."""

        def piece(part: int) -> np.ndarray:
            ids = self.decomposition.parts[part].node_ids[: self.decomposition.n_owned]
            return np.where(ids[:, None] >= 0, table[ids], table.dtype.type(0)).ravel()

        return split(self.devices, piece)

    def pack(self, values: Mapping[Any, Any]) -> jax.Array:
        """The DoF vector of nodal arrays. A field left out is zero, and one node's value stands for all."""
        arrays = {self.field(key): value for key, value in values.items()}
        traced = is_traced(list(arrays.values()))
        xp: Any = jnp if traced else np
        table = xp.concatenate([self._columns(xp, field, arrays.get(field, 0.0)) for field in self.fields], axis=1)
        if not traced:
            return self.vector(table)
        rows = jnp.zeros((self.size // self.n_columns, self.n_columns)).at[self.rows].set(table, unique_indices=True)
        return jax.device_put(rows.ravel(), NamedSharding(self.devices, SPLIT))

    def _columns(self, xp: Any, field: Field, value: Any) -> Any:
        shape = (self.mesh.n_nodes, *field.shape)
        try:
            array = xp.asarray(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The values of field {field.name!r} must be an array of shape {shape}.") from error
        if array.shape not in (shape, field.shape, ()):
            raise ModelError(f"The values of field {field.name!r} have shape {array.shape}, but must have {shape}.")
        if xp is np and not np.isfinite(array).all():
            raise ModelError(f"The values of field {field.name!r} are not all finite. Give a number at every node.")
        return xp.broadcast_to(array, shape).reshape(shape[0], -1)

    def unpack(self, z: jax.Array) -> dict[Field, jax.Array]:
        """Each field's nodal array, in the mesh's order, on every device."""
        return self._unpack(self.checked(z), self.rows)

    @cached_property
    def _unpack(self) -> Any:
        columns, width = self.columns, self.n_columns

        def unpack(z: jax.Array, rows: jax.Array) -> dict[Field, jax.Array]:
            table = z.reshape(-1, width)[rows]
            return {field: table[:, where].reshape(-1, *field.shape) for field, where in columns.items()}

        return jax.jit(unpack, out_shardings=NamedSharding(self.devices, SHARED))

    def checked(self, z: Any) -> jax.Array:
        """Refuse what cannot be a DoF vector, and put one that is on the problem's devices."""
        if getattr(z, "shape", None) != (self.size,):
            raise ModelError(
                f"A DoF vector of this problem has shape ({self.size},), not {getattr(z, 'shape', type(z).__name__)}. "
                "Make one with problem.pack({field: array})."
            )
        z = z if z.dtype == np.float64 else z.astype(np.float64)
        return z if is_traced(z) else jax.device_put(z, NamedSharding(self.devices, SPLIT))
