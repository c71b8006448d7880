"""A functional cut into parts: its kernels, and the compiled programs for the energy and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.mesh._block import Block
from distfem.model._histories import Histories
from distfem.model._kernel import Kernel
from distfem.model._layout import Layout
from distfem.model._moduli import StoredTangent
from distfem.model._parameters import Parameters
from distfem.model._passes import Arrays, Passes
from distfem.model._point import Point, Reads, inspect_quantity
from distfem.model._terms import Integral
from distfem.parallel._devices import SHARED, SPLIT, program, total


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


class DiscreteFunctional(Passes):
    """The functional without its constraints. Each program takes `arrays` first and the parameters last."""

    def __init__(self, terms: Sequence[ReadTerm], layout: Layout, params: Parameters, batch_size: int | None) -> None:
        self.terms, self.layout = terms, layout
        uses = [(each, block) for each in terms for block in each.term._region._blocks]
        self.histories = Histories([(each.reads, block, each.term._degree) for each, block in uses], layout, params)
        # Terms on the same points share one pass over the cells.
        groups: dict[tuple[Block, int], list[ReadTerm]] = {}
        for each, block in uses:
            groups.setdefault((block, self.histories.degree(each.reads, block, each.term._degree)), []).append(each)
        self.groups = list(groups.values())
        super().__init__([self.kernel_of(group, *key) for key, group in groups.items()], layout, batch_size)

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

    def touched(self) -> np.ndarray:
        """Which entries of the table (held nodes, columns) some term reads. The others are not unknowns."""
        touched = np.zeros(self.layout.table_shape, bool)
        for kernel in self.kernels:
            for field in kernel.reads.fields:
                nodes = np.zeros(len(touched), bool)
                nodes[kernel.block.nodes if field in kernel.reads.gradients else kernel.block.own_nodes] = True
                touched[nodes, self.layout.columns[field]] = True
        return touched

    def _energy(self, arrays: Arrays, z: jax.Array, params: Parameters) -> jax.Array:
        u = self.with_ghosts(arrays, z)
        return total(sum(kernel.energy(u, inputs) for kernel, inputs in self.work(arrays, params)))

    def _evaluate(
        self, arrays: Arrays, z: jax.Array, params: Parameters, magnitudes: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """The energy and its gradient."""
        u = self.with_ghosts(arrays, z)
        sums = jnp.zeros(()), jnp.zeros_like(u)
        for kernel, inputs in self.work(arrays, params):
            sums = kernel.add_residual(sums, u, inputs, magnitudes)
        return total(sums[0]), arrays.halo.accumulate(sums[1]).ravel()

    def _force_magnitudes(self, arrays: Arrays, z: jax.Array, params: Parameters) -> jax.Array:
        return self._evaluate(arrays, z, params, magnitudes=True)[1]

    def _jvp(self, arrays: Arrays, z: jax.Array, v: jax.Array, params: Parameters) -> jax.Array:
        u, direction = self.with_ghosts(arrays, z), self.with_ghosts(arrays, v)
        product = jnp.zeros_like(u)
        for kernel, inputs in self.work(arrays, params):
            product = kernel.add_product(product, u, direction, inputs)
        return arrays.halo.accumulate(product).ravel()

    def _linearize(self, arrays: Arrays, z: jax.Array, params: Parameters) -> StoredTangent:
        u = self.with_ghosts(arrays, z)
        moduli = [kernel.moduli(u, inputs) for kernel, inputs in self.work(arrays, params) if kernel.reads.fields]
        return StoredTangent(arrays.halo, tuple(each for each in moduli if each.entries), self.layout.n_columns)
