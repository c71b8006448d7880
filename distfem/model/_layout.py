"""Where each field's value at each node stands in the DoF vector.

A part holds its owned nodes in turn, and a node holds the components of all fields side by side, as columns.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from distfem._errors import ModelError
from distfem.model._fields import Field
from distfem.parallel._devices import SHARED, SPLIT, is_traced, on_parts, split, to_host, total
from distfem.parallel._distribution import Distribution


@on_parts((SPLIT, SPLIT), SHARED)
def _pick(z: jax.Array, slots: jax.Array, *, width: int) -> jax.Array:
    return total(z.reshape(-1, width).at[slots].get(mode="fill", fill_value=0))


@on_parts((SPLIT, SPLIT), SHARED)
def _gather(z: jax.Array, ids: jax.Array, *, n_nodes: int) -> jax.Array:
    table = z.reshape(len(ids), -1)
    return total(jnp.zeros((n_nodes, table.shape[1])).at[ids].add(table, mode="drop"))


@on_parts((SHARED, SPLIT), SPLIT)
def _scatter(table: jax.Array, ids: jax.Array) -> jax.Array:
    return table.at[ids].get(mode="fill", fill_value=0).ravel()


@partial(jax.jit, static_argnums=1)
def _by_field(table: jax.Array, shapes: tuple[tuple[int, ...], ...]) -> list[jax.Array]:
    pieces = jnp.split(table, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1], axis=-1)
    return [piece.reshape(piece.shape[:-1] + shape) for piece, shape in zip(pieces, shapes, strict=True)]


class Layout:
    def __init__(self, distribution: Distribution, fields: Iterable[Field]) -> None:
        self.distribution, self.mesh, self.devices = distribution, distribution.mesh, distribution.devices
        self.fields = sorted(set(fields))
        names = [field.name for field in self.fields]
        for field in self.fields:
            if names.count(field.name) > 1:
                raise ModelError(f"Two fields are named {field.name!r}. Give each field its own name.")
            if field.mesh is not self.mesh:
                raise ModelError(f"{field!r} is on another mesh than the terms. Use one mesh for all.")
        ends = np.cumsum([field._size for field in self.fields]).tolist()
        self.columns = {field: slice(end - field._size, end) for field, end in zip(self.fields, ends, strict=True)}
        self.n_columns = ends[-1]
        self.size = self.devices.size * distribution.n_owned * self.n_columns
        self.table_shape = len(distribution.owner), self.n_columns

    @cached_property
    def owned_ids(self) -> jax.Array:
        """The mesh's number of each owned row. Padding has one beyond the last."""
        parts = self.distribution
        return split(self.devices, lambda part: parts.owned_rows(parts.node_ids, part, self.mesh.n_nodes))

    @cached_property
    def rows(self) -> np.ndarray:
        """For each node of the whole mesh, its row among all parts' owned rows."""
        return np.argsort(to_host(self.owned_ids))[: self.mesh.n_nodes]

    def field(self, key: Any) -> Field:
        """The problem's field that is, or is named, `key`."""
        for field in self.fields:
            if key is field or (isinstance(key, str) and key == field.name):
                return field
        raise ModelError(f"{key!r} is not a field of this problem. Its fields are {', '.join(map(repr, self.fields))}.")

    def vector(self, table: np.ndarray) -> jax.Array:
        """The DoF vector of a host table (held nodes, columns). Padding is zero."""
        return split(self.devices, lambda part: self.distribution.owned_rows(table, part).ravel())

    def table(self, z: jax.Array) -> np.ndarray:
        """The inverse of `vector`, for this process's nodes and their ghosts."""
        return self.distribution.to_held(z)

    def pick(self, z: jax.Array, owner: np.ndarray, slot: np.ndarray) -> dict[Field, jax.Array]:
        """Each field's values at a few nodes, on every device."""
        slots = split(self.devices, lambda part: np.where(owner == part, slot, self.distribution.n_owned))
        return self._fields_of(_pick(self.devices, z, slots, width=self.n_columns))

    def _fields_of(self, table: jax.Array) -> dict[Field, jax.Array]:
        return dict(zip(self.fields, _by_field(table, tuple(field.shape for field in self.fields)), strict=True))

    def pack(self, values: Mapping[Any, Any]) -> jax.Array:
        """The DoF vector of nodal arrays. A field left out is zero, and one node's value stands for all."""
        arrays = {self.field(key): value for key, value in values.items()}
        traced = is_traced(list(arrays.values()))
        columns = [self._columns(jnp if traced else np, field, arrays.get(field, 0.0)) for field in self.fields]
        if traced:
            return _scatter(self.devices, jnp.concatenate(columns, axis=1), self.owned_ids)
        return self.vector(np.concatenate([each[self.distribution.node_ids] for each in columns], axis=1))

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
        return self._fields_of(_gather(self.devices, self.checked(z), self.owned_ids, n_nodes=self.mesh.n_nodes))

    def checked(self, z: Any) -> jax.Array:
        """Refuse what cannot be a DoF vector, and put one that is on the problem's devices."""
        if getattr(z, "shape", None) != (self.size,):
            raise ModelError(
                f"A DoF vector of this problem has shape ({self.size},), not {getattr(z, 'shape', type(z).__name__)}. "
                "Make one with problem.pack({field: array})."
            )
        z = z if z.dtype == np.float64 else z.astype(np.float64)
        return z if is_traced(z) else jax.device_put(z, NamedSharding(self.devices, SPLIT))
