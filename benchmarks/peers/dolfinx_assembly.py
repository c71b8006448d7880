"""Times DOLFINx's assembly of the tangent that benchmarks/kernels.py builds. Prints one line of JSON.

mpirun.openmpi -n 2 /usr/bin/python3 dolfinx_assembly.py CELL N
"""

import json
import statistics
import sys
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx_cube import CELLS, energy_of
from mpi4py import MPI


def main(cell, n):
    world, (shape, order, degree) = MPI.COMM_WORLD, CELLS[cell]
    space = fem.VectorFunctionSpace(mesh.create_unit_cube(world, n, n, n, shape), ("Lagrange", order))
    u = fem.Function(space)
    u.x.array[:] = 1e-4 * np.sin(50 * space.tabulate_dof_coordinates()).ravel()
    form = fem.form(ufl.derivative(ufl.derivative(energy_of(u, degree), u), u))
    matrix, seconds = petsc.create_matrix(form), []
    for _ in range(6):
        world.barrier()
        start = time.perf_counter()
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        seconds.append(world.allreduce(time.perf_counter() - start, MPI.MAX))
    if world.rank == 0:
        print(json.dumps({"local": statistics.median(seconds[1:]), "dofs": 3 * space.dofmap.index_map.size_global}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
