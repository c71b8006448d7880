"""Functions of a solution's fields, integrated over cells or sampled at points."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.mesh._block import Block
from distfem.mesh._locate import locate
from distfem.mesh._region import Region
from distfem.model._batches import Batches, Nodes, default_batch_size
from distfem.model._fields import CellData, Data, Field
from distfem.model._kernel import Inputs, Kernel
from distfem.model._layout import Layout
from distfem.model._parameters import Parameters, with_parameters
from distfem.model._point import Point, Quantity, Reads, frame, inspect_quantity
from distfem.parallel._devices import SHARED, SPLIT, is_traced, program, to_host, total


def _inspect(quantity: Any, region: Region, layout: Layout, params: Parameters) -> tuple[Quantity, Reads, str]:
    if not callable(quantity):
        raise ModelError(f"Expected a function (q, p) -> value, not {quantity!r}.")
    if region.mesh is not layout.mesh or not region._blocks:
        raise ModelError(f"{region!r} must be made of cells or facets of the problem's mesh.")
    label = f"the function {getattr(quantity, '__name__', type(quantity).__name__)}"
    quantity = with_parameters(quantity)
    reads = inspect_quantity(quantity, region, params, label)[0]
    for field in reads.fields:
        layout.field(field)
    return quantity, reads, label


class RegionIntegral:
    """The integral of a function over a region that need not be in the functional.

    The devices share the cells evenly, and each reads the whole solution.
    """

    def __init__(self, quantity: Any, region: Region, degree: int | None, layout: Layout, params: Parameters) -> None:
        quantity, reads, self._label = _inspect(quantity, region, layout, params)
        self._kernels = [
            Kernel(quantity, reads, block, reads.default_degree(block) if degree is None else degree, layout.columns)
            for block in region._blocks
        ]
        self._batches = [self._share(kernel, layout) for kernel in self._kernels]
        self._nodes = Nodes.of(layout.mesh, reads.data, np.asarray)
        self._program = program(layout.devices, self._integrate, (SPLIT, SHARED, SHARED, SHARED), (SHARED, SPLIT))

    @staticmethod
    def _share(kernel: Kernel, layout: Layout) -> Batches:
        devices = layout.devices
        nodes, cell_ids = (np.array_split(each, devices.size) for each in (kernel.block.nodes, kernel.block.cell_ids))
        return Batches.of(
            devices, nodes, cell_ids, kernel.reads.data, default_batch_size(devices, kernel.basis.n_points)
        )

    def _integrate(self, batches: list[Batches], nodes: Nodes, fields: Mapping[Field, Any], params: Parameters) -> Any:
        u = jnp.concatenate([fields[field].reshape(len(nodes.ids), -1) for field in sorted(fields)], axis=1)
        cells = [
            kernel.cell_integrals(u, Inputs(each, nodes, params))
            for kernel, each in zip(self._kernels, batches, strict=True)
        ]
        return total(sum(each.sum(axis=(0, 1)) for each in cells)), cells

    def _real(self, arrays: list[jax.Array]) -> np.ndarray:
        pairs = zip(arrays, self._batches, strict=True)
        return np.concatenate([to_host(array)[to_host(batches.real)] for array, batches in pairs])

    def _run(self, fields: Mapping[Field, Any], params: Parameters) -> tuple[jax.Array, list[jax.Array]]:
        integral, cells = self._program(self._batches, self._nodes, fields, params)
        if not is_traced(integral) and not np.isfinite(integral).all():
            values = self._real(cells)
            cell = self.cell_ids[np.isfinite(values).reshape(len(values), -1).all(axis=1).argmin()]
            raise ModelError(f"{self._label.capitalize()} is NaN or infinite in cell {cell}. Make it finite there.")
        return integral, cells

    @property
    def cell_ids(self) -> np.ndarray:
        return np.concatenate([kernel.block.cell_ids for kernel in self._kernels])

    def whole(self, fields: Mapping[Field, Any], params: Parameters) -> jax.Array:
        return self._run(fields, params)[0]

    def by_cell(self, fields: Mapping[Field, Any], params: Parameters) -> np.ndarray:
        """In the order of `cell_ids`."""
        return self._real(self._run(fields, params)[1])


def sample(
    quantity: Any, region: Region, points: np.ndarray, layout: Layout, fields: Mapping[Field, Any], params: Parameters
) -> jax.Array:
    """A function's values at points (n, dim), each taken in one cell that holds it."""
    quantity, reads, label = _inspect(quantity, region, layout, params)
    found = locate(region, points)
    pieces = [_sample_block(quantity, reads, each.block, each.rows, each.xi, fields, params) for each in found]
    values = jnp.concatenate(pieces)[np.argsort(np.concatenate([each.point_ids for each in found]))]
    if not is_traced(values) and not np.isfinite(values).all():
        point = points[np.isfinite(values).reshape(len(points), -1).all(axis=1).argmin()]
        raise ModelError(f"{label.capitalize()} is NaN or infinite at x = {point}. Make it finite there.")
    return values


def _sample_block(
    quantity: Quantity,
    reads: Reads,
    block: Block,
    rows: np.ndarray,
    xi: np.ndarray,
    fields: Mapping[Field, Any],
    params: Parameters,
) -> jax.Array:
    nodes, table = block.nodes[rows], block.cell.tabulate(xi)
    corners = block.mesh_points[nodes]
    geometry = np.einsum("kpa,pai->pik", table, corners - corners[:, :1])

    @jax.jit
    def run(fields: Mapping[Field, Any], params: Parameters) -> jax.Array:
        samples: dict[Any, jax.Array] = {}
        for source in reads.sources:
            values = jnp.asarray(source._evaluate(params.value) if isinstance(source, Data) else fields[source])  # type: ignore[index]
            if isinstance(source, CellData):
                samples[source] = values[block.cell_ids[rows]][..., None]
            else:
                samples[source] = jnp.einsum("kpa,pa...->p...k", table, values[nodes])

        def at_point(samples: dict[Any, jax.Array], x: jax.Array, jacobian: jax.Array) -> jax.Array:
            pullback, _, normal = frame(jacobian, None)
            return jnp.asarray(quantity(Point._of(reads, samples, pullback, x, normal), params.value), float)

        return jax.vmap(at_point)(samples, corners[:, 0] + geometry[..., 0], geometry[..., 1:])

    return run(fields, params)
