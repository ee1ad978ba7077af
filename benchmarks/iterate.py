"""2048 points × 50 iterates, with an error below 1e-12 after one period."""

import math
from functools import partial
from typing import Any

import numpy as np
from common import (
    EQUATIONS,
    OMEGA,
    PERIOD,
    cloud,
    compare,
    heyoka_batch,
    heyoka_images,
    heyoka_settings,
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


def with_heyoka(ta: Any, count: int, dense: bool) -> np.ndarray:
    return heyoka_images(ta, POINTS, np.array([[0.2, OMEGA]]), PERIOD, count, dense)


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
    settings = heyoka_settings(
        lambda *args: heyoka_batch(heyoka_system(name), *args), with_heyoka, error, ACCURACY, COUNT
    )
    job = partial(jp.iterate, system, POINTS, COUNT, tol=tol)
    ours = compare(f"`iterate`, {name}", job, "heyoka", settings, target)
    if name == "pendulum":
        its = loosest(lambda tol: error(with_scipy(name, POINTS[:16], 1, tol)), ACCURACY)
        time = seconds(lambda: with_scipy(name, POINTS[:16], COUNT, its)) * len(POINTS) / 16
        row(f"`iterate`, {name}", ours, "SciPy DOP853, scaled up from 16 points", time)


if __name__ == "__main__":
    for name, target in zip(EQUATIONS, (2, 1.5, 1.5)):
        measure(name, target)
