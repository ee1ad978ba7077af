"""An epidemic in a closed population, whose total is conserved, and its orbit by SciPy."""

import jax.numpy as jnp
import numpy as np

import jaxpend as jp


def _epidemic(t, x, p):
    susceptible, infected, recovered = x
    new = 150 * (1 + p["season"] * jnp.cos(2 * jnp.pi * t)) * susceptible * infected
    return [recovered - new, new - (50 + p["deaths"]) * infected, 50 * infected - recovered]


EPIDEMIC, START = (
    jp.System(_epidemic, 1, {"season": 0.1, "deaths": 0}),
    np.array([0.33, 0.01, 0.66]),
)
EPIDEMIC_ORBIT = [0.2826550572733588, 0.013636447962987411, 0.703708494763655]
