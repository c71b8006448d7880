"""Sparse Jacobians of any JAX function: Algorithm 2 of Pundir, Lorez and Kammer, arXiv:2602.12365."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from distfem._errors import ModelError
from distfem.mesh._mesh import Mesh
from distfem.mesh._region import Region, as_region
from distfem.model._operator import replicated
from distfem.parallel._startup import require_float64
from partition import distance2_colors, node_graph

Pattern: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix | np.ndarray


def pattern(mesh: Mesh | Region, dofs_per_node: int) -> scipy.sparse.csr_array:
    """The boolean pattern that couples all DoFs of each cell. DoF `c` of node `n` is `n * dofs_per_node + c`."""
    region = as_region(mesh)
    if not isinstance(dofs_per_node, Integral) or dofs_per_node < 1:
        raise ModelError(f"dofs_per_node must be a positive whole number, not {dofs_per_node!r}.")
    # A whole mesh brings its cells of lower dimension too, such as bars in a solid.
    tables = list(mesh.connectivity.values()) if isinstance(mesh, Mesh) else [each.nodes for each in mesh._whole_blocks]
    graph = node_graph(region.mesh.n_nodes, tables)
    blocks = np.ones((graph.nnz, dofs_per_node, dofs_per_node), dtype=bool)
    size = graph.shape[0] * dofs_per_node
    return scipy.sparse.bsr_array((blocks, graph.indices, graph.indptr), shape=(size, size)).tocsr()


def color(pattern: Pattern) -> np.ndarray:
    """One color for each DoF, such that no row of `pattern` holds two DoFs of one color."""
    structure = _structure(pattern)
    common = math.gcd(structure.shape[1], int(np.gcd.reduce(np.diff(structure.indptr))))
    for size in range(common, 1, -1):
        if common % size == 0 and (nodes := _node_pattern(structure, size)) is not None:
            return (distance2_colors(nodes)[:, None] * size + np.arange(size, dtype=np.int32)).ravel()
    return distance2_colors(structure)


def jacfwd(residual: Callable[..., jax.Array], pattern: Pattern, colors: ArrayLike) -> Callable[..., "SparseJacobian"]:
    """A compiled function `(u, *args) -> K`: the derivative of `residual(u, *args)` by `u`, one JVP for each color.

    Every call checks K against one more JVP in a random direction, and raises `ModelError` if the pattern misses
    entries or a value is not finite. Inside `jax.jit` nothing can be raised, so K is filled with NaN, and raises when
    it is first used outside.

    The function is a pytree: passed to a jitted function as an argument, its index arrays stay out of the program.
    """
    require_float64()
    if not callable(residual):
        raise ModelError(f"The residual must be a function (u, *args) -> array, not {type(residual).__name__}.")
    structure = _structure(pattern)
    rows = np.repeat(np.arange(structure.shape[0], dtype=np.int32), np.diff(structure.indptr))
    colors = _checked_colors(colors, rows, structure)
    probe = np.random.default_rng(0).standard_normal(structure.shape[1])
    plan = _Plan(*map(jnp.asarray, (rows, structure.indices, colors, probe)))
    compiled = jax.jit(partial(_differentiate, residual, structure.shape, int(colors.max()) + 1))

    def jacobian(plan: _Plan, u: ArrayLike, *args: Any) -> SparseJacobian:
        matrix = compiled(plan, jnp.asarray(u), *args)
        matrix._raise_if_faulty()
        return matrix

    return jax.tree_util.Partial(jacobian, plan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SparseJacobian:
    """The result of `jacfwd`: `data` at (`rows`, `columns`), sorted by row and then by column. It is a pytree."""

    data: jax.Array
    rows: jax.Array
    columns: jax.Array
    _faults: jax.Array  # a row that is not finite and a row that failed the check; -1 for none
    shape: tuple[int, int] = field(metadata={"static": True})

    def __matmul__(self, vectors: ArrayLike) -> jax.Array:
        self._raise_if_faulty()
        vectors = replicated(jnp.asarray(vectors))
        if vectors.ndim > 2 or vectors.shape[:1] != self.shape[1:]:
            raise ModelError(
                f"A matrix of shape {self.shape} cannot multiply shape {vectors.shape}. "
                f"Pass a flat vector of {self.shape[1]} DoFs, or such vectors as columns."
            )
        return _multiply(self.data, self.rows, self.columns, vectors, self.shape[0])

    def toarray(self) -> jax.Array:
        """The dense matrix."""
        self._raise_if_faulty()
        return jnp.zeros(self.shape, self.data.dtype).at[self.rows, self.columns].set(self.data)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A copy on the host, which stores every entry of the pattern."""
        if isinstance(self.data, jax.core.Tracer):
            raise ModelError("K.to_scipy() cannot run inside a JAX transformation. Return K, and convert it outside.")
        self._raise_if_faulty()
        return scipy.sparse.csr_array((np.array(self.data), (np.array(self.rows), np.array(self.columns))), self.shape)

    def __repr__(self) -> str:
        return f"<SparseJacobian of shape {self.shape}>"

    def _raise_if_faulty(self) -> None:
        if isinstance(self._faults, jax.core.Tracer):
            return
        not_finite, mismatched = np.asarray(self._faults).reshape(-1, 2).max(axis=0)
        if not_finite >= 0:
            raise ModelError(
                f"The residual or its derivative is NaN or infinite in row {not_finite}. Look for NaN in the "
                "arguments, an inverted cell under a logarithm, or a square root or a norm taken at zero."
            )
        if mismatched >= 0:
            raise ModelError(
                f"The pattern misses entries of the Jacobian: row {mismatched} disagrees with a JVP in a random "
                "direction. Check dofs_per_node and that DoFs are numbered node by node; add any coupling beyond "
                "the cells (contact, constraints, functions of integrals) to the pattern, and color it again."
            )


class _Plan(NamedTuple):
    rows: jax.Array
    columns: jax.Array
    colors: jax.Array
    probe: jax.Array


def _differentiate(
    residual: Callable[..., jax.Array], shape: tuple[int, int], n_colors: int, plan: _Plan, u: jax.Array, *args: Any
) -> SparseJacobian:
    if u.size != shape[1]:
        raise ModelError(f"u has {u.size} entries, but the pattern has {shape[1]} columns. Check dofs_per_node.")

    def flat_residual(flat: jax.Array) -> jax.Array:
        value = residual(flat.reshape(u.shape), *args)
        if not isinstance(value, jax.Array | np.ndarray) or value.size != shape[0]:
            raise ModelError(
                f"The residual must return one array of {shape[0]} entries, as the pattern has rows, not "
                f"{getattr(value, 'shape', type(value).__name__)}. For an energy, pass jax.grad(energy)."
            )
        return replicated(jnp.asarray(value)).ravel()

    state = replicated(u).ravel().astype(jnp.result_type(u, 1.0))
    value, jvp = jax.linearize(flat_residual, state)
    probe = plan.probe.astype(state.dtype)

    # The probe rides along as one more color, so that the JVP is compiled once.
    def sweep(index: jax.Array) -> jax.Array:
        return jvp(jnp.zeros_like(state) + jnp.where(index == n_colors, probe, plan.colors == index))

    compressed = jax.lax.map(sweep, jnp.arange(n_colors + 1))
    data = compressed[plan.colors[plan.columns], plan.rows]

    not_finite = ~(jnp.isfinite(value) & jnp.isfinite(compressed).all(axis=0))
    mismatched = _mismatched_rows(data * probe[plan.columns], plan.rows, compressed[-1])
    faults = jnp.stack([jnp.where(bad.any(), bad.argmax(), -1) for bad in (not_finite, mismatched)])
    # A factor spoils the derivatives of a faulty matrix too, where a selection would make them zero.
    return SparseJacobian(data * jnp.where(faults.max() < 0, 1.0, jnp.nan), plan.rows, plan.columns, faults, shape)


def _mismatched_rows(terms: jax.Array, rows: jax.Array, expected: jax.Array) -> jax.Array:
    """The rows whose `terms` do not add up to `expected`, each judged on its own scale."""
    total, scale = (jax.ops.segment_sum(x, rows, len(expected), indices_are_sorted=True) for x in (terms, abs(terms)))
    eps = jnp.finfo(terms.dtype).eps
    # A row that cancels to nothing holds only the rounding of larger terms. That allowance is capped by the typical
    # row, or a few rows with a huge penalty would excuse all others.
    typical = jnp.exp(jnp.log(jnp.where(scale > 0, scale, 1)).sum() / jnp.maximum(jnp.count_nonzero(scale), 1))
    rounding = jnp.minimum(100 * eps * scale.max(), 1e-6 * typical)
    return abs(total - expected) > eps**0.6 * scale + rounding


@partial(jax.jit, static_argnames="n_rows")
def _multiply(data: jax.Array, rows: jax.Array, columns: jax.Array, vectors: jax.Array, n_rows: int) -> jax.Array:
    terms = jnp.expand_dims(data, range(1, vectors.ndim)) * vectors[columns]
    return jax.ops.segment_sum(terms, rows, n_rows, indices_are_sorted=True)


def _structure(pattern: Pattern) -> scipy.sparse.csr_array:
    """The stored entries of a sparse pattern, or the non-zero ones of a dense one, sorted and distinct."""
    is_matrix = scipy.sparse.issparse(pattern) or isinstance(pattern, np.ndarray | jax.Array)
    if not is_matrix or pattern.ndim != 2 or 0 in pattern.shape:
        raise ModelError(
            "A pattern is a SciPy sparse matrix or a 2D array, with at least one row and column, not "
            f"{getattr(pattern, 'shape', type(pattern).__name__)}. df.sparse.pattern(mesh, dofs_per_node) makes one."
        )
    matrix = scipy.sparse.csr_array(pattern if scipy.sparse.issparse(pattern) else np.asarray(pattern))
    matrix = scipy.sparse.csr_array((np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr), matrix.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # It shares its indices with the caller's.
        matrix.sum_duplicates()
    return matrix


def _node_pattern(structure: scipy.sparse.csr_array, size: int) -> scipy.sparse.csr_array | None:
    """The pattern of the blocks, if `structure` consists of full blocks of `size` by `size`."""
    if structure.shape[0] % size:
        return None
    first = structure.indices[::size]
    if (first % size).any() or (structure.indices[size - 1 :: size] != first + size - 1).any():
        return None
    shape = (structure.shape[0], structure.shape[1] // size)
    by_dof = scipy.sparse.csr_array((np.ones(len(first), dtype=bool), first // size, structure.indptr // size), shape)
    nodes = by_dof[::size]
    return None if any((by_dof[component::size] != nodes).nnz for component in range(1, size)) else nodes


def _checked_colors(colors: ArrayLike, rows: np.ndarray, structure: scipy.sparse.csr_array) -> np.ndarray:
    """The colors, renumbered without gaps."""
    n_rows, n_columns = structure.shape
    given = np.asarray(colors)
    if given.shape != (n_columns,) or given.dtype.kind not in "iu" or given.min() < 0:
        raise ModelError(
            f"colors must be {n_columns} non-negative integers, one for each column of the pattern; got {given.dtype} "
            f"of shape {given.shape}. df.sparse.color(pattern) makes them."
        )
    compact = np.unique(given, return_inverse=True)[1].astype(np.int32)
    occurs = np.zeros((n_rows, compact.max() + 1), dtype=bool)
    occurs[rows, compact[structure.indices]] = True
    clashes = np.flatnonzero(occurs.sum(axis=1) < np.diff(structure.indptr))
    if len(clashes):
        raise ModelError(
            f"The colors do not fit the pattern: row {clashes[0]} holds two columns of one color, whose entries "
            "would be added up. Use df.sparse.color(pattern), again after every change to the pattern."
        )
    return compact
