"""A commented case for a mesh, which runs as it is."""

import functools
import operator
import re
from pathlib import Path

import distfem as df
from distfem.cases._case import VERSION
from distfem.cases._regions import AXES, Regions, cell_dimension
from distfem.cases._toml import quoted

_ELASTIC = """\
model = "linear-elastic"
young = 210e3
poisson = 0.3"""
_CONDUCTOR = """\
conductivity = 50.0
# capacity = 3.6e6  # density times specific heat, for a transient analysis"""
_OTHER_MODELS = """\
# Other models, in 3D and plane strain:
#   "neo-hookean"    young, poisson
#   "mooney-rivlin"  c10, c01, bulk
#   "j2-plastic"     young, poisson, yield_stress, hardening, kinematic"""
_MECHANICAL = """\
[[support]]  # A direction that is left out is free.
region = {held}
{zeros}

[[traction]]  # force on a unit of area
region = {loaded}
value = {down}
# amplitude = [[0, 0], [1, 1], [2, 0]]  # [time, factor]; by default it rises from 0 to 1

# [[pressure]]
# region = {loaded}
# value = 1.0

# [[body_force]]  # force on a unit of volume
# value = {down}"""
_THERMAL = """\
[[temperature]]
region = {held}
value = 20.0

[[heat_flux]]  # into the body, on a unit of area
region = {loaded}
value = 1000.0
# amplitude = [[0, 0], [1, 1]]  # [time, factor]; by default it is 1

# [[convection]]
# region = {loaded}
# film = 25.0
# ambient = 20.0

# [[heat_source]]  # in a unit of volume
# value = 1000.0"""
_REST = """\
[[probe]]
name = "corner"
point = {point}
quantity = {quantities}

[steps]
count = 1
# end = 1.0

# [solver]
# rtol = 1e-8

# [output]
# folder = "results"
# every = 1

# [checkpoint]
# seconds = 600
"""


def template(path: Path, analysis: str | None = None) -> str:
    mesh = df.read_mesh(path)
    suitable = {(3, 3): ["solid"], (2, 2): ["plane-strain", "plane-stress"]}.get((mesh.dim, cell_dimension(mesh)), [])
    suitable.append("heat")
    analysis = analysis or suitable[0]
    if analysis not in suitable:
        raise df.ModelError(f"The analysis {analysis!r} does not suit {mesh!r}. Choose {' or '.join(suitable)}.")
    is_heat, low, high = analysis == "heat", mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist()
    head = [
        "# Run this with `distfem solve FILE`. The values are placeholders, in any consistent units.",
        f"version = {VERSION}",
        f"mesh = {quoted(path.as_posix())}  # relative to this file",
        f'analysis = "{analysis}"  # this mesh allows {", ".join(map(quoted, suitable))}',
        *["# thickness = 1.0"] * (cell_dimension(mesh) < 3),
        *["# initial_temperature = 20.0"] * is_heat,
        "",
        f"# The mesh spans {', '.join(f'{x} = {a:g} to {b:g}' for x, a, b in zip(AXES, low, high, strict=False))}.",
        "# A region is a name, a list of names, or limits such as { x = 0, y = [0, 2] }. The mesh has these names:",
        *([f"#   {quoted(name)}: {len(mesh[name])} {mesh[name].kind}" for name in mesh.regions] or ["#   none"]),
    ]
    materials = [f"[[material]]\n{line}\n{_CONDUCTOR if is_heat else _ELASTIC}" for line in _material_regions(mesh)]
    materials += [_OTHER_MODELS] * (not is_heat)

    faces = [quoted(name) for name in mesh.regions if mesh[name].kind == "facets" and len(mesh[name])]
    axis = max(range(mesh.dim), key=lambda axis: high[axis] - low[axis])
    held = faces[0] if faces else f"{{ {AXES[axis]} = [{low[axis]!r}, {0.9 * low[axis] + 0.1 * high[axis]!r}] }}"
    conditions = (_THERMAL if is_heat else _MECHANICAL).format(
        held=held,
        loaded=faces[-1] if len(faces) > 1 else "{}  # the whole boundary",
        zeros="\n".join(f"{name} = 0.0" for name in AXES[: mesh.dim]),
        down=[0.0] * (mesh.dim - 1) + [-1.0],
    )
    if len(faces) < 2 and _is_closed(mesh):
        conditions = re.sub(r"\[\[heat_flux]].*\n.*\n", "[[heat_source]]  # in a unit of volume\n", conditions)
    nodes = mesh.points[Regions(mesh).whole.node_ids]
    quantities = '"temperature"  # or "heat_flux"' if is_heat else '"displacement"  # or "stress", "von_mises"'
    rest = _REST.format(point=nodes[nodes.sum(axis=1).argmax()].tolist(), quantities=quantities)
    return "\n\n".join(["\n".join(head), *materials, conditions, rest])


def _is_closed(mesh: df.Mesh) -> bool:
    try:
        mesh.boundary()
    except df.MeshError:
        return True
    return False


def _material_regions(mesh: df.Mesh) -> list[str]:
    """The named regions if they share out the cells, and otherwise the whole mesh."""
    regions = Regions(mesh)
    names = [name for name in mesh.regions if regions.is_solid(mesh[name]) and len(mesh[name])]
    names = [name for name in names if len(mesh[name]) < len(regions.whole)] or names[:1]
    parts = [mesh[name] for name in names]
    if 0 < len(parts) <= 20 and sum(map(len, parts)) == len(functools.reduce(operator.or_, parts)) == len(
        regions.whole
    ):
        return [f"region = {quoted(name)}" for name in names]
    return ["# With no `region`, it fills the mesh."]
