"""Materials with a memory, stepped by `problem.run`, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distfem as df
from distfem import materials as m

YOUNG, POISSON, YIELD, ISOTROPIC, KINEMATIC = 200.0, 0.3, 1.0, 12.0, 8.0
MU, LAM = m.lame(YOUNG, POISSON)


def plastic_body(mesh):
    u, constants = df.Field("u", mesh, shape=(mesh.dim,)), (MU, LAM, YIELD, ISOTROPIC, KINEMATIC)
    state = df.History("state", mesh, np.zeros(7), lambda q: m.j2_update(q.grad(u), q.value(state), *constants))
    return u, df.Integral(lambda q: m.j2_plastic(q.grad(u), q.value(state), *constants), mesh)


@pytest.mark.parametrize("devices", [pytest.param(1, marks=pytest.mark.full), 3])
def test_a_bar_is_pulled_released_and_pushed(devices):
    mesh = df.box((2, 1, 1), "tet4")
    u, work = plastic_body(mesh)
    stress = np.array([0, 0.5, 1.2, 1.5, 0, -1.0, -1.3, -1.6])
    pull = df.Integral(lambda q, p: p * q.value(u)[0], mesh["xmax"])
    planes = [df.Dirichlet(u, mesh[f"{axis}min"], 0.0, components=i) for i, axis in enumerate("xyz")]
    corner = {"corner": lambda solution: np.asarray(solution[u])[mesh.points.sum(axis=1).argmax()]}
    problem = df.Problem(work - pull, planes, devices)
    run = problem.run(lambda t: stress[round(t)], np.arange(8), record=corner, rtol=1e-11, max_cutbacks=0)

    # The pull to 1.5 leaves the yield surface with its centre at 0.2 and a radius of 1.3.
    hardening = ISOTROPIC + KINEMATIC
    plastic = (np.maximum(np.maximum.accumulate(stress) - YIELD, 0) - np.maximum(-1.1 - stress, 0)) / hardening
    lateral = -POISSON * stress / YOUNG - plastic / 2
    assert_allclose(run["corner"], np.column_stack([stress / YOUNG + plastic, lateral, lateral]), atol=1e-11)
    assert run.solution.newton_iterations <= 3


@pytest.mark.full
def test_shear_in_plane_strain():
    mesh = df.box((2, 2), "quad4")
    u, work = plastic_body(mesh)
    edge = df.Dirichlet(u, mesh.boundary(), lambda x, p: p * x[1] * np.array([1.0, 0.0]))
    run = df.Problem(work, [edge], 3).run(lambda t: t, [0, 0.002, 0.02, 0.05], record={"work": lambda s: s.energy})
    onset, slope = YIELD / np.sqrt(3) / MU, 1 / (1 / MU + 3 / (ISOTROPIC + KINEMATIC))
    beyond = np.maximum(run.times - onset, 0)
    assert_allclose(run["work"], MU * run.times**2 / 2 - (MU - slope) * beyond**2 / 2, atol=1e-14)


@pytest.mark.full
def test_damage_follows_the_largest_strain_and_does_not_heal():
    mesh = df.box((6,), "line2")
    u, d = df.Field("u", mesh, shape=(1,)), df.Field("d", mesh)
    largest = df.History("H", mesh, 0.0, lambda q: m.phase_field_update(q.grad(u), q.value(largest), MU, LAM))

    def brittle(q):
        elastic = m.damaged_elastic(q.grad(u), q.value(d.previous), MU, LAM, residual=0.0)
        return elastic + m.phase_field(q.value(d), q.grad(d), q.value(largest), 0.5, 0.2)

    ends = df.Dirichlet(u, mesh.boundary(), lambda x, p: p * x)
    strains = [0, 0.05, 0.01, 0.01, 0.01]
    run = df.Problem(df.Integral(brittle, mesh), [ends], 3).run(lambda t: strains[round(t)], np.arange(5))
    modulus = LAM + 2 * MU
    damage = modulus * 0.05**2 / (modulus * 0.05**2 + 0.5 / 0.2)
    assert_allclose(run.solution[d], damage)
    stored = run.solution.integrate(lambda q: m.damaged_elastic(q.grad(u), q.value(d), MU, LAM, residual=0.0))
    assert_allclose(stored, (1 - damage) ** 2 * modulus * 0.01**2 / 2)
