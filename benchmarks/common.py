"""What the benchmarks share. Importing this pins the process to one core.

It also has each equation compiled at once, as a long job would get it, unless the wait is measured.
"""

import importlib.util
import itertools
import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if ALL_CORES and not os.environ.get("BENCH_ALL_CORES"):
    os.sched_setaffinity(0, ALL_CORES[:1])
os.environ.setdefault("JAXPEND_INTERPRETER", "off")

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

import jaxpend as jp  # noqa: E402

# On one core, handing a call to another thread only adds a context switch.
jax.config.update("jax_cpu_enable_async_dispatch", False)

OMEGA = 2.361741302189733
PERIOD = 2 * np.pi / OMEGA
BATCH_SIZES = (4, 8, 16, 32, 64)
TOLERANCES = [c * 10.0**-k for k in range(8, 16) for c in (3, 1)]

# Each equation is written once, for any module `lib` that has the elementary functions.
EQUATIONS = {
    "pendulum": lambda lib, t, u, v, eps, omega: [v, -lib.sin(u) + eps * lib.sin(omega * t)],
    "Duffing": lambda lib, t, u, v, eps, omega: [
        v,
        -0.1 * v - u - 0.5 * u * u * u + eps * lib.cos(omega * t),
    ],
    "division, root, exponential": lambda lib, t, u, v, eps, omega: [
        v,
        -u / lib.sqrt(1 + u * u) + eps * lib.exp(-0.5 * (u * u)) * lib.sin(omega * t),
    ],
}


def user_system(name: str) -> jp.System:
    def field(t: Any, x: Any, p: dict) -> list:
        return EQUATIONS[name](jnp, t, x[0], x[1], p["eps"], p["omega"])

    return jp.System(field, lambda p: 2 * jnp.pi / p["omega"], {"eps": 0.2, "omega": OMEGA})


def heyoka() -> Any:
    """The module, or None if it is not installed."""
    return importlib.import_module("heyoka") if importlib.util.find_spec("heyoka") else None


def heyoka_system(name: str) -> list:
    hy = heyoka()
    u, v = hy.make_vars("u", "v")
    return list(zip((u, v), EQUATIONS[name](hy, hy.time, u, v, hy.par[0], hy.par[1])))


def heyoka_batch(system: Any, size: int, tol: float) -> Any:
    """A batch integrator with the fastest settings of the compiler."""
    pars = np.tile([[0.2], [OMEGA]], size)
    options = {"fast_math": True, "force_avx512": True}
    return heyoka().taylor_adaptive_batch(
        system, np.zeros((2, size)), pars=pars, tol=tol, **options
    )


def heyoka_images(
    ta: Any, points: np.ndarray, pars: np.ndarray, period: float, count: int, dense: bool
) -> np.ndarray:
    """The last of `count` images of each point, for which `pars` has a row of parameters.

    All images are kept. They come by dense output on a grid of times, or by a stop at each period.
    """
    size = ta.batch_size
    blocks = -(-len(points) // size)
    starts, pars = (a[np.arange(blocks * size).reshape(-1, size) % len(a)] for a in (points, pars))
    images = np.empty((blocks, count + 1, 2, size))
    grid = np.repeat(np.arange(count + 1.0)[:, None] * period, size, axis=1)
    for start, own, out in zip(starts, pars, images):
        ta.set_time(0.0)
        if ta.with_events:
            ta.reset_cooldowns()
        ta.state[:] = out[0] = start.T
        ta.pars[:] = own.T
        if dense:
            out[:] = ta.propagate_grid(grid)[1]
        for k in range(0 if dense else count):
            ta.propagate_for(period)
            out[k + 1] = ta.state
    return images[:, -1].transpose(0, 2, 1).reshape(-1, 2)[: len(points)]


def heyoka_settings(
    make: Callable[[int, float], Any],
    images: Callable[[Any, int, bool], np.ndarray],
    error: Callable[[np.ndarray], float],
    allowed: float,
    count: int,
    sizes: Iterable[int] = BATCH_SIZES,
) -> dict[str, Callable]:
    """The runs over `count` periods, at the loosest tolerance that is accurate enough over one.

    Args:
        make: The integrator, from the size of a batch and a tolerance.
        images: `heyoka_images`, from the integrator, `count` and `dense`.
    """
    if not heyoka():
        return {}
    tol = loosest(lambda tol: error(images(make(8, tol), 1, False)), allowed)
    return {
        f"batches of {size}{', on a grid' * dense}": partial(images, make(size, tol), count, dense)
        for size, dense in itertools.product(sizes, (True, False))
    }


def cloud(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform([-2, -1.5], [2, 1.5], (count, 2))


def seconds(job: Callable[[], Any], budget: float = 0.7) -> float:
    """The shortest of the runs that fit in the budget, after one to warm up."""
    jax.block_until_ready(job())
    times: list[float] = []
    while sum(times) < budget or len(times) < 2:
        start = time.perf_counter()
        result = job()
        for leaf in result if isinstance(result, tuple) else [result]:
            if isinstance(leaf, jax.Array):
                leaf.block_until_ready()
        times.append(time.perf_counter() - start)
    return min(times)


def race(jobs: dict[Any, Callable[[], Any]]) -> dict[Any, float]:
    """The shortest time of each job. They take turns, so that a slow spell hits them all."""
    rounds = [[seconds(job, 0.1) for job in jobs.values()] for _ in range(5)]
    return dict(zip(jobs, np.min(rounds, axis=0)))


def loosest(
    error: Callable[[float], float], allowed: float, tols: Iterable[float] = TOLERANCES
) -> float:
    """The loosest tolerance that meets the accuracy, so that every contender runs at the same."""
    return next(tol for tol in tols if error(tol) < allowed)


def show(time: float) -> str:
    unit, scale = ("µs", 1e6) if time < 1e-3 else ("ms", 1e3) if time < 1 else ("s", 1)
    return f"{time * scale:.3g} {unit}"


def row(
    job: str, ours: float, peer: str, theirs: float | None, target: float | None = None
) -> None:
    """One line of the table. The ratio is the peer's time over jaxpend's."""
    if theirs is None:
        print(f"| {job} | {show(ours)} | {peer}: not installed | | | |", flush=True)
        return
    ratio = theirs / ours
    verdict = "" if target is None else f"{target:.3g}: {'met' if ratio >= target else 'missed'}"
    shown = f"{ratio:.3g}" if ratio < 100 else f"{ratio:.0f}"
    print(f"| {job} | {show(ours)} | {peer} | {show(theirs)} | {shown} | {verdict} |", flush=True)


def compare(
    job: str, ours: Callable, peer: str, settings: dict[str, Callable], target: float
) -> float:
    """Print the row of jaxpend against the peer at its best setting, and return jaxpend's time."""
    times = race({None: ours, **settings})
    best = min(settings, key=times.__getitem__, default="")
    row(job, times[None], f"{peer}, {best}" if best else peer, times.get(best), target)
    return times[None]
