"""Planets, moons and stars. Nothing attracts here, so no value comes from a long run."""

import jax.numpy as jnp
import numpy as np
from collected import Follow, Problem


def arenstorf(x, p):
    """Arenstorf's orbit, with the start and the period of Hairer, Nørsett and Wanner."""
    q, v, mu = x[:2], x[2:], p["mu"]
    earth, moon = q - jnp.array([-mu, 0]), q - jnp.array([1 - mu, 0])
    pull = (1 - mu) * earth / (earth @ earth) ** 1.5 + mu * moon / (moon @ moon) ** 1.5
    return jnp.concatenate([v, q + 2 * jnp.array([v[1], -v[0]]) - pull])


def figure_eight(x, p):
    """Three equal masses (Chenciner and Montgomery, 2000), with Simó's start and period."""
    q = x[:6].reshape(3, 2)
    sides = jnp.roll(q, -1, axis=0) - q
    pull = sides / jnp.sum(sides**2, axis=1, keepdims=True) ** 1.5
    return jnp.concatenate([x[6:], (pull - jnp.roll(pull, 1, axis=0)).ravel()])


def hill(x, p):
    """Hill's variational orbit of the Moon, from Kepler's circle, with his motion of the perigee.

    The family loses its stability at m = 0.1951.
    """
    u, w, du, dw = x
    pull = (u**2 + w**2) ** -1.5
    return [du, dw, 2 * dw + (3 - pull) * u, -2 * du - pull * w]


def sitnikov(t, x, p):
    """Sitnikov's problem in the eccentric anomaly. Our e and start; SciPy shot for the peak."""
    distance = 1 - p["e"] * jnp.cos(t)
    return [distance * x[1], -distance * x[0] / (x[0] ** 2 + distance**2 / 4) ** 1.5]


def galaxy(x, p):
    """A star's closed loop in Binney and Tremaine's logarithmic potential.

    The period and the start, a circle, are ours. SciPy shot for the peak.
    """
    u, w, du, dw = x
    pull = 1 / (0.14**2 + u**2 + (w / p["q"]) ** 2)
    return [du, dw, -pull * u, -pull * w / p["q"] ** 2]


M = 0.080848933808312  # The synodic month, in sidereal years.
RADIUS = (1 + 1 / M) ** (-2 / 3)
PLACE, SPEED = np.array([0.97000436, -0.24308753]), np.array([-0.93240737, -0.86473146])

PROBLEMS = {
    "arenstorf": Problem(
        arenstorf,
        {"mu": 0.012277471},
        [0.994, 0, 0, -2.00158510637908],
        period=17.065216560158,
        peak=0.994,
        conservative=True,
    ),
    "figure_eight": Problem(
        figure_eight,
        {},
        [*PLACE, *-PLACE, 0, 0, *-SPEED / 2, *-SPEED / 2, *SPEED],
        period=6.32591398,
        fails="SINGULAR",  # It conserves its angular momentum too, and can be moved and turned.
        conservative=True,
    ),
    "hill": Problem(
        hill,
        {},
        [RADIUS, 0, 0, RADIUS / M],
        period=2 * np.pi * M,
        multiplier=np.exp(2j * np.pi * 1.071583277416),
        conservative=True,
        follow=Follow("frequency", 4, passes={"branch-point": 1 / 0.1951}, rtol=1e-4),
    ),
    "sitnikov": Problem(sitnikov, {"e": 0.2}, [1, 0], 2 * np.pi, peak=0.8727194275),
    "galaxy": Problem(
        galaxy, {"q": 0.9}, [0.5, 0, 0, 1], period=np.pi, peak=0.4509584783, conservative=True
    ),
}
