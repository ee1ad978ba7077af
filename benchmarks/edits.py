"""The wait after an equation is edited, in a process that has run it before, on all cores."""

import os
import tempfile
import time

os.environ.update(BENCH_ALL_CORES="1", JAXPEND_INTERPRETER="on")
FOLDER = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = FOLDER.name
BEGAN = time.perf_counter()

import diffrax, jax, optimistix  # noqa: E401, E402, F401, I001

IMPORTS = time.perf_counter() - BEGAN

from collections.abc import Callable, Sized  # noqa: E402
from typing import Any  # noqa: E402

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import response as duffing  # noqa: E402
from auto import from_source  # noqa: E402
from common import show  # noqa: E402
from growth import peak_megabytes  # noqa: E402

import jaxpend as jp  # noqa: E402

Term = Callable[[Any], Any]


def period(p: dict) -> Any:
    return 2 * jnp.pi / p["omega"]


def resonance(term: Term) -> Sized:
    pendulum = jp.PerturbedHamiltonian(
        lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]) + term(x[0]) * x[0],
        lambda t, x, p: [0, jnp.sin(p["omega"] * t)],
        period,
        {"eps": 0.05, "omega": 2.5},
    )
    return jp.resonant_orbits(pendulum, 3)


def oscillator(term: Term) -> jp.System:
    def field(t: Any, x: Any, p: dict) -> list:
        spring = x[0] + 0.5 * x[0] ** 3 + term(x[0])
        return [x[1], 0.4 * jnp.cos(p["omega"] * t) - 0.1 * x[1] - spring]

    return jp.System(field, period, {"omega": 1})


def response(term: Term) -> Sized:
    return jp.diagram(oscillator(term), "omega", (1, 3)).bifurcations


def with_a_stop(term: Term) -> Sized:
    return response(lambda u: term(u) + jnp.maximum(u - 1.5, 0))


def cycles(term: Term) -> Sized:
    def field(x: Any, p: dict) -> list:
        return [x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0] - term(x[0])]

    return jp.continue_orbit(jp.find_cycle(jp.Autonomous(field, {"mu": 1}), [1, 1]), "mu", 3)


JOBS = {
    "`resonant_orbits` of a pendulum": resonance,
    "Duffing's `diagram`": response,
    "The same with a stop": with_a_stop,
    "Van der Pol's cycle and its branch": cycles,
}


def wait(job: Callable[[Term], Sized], number: float, function: Term) -> str:
    start = time.perf_counter()
    assert len(job(lambda u: number * function(u))) >= 2
    elapsed = time.perf_counter() - start
    return f"{show(elapsed)} | {elapsed / IMPORTS:.2g}"


def kilobytes_per_number(count: int = 300) -> float:
    """The growth of the peak memory, once as many numbers have filled the bounded caches."""
    peaks = []
    for numbers in np.linspace(0.01, 0.02, 2 * count).reshape(2, count):
        for number in numbers:
            jp.find_orbit(oscillator(lambda u, c=number: c * jnp.sin(u)), [0, 0])
        peaks.append(peak_megabytes())
    return 1000 * (peaks[1] - peaks[0]) / count


if __name__ == "__main__":
    growth = kilobytes_per_number()
    print(f"The imports take {show(IMPORTS)}. Each number tried costs {growth:.1f} kB of memory.\n")
    print("| Job | A changed number | Multiple | A changed term | Multiple |\n" + "|---" * 5 + "|")
    for name, job in JOBS.items():
        wait(job, 0.011, jnp.sin)
        print(
            f"| {name} | {wait(job, 0.013, jnp.sin)} | {wait(job, 0.013, jnp.tanh)} |", flush=True
        )
    constants = duffing.CONSTANTS.format(intervals=10, points=5, step=0.5)
    if (elapsed := from_source("duffing.f90", constants)) is None:
        print("| AUTO-07p | not installed | | | |")
    else:
        both = f"{show(elapsed)} | {elapsed / IMPORTS:.2g}"
        print(f"| AUTO-07p, from Duffing's Fortran to one curve | {both} | {both} |")
