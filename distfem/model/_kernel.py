"""A density and its derivatives, batch by batch, over one block of cells.

The density is differentiated at a single point with respect to its features: the fields' values and reference
derivatives there. Features are linear in the nodal values, so the basis carries those derivatives to the nodes.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distfem.mesh._block import Block
from distfem.model._basis import Basis, fold, gather, scatter
from distfem.model._batches import Batches, Nodes
from distfem.model._fields import CellData, Field, Source
from distfem.model._history import History
from distfem.model._moduli import Moduli
from distfem.model._parameters import Parameters
from distfem.model._point import Point, Quantity, Reads, frame
from distfem.pointwise._entries import at_points, join, split
from distfem.pointwise._linalg import closed_forms


class Inputs(NamedTuple):
    """All that a kernel needs on one part, besides the unknowns."""

    batches: Batches
    nodes: Nodes
    params: Parameters


class _Known(NamedTuple):
    """What a point knows besides the unknowns."""

    jacobian: Any
    x: Any
    weight: Any
    data: dict[Any, Any]


class Kernel:
    def __init__(
        self, quantity: Quantity, reads: Reads, block: Block, degree: int, columns: Mapping[Field, slice]
    ) -> None:
        self.quantity, self.reads, self.block, self.degree = quantity, reads, block, degree
        self._rule = block.rule(degree)
        table = block.cell.tabulate(self._rule.points)
        self.basis = Basis(table)
        # An affine cell has one Jacobian for all of its points.
        self._geometry = Basis(table.mean(axis=1, keepdims=True)) if block.is_affine else self.basis
        self._axes = list(range(1, block.cell.dim + 1))
        self._orders = {
            column: self._orders_of(field)
            for field in reads.fields
            for column in range(columns[field].start, columns[field].stop)
        }
        self._features = [(column, order) for column, orders in self._orders.items() for order in orders]
        self._weighted = closed_forms(self._weighted_quantity)

    def _orders_of(self, source: Source) -> list[int]:
        return [0] * (source in self.reads.values) + self._axes * (source in self.reads.gradients)

    def _weighted_quantity(self, features: jax.Array, known: _Known, params: Parameters) -> jax.Array:
        value, weight = self._value_and_weight(features, known, params)
        return value * weight

    def _value_and_weight(self, features: jax.Array, known: _Known, params: Parameters) -> tuple[jax.Array, jax.Array]:
        """The quantity at one point, and the point's share of the region's measure."""
        pullback, measure, normal = frame(known.jacobian, self._rule.normal)
        samples, start = dict(known.data), 0
        for field in self.reads.fields:
            count = field._size * len(self._orders_of(field))
            samples[field] = features[start : start + count].reshape(*field.shape, -1)
            start += count
        value = self.quantity(Point._of(self.reads, samples, pullback, known.x, normal), params.value)
        return jnp.asarray(value, float), known.weight * measure

    def _sample_unknowns(self, u: jax.Array, batch: Batches) -> np.ndarray:
        local = gather(u, batch.nodes)
        samples = {column: self.basis.sample(local[..., column], orders) for column, orders in self._orders.items()}
        return _entries([samples[column][order] for column, order in self._features], (-1,))

    def _sample_knowns(self, nodes: Nodes, batch: Batches) -> _Known:
        corners = gather(nodes.points, batch.nodes)
        # Offsets from the first node keep their digits in a mesh far from the origin.
        jacobian = _sample(self._geometry, corners - corners[:1], self._axes)
        x = _sample(self.basis, corners, [0])[:, 0] if self.reads.position else None
        data: dict[Any, Any] = {}
        for each in self.reads.sources:
            if isinstance(each, History):
                data[each] = split(jnp.moveaxis(batch.data[each], (0, 1), (-1, -2))[..., None, :, :], 2)
            elif isinstance(each, CellData):
                data[each] = split(jnp.moveaxis(batch.data[each], 0, -1)[..., None, None, :], 2)
            elif not isinstance(each, Field):
                data[each] = _sample(self.basis, gather(nodes.data[each], batch.nodes), self._orders_of(each))
        return _Known(jacobian, x, _entries([self._rule.weights[:, None] * batch.real], ()), data)

    def _scan(
        self,
        at_point: Callable[..., Any],
        unknowns: list[jax.Array],
        inputs: Inputs,
        reduce: Callable[[Any, tuple[int, int]], Any],
        add: Callable[[Any, Batches, Any], tuple[Any, Any]],
        start: Any,
    ) -> tuple[Any, Any]:
        """For each batch: evaluate `at_point(*features, known, params)`, `reduce` that to cells, and `add` it up."""

        # Reverse mode recomputes each batch, so that it too needs the memory of only one.
        @jax.checkpoint
        def evaluate(batch: Batches) -> Any:
            varying = (*(self._sample_unknowns(u, batch) for u in unknowns), self._sample_knowns(inputs.nodes, batch))
            entries = at_points(lambda point, params: at_point(*point, params), varying, inputs.params)
            return reduce(entries, (self.basis.n_points, batch.real.shape[-1]))

        return inputs.batches.scan(lambda carry, batch: add(carry, batch, evaluate(batch)), start)

    def _forces(self, fluxes: np.ndarray, shape: tuple[int, int]) -> dict[int, jax.Array]:
        """For each column, the nodal forces (nodes, cells) of derivatives with respect to the features."""
        columns: dict[int, dict[int, jax.Array]] = {}
        for (column, order), flux in zip(self._features, fluxes, strict=True):
            if not _is_zero(flux):
                columns.setdefault(column, {})[order] = fold(jnp.broadcast_to(flux, shape), self.basis.rows(order))
        return {column: self.basis.spread(each) for column, each in columns.items()}

    def cell_integrals(self, u: jax.Array, inputs: Inputs, derivative: int = 0) -> jax.Array:
        """The integral over each cell, as (batches, cells, ...); or that of the summed sizes of a derivative."""

        def at_point(features: jax.Array, known: _Known, params: Parameters) -> jax.Array:
            if derivative == 0:
                return self._weighted(features, known, params)
            return jnp.abs((jax.grad, jax.hessian)[derivative - 1](self._weighted)(features, known, params)).sum()

        def reduce(entries: np.ndarray, shape: tuple[int, int]) -> jax.Array:
            return jnp.moveaxis(join(entries, shape).sum(axis=-2), -1, 0)

        return self._scan(at_point, [u], inputs, reduce, lambda _, batch, cells: (None, cells), None)[1]

    def point_values(self, u: jax.Array, inputs: Inputs) -> jax.Array:
        """The quantity itself, as (batches, cells, points, ...)."""

        def reduce(entries: np.ndarray, shape: tuple[int, int]) -> jax.Array:
            return jnp.moveaxis(join(entries, shape), (-1, -2), (0, 1))

        at_point = closed_forms(lambda *point: self._value_and_weight(*point)[0])
        return self._scan(at_point, [u], inputs, reduce, lambda _, batch, values: (None, values), None)[1]

    def energy(self, u: jax.Array, inputs: Inputs) -> jax.Array:
        def add(energy: jax.Array, batch: Batches, share: jax.Array) -> tuple[jax.Array, None]:
            return energy + share, None

        return self._scan(self._weighted, [u], inputs, lambda *each: join(*each).sum(), add, jnp.zeros(()))[0]

    def add_residual(
        self, sums: tuple[jax.Array, jax.Array], u: jax.Array, inputs: Inputs, magnitudes: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """Add to the energy and its gradient. With `magnitudes`, cells add their forces' absolute values."""

        def reduce(entries: Any, shape: tuple[int, int]) -> Any:
            forces = self._forces(entries[1], shape)
            return join(entries[0], shape).sum(), jax.tree.map(jnp.abs, forces) if magnitudes else forces

        def add(sums: Any, batch: Batches, share: Any) -> Any:
            return (sums[0] + share[0], scatter(sums[1], batch.nodes, share[1])), None

        return self._scan(jax.value_and_grad(self._weighted), [u], inputs, reduce, add, sums)[0]

    def add_product(self, product: jax.Array, u: jax.Array, v: jax.Array, inputs: Inputs) -> jax.Array:
        """Add the Hessian times `v`, storing nothing."""

        def at_point(features: jax.Array, direction: jax.Array, known: _Known, params: Parameters) -> jax.Array:
            return jax.jvp(lambda features: jax.grad(self._weighted)(features, known, params), [features], [direction])[
                1
            ]

        def add(product: jax.Array, batch: Batches, forces: Any) -> tuple[jax.Array, None]:
            return scatter(product, batch.nodes, forces), None

        return self._scan(at_point, [u, v], inputs, self._forces, add, product)[0]

    def moduli(self, u: jax.Array, inputs: Inputs) -> Moduli:
        """The second derivatives at every point, without those that are zero by structure or repeat by symmetry."""
        upper = np.triu_indices(len(self._features))

        def at_point(features: jax.Array, known: _Known, params: Parameters) -> jax.Array:
            return jax.hessian(self._weighted)(features, known, params)[upper]

        def reduce(entries: np.ndarray, shape: tuple[int, int]) -> dict[Any, jax.Array]:
            pairs = [(self._features[a], self._features[b]) for a, b in zip(*upper, strict=True)]
            return {
                (a, b): fold(jnp.broadcast_to(entry, shape), self.basis.rows(a[1], b[1]))
                for (a, b), entry in zip(pairs, entries, strict=True)
                if not _is_zero(entry)
            }

        entries = self._scan(at_point, [u], inputs, reduce, lambda _, batch, each: (None, each), None)[1]
        return Moduli(inputs.batches.nodes, entries, self.basis)


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, int | float) and entry == 0


def _entries(arrays: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An object array that holds each batch array as one entry."""
    entries = np.empty(len(arrays), object)
    for index, array in enumerate(arrays):
        entries[index] = array
    return entries.reshape(shape)


def _sample(basis: Basis, local: jax.Array, orders: list[int]) -> np.ndarray:
    """From (nodes, cells, ...) to entries (..., orders)."""
    flat = local.reshape(*local.shape[:2], -1)
    samples = [each for column in range(flat.shape[2]) for each in basis.sample(flat[..., column], orders).values()]
    return _entries(samples, (*local.shape[2:], len(orders)))
