"""The time of a proof, beside the imports and against the length of the orbit."""

import subprocess
import sys

import numpy as np
from common import OMEGA, race, row, show

import jaxpend as jp

# In a new process, so that the first proof pays for importing python-flint and for tracing.
FIRST_PROOF = f"""
import time
start = time.perf_counter()
import diffrax, jax, optimistix
imports = time.perf_counter() - start
import jaxpend as jp
saddle = jp.resonant_orbits(jp.systems.pendulum(eps=0.2, omega={OMEGA}), 3, 1)[0]
start = time.perf_counter()
assert jp.prove(saddle).kind == "saddle"
print(imports, time.perf_counter() - start)
"""


def beside_the_imports() -> None:
    """The run with the middle ratio of three."""
    printed = [subprocess.check_output([sys.executable, "-c", FIRST_PROOF]) for _ in range(3)]
    runs = sorted(([*map(float, line.split())] for line in printed), key=lambda r: r[1] / r[0])
    imports, proof = runs[1]
    print("| Job | jaxpend | Peer | Its time | Ratio | Target |\n" + "|---" * 6 + "|")
    row("The first proof of the pendulum's saddle", proof, "the imports", imports, 1)


def growth() -> None:
    """The same saddle, several times round."""
    system = jp.systems.pendulum(eps=0.2, omega=OMEGA)
    saddle = jp.resonant_orbits(system, 3, 1)[0]
    orbits = {
        laps: jp.find_orbit(system, np.tile(saddle.x, (laps, 1)), 3 * laps, segments=laps)
        for laps in (1, 4, 16, 64)
    }
    times = race({laps: lambda orbit=orbit: jp.prove(orbit) for laps, orbit in orbits.items()})
    print("\n| m | Time | For each period | Width of the box |\n|--:|--:|--:|--:|")
    for laps, orbit in orbits.items():
        width, time = np.diff(jp.prove(orbit).box).max(), times[laps]
        print(f"| {3 * laps} | {show(time)} | {show(time / (3 * laps))} | {width:.0e} |")


if __name__ == "__main__":
    beside_the_imports()
    growth()
