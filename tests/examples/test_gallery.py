"""The examples without contact or cracks: coarse in this process, and at full size as scripts."""

import shutil

import numpy as np
import pytest
from examples.running import assert_agree, run_coarse, run_script
from pytest import approx


def plate_with_hole(checks, coarse):
    assert max(checks["errors over the peak at 0 degrees"] + checks["errors over the peak at 45 degrees"]) < 0.02
    assert checks["stress concentration"] == approx(3, rel=0.02)


def rigid_disk(checks, coarse):
    assert abs(checks["moment over reaction x radius"]) < 1e-8
    assert checks["change of distances in the disk"] < 1e-13
    assert checks["reaction"] == approx(checks["d(energy)/d(u_x)"], rel=1e-6)
    assert checks["reaction"] > 0.01 and checks["rotation"] < -0.5


def homogenization(checks, coarse):
    assert [checks[name] for name in ("C11", "C22", "C12", "C33")] == approx([65551, 65562, 17441, 24062], rel=0.005)
    assert np.abs(checks["C13 and C23 over C11"]).max() < 1e-4
    assert checks["multipliers against elimination"] < 1e-8


def embedded_fibres(checks, coarse):
    for dim in ("2D",) if coarse else ("2D", "3D"):
        assert checks[f"{dim} force with E_f = 0"] == approx(checks[f"{dim} force on plain rubber"], rel=1e-8)
        assert checks[f"{dim} affine fibre energy"] == approx(checks[f"{dim} energy of the chords"], rel=1e-11)
        assert checks[f"{dim} force with fibres"] > 1.2 * checks[f"{dim} force with E_f = 0"]


def sphere_transport(checks, coarse):
    assert checks["drift of the total"] < 1e-8
    assert checks["order of convergence"] == approx(2, abs=0.1)
    assert checks["harmonic's decay rate"] == approx(6 * 0.05, rel=0.004 if coarse else 0.001)
    assert checks["pulse's error over its peak"] < (0.04 if coarse else 0.01)


def neural_material(checks, coarse):
    assert np.abs(checks["energy and force at rest"]).max() < 1e-12
    assert checks["Newton's order"] == approx(2, abs=0.25) and checks["Newton's residuals"][-1] < 1e-12
    training, (unseen_before, unseen_after) = checks["misfit in training"], checks["misfit of unseen forces"]
    assert (np.diff(training) < 0).all() and training[-1] < training[0] / (10 if coarse else 100)
    assert unseen_after < unseen_before / 10


def neural_element(checks, coarse):
    assert checks["residual"] < 1e-12
    assert checks["entries in the wall's block"] == checks["DoFs on the wall"] ** 2
    assert checks["tangent against dense Hessian"] < 1e-12
    soft, stiff = checks["energy, soft and stiff"]
    assert soft < 1.1 * stiff < 0


def topology_optimization(checks, coarse):
    assert checks["gradient"] == approx(checks["central difference"], rel=1e-5)
    assert checks["least and greatest volume"] == approx([0.25, 0.25], abs=1e-10)
    first, last = checks["compliance over the solid beam's"]
    assert 1 < last < first / (1.5 if coarse else 10)
    assert checks["greatest ratio of successive compliances"] < 1


# The checks to compare between runs. The others are rounding errors.
RESULTS = {
    plate_with_hole: None,
    rigid_disk: ["reaction", "rotation", "d(energy)/d(u_x)"],
    homogenization: ["C11", "C22", "C12", "C33"],
    embedded_fibres: None,
    sphere_transport: ["pulse's error over its peak", "harmonic's decay rate", "harmonic's errors"],
    neural_material: ["measured forces", "misfit in training", "misfit of unseen forces"],
    neural_element: ["energy, soft and stiff", "entries in the wall's block"],
    topology_optimization: ["gradient", "compliance over the solid beam's"],
}
every_example = pytest.mark.parametrize("physics", RESULTS, ids=lambda physics: physics.__name__)


@pytest.fixture
def cheap_compilation(physics, monkeypatch):
    """Compiling is most of these scripts' work, so they do it as `make test` does. The optimization needs fast code."""
    if physics is topology_optimization:
        monkeypatch.setenv("XLA_FLAGS", "")


@every_example
def test_coarse(physics, tmp_path):
    physics(run_coarse(physics.__name__, tmp_path), coarse=True)


@pytest.mark.full
@pytest.mark.timeout(1800)
@every_example
def test_full_size_on_one_device_and_on_four(physics, tmp_path, cheap_compilation):
    one = run_script(physics.__name__, tmp_path / "one", timeout=850)
    physics(one, coarse=False)
    four = run_script(physics.__name__, tmp_path / "four", devices=4, figure=False, timeout=850)
    physics(four, coarse=False)
    assert_agree(one, four, RESULTS[physics])


@pytest.mark.full
@pytest.mark.timeout(1200)
@every_example
def test_two_processes(physics, tmp_path, cheap_compilation):
    two = run_script(physics.__name__, tmp_path / "two", processes=2, coarse=True)
    physics(two, coarse=True)
    alone = run_script(physics.__name__, tmp_path / "alone", devices=3, coarse=True, figure=False)
    assert_agree(alone, two, RESULTS[physics])


@pytest.mark.full
@pytest.mark.parametrize("physics", [rigid_disk, sphere_transport], ids=lambda physics: physics.__name__)
def test_an_interrupted_run_resumes(physics, tmp_path):
    whole = run_coarse(physics.__name__, tmp_path)
    *earlier, last = sorted((tmp_path / "coarse" / "checkpoints").glob("step-*"))
    written = {path: path.stat().st_mtime_ns for path in earlier}
    shutil.rmtree(last)
    assert_agree(whole, run_coarse(physics.__name__, tmp_path), RESULTS[physics], rtol=1e-9)
    assert last.exists() and written and written == {path: path.stat().st_mtime_ns for path in earlier}
