"""Prescribed values, and the lift that writes them into a DoF vector."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.mesh._mesh import Mesh
from distfem.mesh._region import Region, as_region
from distfem.model._fields import Field
from distfem.model._layout import Layout
from distfem.model._parameters import Parameters, blaming, with_parameters
from distfem.parallel._devices import AXIS, SHARED, SPLIT, is_traced, program, split

# Two constraints may differ on a node by this share of the field's largest prescribed value.
_AGREEMENT = 1e-9


class Dirichlet:
    """Prescribes a field, or some of its components, on the nodes of a region.

    `value` is a constant or a function `(x, p) -> value` of one node. It gives one number for all the components, one
    for each listed component, or the field's whole value.
    """

    def __init__(
        self, field: Field, region: Mesh | Region, value: Any, components: int | Sequence[int] | None = None
    ) -> None:
        if not isinstance(field, Field):
            raise ModelError(f"df.Dirichlet takes a df.Field first, not {field!r}.")
        self._field, self._region = field, as_region(region)
        if self._region.mesh is not field.mesh:
            raise ModelError(f"{self._region!r} is on another mesh than {field!r}. Use one mesh for both.")
        self._components = np.arange(field._size) if components is None else np.atleast_1d(components)
        listed = self._components
        valid = listed.ndim == 1 and listed.dtype.kind in "iu" and set(listed.tolist()) <= set(range(field._size))
        if not valid or not 0 < len(set(listed.tolist())) == len(listed):
            raise ModelError(
                f"The components of {field!r} are the numbers 0 to {field._size - 1}, each at most once, "
                f"not {components!r}."
            )
        if callable(value):
            self._value = with_parameters(value)
            return
        try:
            constant = np.array(value, float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The value of {self!r} must be numbers or a function (x, p) -> value.") from error
        self._select(constant, np)
        self._value = lambda x, p: constant

    def _select(self, value: Any, xp: Any) -> Any:
        """One number for each prescribed component."""
        count = len(self._components)
        if value.shape in ((), (count,)):
            return xp.broadcast_to(value, (count,))
        if value.shape == self._field.shape:
            return value.ravel()[self._components]
        raise ModelError(
            f"The value of {self!r} has shape {value.shape}. Give one number, {count} for the prescribed components, "
            f"or the field's shape {self._field.shape}. Values that vary need a function (x, p) -> value."
        )

    def _values(self, points: Any, p: Any) -> jax.Array:
        with blaming(f"the value of {self!r}", p):
            return jax.vmap(lambda x: self._select(jnp.asarray(self._value(x, p), float), jnp))(points)

    def __repr__(self) -> str:
        return f"Dirichlet({self._field.name!r}, {self._region.name!r})"


class Lift:
    """Overwrites the prescribed entries of a DoF vector. Each part evaluates the values on the nodes that it owns."""

    def __init__(self, constraints: Sequence[Dirichlet], layout: Layout) -> None:
        self.constraints, self._layout = constraints, layout
        self.fixed = np.zeros((layout.mesh.n_nodes, layout.n_columns), bool)
        for each in constraints:
            self.fixed[each._region.node_ids[:, None], self.columns(each)] = True
        self._tables = [self._table(each._region.node_ids) for each in constraints]
        self._program = program(layout.devices, self._lift, (SPLIT, SPLIT, SHARED), (SPLIT, SHARED))

    def columns(self, constraint: Dirichlet) -> np.ndarray:
        return self._layout.columns[constraint._field].start + constraint._components

    def _table(self, nodes: np.ndarray) -> tuple[jax.Array, jax.Array]:
        """The slots and positions of a region's nodes. Padding has a real position and a slot out of range."""
        layout, parts = self._layout, self._layout.decomposition
        size = np.bincount(parts.owner[nodes]).max()

        def padded(values: np.ndarray, padding: Any) -> jax.Array:
            def piece(part: int) -> np.ndarray:
                own = values[parts.owner[nodes] == part]
                return np.concatenate([own, np.full((size - len(own), *own.shape[1:]), padding, own.dtype)])

            return split(layout.devices, piece)

        return padded(parts.slot[nodes], parts.n_owned), padded(layout.mesh.points[nodes], layout.mesh.points[nodes[0]])

    def _lift(self, tables: list[tuple[jax.Array, jax.Array]], z: jax.Array, params: Parameters) -> tuple[Any, Any]:
        """The lifted vector, and for each constraint its largest value and how far later ones overwrote it."""
        table = z.reshape(-1, self._layout.n_columns)
        written = []
        for constraint, (slots, points) in zip(self.constraints, tables, strict=True):
            where, values = (slots[:, None], self.columns(constraint)), constraint._values(points, params.value)
            table = table.at[where].set(values, mode="drop")
            written.append((where, values))
        checks = []
        for where, values in written:
            change = jnp.where(where[0] < len(table), table[where] - values, 0)
            checks.append([jnp.where(jnp.isnan(each), jnp.inf, jnp.abs(each)).max() for each in (values, change)])
        return table.ravel(), jax.lax.pmax(jax.lax.stop_gradient(jnp.array(checks)), AXIS)

    def __call__(self, z: jax.Array, params: Parameters) -> jax.Array:
        if not self.constraints:
            return z
        lifted, checks = self._program(self._tables, z, params)
        if not is_traced(checks):
            sizes, changes = np.asarray(checks).T
            fields = [each._field for each in self.constraints]
            for index in np.flatnonzero(np.isinf(sizes)).tolist():
                self._name_undefined(self.constraints[index], params)
            for constraint, change in zip(self.constraints, changes, strict=True):
                if change > _AGREEMENT * sizes[[field is constraint._field for field in fields]].max():
                    self._name_conflict(constraint, params)
        return lifted

    def _host_values(self, constraint: Dirichlet, params: Parameters) -> np.ndarray:
        nodes = constraint._region.node_ids
        return np.asarray(constraint._values(self._layout.mesh.points[nodes], jax.device_put(params).value))

    def _name_undefined(self, constraint: Dirichlet, params: Parameters) -> None:
        node = constraint._region.node_ids[np.isfinite(self._host_values(constraint, params)).all(axis=1).argmin()]
        raise ModelError(
            f"The value of {constraint!r} is not finite at node {node}, x = {self._layout.mesh.points[node]}. "
            "Make it a number there."
        )

    def _name_conflict(self, first: Dirichlet, params: Parameters) -> None:
        def table(constraint: Dirichlet) -> np.ndarray:
            values = np.full(self.fixed.shape, np.nan)
            values[constraint._region.node_ids[:, None], self.columns(constraint)] = self._host_values(
                constraint, params
            )
            return values

        mine = table(first)
        second = max(self.constraints, key=lambda other: np.nan_to_num(np.abs(table(other) - mine)).max())
        theirs = table(second)
        node, column = np.unravel_index(np.nanargmax(np.abs(theirs - mine)), mine.shape)
        raise ModelError(
            f"Contradictory Dirichlet values: at node {node}, x = {self._layout.mesh.points[node]}, component "
            f"{column - self._layout.columns[first._field].start} is {mine[node, column]:g} by {first!r} and "
            f"{theirs[node, column]:g} by {second!r}. Make them agree there, or leave the node out of one region."
        )
