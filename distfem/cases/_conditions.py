"""The supports and loads of case files: their entries, and their constraints and terms."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import distfem as df
from distfem.cases._case import Condition
from distfem.cases._regions import AXES, Regions
from distfem.cases._table import Table, are_numbers

# For each table, what its region is made of.
MECHANICAL = {"support": "nodes", "traction": "facets", "pressure": "facets", "body_force": "cells"}
THERMAL = {"temperature": "nodes", "heat_flux": "facets", "convection": "facets", "heat_source": "cells"}
PRESCRIBED = ("support", "temperature")


def read_condition(table: Table, kind: str, regions: Regions, finite_strain: bool) -> Condition:
    region = regions.read(table, (MECHANICAL | THERMAL)[kind])
    expected = "a list of [time, factor] with rising times, such as [[0, 0], [1, 1], [2, 0]]"
    points = table.take("amplitude", _is_amplitude, expected, [])
    condition = Condition(kind, region, None, [[float(t), float(factor)] for t, factor in points or []])
    dim = None if regions.mesh is None else regions.mesh.dim
    if kind in PRESCRIBED:
        written = table.entries.get("region")
        condition.name = table.text("name", written if isinstance(written, str) else kind)
    if kind == "support":
        values = {axis: table.number(key, None) for axis, key in enumerate(AXES[:dim])}
        if not table.entries.keys() & set(AXES):
            table.fault(f"it holds nothing. Give a displacement for some of {', '.join(AXES[:dim])}, such as x = 0.")
        condition.components = [axis for axis, value in values.items() if value is not None]
        condition.value = [values[axis] for axis in condition.components]
    elif kind == "convection":
        condition.film, condition.value = table.number("film", above=0), table.number("ambient")
    else:
        condition.value = table.vector("value", dim) if kind in ("traction", "body_force") else table.number("value")
    if kind == "pressure":
        condition.follow = table.take("follow", lambda value: isinstance(value, bool), "true or false", finite_strain)
    return condition


def _is_amplitude(points: Any) -> bool:
    is_table = isinstance(points, list) and points and all(are_numbers(each, 2) for each in points)
    return bool(is_table and np.all(np.diff([float(t) for t, _ in points]) > 0))


def applied(condition: Condition, number: int, field: df.Field) -> Any:
    """A constraint or a term, whose value is scaled by `p["factors"][number]`."""

    def value(p: Any) -> Any:
        return p["factors"][number] * np.array(condition.value)

    if condition.kind in PRESCRIBED:
        return df.Dirichlet(field, condition.region, lambda x, p: value(p), condition.components)

    def load(q: Any, p: Any) -> Any:
        return -jnp.sum(value(p) * q.value(field))

    def convection(q: Any, p: Any) -> Any:
        return condition.film / 2 * (q.value(field) - value(p)) ** 2

    def pressure(q: Any, p: Any) -> Any:
        if not condition.follow:
            return value(p) * q.normal @ q.value(field)
        # Nanson's formula. A pressure that follows an open surface has no potential, so this is its virtual work.
        deformation = jnp.eye(field.mesh.dim) + q.grad(field)
        area = jnp.linalg.det(deformation) * jnp.linalg.solve(deformation.T, q.normal)
        return value(p) * area @ q.value(field.test)

    densities: dict[str, Any] = {"convection": convection, "pressure": pressure}
    return df.Integral(densities.get(condition.kind, load), condition.region)
