"""The cost of a gradient through a solve, in forward solves: python benchmarks/gradient.py [--n N]

The gradient is by the stiffness of each cell of a clamped cube. The linear model is the hard case, since its forward
solve is itself a single linear one. Nothing is compiled in the timed calls.
"""

import argparse

import jax
import jax.numpy as jnp
from common import median_seconds, processor

import distfem as df


def compare(name, law, n):
    mesh = df.box((n, n, n), "hex8")
    u, stiffness = df.Field("u", mesh, (3,)), df.CellData(mesh, lambda p: p)
    energy = df.Integral(lambda q: q.value(stiffness) * law(q.grad(u)) + 0.1 * q.value(u)[1], mesh)
    problem, p = df.Problem(energy, [df.Dirichlet(u, mesh["xmin"], 0.0)]), jnp.ones(mesh.n_cells)

    def misfit(p):
        return jnp.sum(problem.solve(p, progress=False)[u] ** 2)

    forward, both = (median_seconds(lambda f=f: f(p).block_until_ready(), 3) for f in (misfit, jax.grad(misfit)))
    print(f"{name:12}{3 * mesh.n_nodes:,} DoFs: solve {forward:.2f} s, gradient {both / forward - 1:.2f} solves more")


def linear(H):
    return jnp.sum((H + H.T) ** 2) / 4 + 0.75 * jnp.trace(H) ** 2


def neo_hookean(H):
    F = jnp.eye(3) + H
    log_j = jnp.log(jnp.linalg.det(F))
    return (jnp.trace(F.T @ F) - 3) / 2 - log_j + 0.75 * log_j**2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--n", type=int, default=28, help="cells along an edge")
    df.init()
    print(processor())
    for law in (linear, neo_hookean):
        compare(law.__name__, law, parser.parse_args().n)
