"""2048 points × 50 iterates through switches or impacts, with an error below 1e-12 after one."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import compare, heyoka, heyoka_images, heyoka_settings, loosest
from diffrax import Dopri8

import jaxpend as jp

POINTS = np.random.default_rng(0).uniform([-2, -1.5], [0.9, 1.5], (2048, 2))
COUNT, ACCURACY = 50, 1e-12


def force(lib: Any, t: Any, u: Any, v: Any, amplitude: float, omega: float) -> Any:
    return amplitude * lib.cos(omega * t) - 0.1 * v - u


SYSTEMS = {
    "bilinear": jp.System(
        lambda t, x, p: [x[1], force(jnp, t, *x, 0.4, 1.2) - 3 * jnp.maximum(x[0] - 0.5, 0)],
        2 * np.pi / 1.2,
    ),
    "wall": jp.System(
        lambda t, x, p: [x[1], force(jnp, t, *x, 1.5, 1.5)],
        2 * np.pi / 1.5,
        impacts=[jp.Impact(lambda t, x, p: 1 - x[0], lambda t, x, p: [x[0], -0.8 * x[1]])],
    ),
}


def integrator(name: str, size: int, tol: float) -> Any:
    """heyoka's, with a terminal event. The stop's stiffness is a parameter that the event sets."""
    hy = heyoka()
    u, v = hy.make_vars("u", "v")

    def toggle(ta: Any, sign: int, lane: int) -> bool:
        ta.pars[0, lane] = 3.0 if sign > 0 else 0.0
        return True

    def bounce(ta: Any, sign: int, lane: int) -> bool:
        ta.state[1, lane] *= -0.8
        return True

    if name == "bilinear":
        rate = force(hy, hy.time, u, v, 0.4, 1.2) - hy.par[0] * (u - 0.5)
        event = hy.t_event_batch(u - 0.5, callback=toggle)
    else:
        rate = force(hy, hy.time, u, v, 1.5, 1.5)
        event = hy.t_event_batch(u - 1, callback=bounce, direction=hy.event_direction.positive)
    options = {"tol": tol, "t_events": [event], "fast_math": True, "force_avx512": True}
    return hy.taylor_adaptive_batch([(u, v), (v, rate)], np.zeros((2, size)), **options)


def measure(name: str, system: jp.System) -> None:
    exact = np.asarray(jp.strobe(system, POINTS, solver=Dopri8(), tol=1e-15))

    def with_heyoka(ta: Any, count: int, dense: bool) -> np.ndarray:
        stiffness = 3.0 * (POINTS[:, :1] > 0.5)
        return heyoka_images(ta, POINTS, stiffness, float(system.period), count, dense)

    def error(images: Any) -> float:
        """Of all points but a hundredth: near grazing, no integrator keeps the last digits."""
        return np.quantile(np.abs(images - exact).max(axis=1), 0.99)

    tol = loosest(lambda tol: error(jp.iterate(system, POINTS, COUNT, tol=tol)[:, 1]), ACCURACY)
    make = partial(integrator, name)
    settings = heyoka_settings(make, with_heyoka, error, ACCURACY, COUNT, (4, 8, 16))
    job = partial(jp.iterate, system, POINTS, COUNT, tol=tol)
    compare(f"`iterate`, {name}", job, "heyoka, with events", settings, 1)


if __name__ == "__main__":
    for name, system in SYSTEMS.items():
        measure(name, system)
