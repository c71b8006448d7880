"""Cells and nodes laid out for the kernels: equal shapes on all parts, and the cell axis last."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distfem.mesh._mesh import Mesh
from distfem.model._fields import CellData, Data, NodalData
from distfem.parallel._devices import DeviceMesh, split

# A CPU batch should stay in cache; a GPU batch must fill the device.
_CPU_POINTS, _GPU_POINTS = 8192, 2**17


def default_batch_size(devices: DeviceMesh, n_points: int) -> int:
    return max((_CPU_POINTS if devices.devices[0].platform == "cpu" else _GPU_POINTS) // n_points, 32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batches:
    """A part's cells of one block. Padding repeats a real cell with weight zero, which is inert to all orders."""

    nodes: jax.Array  # (batches, nodes of a cell, cells)
    cell_ids: jax.Array  # (batches, cells), in the mesh's numbering
    real: jax.Array  # (batches, cells)
    data: dict[Data, jax.Array]  # (batches, cells, ...)
    some_part_empty: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        devices: DeviceMesh,
        nodes: Sequence[np.ndarray],
        cell_ids: Sequence[np.ndarray],
        data: Iterable[Data],
        batch_size: int,
    ) -> "Batches":
        counts = [len(each) for each in nodes]
        n_batches = -(-max(counts) // batch_size)
        size = min(-(-max(counts) // (8 * n_batches)) * 8, batch_size)

        def batched(array: np.ndarray) -> np.ndarray:
            padding = [(0, n_batches * size - len(array))] + [(0, 0)] * (array.ndim - 1)
            padded = np.pad(array, padding, "edge") if len(array) else np.pad(array, padding)
            return padded.reshape(n_batches, size, *array.shape[1:])

        def cellwise(values: np.ndarray) -> jax.Array:
            return split(devices, lambda part: batched(values[cell_ids[part]]))

        return cls(
            # Unsigned indices spare XLA the wrap-around of negative ones.
            split(devices, lambda part: np.ascontiguousarray(batched(nodes[part]).swapaxes(1, 2), np.uint32)),
            split(devices, lambda part: batched(cell_ids[part].astype(np.int32))),
            split(devices, lambda part: (np.arange(n_batches * size) < counts[part]).reshape(n_batches, size)),
            {each: cellwise(each._fixed) for each in data if isinstance(each, CellData) and each._fixed is not None},
            min(counts) == 0,
        )

    def with_data(self, data: Iterable[Data], p: Any) -> "Batches":
        """Add the cell data that depends on the parameters."""
        missing = [each for each in data if isinstance(each, CellData) and each not in self.data]
        return replace(self, data=self.data | {each: each._evaluate(p)[self.cell_ids] for each in missing})

    def scan(self, step: Callable[[Any, "Batches"], tuple[Any, Any]], start: Any) -> tuple[Any, Any]:
        """`lax.scan` over the batches. A part with no cell to repeat skips the loop and gives zeros."""
        if not self.some_part_empty:
            return jax.lax.scan(step, start, self)
        loop, shapes = jax.make_jaxpr(lambda: jax.lax.scan(step, start, self), return_shape=True)()
        structure: Any = jax.tree.structure(shapes)
        return jax.lax.cond(
            self.real[0, 0],
            lambda: structure.unflatten(jax.core.eval_jaxpr(loop.jaxpr, loop.consts)),
            lambda: (start, jax.tree.map(jnp.zeros_like, shapes[1])),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nodes:
    """What is known at a part's nodes, ghosts included."""

    ids: jax.Array  # in the mesh's numbering
    points: jax.Array
    data: dict[Data, jax.Array]

    @classmethod
    def of(cls, mesh: Mesh, data: Iterable[Data], place: Callable[[np.ndarray], Any]) -> "Nodes":
        """`place` takes an array over the mesh's nodes to the devices."""
        fixed: dict[Data, Any]
        fixed = {each: place(each._fixed) for each in data if isinstance(each, NodalData) and each._fixed is not None}
        return cls(place(np.arange(mesh.n_nodes, dtype=np.int32)), place(mesh.points), fixed)

    def with_data(self, data: Iterable[Data], p: Any) -> "Nodes":
        """Add the nodal data that depends on the parameters."""
        missing = [each for each in data if isinstance(each, NodalData) and each not in self.data]
        return replace(self, data=self.data | {each: each._evaluate(p)[self.ids] for each in missing})
