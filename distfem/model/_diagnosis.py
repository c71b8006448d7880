"""Finds the term and the cell behind a result that is not finite."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.model._discrete import Arrays, DiscreteFunctional
from distfem.model._kernel import Inputs, Kernel
from distfem.model._parameters import Parameters
from distfem.parallel._devices import SHARED, SPLIT, program, to_host

_ROOT = "A square root, norm, fractional power or eigenvalue is the usual cause at zero: add a tiny constant under it."
_FAULTS = [
    ("", "Look for the log or root of a negative number, a division by zero, or an inverted cell. If zero is no valid "
     "state, start from one with solve(initial={field: value})."),
    ("first derivative of the ", _ROOT),
    ("second derivative of the ", _ROOT),
]  # fmt: skip


def name_non_finite(functional: DiscreteFunctional, z: jax.Array, params: Parameters) -> NoReturn:
    """Raise the error that says where the energy or one of its derivatives is NaN or infinite at `z`."""
    if not np.isfinite(to_host(z)).all():
        raise ModelError("The DoF vector holds NaN or infinite values. Give a number at every node.")
    for order, (derivative, mend) in enumerate(_FAULTS):
        for index, (group, merged) in enumerate(zip(functional.groups, functional.kernels, strict=True)):
            for each in group:
                kernel = functional.kernel_of([each], merged.block, merged.degree)
                bad = _bad_cells(functional, kernel, index, order, z, params)
                if not len(bad):
                    continue
                nodes = kernel.block.own_nodes[np.argmax(kernel.block.cell_ids == bad[0])]
                place = f"cell {bad[0]}, near x = {functional.layout.mesh.points[nodes].mean(axis=0)}"
                raise ModelError(
                    f"The {derivative}density of {each.label} is NaN or infinite in "
                    f"{place if bad[0] >= 0 else 'its region'} ({len(bad)} of its cells are affected). {mend}"
                )
    raise ModelError("The result overflows or is NaN although each cell's share is finite. Check the inputs' sizes.")


def _bad_cells(
    functional: DiscreteFunctional, kernel: Kernel, index: int, order: int, z: jax.Array, params: Parameters
) -> np.ndarray:
    def sizes(arrays: Arrays, z: jax.Array, params: Parameters) -> jax.Array:
        inputs = Inputs(arrays.batches[index], arrays.nodes, params)
        return jnp.isfinite(kernel.cell_integrals(functional.with_ghosts(arrays, z), inputs, order))

    finite = program(functional.layout.devices, sizes, (SPLIT, SPLIT, SHARED), SPLIT)(functional.arrays, z, params)
    batches = functional.arrays.batches[index]
    return np.sort(to_host(batches.cell_ids)[to_host(batches.real) & ~to_host(finite)])
