"""A solve with distributed and replicated levels, to be run on any number of processes."""

import json
import sys

import jax
from multigrid.cases import hanging, small_levels

import distfem as df

df.init()
with small_levels():
    solution = hanging(df.box((24, 16), sys.argv[1]), devices=None).solve(preconditioner="multigrid")
if jax.process_index() == 0:
    print(json.dumps({"energy": float(solution.energy), "iterations": solution.linear_iterations}))
