"""History variables with one value in each of a coupling's rows."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from distfem._errors import ModelError
from distfem.model._history import History
from distfem.model._layout import Layout
from distfem.model._past import ON_PARTS, Past, State
from distfem.model._reads import Reads
from distfem.model._row_pass import RowPass
from distfem.parallel import _host
from distfem.parallel._devices import SPLIT, is_traced, program


class RowHistory:
    def __init__(self, history: History, reads: Reads, layout: Layout) -> None:
        self._history, self._key = history, f"{history.name}/rows"
        self._pass = rows = RowPass(history._update, history._region, reads, layout)
        self._program = program(layout.devices, rows.values, (SPLIT, ON_PARTS), SPLIT)

    def to_host(self, past: Past) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {self._key: self._pass.on_host(self._pass.arrays, past.history[self._history]["rows"])}

    def from_host(self, arrays: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, jax.Array]:
        initial = self._history._initial
        table = np.broadcast_to(initial, (len(self._pass.rows), *initial.shape)).copy()
        if self._key in arrays:
            table[arrays[self._key][0]] = arrays[self._key][1]
        return {"rows": self._pass.by_part(table)}

    def updated(self, state: State) -> dict[str, Any]:
        values = self._program(self._pass.arrays, state)
        if not is_traced(values):
            numbers, own = self._pass.on_host(self._pass.arrays, values)
            row = _host.first(numbers[~np.isfinite(own).all(axis=tuple(range(1, own.ndim)))].tolist())
            if row is not None:
                raise ModelError(
                    f"The update of {self._history!r} is NaN or infinite in row {row}. Make it finite there."
                )
        return {"rows": values}
