"""2048 points × 50 iterates, with an error below 1e-12 after one period."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
from common import (
    BATCH_SIZES,
    EQUATIONS,
    OMEGA,
    PERIOD,
    cloud,
    compare,
    heyoka,
    heyoka_batch,
    heyoka_system,
    loosest,
    row,
    seconds,
    user_system,
)
from diffrax import Dopri8
from scipy.integrate import solve_ivp

import jaxpend as jp

POINTS, COUNT, ACCURACY = cloud(2048), 50, 1e-12


def with_heyoka(integrator: Any, count: int, dense: bool) -> np.ndarray:
    """By dense output on a grid of times, or by stopping at each period."""
    size = integrator.batch_size
    images = np.empty((len(POINTS) // size, count + 1, 2, size))
    grid = np.repeat(np.arange(count + 1.0)[:, None] * PERIOD, size, axis=1)
    for block, out in zip(POINTS.reshape(-1, size, 2), images):
        integrator.set_time(0.0)
        integrator.state[:] = out[0] = block.T
        if dense:
            out[:] = integrator.propagate_grid(grid)[1]
        for k in range(0 if dense else count):
            integrator.propagate_for(PERIOD)
            out[k + 1] = integrator.state
    return images[:, -1].transpose(0, 2, 1).reshape(-1, 2)


def with_scipy(name: str, points: np.ndarray, count: int, tol: float) -> np.ndarray:
    def field(t: float, x: np.ndarray) -> list:
        return EQUATIONS[name](math, t, *x.tolist(), 0.2, OMEGA)

    options = {"t_eval": np.arange(1, count + 1) * PERIOD, "rtol": max(tol, 2.3e-14), "atol": tol}
    return np.array(
        [solve_ivp(field, (0, count * PERIOD), x, "DOP853", **options).y[:, -1] for x in points]
    )


def measure(name: str, target: float) -> None:
    system = user_system(name)
    exact = np.asarray(jp.strobe(system, POINTS, solver=Dopri8(), tol=1e-15))

    def error(images: Any) -> float:
        return np.abs(images - exact[: len(images)]).max()

    tol = loosest(lambda tol: error(jp.iterate(system, POINTS, COUNT, tol=tol)[:, 1]), ACCURACY)
    settings = {}
    if heyoka():
        make = partial(heyoka_batch, heyoka_system(name))
        its = loosest(lambda tol: error(with_heyoka(make(8, tol), 1, dense=False)), ACCURACY)
        for size, dense in itertools.product(BATCH_SIZES, (True, False)):
            label = f"batches of {size}{', on a grid' * dense}"
            settings[label] = partial(with_heyoka, make(size, its), COUNT, dense)
    job = partial(jp.iterate, system, POINTS, COUNT, tol=tol)
    ours = compare(f"`iterate`, {name}", job, "heyoka", settings, target)
    if name == "pendulum":
        its = loosest(lambda tol: error(with_scipy(name, POINTS[:16], 1, tol)), ACCURACY)
        time = seconds(lambda: with_scipy(name, POINTS[:16], COUNT, its)) * len(POINTS) / 16
        row(f"`iterate`, {name}", ours, "SciPy DOP853, scaled up from 16 points", time)


if __name__ == "__main__":
    for name, target in zip(EQUATIONS, (2, 1.5, 1.5)):
        measure(name, target)
