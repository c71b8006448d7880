"""Reads a case file and its mesh, and checks the whole of it."""

import functools
import itertools
import operator
from pathlib import Path
from typing import Any

import numpy as np

import distfem as df
from distfem.cases._case import ANALYSES, VERSION, Case, Condition, Material, Probe
from distfem.cases._conditions import MECHANICAL, PRESCRIBED, THERMAL, read_condition
from distfem.cases._materials import FINITE_STRAIN, read_constants
from distfem.cases._regions import Regions, cell_dimension
from distfem.cases._table import Table, are_numbers
from distfem.cases._toml import read_toml

_SOLVER_CHOICES = {
    "solver": ("auto", "direct", "cg", "minres", "gmres", "fgmres"),
    "preconditioner": ("auto", "multigrid", "block-jacobi", "chebyshev"),
    "tangent": ("auto", "matrix-free", "coloring", "local"),
}


def read_case(path: Path, folder: Path | None = None) -> Case:
    """`folder` replaces the file's output folder."""
    top = Table(read_toml(path))
    version = top.take("version", lambda value: type(value) is int and value > 0, f"the format's number, {VERSION}")
    if version is not None and version > VERSION:
        raise df.ModelError(f"{path} has format {version}, but this distfem reads up to {VERSION}. Upgrade distfem.")
    mesh = _mesh(top, path)
    analysis, regions = _analysis(top, mesh), Regions(mesh)
    is_heat = analysis == "heat"
    thickness = top.number("thickness", 1, above=0) if mesh is None or cell_dimension(mesh) < 3 else 1.0
    initial = top.number("initial_temperature", 0) if is_heat else 0.0
    materials = _materials(top, analysis, regions)
    conditions = _conditions(top, is_heat, regions, materials)
    probes = _probes(top, is_heat, regions, materials)

    steps, solver, output, saving = map(top.table, ("steps", "solver", "output", "checkpoint"))
    times = _times(steps, conditions)
    for condition in conditions:
        rises = not is_heat and np.any(condition.value)  # A clamp stays the same when steps are added.
        condition.amplitude = condition.amplitude or ([[0.0, 0.0], [times[-1], 1.0]] if rises else [[0.0, 1.0]])
    options = {
        "max_cutbacks": steps.count("max_cutbacks", 10, least=0),
        "output_every": output.count("every", 1),
        "rtol": solver.number("rtol", 1e-8, above=0, below=1),
        "max_iterations": solver.count("max_iterations", 100),
        "max_linear_iterations": solver.count("max_linear_iterations", None),
        **{key: solver.choice(key, choices, "auto") for key, choices in _SOLVER_CHOICES.items()},
    }
    every = saving.count("every", None)
    seconds = saving.number("seconds", None if every else 600, above=0)
    checkpoint = {"every": every, "seconds": seconds, "keep": saving.count("keep", 3)}
    saves = len(times) > 2 or "checkpoint" in top.entries
    written = output.path("folder", path, f"./{path.stem}-results")

    top.note_unknown_keys()
    if top.faults or mesh is None:
        count = f"{len(top.faults)} fault{'s' * (len(top.faults) > 1)}"
        raise df.ModelError("\n  ".join([f"{path} has {count}:", *top.faults]))
    model = (analysis, thickness, initial, materials, conditions, probes)
    return Case(path, mesh, *model, times, options, checkpoint if saves else None, folder or written)


def _mesh(top: Table, path: Path) -> df.Mesh | None:
    file = top.path("mesh", path)
    try:
        return None if file is None else df.read_mesh(file)
    except df.MeshError as error:
        top.fault(f"`mesh`: {error}")
        return None


def _analysis(top: Table, mesh: df.Mesh | None) -> str:
    analysis = top.choice("analysis", ANALYSES)
    if analysis is None:  # The rest is checked as what it most likely is.
        return "heat" if top.entries.keys() & THERMAL else "solid"
    needed = 3 if analysis == "solid" else 2
    if mesh is not None and analysis != "heat" and (mesh.dim, cell_dimension(mesh)) != (needed, needed):
        top.fault(
            f"{analysis!r} needs {needed}D cells in {needed}D, but the mesh has {cell_dimension(mesh)}D cells in "
            f'{mesh.dim}D. Use "solid" for volumes, and "plane-strain" or "plane-stress" for a mesh in the xy plane.'
        )
    return analysis


def _materials(top: Table, analysis: str, regions: Regions) -> list[Material]:
    materials = []
    for table in top.tables("material"):
        model, constants = read_constants(table, analysis)
        materials.append(Material(model, regions.read(table, "cells"), constants))
    places = [each.region for each in materials]
    if not materials:
        top.fault("there is no material. Add a [[material]] table.")
    elif None not in places:
        covered = len(functools.reduce(operator.or_, places))
        if covered < len(regions.whole):
            top.fault(f"{len(regions.whole) - covered} cells have no material. Add a [[material]] for their region.")
        pairs = itertools.combinations(enumerate(places, 1), 2) if covered < sum(map(len, places)) else ()
        for (i, first), (j, second) in pairs:
            if shared := len(first) + len(second) - len(first | second):
                top.fault(f"[[material]] {i} and {j} share {shared} cells. Give them regions that do not overlap.")
    if "initial_temperature" in top.entries and all(each.constants.get("capacity") == 0 for each in materials):
        top.fault("`initial_temperature` has no effect on a steady state. Give the materials a `capacity`.")
    return materials


def _conditions(top: Table, is_heat: bool, regions: Regions, materials: list[Material]) -> list[Condition]:
    kinds, foreign = (THERMAL, MECHANICAL) if is_heat else (MECHANICAL, THERMAL)
    for kind in foreign:
        if kind in top.entries:
            top.fault(f"[[{kind}]] belongs to a {'mechanical' if is_heat else 'heat'} analysis. Change `analysis`.")
    top.excuse(foreign)
    finite = any(each.model in FINITE_STRAIN for each in materials)
    conditions = [read_condition(table, kind, regions, finite) for kind in kinds for table in top.tables(kind)]
    taken = set()
    for condition in (each for each in conditions if each.kind in PRESCRIBED):
        names = itertools.chain([condition.name], (f"{condition.name} {number}" for number in itertools.count(2)))
        condition.name = next(name for name in names if name not in taken)
        taken.add(condition.name)
    if not is_heat and "support" not in top.entries:
        top.fault("nothing holds the body. Add a [[support]] table.")
    is_steady = is_heat and all(each.constants.get("capacity") == 0 for each in materials)
    if is_steady and not top.entries.keys() & {"temperature", "convection"}:
        top.fault("nothing sets the level of a steady temperature. Add a [[temperature]] or [[convection]] table.")
    return conditions


def _probes(top: Table, is_heat: bool, regions: Regions, materials: list[Material]) -> list[Probe]:
    quantities = ["temperature", "heat_flux"] if is_heat else ["displacement", "stress", "von_mises"]
    quantities += ["plastic_strain"] * any(each.model == "j2-plastic" for each in materials)
    probes: list[Probe] = []
    for number, table in enumerate(top.tables("probe"), 1):
        name, quantity = table.text("name", str(number)), table.choice("quantity", quantities, quantities[0])
        if name and (name, quantity) in [(each.name, each.quantity) for each in probes]:
            table.fault(f"another probe of {quantity} is named {name!r}. Give each its own name.")
        point = table.vector("point", None if regions.mesh is None else regions.mesh.dim)
        probes.append(Probe(name, quantity, point, regions.read(table, "cells")))
    return probes


def _times(steps: Table, conditions: list[Condition]) -> list[float]:
    """From 0, with the corners of all amplitudes, so that no peak of a load is stepped over."""

    def rise(times: Any) -> bool:
        return are_numbers(times) and len(times) > 0 and min(times) >= 0 and times[-1] > 0 and all(np.diff(times) > 0)

    corners = sorted({t for each in conditions for t, _ in each.amplitude if t > 0})
    count, end = steps.count("count", 1), steps.number("end", corners[-1] if corners else 1, above=0)
    listed = steps.take("times", rise, "a list of rising times after 0", None)
    if listed and steps.entries.keys() & {"count", "end"}:
        steps.fault("give `times`, or `count` and `end`, but not both.")
    times = np.union1d([0.0], np.array(listed, float) if listed else np.linspace(0, end or 1, (count or 1) + 1))
    missed = [t for t in corners if t < times[-1] and np.abs(times - t).min() > 1e-9 * t]
    return np.union1d(times, missed).tolist()
