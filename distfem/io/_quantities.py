"""A solution's fields and derived quantities on this process's own cells."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from distfem._errors import ModelError
from distfem.io._grid import Grid, right_handed
from distfem.mesh._region import Region
from distfem.model._fields import Data, NodalData
from distfem.model._history import History
from distfem.model._parameters import with_parameters
from distfem.parallel._devices import is_traced
from distfem.parallel._distribution import distribute
from distfem.problem._solution import Solution


class Quantities:
    """Keeps its compiled programs, so that a series compiles them once."""

    def __init__(self, derived: Mapping[str, Any]) -> None:
        self._derived = dict(derived)
        self._means: dict[tuple[Any, str], list[_CellMean]] = {}

    def grid(self, solution: Solution) -> Grid:
        if is_traced(solution._state):
            raise ModelError("A solution cannot be written inside jax.grad. Solve again outside it, and write that.")
        layout = solution._layout
        mesh = solution._region(None).mesh
        parts = distribute(mesh, layout.devices)
        own = [(block, parts.owns(block)) for block in mesh._blocks]
        cell_ids = np.concatenate([block.cell_ids[rows] for block, rows in own])
        nodes = parts.owned.copy()
        for block, rows in own:
            nodes[block.nodes[rows]] = True
        node_ids, table = mesh._held_ids[nodes], layout.table(solution._outcome.z)

        point_data, cell_data = {}, {}
        for field in (each for each in layout.fields if each.mesh is mesh):
            values = layout.in_table(table, field).reshape(-1, *field.shape)
            if field._nodal:
                point_data[field.name] = values[nodes]
            else:
                cell_data[field.name] = values
        points = mesh._held_points[nodes]
        if mesh in layout.points:
            points = np.asarray(layout.points[mesh]._evaluate(solution._params.value))[node_ids]
        for name, quantity in self._derived.items():
            if any(name == each.name for each in layout.fields):
                raise ModelError(f"The derived quantity {name!r} has the name of a field. Choose another.")
            if not isinstance(quantity, Data):
                cell_data[name] = self._cell_means(solution, name, cell_ids)
                continue
            if quantity.mesh is not mesh:
                raise ModelError(f"The derived quantity {name!r} is data on another mesh. Use the problem's mesh.")
            values, held = np.asarray(quantity._evaluate(solution._params.value)), quantity._fixed is not None
            if isinstance(quantity, NodalData):
                point_data[name] = values[nodes if held else node_ids]
            else:
                cell_data[name] = values[mesh._cell_places(cell_ids) if held else cell_ids]

        places = np.cumsum(nodes, dtype=np.int32) - 1
        cells = {block.cell.name: places[right_handed(block)[rows]] for block, rows in own}
        return Grid(node_ids, points, cell_ids, cells, point_data, cell_data)

    def _cell_means(self, solution: Solution, name: str, cell_ids: np.ndarray) -> np.ndarray:
        """Over the cells of the highest dimension, a history's region, or the regions of a mapping to functions."""
        key, quantity = (solution._model.functional, name), self._derived[name]
        if key not in self._means:
            by_region = quantity.items() if isinstance(quantity, Mapping) else [(None, quantity)]
            self._means[key] = [_CellMean(solution, function, where) for where, function in by_region]
        shapes = {each.shape for each in self._means[key]}
        if not shapes:
            raise ModelError("A derived quantity is an empty mapping. Give a function (q, p), or one for each region.")
        if len(shapes) > 1:
            raise ModelError("The functions of one derived quantity give different shapes. Give each its own name.")
        means = np.zeros((len(cell_ids), *shapes.pop()))
        for each in self._means[key]:
            means[np.searchsorted(cell_ids, each.cell_ids)] = each.of(solution)
        return means


class _CellMean:
    shape: tuple[int, ...]

    def __init__(self, solution: Solution, quantity: Any, where: Any) -> None:
        self._is_history = isinstance(quantity, History)
        if not self._is_history and not callable(quantity):
            raise ModelError(f"A derived quantity must be a function (q, p), a df.History or data, not {quantity!r}.")
        function = (lambda q, p: q.value(quantity)) if self._is_history else with_parameters(quantity)
        where = quantity._region if self._is_history and where is None else where
        region: Region = solution._region(None).mesh[where] if isinstance(where, str) else solution._region(where)
        if not region._blocks or not all(block.is_cells for block in region._blocks):
            raise ModelError(
                f"Derived quantities are written on cells, and {region!r} is not made of the mesh's cells."
            )

        def with_volume(q: Any, p: Any) -> Any:
            """One pass gives both, by the same quadrature rule."""
            value = function(q, p)
            if value is None:
                return None
            value = jnp.asarray(value)
            self.shape = value.shape
            return jnp.append(value, 1.0)

        with_volume.__name__ = getattr(quantity, "__name__", type(quantity).__name__)
        self._integral = solution._integral(with_volume, region, 2 * max(block.cell.order for block in region._blocks))
        self.cell_ids = self._integral.cell_ids

    def of(self, solution: Solution) -> np.ndarray:
        # A history is shown as the step leaves it, and not as the step found it.
        state = solution._state._replace(past=solution._as_past()) if self._is_history else solution._state
        sums = self._integral.by_cell(state)
        return (sums[:, :-1] / sums[:, -1:]).reshape(len(sums), *self.shape)
