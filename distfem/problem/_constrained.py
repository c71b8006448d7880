"""A discrete functional under its constraints: what the solvers and the public methods work on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import jax
import numpy as np

from distfem.model._diagnosis import name_non_finite
from distfem.model._dirichlet import Lift
from distfem.model._discrete import DiscreteFunctional, ReadTerm
from distfem.model._parameters import Parameters
from distfem.model._passes import Arrays
from distfem.model._past import Past
from distfem.parallel import _host
from distfem.problem._supports import RigidMotions
from distfem.solvers._interface import Space
from distfem.sparse._assembly import Assembler
from distfem.sparse._tangent import SparseTangent, Tangent


def _noise(keys: np.ndarray) -> np.ndarray:
    """A number of unit variance for each key, by the SplitMix64 hash."""
    x = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return (x / 2.0**64 - 0.5) * 12**0.5


class ConstrainedFunctional:
    """Serves all parameters of one structure."""

    def __init__(
        self,
        terms: Sequence[ReadTerm],
        lift: Lift,
        assembler: Assembler,
        params: Parameters,
        batch_size: int | None,
    ) -> None:
        self.layout, self.lift, self.assembler = lift.layout, lift, assembler
        self.functional = DiscreteFunctional(terms, self.layout, params, batch_size)
        self._touched = self.layout.distribution.fill_ghosts(self.functional.touched())
        self.free_table = self._touched & ~lift.fixed
        self.n_free = int(_host.total(self.free_table[self.layout.distribution.owned].sum()))
        self.free = self.layout.vector(self.free_table)
        self.kept: dict[Any, Any] = {}  # for what solvers reuse from one solve to the next

    @cached_property
    def zeros(self) -> jax.Array:
        return self.layout.vector(np.zeros(self.layout.table_shape))

    def past_at(self, z: jax.Array | None = None) -> Past:
        """The past of a first step: `z`, or else rest, and each history's initial value."""
        return Past(self.zeros if z is None else z, self.functional.histories.start)

    @cached_property
    def space(self) -> Space:
        layout, parts = self.layout, self.layout.distribution
        owners = [(index, field) for index, field in enumerate(layout.fields) for _ in range(field._size)]
        block = self.functional.kernels[0].block
        sizes = np.linalg.norm(np.ptp(parts.points[block.nodes[:: len(block) // 1000 + 1]], axis=1), axis=1)
        summed, count = _host.total(np.array([sizes.sum(), len(sizes)]))
        return Space(
            layout.devices,
            tuple(index for index, _ in owners),
            self.free,
            layout.vector(np.ones(layout.table_shape, bool)),
            self.zeros,
            layout.vector(_noise(parts.node_ids[:, None] * np.int64(len(owners)) + np.arange(len(owners)))),
            np.array([summed / count * (field.shape == (layout.mesh.dim,)) for _, field in owners]),
        )

    @cached_property
    def suspects(self) -> list[RigidMotions]:
        """The fields with rigid motions that no Dirichlet condition prevents."""
        kernels, fixed = self.functional.kernels, self._touched & self.lift.fixed
        blocks = {field: {each.block for each in kernels if field in each.reads.fields} for field in self.layout.fields}
        motions = (RigidMotions(self.layout, field, rows, self.free_table, fixed) for field, rows in blocks.items())
        return [each for each in motions if each.any_allowed]

    def describe(self) -> dict[str, Any]:
        """What must be the same for a stored state to belong to this model."""
        histories = self.functional.histories
        return {
            "fields": {field.name: list(field.shape) for field in self.layout.fields},
            "histories": {each.name: [list(each._initial.shape), len(each._region)] for each in histories.updates},
            "history degrees": histories.degrees,
            "terms": [
                [each.term._name, each.term._region.name, len(each.term._region)] for each in self.functional.terms
            ],
            "constraints": [
                [each._field.name, each._region.name, len(each._region), each._components.tolist()]
                for each in self.lift.constraints
            ],
        }


@dataclass(frozen=True)
class System:
    """A constrained functional at fixed parameters, as Newton's method sees it."""

    model: ConstrainedFunctional
    params: Parameters
    past: Past
    method: str = "matrix-free"

    @property
    def space(self) -> Space:
        return self.model.space

    @property
    def arrays(self) -> Arrays:
        return self.model.functional.after(self.past)

    def lift(self, z: jax.Array) -> jax.Array:
        return self.model.lift(z, self.params)

    def energy(self, z: jax.Array) -> jax.Array:
        return self.model.functional.energy(self.arrays, z, self.params)

    def evaluate(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.model.functional.evaluate(self.arrays, z, self.params)

    def jvp(self, z: jax.Array, v: jax.Array) -> jax.Array:
        return self.model.functional.jvp(self.arrays, z, v, self.params)

    def force_magnitudes(self, z: jax.Array) -> jax.Array:
        return self.model.functional.force_magnitudes(self.arrays, z, self.params)

    def linearize(self, z: jax.Array) -> Tangent:
        model = self.model
        stored = model.functional.linearize(self.arrays, z, self.params)
        if self.method == "matrix-free":
            return Tangent(stored, model.free, model.layout, z)
        return SparseTangent(
            model.assembler.assemble(stored, self.arrays.nodes.ids, self.method), model.free, model.layout, z
        )

    def name_non_finite(self, z: jax.Array) -> NoReturn:
        name_non_finite(self.model.functional, z, self.past, self.params)

    def check_supports(self, z: jax.Array) -> None:
        for motions in self.model.suspects:
            tangent = self.linearize(z)
            if not np.isfinite(abs(tangent._blocks).sum()):
                self.name_non_finite(z)
            motions.check(tangent, lambda shift: self.linearize(z + shift), self.space.signs)
