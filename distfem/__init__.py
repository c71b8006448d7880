"""Finite elements from one energy functional, differentiated and sharded by JAX.

The names here are the public interface. Modules and attributes that begin with an underscore are private.
"""

import distfem.io._plot
import distfem.io._series  # noqa: F401  (gives Solution and the stepping loop their writers)
from distfem import materials, sparse
from distfem._errors import CheckpointError, ConvergenceError, DistfemError, MeshError, ModelError
from distfem.io._checkpoint import Checkpoint
from distfem.mesh._join import join
from distfem.mesh._mesh import Mesh
from distfem.mesh._region import Region
from distfem.model._contact import Contact
from distfem.model._dirichlet import Dirichlet
from distfem.model._fields import CellData, Field, NodalData
from distfem.model._history import History
from distfem.model._interface import Interface
from distfem.model._interpolated import Embedded
from distfem.model._operator import Operator
from distfem.model._periodic import Periodic
from distfem.model._rigid import Rigid
from distfem.model._rows import Rows
from distfem.model._terms import Coupling, Functional, Integral
from distfem.model._ties import LinearTie, Tie
from distfem.parallel._loading import box, read_mesh
from distfem.parallel._startup import init
from distfem.problem._problem import Problem
from distfem.problem._recovery import Recovered
from distfem.problem._run import Run
from distfem.problem._solution import Solution

__version__ = "0.1.0"

__all__ = [
    "CellData",
    "Checkpoint",
    "CheckpointError",
    "Contact",
    "ConvergenceError",
    "Coupling",
    "Dirichlet",
    "DistfemError",
    "Embedded",
    "Field",
    "Functional",
    "History",
    "Integral",
    "Interface",
    "LinearTie",
    "Mesh",
    "MeshError",
    "ModelError",
    "NodalData",
    "Operator",
    "Periodic",
    "Problem",
    "Recovered",
    "Region",
    "Rigid",
    "Rows",
    "Run",
    "Solution",
    "Tie",
    "box",
    "init",
    "join",
    "materials",
    "read_mesh",
    "sparse",
]
