"""The wait for the first `grad` of an orbit, from an empty cache and on all cores."""

import tempfile

from cold_start import process
from common import show

SCRIPT = """
import time
start = time.perf_counter()
import diffrax, jax, optimistix
imports = time.perf_counter() - start
import jax.numpy as jnp
import jaxpend as jp

def field(t, x, p):
    spring = x[0] + 0.5 * x[0] ** 3 + {stop}
    return [x[1], p["force"] * jnp.cos(1.2 * t) - 0.1 * x[1] - spring]

system = jp.System(field, 2 * jnp.pi / 1.2, {{"force": 0.4}})
slope = {transform}(jax.grad(
    lambda force: jp.find_orbit(system.replace(force=force), [1.0, 0.5]).{measure}[0]
))

def seconds(force):
    start = time.perf_counter()
    assert jnp.isfinite(slope(force))
    return time.perf_counter() - start

print(imports, seconds(0.4), min(seconds(0.41), seconds(0.42)))
"""
JOBS = {
    "Duffing's amplitude": {"stop": "0", "measure": "amplitude"},
    "The state of an orbit with a stop": {"stop": "jnp.maximum(x[0] - 1, 0)", "measure": "x"},
}

if __name__ == "__main__":
    print("| `grad` of | Under `jit` | First call | Multiple | Later calls |\n" + "|---" * 5 + "|")
    for name, parts in JOBS.items():
        for transform, is_jitted in {"": "no", "jax.jit": "yes"}.items():
            with tempfile.TemporaryDirectory() as folder:
                script = SCRIPT.format(transform=transform, **parts)
                imports, first, later = process(script, f"{folder}/cache")
            cells = name, is_jitted, show(first), f"{first / imports:.2g}", show(later)
            print(f"| {' | '.join(cells)} |", flush=True)
