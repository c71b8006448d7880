"""What `solution.write` puts in a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from distfem._errors import DistfemError, ModelError
from distfem.io._vtu import write_vtu
from distfem.mesh._region import Region
from distfem.model._fields import Data, NodalData
from distfem.parallel._devices import is_traced
from distfem.problem._solution import Solution


def write_solution(solution: Solution, path: Any, derived: Mapping[str, Any]) -> None:
    if Path(path).suffix.lower() != ".vtu":
        raise DistfemError(f"Results are written as VTU, but the path is {str(path)!r}. End it with .vtu.")
    if is_traced(solution._fields):
        raise ModelError("A solution cannot be written inside jax.grad. Solve again outside it, and write that.")
    mesh = solution._layout.mesh
    point_data = {field.name: np.asarray(values) for field, values in solution._fields.items()}
    cell_data: dict[str, np.ndarray] = {}
    for name, quantity in derived.items():
        if name in point_data:
            raise ModelError(f"The derived quantity {name!r} has the name of a field. Choose another.")
        if isinstance(quantity, Data):
            data = point_data if isinstance(quantity, NodalData) else cell_data
            data[name] = np.asarray(quantity._evaluate(solution._params.value))
        else:
            cell_data[name] = _cell_means(solution, quantity)
    if jax.process_index() == 0:
        write_vtu(path, mesh, point_data, cell_data)


def _cell_means(solution: Solution, quantity: Any) -> np.ndarray:
    """Means over the cells of the highest dimension, or over the regions of a mapping from regions to functions."""
    mesh = solution._layout.mesh
    means = None
    for key, function in quantity.items() if isinstance(quantity, Mapping) else [(None, quantity)]:
        region: Region = mesh[key] if isinstance(key, str) else solution._region(key)
        degree = 2 * max((block.cell.order for block in region._blocks), default=1)
        integral = solution._integral(function, region, degree)
        if region.kind != "cells" or (integral.cell_ids < 0).any():
            raise ModelError(
                f"Derived quantities are written on cells, and {region!r} is not made of the mesh's cells."
            )
        values = integral.by_cell(solution._fields, solution._params)
        volumes = solution._integral(lambda q, p: 1.0, region, degree).by_cell(solution._fields, solution._params)
        means = np.zeros((mesh.n_cells, *values.shape[1:])) if means is None else means
        if means.shape[1:] != values.shape[1:]:
            raise ModelError("The functions of one derived quantity give different shapes. Give each its own name.")
        means[integral.cell_ids] = (values.T / volumes).T
    if means is None:
        raise ModelError("A derived quantity is an empty mapping. Give a function (q, p), or one for each region.")
    return means


Solution._write = write_solution
