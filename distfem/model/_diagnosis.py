"""Finds the term and the cell behind a result that is not finite."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.model._discrete import DiscreteFunctional
from distfem.model._parameters import Parameters
from distfem.model._passes import Arrays, Passes
from distfem.model._past import Past
from distfem.parallel import _host
from distfem.parallel._devices import SHARED, SPLIT, program

_ROOT = "A square root, norm, fractional power or eigenvalue is the usual cause at zero: add a tiny constant under it."
_FAULTS = [
    ("", "Look for the log or root of a negative number, a division by zero, or an inverted cell. If zero is no valid "
     "state, start from one with solve(initial={field: value})."),
    ("first derivative of the ", _ROOT),
    ("second derivative of the ", _ROOT),
]  # fmt: skip


def name_non_finite(functional: DiscreteFunctional, z: jax.Array, past: Past, params: Parameters) -> NoReturn:
    """Raise the error that says where the energy or one of its derivatives is NaN or infinite at `z`."""
    if not jnp.isfinite(z).all():
        raise ModelError("The DoF vector holds NaN or infinite values. Give a number at every node.")
    for order, (derivative, mend) in enumerate(_FAULTS):
        for group, merged in zip(functional.groups, functional.kernels, strict=True):
            for each in group:
                kernel = functional.kernel_of([each], merged.block, merged.degree)
                bad = _bad_cells(Passes([kernel], functional.layout), order, z, past, params)
                count = _host.total(len(bad))
                if not count:
                    continue
                block = kernel.block
                nodes = block.own_nodes[block.cell_ids == bad[0]][:1] if len(bad) else []
                cell, x = _host.first([(bad[0], block.mesh_points[row].mean(axis=0).tolist()) for row in nodes])
                place = "its region" if block.is_loose else f"cell {cell}, near x = {np.array(x)}"
                raise ModelError(
                    f"The {derivative}density of {each.label} is NaN or infinite in {place} "
                    f"({count} of its cells are affected). {mend}"
                )
    raise ModelError("The result overflows or is NaN although each cell's share is finite. Check the inputs' sizes.")


def _bad_cells(passes: Passes, order: int, z: jax.Array, past: Past, params: Parameters) -> np.ndarray:
    def finite(arrays: Arrays, z: jax.Array, params: Parameters) -> jax.Array:
        ((kernel, inputs),) = passes.work(arrays, params)
        return jnp.isfinite(kernel.cell_integrals(passes.with_ghosts(arrays, z), inputs, order))

    flags = program(passes.layout.devices, finite, (SPLIT, SPLIT, SHARED), SPLIT)(passes.after(past), z, params)
    (batches,) = passes.arrays.batches
    return np.sort(batches.on_host(batches.cell_ids)[~batches.on_host(flags)])
