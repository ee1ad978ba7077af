"""1000 values of the drive × 500 periods, with an error below 1e-12 after one period."""

from functools import partial
from typing import Any

import numpy as np
from common import (
    OMEGA,
    PERIOD,
    compare,
    heyoka_batch,
    heyoka_images,
    heyoka_settings,
    heyoka_system,
    loosest,
    user_system,
)
from diffrax import Dopri8

import jaxpend as jp

X, COUNT, ACCURACY = np.array([0.5, 1.0]), 500, 1e-12
DRIVES = {"pendulum": np.linspace(0, 2, 1000), "Duffing": np.linspace(0, 20, 1000)}


def measure(name: str, values: np.ndarray) -> None:
    ours = partial(jp.orbit_diagram, user_system(name), X, "eps", values, skip=1)
    exact = np.asarray(ours(1, solver=Dopri8(), tol=1e-15))[:, 0]
    points, pars = np.tile(X, (len(values), 1)), np.stack(np.broadcast_arrays(values, OMEGA), 1)

    def error(images: Any) -> float:
        return np.abs(images - exact).max()

    def make(size: int, tol: float) -> Any:
        return heyoka_batch(heyoka_system(name), size, tol)

    def with_heyoka(ta: Any, count: int, dense: bool) -> np.ndarray:
        return heyoka_images(ta, points, pars, PERIOD, count, dense)

    tol = loosest(lambda tol: error(ours(COUNT, tol=tol)[:, 0]), ACCURACY)
    settings = heyoka_settings(make, with_heyoka, error, ACCURACY, COUNT, (16, 32, 64))
    compare(f"`orbit_diagram`, {name}", partial(ours, COUNT, tol=tol), "heyoka", settings, 1.5)


if __name__ == "__main__":
    for name, values in DRIVES.items():
        measure(name, values)
