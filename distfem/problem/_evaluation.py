"""Functions of a solution's fields, integrated over cells or sampled at points."""

import functools
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import MeshError, ModelError
from distfem.elements._cells import CellType
from distfem.mesh._locate import Located, nearest, refuse_outside
from distfem.mesh._region import Region
from distfem.model._discrete import DiscreteFunctional
from distfem.model._fields import CellData, Data, Field, Previous
from distfem.model._kernel import Kernel
from distfem.model._layout import Layout
from distfem.model._parameters import Parameters, with_parameters
from distfem.model._passes import Arrays, Passes
from distfem.model._past import Past
from distfem.model._point import Point, Quantity, Reads, frame, inspect_quantity
from distfem.parallel import _host
from distfem.parallel._devices import SHARED, SPLIT, is_traced, program, total

_PROGRAMS_KEPT = 32


class State(NamedTuple):
    """All that a function of a point can read."""

    z: jax.Array
    past: Past
    params: Parameters


def _call_reusing(kept: dict[Any, Any], jitted: Any, *arguments: Any) -> Any:
    """Run a new program with the machine code of an identical one, as a loop over steps makes again and again.

    The key is the program's text, not the user's function, which may close over values that have changed.
    """
    if is_traced((arguments, jnp.zeros(()))):
        return jitted(*arguments)
    lowered = jitted.lower(*arguments)
    text = lowered.as_text()
    if "callback" in text:
        return jitted(*arguments)
    key = hashlib.sha256(text.encode()).digest(), lowered.in_tree, lowered.out_tree
    kept[key] = kept.pop(key, None) or lowered.compile()
    if len(kept) > _PROGRAMS_KEPT:
        del kept[next(iter(kept))]
    return kept[key](*arguments)


def _inspect(quantity: Any, region: Region, layout: Layout, params: Parameters) -> tuple[Quantity, Reads, str]:
    if not callable(quantity):
        raise ModelError(f"Expected a function (q, p) -> value, not {quantity!r}.")
    if region.mesh is not layout.mesh or not region._blocks:
        raise ModelError(f"{region!r} must be made of cells or facets of the problem's mesh.")
    name = getattr(quantity, "__name__", type(quantity).__name__)
    quantity = with_parameters(quantity)
    reads = inspect_quantity(quantity, region, params, f"the function {name}")[0]
    reads.check_fields(layout.field)
    return quantity, reads, name


class RegionIntegral:
    """The integral of a function over a region that need not be in the functional."""

    def __init__(
        self, quantity: Any, region: Region, degree: int | None, functional: DiscreteFunctional, params: Parameters
    ) -> None:
        layout, choose = functional.layout, functional.histories.degree
        quantity, reads, self._name = _inspect(quantity, region, layout, params)
        kernels = [
            Kernel(quantity, reads, each, choose(reads, each, degree), layout.columns) for each in region._blocks
        ]
        self._passes = Passes(kernels, layout)
        self._program = program(layout.devices, self._integrate, (SPLIT, SPLIT, SHARED), (SHARED, SPLIT))

    def _integrate(self, arrays: Arrays, z: jax.Array, params: Parameters) -> Any:
        u = self._passes.with_ghosts(arrays, z)
        cells = [kernel.cell_integrals(u, inputs) for kernel, inputs in self._passes.work(arrays, params)]
        return total(sum(each.sum(axis=(0, 1)) for each in cells)), cells

    def _on_host(self, arrays: list[jax.Array]) -> np.ndarray:
        return np.concatenate(
            [each.on_host(array) for each, array in zip(self._passes.arrays.batches, arrays, strict=True)]
        )

    def _run(self, state: State, program: Any) -> tuple[jax.Array, list[jax.Array]]:
        integral, cells = program(self._passes.after(state.past), state.z, state.params)
        if not is_traced(integral) and not np.isfinite(integral).all():
            values = self._on_host(cells)
            cell = _host.first(self.cell_ids[~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))].tolist())
            raise ModelError(f"The function {self._name} is NaN or infinite in cell {cell}. Make it finite there.")
        return integral, cells

    @property
    def cell_ids(self) -> np.ndarray:
        """This process's cells of the region."""
        return self._on_host([each.cell_ids for each in self._passes.arrays.batches])

    def whole(self, state: State, kept: dict[Any, Any]) -> jax.Array:
        return self._run(state, functools.partial(_call_reusing, kept, self._program))[0]

    def by_cell(self, state: State) -> np.ndarray:
        """In the order of `cell_ids`."""
        return self._on_host(self._run(state, self._program)[1])


class _Hits(NamedTuple):
    """Points in cells of one type, with all that another process needs to evaluate a function there."""

    point_ids: np.ndarray
    misses: np.ndarray
    xi: np.ndarray
    cell_ids: np.ndarray
    node_ids: np.ndarray
    owner: np.ndarray
    slot: np.ndarray
    corners: np.ndarray
    fixed: list[np.ndarray]


def _fixed_data(reads: Reads) -> list[Data]:
    return [each for each in reads.sources if isinstance(each, Data) and each._fixed is not None]


def _hits(found: Located, misses: np.ndarray, reads: Reads, layout: Layout) -> _Hits:
    parts, nodes, cells = layout.distribution, found.block.nodes[found.rows], found.block.cell_ids[found.rows]
    fixed = [each._at(cells) if isinstance(each, CellData) else each._fixed[nodes] for each in _fixed_data(reads)]
    about_nodes = (each[nodes] for each in (parts.node_ids, parts.owner, parts.slot, parts.points))
    return _Hits(found.point_ids, misses[found.point_ids], found.xi, cells, *about_nodes, fixed)  # type: ignore[call-arg]


def sample(
    quantity: Any, region: Region, points: np.ndarray, layout: Layout, state: State, kept: dict[Any, Any]
) -> jax.Array:
    """A function's values at points (n, dim), each taken in one cell that holds it."""
    quantity, reads, name = _inspect(quantity, region, layout, state.params)
    if reads.histories:
        raise ModelError(f"The function {name} reads history, which exists only at quadrature points. Integrate it.")
    if region.kind != "cells":
        raise MeshError(f"Points are located in cells, but region {region.name!r} holds {region.kind}. Use the mesh.")
    found, misses = nearest(region, points)
    offers = _host.allgather([(each.block.cell, _hits(each, misses, reads, layout)) for each in found])
    best = _host.largest(-misses)
    refuse_outside(region, points, -best)
    open_points, order, pieces = np.ones(len(points), bool), [], []
    for cell, hits in (each for some in offers for each in some):
        wins = open_points[hits.point_ids] & (-hits.misses == best[hits.point_ids])
        if wins.any():
            open_points[hits.point_ids[wins]] = False
            order.append(hits.point_ids[wins])
            won = jax.tree.map(lambda array, wins=wins: array[wins], hits)
            pieces.append(_sample_cells(quantity, reads, cell, won, layout, state, kept))
    values = pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)[np.argsort(np.concatenate(order))]
    if not is_traced(values) and not np.isfinite(values).all():
        point = points[np.isfinite(values).reshape(len(points), -1).all(axis=1).argmin()]
        raise ModelError(f"The function {name} is NaN or infinite at x = {point}. Make it finite there.")
    return values


def _sample_cells(
    quantity: Quantity, reads: Reads, cell: CellType, hits: _Hits, layout: Layout, state: State, kept: dict[Any, Any]
) -> Any:
    known: dict[Any, Any] = dict(zip(_fixed_data(reads), hits.fixed, strict=True))
    for source in reads.sources:
        if isinstance(source, Field):
            known[source] = layout.pick(state.z, hits.owner, hits.slot)[source]
        elif isinstance(source, Previous):
            known[source] = layout.pick(state.past.z, hits.owner, hits.slot)[source.field]
    table = cell.tabulate(hits.xi)
    geometry = np.einsum("kpa,pai->pik", table, hits.corners - hits.corners[:, :1])

    @jax.jit
    def run(known: dict[Any, Any], params: Parameters) -> jax.Array:
        samples: dict[Any, jax.Array] = {}
        for source in reads.sources:
            cellwise = isinstance(source, CellData)
            values = known.get(source)
            if values is None:
                values = source._evaluate(params.value)[hits.cell_ids if cellwise else hits.node_ids]  # type: ignore[attr-defined]
            samples[source] = values[..., None] if cellwise else jnp.einsum("kpa,pa...->p...k", table, values)

        def at_point(samples: dict[Any, jax.Array], x: jax.Array, jacobian: jax.Array) -> jax.Array:
            pullback, _, normal = frame(jacobian, None)
            return jnp.asarray(quantity(Point._of(reads, samples, pullback, x, normal), params.value), float)

        return jax.vmap(at_point)(samples, hits.corners[:, 0] + geometry[..., 0], geometry[..., 1:])

    return _call_reusing(kept, run, known, state.params)
