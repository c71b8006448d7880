"""The quadrature point that a density sees, and the record of what a density reads from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.mesh._block import Block
from distfem.mesh._region import Region
from distfem.model._fields import CellData, Data, Field, Previous, Source
from distfem.model._history import History
from distfem.model._parameters import Parameters, blaming
from distfem.parallel import _host
from distfem.pointwise._linalg import determinant, inverse

Quantity = Callable[["Point", Any], Any]


class Point:
    """One point of a region: the `q` of a density."""

    def __init__(self, values: dict[Source, Any], gradients: dict[Source, Any], x: Any, normal: Any) -> None:
        self._values, self._gradients, self._x, self._normal = values, gradients, x, normal

    @classmethod
    def _of(cls, reads: "Reads", samples: dict[Any, Any], pullback: jax.Array, x: Any, normal: Any) -> "Point":
        """A source's samples have its value first on their last axis, and its reference derivatives last."""
        values = {each: samples[each][..., 0] for each in sorted(reads.values)}
        gradients = {each: samples[each][..., -len(pullback) :] @ pullback for each in sorted(reads.gradients)}
        return cls(values, gradients, x, normal)

    def value(self, source: Source) -> jax.Array:
        """The value of a field or of data."""
        return self._values[source]

    def grad(self, source: Source) -> jax.Array:
        """The gradient of a field or of nodal data, with the derivative on the last axis."""
        return self._gradients[source]

    @property
    def x(self) -> jax.Array:
        """The position in the undeformed mesh."""
        return self._x

    @property
    def normal(self) -> jax.Array:
        """The unit normal: outward on a facet, by the node order on a surface in 3D or a line in 2D."""
        return self._normal


def frame(jacobian: jax.Array, reference_normal: np.ndarray | None) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    """From dx/dxi at a point: dxi/dx, the ratio of true to reference measure, and the unit normal if there is one."""
    dim, cell_dim = jacobian.shape
    normal = None
    if dim == cell_dim:
        pullback, measure = inverse(jacobian), jnp.abs(determinant(jacobian))
    else:
        metric = jacobian.T @ jacobian
        pullback, measure = inverse(metric) @ jacobian.T, jnp.sqrt(determinant(metric))
        if (dim, cell_dim) == (3, 2):
            normal = jnp.cross(jacobian[:, 0], jacobian[:, 1]) / measure
        elif (dim, cell_dim) == (2, 1):
            normal = jnp.stack([jacobian[1, 0], -jacobian[0, 0]]) / measure
    if reference_normal is not None:
        outward = reference_normal @ pullback
        length = jnp.sqrt(outward @ outward)
        normal, measure = outward / length, measure * length
    return pullback, measure, normal


@dataclass(frozen=True)
class Reads:
    """What a function reads from its point."""

    values: frozenset[Source] = frozenset()
    gradients: frozenset[Source] = frozenset()
    position: bool = False

    def __or__(self, other: "Reads") -> "Reads":
        return Reads(self.values | other.values, self.gradients | other.gradients, self.position or other.position)

    @property
    def sources(self) -> list[Source]:
        return sorted(self.values | self.gradients)

    @property
    def fields(self) -> list[Field]:
        return [source for source in self.sources if isinstance(source, Field)]

    @property
    def histories(self) -> list[History]:
        return [source for source in self.sources if isinstance(source, History)]

    def check_fields(self, check: Callable[[Field], Any]) -> None:
        for source in self.sources:
            if isinstance(source, Field | Previous):
                check(source if isinstance(source, Field) else source.field)

    def default_degree(self, block: Block) -> int:
        """Full integration: exact for a product of two of the things read, on an undistorted cell."""
        cell = block.cell
        only_gradients = not self.position and all(isinstance(source, CellData | History) for source in self.values)
        if cell.is_simplex and only_gradients and block.is_affine:
            return 2 * (cell.order - 1)
        return 2 * cell.order


class _Recorder(Point):
    """A point that notes what is asked of it, and checks that the region can answer."""

    def __init__(self, region: Region, p: Any) -> None:
        self._region, self._p = region, p
        self.reads = Reads()

    def _zeros(self, source: Any) -> jax.Array:
        if not isinstance(source, Source):
            raise ModelError(
                f"q.value and q.grad take a df.Field, df.NodalData or df.CellData, not a {type(source).__name__}. "
                "Wrap an array as df.NodalData(mesh, array) or df.CellData(mesh, array), outside the density."
            )
        if source.mesh is not self._region.mesh:
            raise ModelError(f"{source!r} is on another mesh than the region. Use one mesh for both.")
        return jnp.zeros(source._shape(self._p), source._evaluate(self._p).dtype if isinstance(source, Data) else float)

    def _check_defined(self, source: CellData | History) -> None:
        blocks = self._region._blocks
        cells = np.concatenate([block.cell_ids for block in blocks])
        if isinstance(source, History):
            if not all(block.is_cells for block in blocks):
                raise ModelError(f"{source!r} lives at the quadrature points of cells, and cannot be read on facets.")
            missing = cells[~np.isin(cells, np.concatenate([block.cell_ids for block in source._region._blocks]))]
            mend = f"{source!r} has no value in cell {missing[:1].sum()}. Give it a region that holds this cell."
        else:
            if any(block.is_loose for block in blocks):
                raise ModelError("CellData cannot be read on a region that is not made of the mesh's cells or facets.")
            missing = cells[~source._defined[source.mesh._cell_places(cells)]]
            mend = f"CellData has no value for cell {missing[:1].sum()}. Add that cell's region to the mapping."
        if len(missing):
            raise ModelError(mend)

    def value(self, source: Source) -> jax.Array:
        zeros = self._zeros(source)
        if isinstance(source, CellData | History):
            _host.together(lambda: self._check_defined(source))
        self.reads |= Reads(values=frozenset([source]))
        return zeros

    def grad(self, source: Source) -> jax.Array:
        zeros = self._zeros(source)
        if isinstance(source, CellData | History):
            raise ModelError(f"{type(source).__name__} has no gradient. Fields and df.NodalData have one.")
        self.reads |= Reads(gradients=frozenset([source]))
        return jnp.zeros((*zeros.shape, source.mesh.dim))

    @property
    def x(self) -> jax.Array:
        self.reads |= Reads(position=True)
        return jnp.zeros(self._region.mesh.dim)

    @property
    def normal(self) -> jax.Array:
        dim = self._region.mesh.dim
        if not all(block.facet or block.cell.dim == dim - 1 for block in self._region._blocks):
            raise ModelError("q.normal exists on facets, surfaces in 3D and lines in 2D. Use mesh.boundary(...).")
        return jnp.zeros(dim)


def inspect_quantity(
    quantity: Quantity, region: Region, params: Parameters, label: str
) -> tuple[Reads, tuple[int, ...]]:
    """Trace a user's function of a point once, for what it reads and the shape of its result."""
    found = []

    def run(params: Parameters) -> jax.Array:
        point = _Recorder(region, params.value)
        result = quantity(point, params.value)
        if result is None:
            raise ModelError("it returned None. End it with a return statement.")
        result = jnp.asarray(result)
        if jnp.iscomplexobj(result):
            raise ModelError("it returned a complex number. Return a real one.")
        found.append(point.reads)
        return result

    with blaming(label, params.value):
        shape = jax.eval_shape(run, params).shape
    return found[0], shape
