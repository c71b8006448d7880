"""A discrete functional under its constraints: what the solvers and the public methods work on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import jax
import numpy as np

from distfem.model._diagnosis import name_non_finite
from distfem.model._dirichlet import Lift
from distfem.model._discrete import DiscreteFunctional, ReadTerm
from distfem.model._layout import Layout
from distfem.model._parameters import Parameters
from distfem.problem._supports import RigidMotions
from distfem.solvers._interface import Space
from distfem.sparse._assembly import Assembler
from distfem.sparse._tangent import SparseTangent, Tangent


class ConstrainedFunctional:
    """Serves all parameters of one structure."""

    def __init__(
        self, terms: Sequence[ReadTerm], layout: Layout, lift: Lift, assembler: Assembler, batch_size: int | None
    ) -> None:
        self.layout, self.lift, self._assembler = layout, lift, assembler
        self.functional = DiscreteFunctional(terms, layout, batch_size)
        self._touched = self.functional.touched()
        self._free = self._touched & ~lift.fixed
        self.n_free = int(self._free.sum())
        self.free = layout.vector(self._free)

    @cached_property
    def space(self) -> Space:
        layout, mesh = self.layout, self.layout.mesh
        owners = [(index, field) for index, field in enumerate(layout.fields) for _ in range(field._size)]
        block = self.functional.kernels[0].block
        cell_size = np.linalg.norm(np.ptp(mesh.points[block.nodes[:: len(block) // 1000 + 1]], axis=1), axis=1).mean()
        return Space(
            layout.devices,
            tuple(index for index, _ in owners),
            self.free,
            layout.vector(np.ones_like(self._free)),
            layout.vector(np.zeros(self._free.shape)),
            layout.vector(np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, self._free.shape)),
            np.array([cell_size * (field.shape == (mesh.dim,)) for _, field in owners]),
        )

    @cached_property
    def _suspects(self) -> list[RigidMotions]:
        fixed = self._touched & self.lift.fixed
        motions = (RigidMotions(self.layout, field, self._free, fixed) for field in self.layout.fields)
        return [each for each in motions if each.any_allowed]

    def check_supports(self, z: jax.Array, params: Parameters, method: str) -> None:
        def linearize(state: jax.Array) -> Tangent:
            tangent = self.tangent(state, params, method)
            if state is z and not np.isfinite(float(abs(tangent._blocks).sum())):
                name_non_finite(self.functional, z, params)
            return tangent

        for motions in self._suspects:
            motions.check(linearize, z, self.space.signs)

    def tangent(self, z: jax.Array, params: Parameters, method: str) -> Tangent:
        arrays = self.functional.arrays
        stored = self.functional.linearize(arrays, z, params)
        if method == "matrix-free":
            return Tangent(stored, self.free, self.layout)
        return SparseTangent(self._assembler.assemble(stored, arrays.nodes.ids, method), self.free, self.layout)


@dataclass(frozen=True)
class System:
    """A constrained functional at fixed parameters, as Newton's method sees it."""

    model: ConstrainedFunctional
    params: Parameters
    method: str

    @property
    def space(self) -> Space:
        return self.model.space

    def lift(self, z: jax.Array) -> jax.Array:
        return self.model.lift(z, self.params)

    def evaluate(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.model.functional.evaluate(self.model.functional.arrays, z, self.params)

    def force_magnitudes(self, z: jax.Array) -> jax.Array:
        return self.model.functional.force_magnitudes(self.model.functional.arrays, z, self.params)

    def linearize(self, z: jax.Array) -> Tangent:
        return self.model.tangent(z, self.params, self.method)

    def name_non_finite(self, z: jax.Array) -> NoReturn:
        name_non_finite(self.model.functional, z, self.params)
