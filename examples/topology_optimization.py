"""The stiffest cantilever from a given volume of material, with gradients through the distributed solve."""

from pathlib import Path

import jax
import numpy as np
from harness import command_line, draw, report
from meshes.topology_optimization import cone_filter
from scipy.optimize import brentq

import distfem as df
from distfem import materials

df.init()
MU, LAM = materials.lame(young=1.0, poisson=0.3)
VOLUME, VOID, MOVE = 0.25, 1e-3, 0.2


def improved(design, slopes, volumes):
    """The optimality criteria's step, with the multiplier that keeps the volume."""
    low, high = np.maximum(design - MOVE, 0), np.minimum(design + MOVE, 1)

    def step(log_multiplier):
        return np.clip(design * np.sqrt(np.maximum(-slopes, 0) / volumes / np.exp(log_multiplier)), low, high)

    return step(brentq(lambda each: volumes @ step(each) - VOLUME, -60, 60, xtol=1e-13))


def main(coarse=False, folder="out/topology_optimization", figure=True):
    n, iterations = (2, 4) if coarse else (7, 30)
    mesh = df.box((4 * n, 2 * n, n), "hex8", size=(2.0, 1.0, 0.5))  # Half of the beam: z = 0 is its middle.
    u = df.Field("u", mesh, shape=(3,))
    density = df.CellData(mesh, lambda p: p["density"])

    def stored(q):
        return (VOID + (1 - VOID) * q.value(density) ** 3) * materials.linear_elastic(q.grad(u), MU, LAM)

    def work(q):
        return -q.value(u)[1]

    tip = mesh.boundary(lambda x: np.isclose(x[:, 0], 2) & (x[:, 1] < 0.26) & (x[:, 2] < 0.26))
    supports = [df.Dirichlet(u, mesh["xmin"], 0.0), df.Dirichlet(u, mesh["zmin"], 0.0, components=2)]
    problem = df.Problem(df.Integral(stored, mesh) - df.Integral(work, tip), supports)

    def compliance(density, start):
        solution = problem.solve({"density": density}, initial={u: start}, solver="cg", progress=False)
        return solution.integrate(work, tip), solution[u]

    smooth = cone_filter(mesh, radius=1.5 * 0.5 / n)  # Without it, the design would be a checkerboard.
    volumes = smooth.mean(axis=0)
    design, state, curve, fractions = np.full(mesh.n_cells, VOLUME), np.zeros((mesh.n_nodes, 3)), [], []
    for iteration in range(iterations + 1):
        (value, state), by_density = jax.value_and_grad(compliance, has_aux=True)(smooth @ design, state)
        slopes = smooth.T @ np.asarray(by_density)
        curve.append(float(value))
        fractions.append(np.mean(smooth @ design))
        if iteration < iterations:
            design = improved(design, slopes, volumes)

    direction = np.random.default_rng(0).uniform(size=mesh.n_cells)
    ahead, behind = (compliance(smooth @ (design + step * direction), state)[0] for step in (1e-4, -1e-4))
    solid = curve[0] * (VOID + (1 - VOID) * VOLUME**3)

    result = Path(folder) / "cantilever.vtu"
    problem.solve({"density": smooth @ design}, initial={u: state}, solver="cg").write(result, density=density)
    if figure:
        draw("topology_optimization", folder, result, np.array(curve) / solid, VOLUME)
    checks = {
        "DoFs": (3 * mesh.n_nodes, None),
        "gradient": (slopes @ direction, (ahead - behind) / 2e-4),
        "central difference": ((ahead - behind) / 2e-4, None),
        "least and greatest volume": ([min(fractions), max(fractions)], VOLUME),
        "compliance over the solid beam's": (np.array([curve[0], curve[-1]]) / solid, "falls, but not below 1"),
        "greatest ratio of successive compliances": (np.max(np.divide(curve[1:], curve[:-1])), "below 1"),
    }
    return report(folder, checks)


if __name__ == "__main__":
    command_line(main)
