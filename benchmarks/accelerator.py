"""The same jobs with a GPU and with only the cores of its host, at the default tolerance.

Each device gets a process of its own. The times include the transfer of the results to NumPy.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ["BENCH_ALL_CORES"] = "1"

import jax
import numpy as np
from common import ALL_CORES, PERIOD, cloud, show, user_system
from events import SYSTEMS

import jaxpend as jp

PENDULUM, DUFFING = user_system("pendulum"), user_system("Duffing")


def images(system: jp.System, count: int) -> Callable:
    points = cloud(count) / 2.5  # Inside the pendulum's separatrix, and short of the wall.
    return lambda: jp.strobe(system, points, 50, progress=False)


def newton(count: int) -> Callable:
    def solve(eps: jax.Array) -> jax.Array:
        system, guess = PENDULUM.replace(eps=eps), [0.0, 1.6 + 0.5 * eps]
        return jp.find_orbit(system, guess, 3, PERIOD / 2, damped=False).x

    batch = jp.jit(jax.vmap(solve))
    return lambda: batch(np.linspace(0.02, 0.3, count))


def chart() -> np.ndarray:
    def monodromy(system: jp.System) -> dict:
        return {"monodromy": jax.jacfwd(lambda x: jp.strobe(system, x))(np.zeros(2))}

    grid = {"q": np.linspace(0, 5, 1000), "a": np.linspace(-2, 10, 1000)}
    return jp.sweep(monodromy, jp.systems.mathieu(), grid, progress=False).monodromy.values


def response() -> np.ndarray:
    return jp.continue_orbit(jp.find_orbit(DUFFING, [0, 0]), "omega", 0.8, progress=False).x[-1]


JOBS = {
    "`strobe`, pendulum, 2048 points × 50 periods": images(PENDULUM, 2**11),
    "The same, a million points": images(PENDULUM, 2**20),
    "`strobe`, with a soft stop, 131 072 points × 50 periods": images(SYSTEMS["bilinear"], 2**17),
    "65 536 Newton solves under `vmap`": newton(2**16),
    "`sweep` of Mathieu's monodromy, a million points": chart,
    "One `find_orbit` under `jit`": partial(
        jp.jit(lambda x: jp.find_orbit(DUFFING, x).x), np.zeros(2)
    ),
    "Duffing's response curve": response,
}


def measure(job: Callable) -> tuple[list[float], np.ndarray]:
    """The times of three runs, of which the first compiles, and a sample of the result."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = np.asarray(job())
        times.append(time.perf_counter() - start)
    print(jax.default_backend(), *map(show, times), file=sys.stderr, flush=True)
    return times, np.random.default_rng(0).choice(result.ravel(), 4000)


def in_new_process(platforms: str) -> list:
    with tempfile.TemporaryDirectory() as folder:
        path, variables = Path(folder, "results"), os.environ | {"JAX_PLATFORMS": platforms}
        subprocess.run([sys.executable, __file__, path], check=True, env=variables)
        return pickle.loads(path.read_bytes())


def main() -> None:
    if jax.default_backend() == "cpu":
        print("JAX finds no GPU.")
        return
    print(f"{jax.devices()[0].device_kind} against {len(ALL_CORES)} cores, JAX {jax.__version__}")
    both = in_new_process(""), in_new_process("cpu")
    print(
        "| Job | With the GPU | Without | Ratio | First call on each | Difference |\n"
        + "|---" * 6
        + "|"
    )
    for name, (gpu, found), (cpu, expected) in zip(JOBS, *both):
        difference = np.quantile(np.abs(found - expected), 0.99) / np.abs(expected).max()
        ours, theirs = min(gpu[1:]), min(cpu[1:])
        times = f"{show(ours)} | {show(theirs)} | {theirs / ours:.2g}"
        print(f"| {name} | {times} | {show(gpu[0])}, {show(cpu[0])} | {difference:.0e} |")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        Path(sys.argv[1]).write_bytes(pickle.dumps([measure(job) for job in JOBS.values()]))
