"""What a case file says, once it has been checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distfem as df

VERSION = 1
ANALYSES = ("solid", "plane-strain", "plane-stress", "heat")


@dataclass(frozen=True)
class Material:
    model: str
    region: df.Region
    constants: dict[str, float]


@dataclass
class Condition:
    """A support or a load. `amplitude` has points (time, factor), between which the factor on `value` is linear."""

    kind: str
    region: df.Region
    value: Any
    amplitude: list[list[float]]
    name: str = ""  # of a support, for its reaction
    components: list[int] | None = None
    film: float = 0.0
    follow: bool = False


@dataclass(frozen=True)
class Probe:
    name: str
    quantity: str
    point: list[float]
    region: df.Region


@dataclass(frozen=True)
class Case:
    path: Path
    mesh: df.Mesh
    analysis: str
    thickness: float
    initial_temperature: float
    materials: list[Material]
    conditions: list[Condition]
    probes: list[Probe]
    times: list[float]
    options: dict[str, Any]  # for `problem.run`
    checkpoint: dict[str, Any] | None
    folder: Path
