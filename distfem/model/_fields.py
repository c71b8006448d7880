"""What a density can read: unknown fields, and known data on nodes or cells."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.mesh._mesh import Mesh
from distfem.mesh._region import as_region

_serial_numbers = itertools.count()


class Source:
    """Something on a mesh that `q.value` accepts. Sources sort in their order of creation."""

    def __init__(self, mesh: Mesh) -> None:
        if not isinstance(mesh, Mesh):
            raise ModelError(f"{type(self).__name__} needs a df.Mesh, not {mesh!r}. Pass the whole mesh.")
        self.mesh = mesh
        self._serial = next(_serial_numbers)

    def __lt__(self, other: "Source") -> bool:
        return self._serial < other._serial

    def _shape(self, p: Any) -> tuple[int, ...]:
        raise NotImplementedError


class Field(Source):
    """An unknown with a value of the given shape at each node. `shape=()` is a scalar field."""

    def __init__(self, name: str, mesh: Mesh, shape: tuple[int, ...] | int = ()) -> None:
        if not isinstance(name, str) or not name:
            raise ModelError(f'A field needs a name first, as in df.Field("u", mesh), not {name!r}.')
        super().__init__(mesh)
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
            raise ModelError(f"The shape of field {name!r} must be positive whole numbers such as (3,), not {shape!r}.")
        self.name = name
        self.shape = tuple(map(int, sizes))
        self._size = math.prod(self.shape)
        self.previous = Previous(self)

    def _shape(self, p: Any) -> tuple[int, ...]:
        return self.shape

    def __repr__(self) -> str:
        return f"Field({self.name!r}, shape={self.shape})"


class Previous(Source):
    """A field as the last converged step left it."""

    def __init__(self, field: Field) -> None:
        super().__init__(field.mesh)
        self.field = field

    def _shape(self, p: Any) -> tuple[int, ...]:
        return self.field.shape

    def __repr__(self) -> str:
        return f"{self.field!r}.previous"


class Data(Source):
    """Known values, one a node or a cell: a fixed array, or a function of the parameters."""

    def _store(self, values: Any, count: int, item: str, held: np.ndarray) -> None:
        """Of fixed values, only those for the `held` nodes or cells are kept."""
        self._count, self._item = count, item
        self._function: Callable[[Any], Any] | None = values if callable(values) else None
        self._fixed: Any = None if callable(values) else self._checked(values)[held]

    def _checked(self, values: Any) -> np.ndarray:
        kind = type(self).__name__
        if isinstance(values, jax.core.Tracer):
            raise ModelError(f'{kind} was given a traced array. Put it in the parameters and pass lambda p: p["name"].')
        try:
            array = np.asarray(values)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "biuf":
            raise ModelError(f"{kind} needs an array of real numbers, one entry a {self._item}.")
        self._check_length(array.shape)
        bad = ~np.isfinite(array).reshape(len(array), -1).all(axis=1)
        if bad.any():
            raise ModelError(f"{kind} is not finite at {self._item} {bad.argmax()}. Give a number there.")
        return array.astype(float, copy=False) if array.dtype.kind == "f" or self._item == "node" else array

    def _check_length(self, shape: tuple[int, ...]) -> None:
        if shape[:1] != (self._count,):
            raise ModelError(
                f"{type(self).__name__} has shape {shape}, but the mesh has {self._count} {self._item}s. "
                f"Give one entry a {self._item}, in the mesh's order."
            )

    def _evaluate(self, p: Any) -> Any:
        """The held rows of fixed values, on the host; or all values of a function."""
        if self._function is None:
            return self._fixed
        values = jnp.asarray(self._function(p), float if self._item == "node" else None)
        self._check_length(values.shape)
        return values

    def _shape(self, p: Any) -> tuple[int, ...]:
        return self._evaluate(p).shape[1:]


class NodalData(Data):
    """Known values at the nodes, for `q.value` and `q.grad`: an array `(n_nodes, ...)` or a function `p -> array`."""

    def __init__(self, mesh: Mesh, values: Any) -> None:
        super().__init__(mesh)
        self._store(values, mesh.n_nodes, "node", mesh._held_ids)


class CellData(Data):
    """Known values on the cells, for `q.value`.

    `values` is an array `(n_cells, ...)`, a function `p -> array`, or a mapping from regions or names to values.
    """

    def __init__(self, mesh: Mesh, values: Any) -> None:
        super().__init__(mesh)
        self._defined = np.ones(len(mesh._held_cells), bool)
        if isinstance(values, Mapping):
            self._function = None
            self._fixed, self._defined = _by_region(mesh, values)
        else:
            self._store(values, mesh.n_cells, "cell", mesh._held_cells)

    def _at(self, cell_ids: np.ndarray) -> np.ndarray:
        return self._fixed[self.mesh._cell_places(cell_ids)]


def _by_region(mesh: Mesh, values: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Values for the held cells, and which cells were given one."""
    try:
        table = np.array(list(values.values()))
    except (ValueError, TypeError):
        table = np.array([])
    if table.size == 0 or table.dtype.kind not in "biuf" or not np.isfinite(table).all():
        raise ModelError(
            "CellData by region needs finite numbers, or arrays of one shape. For values that depend on the "
            "parameters, store an index by region and look it up in the density."
        )
    choice = np.full(len(mesh._held_cells), -1)
    for index, key in enumerate(values):
        region = mesh[key] if isinstance(key, str) else as_region(key)
        if region.mesh is not mesh or region.kind != "cells" or any(block.is_loose for block in region._blocks):
            raise ModelError(f"CellData needs regions made of this mesh's cells, and {region!r} is not one.")
        cells = mesh._cell_places(np.concatenate([block.cell_ids for block in region._blocks]))
        differs = (table != table[index]).reshape(len(table), -1).any(axis=1)
        clash = cells[(choice[cells] >= 0) & differs[choice[cells]]]
        if len(clash):
            raise ModelError(
                f"CellData gives cell {mesh._held_cells[clash[0]]} two values: it is in "
                f"{list(values)[choice[clash[0]]]!r} and in {key!r}. Use regions that do not overlap."
            )
        choice[cells] = index
    return table[choice], choice >= 0
