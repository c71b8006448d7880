"""The examples with contact or cracks: coarse in this process, and at full size as scripts."""

import shutil

import numpy as np
import pytest
from examples.running import assert_agree, run_coarse, run_script
from pytest import approx


def hertz_contact(checks, coarse):
    force, modulus, tolerance = checks["force"], 1 / (2 * (1 - 0.3**2)), 0.1 if coarse else 0.05
    a = (3 * force * 0.6 / (4 * modulus)) ** (1 / 3)
    assert force == approx(4 / 3 * modulus * 0.6**0.5 * 0.001**1.5, rel=tolerance)
    assert checks["contact radius"] == approx(a, rel=tolerance)
    assert checks["peak pressure"] == approx(3 * force / (2 * np.pi * a**2), rel=tolerance)
    assert checks["greatest relative error of sigma_zz on the axis"] < (0.2 if coarse else 0.05)


def cohesive_fracture(checks, coarse):
    whole = 15 * 9 * 0.005**2
    assert checks["dissipation by the history"] == approx(whole, rel=0.02)
    assert checks["work of the grips, less stored energy"] == approx(whole, rel=0.02)
    assert 0.3 < checks["share dissipated before unloading"] < 0.8
    assert checks["unloading's distance from a line"] < 1e-6
    assert abs(checks["last force / peak"]) < 0.01


def thermal_shock(checks, coarse):
    assert checks["temperature error / quench"] < 0.01
    assert checks["staggered against monolithic"] < 1e-6
    assert 0.1 < checks["greatest damage at that time"] < 0.9
    long = checks["depths of the long cracks"]
    assert len(long) >= (2 if coarse else 5) and min(long) > 1
    assert checks["mean depth of the short ones"] < np.mean(long) / 2
    if not coarse:  # Cells as large as the length scale give cracks of unequal depths, but no regular array.
        assert min(checks["short cracks between long ones"]) >= 1


# What to compare between runs, and how closely. Growing cracks amplify the solvers' tolerance.
RESULTS = {
    hertz_contact: (None, 1e-5),
    cohesive_fracture: (["dissipation by the history", "work of the grips, less stored energy", "peak force"], 1e-6),
    thermal_shock: (["temperature error / quench", "elastic energy", "crack energy"], 1e-4),
}
every_example = pytest.mark.parametrize("physics", RESULTS, ids=lambda physics: physics.__name__)


@every_example
def test_coarse(physics, tmp_path):
    physics(run_coarse(physics.__name__, tmp_path), coarse=True)


@pytest.mark.full
@pytest.mark.optimized
@pytest.mark.timeout(3600)
@every_example
def test_full_size_on_one_device_and_on_four(physics, tmp_path):
    one = run_script(physics.__name__, tmp_path / "one", timeout=1700)
    physics(one, coarse=False)
    four = run_script(physics.__name__, tmp_path / "four", devices=4, figure=False, timeout=1700)
    physics(four, coarse=False)
    assert_agree(one, four, *RESULTS[physics])


@pytest.mark.full
@pytest.mark.timeout(1200)
@every_example
def test_two_processes_and_resuming_from_them(physics, tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes")
    name, folder = physics.__name__, tmp_path / "two"
    two = run_script(name, folder, processes=2, coarse=True, timeout=900)
    physics(two, coarse=True)
    assert_agree(run_coarse(name, tmp_path / "here"), two, *RESULTS[physics])
    if physics is not hertz_contact:
        *earlier, last = sorted((folder / "coarse" / "saved").glob("step-*"))
        written = {path: path.stat().st_mtime_ns for path in earlier}
        shutil.rmtree(last)
        assert_agree(two, run_coarse(name, folder), *RESULTS[physics])
        assert last.exists() and written and written == {path: path.stat().st_mtime_ns for path in earlier}
