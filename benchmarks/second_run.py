"""The README's example from a cold start and again with its programs on disk, beside the import of JAX alone.

python benchmarks/second_run.py
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import median_seconds, processor

ROOT = Path(__file__).parents[1]


def main():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        others = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
        environment = others | {"XDG_CACHE_HOME": folder, "DISTFEM_PROGRESS": "0"}

        def run(code):
            subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, check=True)

        run("import distfem")  # Python's own compilation is no part of a run.
        floor, start = median_seconds(lambda: run("import jax"), 3, warm=True), time.perf_counter()
        run(example)
        first = time.perf_counter() - start
        later = median_seconds(lambda: run(example), 3, warm=True)
    print(processor())
    for name, seconds in (("import jax", floor), ("first run", first), ("later runs", later)):
        print(f"{name:12}{seconds:6.1f} s{seconds / floor:6.1f}x")


if __name__ == "__main__":
    main()
