"""New processes on all cores, from an empty cache and then again, beside their own imports."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.update(BENCH_ALL_CORES="1", JAXPEND_INTERPRETER="on")

import jax
from common import OMEGA, row

MAIN_JOB = f"""
import time
start = time.perf_counter()
import diffrax, jax, optimistix
imports = time.perf_counter() - start
import jax.numpy as jnp
import jaxpend as jp

pendulum = jp.PerturbedHamiltonian(
    lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
    lambda t, x, p: [0, jnp.sin(p["omega"] * t)],
    lambda p: 2 * jnp.pi / p["omega"],
    {{"eps": 0.2, "omega": {OMEGA}}},
)
assert len(jp.resonant_orbits(pendulum, 3, 1)) == 2
print(imports, time.perf_counter() - start)
"""
FIRST_LOOK = Path(__file__).with_name("first_look.py").read_text("utf-8")
IS_NEWER = jax.__version_info__ >= (0, 11)


def process(script: str, cache: str, **variables: str) -> list[float]:
    """The seconds of its imports, and of all."""
    inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    own = {"JAXPEND_CACHE": "on", "XDG_CACHE_HOME": cache, "MPLBACKEND": "Agg", **variables}
    own["MPLCONFIGDIR"] = str(Path(cache).parent)  # Matplotlib lists the fonts only once.
    printed = subprocess.check_output([sys.executable, "-c", script], env=inherited | own)
    return list(map(float, printed.split()))


def measure(name: str, script: str, cold: float, warm: float, folder: str) -> None:
    """The round with the middle ratio of three. A target is a multiple of the imports."""
    caches = [tempfile.mkdtemp(dir=folder) for _ in range(3)]
    rounds = [[process(script, cache) for _ in range(2)] for cache in caches]
    jobs = f"{name}, from an empty cache", f"{name}, in a second process"
    for job, runs, target in zip(jobs, zip(*rounds), (cold, warm)):
        imports, total = sorted(runs, key=lambda run: run[1] / run[0])[1]
        row(job, total, "its imports alone", imports, 1 / target)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        process("import matplotlib.pyplot", f"{folder}/fonts")
        measure("First look", FIRST_LOOK, *((14, 3) if IS_NEWER else (8, 3)), folder)
        imports, total = process(FIRST_LOOK, f"{folder}/plain", JAXPEND_INTERPRETER="off")
        row("First look, from an empty cache, no interpreter", total, "its imports alone", imports)
        measure("Main job", MAIN_JOB, 6 if IS_NEWER else 4, 1.5, folder)
