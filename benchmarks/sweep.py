"""How `sweep` scales with the cores and with the grid. It prints a Markdown table.

Each row is measured in a process of its own, which is confined to its cores before JAX starts.
It needs Linux and the extra jaxpend[sweep]:

    python benchmarks/sweep.py
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import Any

CASES = [(1, 10**5), (2, 10**5), (1, 10**6), (2, 10**6)]  # Cores and points.
COLUMNS = 1000  # Values of a. The grids differ in their values of q, so their chunks are alike.


def measure(cores: int, points: int, cache: str) -> dict[str, float]:
    """The monodromy of Mathieu's equation over a grid, timed without its compilation."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax
    import numpy as np

    import jaxpend as jp

    jp.use_cache(cache)

    def monodromy(system: jp.System) -> dict[str, Any]:
        return {"monodromy": jax.jacfwd(lambda x: jp.strobe(system, x))(np.zeros(2))}

    def run(points: int) -> tuple[float, int]:
        grid = {"q": np.linspace(0, 5, points // COLUMNS), "a": np.linspace(-2, 10, COLUMNS)}
        start = time.perf_counter()
        result = jp.sweep(monodromy, jp.systems.mathieu(), grid, chunk=4 * COLUMNS, progress=False)
        return time.perf_counter() - start, result.nbytes

    run(16 * COLUMNS)
    seconds, size = min(run(points) for _ in range(3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {"seconds": seconds, "peak": peak / 1e6, "result": size / 1e6}


def in_new_process(cores: int, points: int, cache: str) -> dict[str, float]:
    command = [sys.executable, __file__, str(cores), str(points), cache]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("This benchmark needs two cores, and this process may use only one.")
    with tempfile.TemporaryDirectory() as cache:
        in_new_process(2, 4 * COLUMNS, cache)  # So that no row counts the compiler's memory.
        rows = [in_new_process(cores, points, cache) for cores, points in CASES]
    print(
        "| Cores | Points | Time (s) | µs per point | Against one core | Peak (MB) | Result (MB) |"
    )
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for (cores, points), row in zip(CASES, rows):
        each, alone = row["seconds"] / points, rows[CASES.index((1, points))]["seconds"] / points
        print(
            f"| {cores} | {points:,} | {row['seconds']:.2f} | {1e6 * each:.1f} "
            f"| {alone / each:.2f}× | {row['peak']:.0f} | {row['result']:.1f} |"
        )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])))
