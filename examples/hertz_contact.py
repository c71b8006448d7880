"""An elastic sphere is pressed into an elastic block. A quarter of each is modelled."""

from pathlib import Path

import numpy as np
from harness import command_line, draw, report
from meshes.hertz_contact import block_and_sphere

import distfem as df
from distfem import materials

RADIUS, APPROACH, YOUNG, POISSON = 0.6, 0.001, 1.0, 0.3
MU, LAM = materials.lame(YOUNG, POISSON)


def hertz(force):
    """The radius of the contact, and its peak pressure."""
    modulus = YOUNG / (2 * (1 - POISSON**2))
    a = (3 * force * RADIUS / (4 * modulus)) ** (1 / 3)
    return a, 3 * force / (2 * np.pi * a**2)


def main(coarse=False, folder="out/hertz_contact", figure=True):
    core, count, layers = (0.03, 4, 7) if coarse else (0.03, 9, 20)
    block, sphere = block_and_sphere(RADIUS, core, count, layers)
    mesh = df.join({"block": block, "sphere": sphere})
    u = df.Field("u", mesh, shape=(3,))

    def plane(axis, place):
        return mesh.nodes(lambda x: np.isclose(x[:, axis], place))

    def stress(q):
        return materials.linear_stress(q.grad(u), MU, LAM)

    top, cap = mesh["block.face"], mesh["sphere.face"]
    contact = df.Contact(u, top, cap, stiffness=5 * YOUNG * count / core)
    energy = df.Integral(lambda q: materials.linear_elastic(q.grad(u), MU, LAM), mesh) + contact
    press = df.Dirichlet(u, plane(2, RADIUS), -APPROACH, components=2)
    held = [df.Dirichlet(u, plane(axis, place), 0.0, components=axis) for axis, place in enumerate([0, 0, -1])]
    solution = df.Problem(energy, [press, *held]).solve()

    force = -4 * float(solution.reaction(press)[2])
    a, peak = hertz(force)
    r, pressure = np.linalg.norm(mesh.points[top.node_ids], axis=1), contact.pressure(solution)[top.node_ids]
    # The contact ends where the square of the pressure, which falls linearly in r^2, reaches zero.
    inner = pressure > pressure.max() / 3
    slope, center = np.polyfit(r[inner] ** 2, pressure[inner] ** 2, 1)
    depths, recovered = np.linspace(0, 3 * a, 31), df.Recovered(stress)
    axial = recovered.at(solution, np.outer(depths, [0, 0, -1]), mesh["block"])[:, 2, 2]
    exact = -peak / (1 + (depths / a) ** 2)

    result = Path(folder) / "hertz_contact.vtu"
    solution.write(result, stress=recovered, von_mises=recovered.map(materials.von_mises))
    if figure:
        draw("hertz_contact", folder, result, a, peak, r / a, pressure / peak, depths / a, axial / peak)
    checks = {
        "force": (force, None),
        "contact radius": (np.sqrt(-center / slope), a),
        "peak pressure": (pressure.max(), peak),
        "greatest relative error of sigma_zz on the axis": (np.abs(axial / exact - 1).max(), "below 0.05"),
    }
    return report(folder, checks)


if __name__ == "__main__":
    command_line(main)
