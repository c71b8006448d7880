"""Kernels together with the arrays that they run on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from distfem.model._batches import Batches, Nodes, default_batch_size
from distfem.model._fields import CellData, NodalData, Previous, Source
from distfem.model._history import History
from distfem.model._kernel import Inputs, Kernel
from distfem.model._layout import Layout
from distfem.model._parameters import Parameters
from distfem.model._past import Past
from distfem.parallel._halo import Halo


class Arrays(NamedTuple):
    """All that has the size of the mesh. Programs take it as an argument, so that none of it becomes a constant."""

    halo: Halo
    nodes: Nodes
    batches: tuple[Batches, ...]
    past: Past | None


class Passes:
    """Each kernel makes one pass over its block. The methods that take `arrays` run inside a program."""

    def __init__(
        self, kernels: Sequence[Kernel], layout: Layout, batch_size: int | None = None, written: Sequence[Source] = ()
    ) -> None:
        self.kernels, self.layout = list(kernels), layout
        parts = layout.distribution

        def batches(kernel: Kernel) -> Batches:
            size = batch_size or default_batch_size(layout.devices, kernel.basis.n_points)
            return Batches.of(parts, kernel.block, [*kernel.reads.sources, *written], size)

        self.sources = sorted({source for kernel in kernels for source in kernel.reads.sources})
        self.arrays = Arrays(parts.halo, Nodes.of(parts, self.sources), tuple(map(batches, kernels)), None)

    def after(self, past: Past) -> Arrays:
        return self.arrays._replace(past=past)

    def with_ghosts(self, arrays: Arrays, z: jax.Array) -> jax.Array:
        return arrays.halo.fill(z.reshape(-1, self.layout.n_columns))

    def work(self, arrays: Arrays, params: Parameters) -> list[tuple[Kernel, Inputs]]:
        """The kernels' inputs, with the data that comes from the parameters and from the past."""
        past: Any = arrays.past
        nodal = dict(arrays.nodes.data)
        for each in self.sources:
            if isinstance(each, Previous):
                columns = self.with_ghosts(arrays, past.z)[:, self.layout.columns[each.field]]
                nodal[each] = columns.reshape(-1, *each.field.shape)
            elif isinstance(each, NodalData) and each not in nodal:
                nodal[each] = each._evaluate(params.value)[arrays.nodes.ids]
        work = []
        for kernel, batches in zip(self.kernels, arrays.batches, strict=True):
            cellwise = dict(batches.data)
            for each in kernel.reads.sources:
                if isinstance(each, History):
                    cellwise[each] = past.history[each][kernel.block.cell.name][batches.places]
                elif isinstance(each, CellData) and each not in cellwise:
                    cellwise[each] = each._evaluate(params.value)[batches.cell_ids]
            work.append((kernel, Inputs(replace(batches, data=cellwise), replace(arrays.nodes, data=nodal), params)))
        return work
