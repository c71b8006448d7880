"""The cube of benchmarks/cube.py in DOLFINx 0.5, with CG and PETSc's GAMG. Prints one line of JSON.

mpirun.openmpi -n 2 /usr/bin/python3 dolfinx_cube.py CELL N
"""

import json
import resource
import sys
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

# The cell, the order of its shape functions, and the degree of its quadrature.
CELLS = {
    "hex8": (mesh.CellType.hexahedron, 1, 2),
    "tet4": (mesh.CellType.tetrahedron, 1, 1),
    "tet10": (mesh.CellType.tetrahedron, 2, 2),
}
OPTIONS = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-4,
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1000,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
}


def energy_of(u, degree):
    F = ufl.Identity(3) + ufl.grad(u)
    log_j = ufl.ln(ufl.det(F))
    return ((ufl.inner(F, F) - 3) / 2 - log_j + 0.75 * log_j**2 + 0.1 * u[1]) * ufl.dx(degree=degree)


def multigrid_cg(matrix, space):
    points = matrix.createVecRight()
    points.array[:] = space.tabulate_dof_coordinates().ravel()[: points.local_size]
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    for name, value in OPTIONS.items():
        PETSc.Options().setValue(name, value)
    solver = PETSc.KSP().create(matrix.comm)
    solver.setFromOptions()
    return solver


def newton(u, energy, clamp):
    """Solves to 1e-8 of the first residual, and returns the CG iterations of each step."""
    gradient = ufl.derivative(energy, u)
    forms = fem.form(gradient), fem.form(ufl.derivative(gradient, u))
    matrix = petsc.create_matrix(forms[1])
    solver, step = multigrid_cg(matrix, u.function_space), matrix.createVecRight()
    counts, goal = [], None
    while len(counts) < 20:
        residual = petsc.assemble_vector(forms[0])
        residual.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(residual, [clamp])
        goal = goal or 1e-8 * residual.norm()
        if residual.norm() < goal:
            return counts
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, forms[1], bcs=[clamp])
        matrix.assemble()
        solver.setOperators(matrix)
        solver.solve(residual, step)
        counts.append(solver.its)
        # An inexact step is not zero on the clamp, and no later residual would show that it had moved.
        petsc.set_bc(step, [clamp])
        u.vector.axpy(-1, step)
        u.x.scatter_forward()
    sys.exit("Newton's method did not converge")


def main(cell, n):
    world, start = MPI.COMM_WORLD, time.perf_counter()
    shape, order, degree = CELLS[cell]
    space = fem.VectorFunctionSpace(mesh.create_unit_cube(world, n, n, n, shape), ("Lagrange", order))
    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    u = fem.Function(space)
    energy = energy_of(u, degree)
    counts = newton(u, energy, fem.dirichletbc(np.zeros(3), wall, space))
    result = {
        "energy": world.allreduce(fem.assemble_scalar(fem.form(energy))),
        "seconds": time.perf_counter() - start,
        "bytes": world.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss),
        "dofs": u.vector.size,
        "newton": len(counts),
        "cg": sum(counts),
    }
    if world.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
