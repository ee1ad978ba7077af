"""How time and memory grow with the points, the iterates, m and the dimension."""

import resource
import subprocess
import sys
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import cloud, seconds, show, user_system
from diffrax import Dopri8

import jaxpend as jp

PENDULUM = user_system("pendulum")


def tenfold() -> None:
    few, many = cloud(2048), cloud(20480)
    jobs = {
        "2048 points": lambda k: jp.iterate(PENDULUM, few if k == 1 else many, 50),
        "50 iterates": lambda k: jp.iterate(PENDULUM, few, 50 * k),
        "m = 50": lambda k: jp.strobe(PENDULUM, few, 50 * k),
    }
    print("| From | Time | With ten times as many | Ratio |\n|---|---|---|---|")
    for name, job in jobs.items():
        small, large = (seconds(lambda job=job, k=k: job(k), 1.5) for k in (1, 10))
        print(f"| {name} | {show(small)} | {show(large)} | {large / small:.1f} |", flush=True)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def memory() -> None:
    points = cloud(10**6)
    jp.strobe(PENDULUM, points, 1).block_until_ready()
    before, start = peak_megabytes(), time.perf_counter()
    jp.strobe(PENDULUM, points, 100).block_until_ready()
    print(
        f"\n`strobe` of 1e6 points ({points.nbytes / 1e6:.0f} MB) with m = 100 takes "
        f"{show(time.perf_counter() - start)}. The peak memory is {peak_megabytes():.0f} MB, "
        f"{peak_megabytes() - before:.0f} MB more than with m = 1.\n"
    )


def chain(t: Any, x: Any, p: dict) -> Any:
    """Pendulums in a ring, all of them forced."""
    u, v = jnp.split(x, 2)
    pull = 0.1 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1))
    return jnp.concatenate([v, pull - jnp.sin(u) + 0.2 * jnp.sin(2 * t)])


def compile_and_run(job: Any) -> str:
    start = time.perf_counter()
    job().block_until_ready()
    first, later = time.perf_counter() - start, seconds(job, 0.3)
    return f"{first - later:.1f} s, {show(later)}"


def dimensions() -> None:
    print("| Dimension | Default | Taylor, 1 point | Dopri8, 1 point | Taylor, 512 | Dopri8, 512 |")
    print("|---" * 6 + "|")
    system = jp.System(chain, np.pi)
    for d in (2, 4, 10, 40, 100):
        x = np.random.default_rng(0).uniform(-1, 1, (512, d))
        cells = [
            compile_and_run(lambda x=points, s=solver: jp.strobe(system, x, 10, solver=s))
            for points in (x[0], x)
            for solver in (jp.Taylor(), Dopri8())
        ]
        print(f"| {d} | {jp.solver_for(system, x).name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        {"memory": memory, "dimensions": dimensions}[sys.argv[1]]()
    else:
        tenfold()
        subprocess.run([sys.executable, __file__, "memory"], check=True)  # For a peak of its own.
        dimensions()
