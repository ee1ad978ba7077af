"""The main job in a new process, beside the import of the libraries alone."""

import os
import subprocess
import sys
import tempfile
import time

from common import OMEGA, row

IMPORT = "import jax, diffrax, optimistix"
JOB = f"""
import sys
import jax.numpy as jnp
import jaxpend as jp

if sys.argv[1:]:
    jp.use_cache(sys.argv[1])
pendulum = jp.PerturbedHamiltonian(
    lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
    lambda t, x, p: [0, jnp.sin(p["omega"] * t)],
    lambda p: 2 * jnp.pi / p["omega"],
    {{"eps": 0.2, "omega": {OMEGA}}},
)
assert len(jp.resonant_orbits(pendulum, 3, 1)) == 2
"""


def process(*args: str) -> float:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", *args], check=True, env=environment)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        process(JOB, cache)
        rounds = [(process(IMPORT), process(JOB), process(JOB, cache)) for _ in range(3)]
    base, cold, warm = map(min, zip(*rounds))
    row("Main job, new process", cold, "the imports alone", base, 1 / 4)
    row("The same, cache warm", warm, "the imports alone", base, 1 / 1.5)
