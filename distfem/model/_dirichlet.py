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
from distfem.parallel import _host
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
        self.constraints, self.layout = constraints, layout
        self.fixed = np.zeros(layout.table_shape, bool)
        for each in constraints:
            self.fixed |= self.mask(each)
        layout.distribution.fill_ghosts(self.fixed)
        self._tables = [self._table(self._own_nodes(each)) for each in constraints]
        self._program = program(layout.devices, self._lift, (SPLIT, SPLIT, SHARED), (SPLIT, SHARED))

    def columns(self, constraint: Dirichlet) -> np.ndarray:
        return self.layout.columns[constraint._field].start + constraint._components

    def _own_nodes(self, constraint: Dirichlet) -> np.ndarray:
        nodes = constraint._region._node_ids
        return nodes[self.layout.distribution.owned[nodes]]

    def mask(self, constraint: Dirichlet) -> np.ndarray:
        """The entries that a constraint prescribes in this process's own rows."""
        mask = np.zeros(self.layout.table_shape, bool)
        mask[self._own_nodes(constraint)[:, None], self.columns(constraint)] = True
        return mask

    def _table(self, nodes: np.ndarray) -> tuple[jax.Array, jax.Array]:
        """The slots and positions of a region's nodes. Padding has a real position and a slot out of range."""
        parts = self.layout.distribution
        size = _host.largest(np.bincount(parts.owner[nodes]).max(initial=0))

        def padded(values: np.ndarray, padding: Any) -> jax.Array:
            def piece(part: int) -> np.ndarray:
                own = values[parts.owner[nodes] == part]
                return np.concatenate([own, np.full((size - len(own), *own.shape[1:]), padding, own.dtype)])

            return split(parts.devices, piece)

        somewhere = _host.first(parts.points[nodes[:1]].tolist())
        return padded(parts.slot[nodes], parts.n_owned), padded(parts.points[nodes], somewhere)

    def _lift(self, tables: list[tuple[jax.Array, jax.Array]], z: jax.Array, params: Parameters) -> tuple[Any, Any]:
        """The lifted vector, and for each constraint its largest value and how far later ones overwrote it."""
        table = z.reshape(-1, self.layout.n_columns)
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

    def _host_table(self, constraint: Dirichlet, params: Parameters) -> np.ndarray:
        """A constraint's values in this process's own rows, and zero elsewhere."""
        nodes, table = self._own_nodes(constraint), np.zeros(self.layout.table_shape)
        values = constraint._values(self.layout.distribution.points[nodes], jax.device_put(params).value)
        table[nodes[:, None], self.columns(constraint)] = values
        return table

    def _place(self, node: int) -> str:
        parts = self.layout.distribution
        return f"node {parts.node_ids[node]}, x = {parts.points[node]}"

    def _name_undefined(self, constraint: Dirichlet, params: Parameters) -> None:
        nodes = np.flatnonzero(~np.isfinite(self._host_table(constraint, params)).all(axis=1))
        place = _host.first([self._place(node) for node in nodes[:1]])
        raise ModelError(f"The value of {constraint!r} is not finite at {place}. Make it a number there.")

    def _name_conflict(self, first: Dirichlet, params: Parameters) -> None:
        mine, conflicts = self._host_table(first, params), []
        for second in self.constraints:
            theirs = self._host_table(second, params)
            gaps = np.abs(theirs - mine) * (self.mask(first) & self.mask(second))
            if gaps.any():
                node, column = divmod(int(gaps.argmax()), gaps.shape[1])
                text = (
                    f"at {self._place(node)}, component {column - self.layout.columns[first._field].start} is "
                    f"{mine[node, column]:g} by {first!r} and {theirs[node, column]:g} by {second!r}"
                )
                conflicts.append((-gaps.max(), text))
        raise ModelError(
            f"Contradictory Dirichlet values: {_host.first(conflicts)[1]}. Make them agree there, or leave the node "
            "out of one region."
        )
