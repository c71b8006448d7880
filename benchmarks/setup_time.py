"""Time the partition, halo plan, pattern and coloring of a box of about one million DoFs.

    python benchmarks/setup_time.py [--cells 69] [--parts 8]

Each box runs as it is and with its nodes moved off the grid, which leaves only the general coloring.
"""

import argparse
import itertools
import json
import time

import numpy as np

from partition import decompose

DOFS_PER_NODE = 3
TARGET_SECONDS = 20


def box(n: int, cell: str) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells of a grid. Set-up does not depend on the order of the nodes within a cell."""
    ids = np.arange((n + 1) ** 3).reshape(n + 1, n + 1, n + 1)
    cells = np.stack([ids[i : i + n, j : j + n, k : k + n].ravel() for i, j, k in np.ndindex(2, 2, 2)], axis=1)
    if cell == "tet4":
        cells = cells[:, [np.cumsum([0, *path]) for path in itertools.permutations([1, 2, 4])]].reshape(-1, 4)
    return np.argwhere(ids >= 0).astype(float), cells


def measure(points: np.ndarray, cells: np.ndarray, n_parts: int) -> dict[str, float]:
    start = time.perf_counter()
    split = decompose(len(points), [cells], n_parts, points)
    partitioned = time.perf_counter()
    for index in range(n_parts):
        split.columns(index)
    patterned = time.perf_counter()
    n_colors = split.n_colors
    colored = time.perf_counter()
    quality = split.report()
    return {
        "dofs": DOFS_PER_NODE * len(points),
        "partition_halo_s": round(partitioned - start, 2),
        "pattern_s": round(patterned - partitioned, 2),
        "coloring_s": round(colored - patterned, 2),
        "total_s": round(colored - start, 2),
        "colors": n_colors,
        "node_imbalance": round(quality.node_imbalance, 3),
        "row_imbalance": round(quality.row_imbalance, 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=69, help="cells along each edge")
    parser.add_argument("--parts", type=int, default=8)
    options = parser.parse_args()

    results = {}
    for cell in ["hex8", "tet4"]:
        points, cells = box(options.cells, cell)
        moved = points + np.random.default_rng(0).uniform(-0.2, 0.2, points.shape)
        results[cell] = measure(points, cells, options.parts)
        results[f"{cell} off grid"] = measure(moved, cells, options.parts)

    print(" " * 14, *results["hex8"], sep="   ")
    for name, result in results.items():
        print(f"{name:<14}", *(f"{value:>{len(key) + 2}}" for key, value in result.items()))
    print(json.dumps({"benchmark": "setup_time", "parts": options.parts, "target_s": TARGET_SECONDS, "cases": results}))


if __name__ == "__main__":
    main()
