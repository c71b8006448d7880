"""The materials of case files: their constants, and their densities and results."""

from collections.abc import Callable
from typing import Any

import numpy as np

import distfem as df
from distfem.cases._case import Case, Material
from distfem.cases._table import Table

FINITE_STRAIN = ("neo-hookean", "mooney-rivlin")
_SOLIDS = ("linear-elastic", *FINITE_STRAIN, "j2-plastic")

# A material's density, and the quantities that it gives to the output and to probes.
Law = tuple[Callable[..., Any], dict[str, Callable[..., Any]]]


def read_constants(table: Table, analysis: str) -> tuple[Any, dict[str, float]]:
    model = table.choice("model", ["conductor"], "conductor") if analysis == "heat" else table.choice("model", _SOLIDS)
    if model is None:
        table.excuse(table.entries.keys() - {"region"} if "model" in table.entries else ["young", "poisson"])
        return None, {}
    if analysis == "plane-stress" and model != "linear-elastic":
        table.fault(f"{model!r} is not available in plane stress. Use plane strain, or a solid mesh.")
    if model == "conductor":
        return model, {
            "conductivity": table.number("conductivity", above=0),
            "capacity": table.not_negative("capacity"),
        }
    if model == "mooney-rivlin":
        constants = {"c10": table.number("c10"), "c01": table.number("c01"), "bulk": table.number("bulk", above=0)}
        if None not in constants.values() and constants["c10"] + constants["c01"] <= 0:
            table.fault("`c10` + `c01` is half the shear modulus, and must be above 0.")
        return model, constants
    constants = {"young": table.number("young", above=0), "poisson": table.number("poisson", above=-1, below=0.5)}
    if model == "j2-plastic":
        constants["yield_stress"] = table.number("yield_stress", above=0)
        constants |= {key: table.not_negative(key) for key in ("hardening", "kinematic")}
    return model, constants


def law(case: Case, number: int, field: df.Field) -> Law:
    material = case.materials[number]
    if material.model == "conductor":
        return _conductor(field, **material.constants)
    density, stress, more = _solid(material, field, case.analysis == "plane-stress", f"plastic state {number + 1}")
    return density, {"stress": stress, **more}


def _conductor(T: df.Field, conductivity: float, capacity: float) -> Law:
    def steady(q: Any) -> Any:
        return df.materials.heat_conduction(q.grad(T), conductivity)

    def transient(q: Any, p: Any) -> Any:
        return df.materials.heat_step(q.value(T), q.value(T.previous), q.grad(T), conductivity, capacity, p["dt"])

    return transient if capacity else steady, {"heat_flux": lambda q: -conductivity * q.grad(T)}


def _solid(material: Material, u: df.Field, plane_stress: bool, state_name: str) -> tuple[Any, Any, dict[str, Any]]:
    laws, given = df.materials, dict(material.constants)
    if "young" in given:
        given["mu"], given["lam"] = laws.lame(given.pop("young"), given.pop("poisson"))
    if material.model in FINITE_STRAIN:
        rubber: Any = laws.neo_hookean if material.model == "neo-hookean" else laws.mooney_rivlin
        return lambda q: rubber(q.grad(u), **given), lambda q: laws.cauchy_stress(rubber, q.grad(u), **given), {}

    def elastic(function: Any) -> Any:
        return lambda q: function(q.grad(u), **given, plane_stress=plane_stress)

    def plastic(function: Any) -> Any:
        return lambda q: function(q.grad(u), q.value(state), **given)

    if material.model == "linear-elastic":
        return elastic(laws.linear_elastic), elastic(laws.linear_stress), {}
    update = plastic(laws.j2_update)
    state = df.History(state_name, material.region, np.zeros(7), update)
    return plastic(laws.j2_plastic), plastic(laws.j2_stress), {"plastic_strain": lambda q: update(q)[0]}
