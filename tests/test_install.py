"""The demo, and the package as a user installs it."""

import os
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
SCRIPT = """
import sys
sys.modules["mpi4py"] = None  # Importing it would fail.
import distfem as df
df.init(cpu_devices=3)
mesh = df.box((8,), "line2")
u = df.Field("u", mesh)
energy = df.Integral(lambda q: q.grad(u)[0] ** 2 / 2 - q.value(u), mesh)
solution = df.Problem(energy, [df.Dirichlet(u, mesh["xmin"], 0.0)]).solve()
solution.write("bar.vtu")
print(df.__file__, sys.modules["partition"].__file__, float(solution[u][-1]), sep="\\n")
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def check_installed(python, folder, environment=None):
    *files, tip = run(python, "-c", SCRIPT, cwd=folder, env=environment).splitlines()
    assert all(Path(each).is_relative_to(folder) for each in files)
    assert float(tip) == pytest.approx(0.5)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", tmp_path / "site", wheel)
    check_installed(sys.executable, tmp_path, os.environ | {"PYTHONPATH": str(tmp_path / "site")})


@pytest.mark.full
def test_install_from_a_git_url_into_a_new_environment(tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python = tmp_path / "venv" / "bin" / "python"
    run(python, "-m", "pip", "install", "--no-compile", f"git+{ROOT.as_uri()}")
    check_installed(python, tmp_path)


def test_the_demo_writes_its_result_and_picture(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    run(sys.executable, "examples/demo.py", cwd=tmp_path)
    result = meshio.read(tmp_path / "out" / "bracket.vtu")
    # The mean of the stress along the link balances the pin's pull, so it is in tension.
    assert result.point_data["stress"][:, 0].mean() > 0
    assert np.abs(result.point_data["u"][result.points[:, 0] == 0]).max() == 0
    assert result.point_data["u"][:, 2].max() > 25
    assert (tmp_path / "out" / "bracket.png").stat().st_size > 20_000
