"""1024 Newton solves for the elliptic 1/3 orbit over eps, with multipliers, to 1e-10."""

from functools import partial
from typing import Any

import jax
import numpy as np
from common import (
    BATCH_SIZES,
    PERIOD,
    compare,
    heyoka,
    heyoka_batch,
    heyoka_system,
    loosest,
    user_system,
)

import jaxpend as jp

EPS = np.linspace(0.02, 0.3, 1024)
GUESSES = np.column_stack([0 * EPS, 1.6 + 0.5 * EPS])
PENDULUM, ACCURACY = user_system("pendulum"), 1e-10


def solve(eps: Any, guess: Any, tol: Any) -> tuple:
    orbit = jp.find_orbit(PENDULUM.replace(eps=eps), guess, 3, PERIOD / 2, damped=False, tol=tol)
    return orbit.x, orbit.multipliers


def with_heyoka(integrator: Any) -> tuple:
    size = integrator.batch_size
    x, end = GUESSES.copy(), np.empty((len(EPS), 6))
    for _ in range(20):
        start = np.column_stack([x, np.tile([1.0, 0, 0, 1], (len(x), 1))])
        for i in range(0, len(EPS), size):
            integrator.set_time(PERIOD / 2)
            integrator.state[:], integrator.pars[0] = start[i : i + size].T, EPS[i : i + size]
            integrator.propagate_for(3 * PERIOD)
            end[i : i + size] = integrator.state.T
        monodromy = end[:, 2:].reshape(-1, 2, 2)
        step = np.linalg.solve(monodromy - np.eye(2), (end[:, :2] - x)[..., None])[..., 0]
        x -= step
        if np.abs(step).max() < ACCURACY:
            break
    return x, np.linalg.eigvals(monodromy)


if __name__ == "__main__":
    batch = jp.jit(jax.vmap(solve, (0, 0, None)))
    exact = jax.device_get(batch(EPS, GUESSES, 1e-15))

    def error(result: tuple) -> float:
        return max(
            np.abs(result[0] - exact[0]).max(), np.abs(np.sort(result[1]) - np.sort(exact[1])).max()
        )

    tol = loosest(lambda tol: error(batch(EPS, GUESSES, tol)), ACCURACY)
    settings = {}
    if hy := heyoka():
        make = partial(heyoka_batch, hy.var_ode_sys(heyoka_system("pendulum"), hy.var_args.vars))
        its = loosest(lambda tol: error(with_heyoka(make(8, tol))), ACCURACY)
        settings = {f"batches of {n}": partial(with_heyoka, make(n, its)) for n in BATCH_SIZES}
    job = partial(batch, EPS, GUESSES, tol)
    compare("1024 Newton solves", job, "heyoka under NumPy", settings, 2)
