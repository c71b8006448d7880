"""A functional cut into parts: its kernels, and the compiled programs for the energy and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.mesh._block import Block
from distfem.model._batches import Batches, Nodes, default_batch_size
from distfem.model._kernel import Inputs, Kernel
from distfem.model._layout import Layout
from distfem.model._moduli import StoredTangent
from distfem.model._parameters import Parameters
from distfem.model._point import Point, Reads, inspect_quantity
from distfem.model._terms import Integral
from distfem.parallel._devices import SHARED, SPLIT, program, total
from distfem.parallel._halo import Halo


@dataclass(frozen=True)
class ReadTerm:
    """A term, with what its density reads."""

    term: Integral
    label: str
    reads: Reads

    @classmethod
    def of(cls, term: Integral, position: int, params: Parameters) -> "ReadTerm":
        label = f"term {position + 1}, {term!r}"
        reads, shape = inspect_quantity(term._density, term._region, params, f"the density of {label}")
        if shape != ():
            raise ModelError(
                f"The density of {label} is not a scalar: it has shape {shape}. Contract it to one number, for example "
                "with jnp.sum or jnp.vdot."
            )
        return cls(term, label, reads)


def blocks_of(terms: Sequence[Integral]) -> list[Block]:
    """The distinct blocks of cells under these terms: the rows that are partitioned."""
    return list({id(block): block for term in terms for block in term._region._blocks}.values())


class Arrays(NamedTuple):
    """All that has the size of the mesh. Programs take it as an argument, so that none of it becomes a constant."""

    halo: Halo
    nodes: Nodes
    batches: tuple[Batches, ...]


class DiscreteFunctional:
    """The functional without its constraints. Each program takes `arrays` first and the parameters last."""

    def __init__(self, terms: Sequence[ReadTerm], layout: Layout, batch_size: int | None) -> None:
        self.terms, self.layout = terms, layout
        # Terms on the same points share one pass over the cells.
        groups: dict[tuple[int, int], list[ReadTerm]] = {}
        blocks = blocks_of([each.term for each in terms])
        tables = {id(block): index for index, block in enumerate(blocks)}
        for each in terms:
            for block in each.term._region._blocks:
                degree = each.reads.default_degree(block) if each.term._degree is None else each.term._degree
                groups.setdefault((tables[id(block)], degree), []).append(each)
        self.groups = list(groups.values())
        self.kernels = [self.kernel_of(group, blocks[table], degree) for (table, degree), group in groups.items()]
        self.arrays = Arrays(
            Halo.of(layout.devices, layout.decomposition),
            Nodes.of(layout.mesh, {data for each in terms for data in each.reads.data}, layout.with_ghosts),
            tuple(self._batches(kernel, key[0], batch_size) for kernel, key in zip(self.kernels, groups, strict=True)),
        )

        at_state = (SPLIT, SPLIT, SHARED)
        self.energy = program(layout.devices, self._energy, at_state, SHARED)
        self.evaluate = program(layout.devices, self._evaluate, at_state, (SHARED, SPLIT))
        self.force_magnitudes = program(layout.devices, self._force_magnitudes, at_state, SPLIT)
        self.jvp = program(layout.devices, self._jvp, (SPLIT, SPLIT, SPLIT, SHARED), SPLIT)
        self.linearize = program(layout.devices, self._linearize, at_state, SPLIT)

    def kernel_of(self, group: Sequence[ReadTerm], block: Block, degree: int) -> Kernel:
        def density(q: Point, p: Any) -> Any:
            return sum(each.term._factor * jnp.asarray(each.term._density(q, p), float) for each in group)

        reads = Reads()
        for each in group:
            reads |= each.reads
        return Kernel(density, reads, block, degree, self.layout.columns)

    def _batches(self, kernel: Kernel, table: int, batch_size: int | None) -> Batches:
        devices, parts = self.layout.devices, self.layout.decomposition.parts
        return Batches.of(
            devices,
            [part.rows[table] for part in parts],
            [kernel.block.cell_ids[part.row_ids[table]] for part in parts],
            kernel.reads.data,
            batch_size or default_batch_size(devices, kernel.basis.n_points),
        )

    def touched(self) -> np.ndarray:
        """Which entries of the table (nodes, columns) some term reads. The others are not unknowns."""
        touched = np.zeros((self.layout.mesh.n_nodes, self.layout.n_columns), bool)
        for kernel in self.kernels:
            for field in kernel.reads.fields:
                nodes = np.zeros(len(touched), bool)
                nodes[kernel.block.nodes if field in kernel.reads.gradients else kernel.block.own_nodes] = True
                touched[nodes, self.layout.columns[field]] = True
        return touched

    def with_ghosts(self, arrays: Arrays, z: jax.Array) -> jax.Array:
        return arrays.halo.fill(z.reshape(-1, self.layout.n_columns))

    def _work(self, arrays: Arrays, params: Parameters) -> list[tuple[Kernel, Inputs]]:
        return [
            (kernel, Inputs(batches, arrays.nodes, params))
            for kernel, batches in zip(self.kernels, arrays.batches, strict=True)
        ]

    def _energy(self, arrays: Arrays, z: jax.Array, params: Parameters) -> jax.Array:
        u = self.with_ghosts(arrays, z)
        return total(sum(kernel.energy(u, inputs) for kernel, inputs in self._work(arrays, params)))

    def _evaluate(
        self, arrays: Arrays, z: jax.Array, params: Parameters, magnitudes: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """The energy and its gradient."""
        u = self.with_ghosts(arrays, z)
        sums = jnp.zeros(()), jnp.zeros_like(u)
        for kernel, inputs in self._work(arrays, params):
            sums = kernel.add_residual(sums, u, inputs, magnitudes)
        return total(sums[0]), arrays.halo.accumulate(sums[1]).ravel()

    def _force_magnitudes(self, arrays: Arrays, z: jax.Array, params: Parameters) -> jax.Array:
        return self._evaluate(arrays, z, params, magnitudes=True)[1]

    def _jvp(self, arrays: Arrays, z: jax.Array, v: jax.Array, params: Parameters) -> jax.Array:
        u, direction = self.with_ghosts(arrays, z), self.with_ghosts(arrays, v)
        product = jnp.zeros_like(u)
        for kernel, inputs in self._work(arrays, params):
            product = kernel.add_product(product, u, direction, inputs)
        return arrays.halo.accumulate(product).ravel()

    def _linearize(self, arrays: Arrays, z: jax.Array, params: Parameters) -> StoredTangent:
        u = self.with_ghosts(arrays, z)
        moduli = [kernel.moduli(u, inputs) for kernel, inputs in self._work(arrays, params) if kernel.reads.fields]
        return StoredTangent(arrays.halo, tuple(each for each in moduli if each.entries), self.layout.n_columns)
