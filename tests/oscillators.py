"""The free oscillators that tests share. Units are parameters, so that they cost no compilation."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from cases import dop853, forcing_period
from two_masses import masses

import jaxpend as jp

VAN_DER_POL = jp.Autonomous(lambda x, p: [x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0]], {"mu": 1})
PERIOD, AMPLITUDE, MULTIPLIER = 6.66328685932313, 2.008619860874843, 0.0008596950636038383

LORENZ = jp.Autonomous(
    lambda x, p: [10 * (x[1] - x[0]), x[0] * (p["r"] - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
    {"r": 28},
)
AB, AB_PERIOD = [-13.763610682134, -19.578751942452, 27], 1.5586522107161747  # Viswanath (2003).

MASSES = masses.replace(eps=0.01)
IN_PHASE = [1.8483099631, 3.1427854839, 0, 0]  # The first mode at omega = 1.2.


class Units(NamedTuple):
    """Of both coordinates, of time, of eps and of the other parameter."""

    a: float = 1.0
    b: float = 1.0
    t: float = 1.0
    e: float = 1.0
    c: float = 1.0

    @property
    def x(self):
        return np.array([self.a, self.b])

    def rotor(self, eps=0.2, omega=1.1, mu=1.0, **others):
        shape = {"q": 0.0, "cubic": -1.0, "quintic": 0.0, "k": 0.0, "twist": 0.0, "drag": 0.0}
        params = {"eps": eps * self.e, "omega": omega / self.t, "mu": mu * self.c}
        return jp.Perturbed(_rotor, _stir, forcing_period, self._asdict() | shape | others | params)


def _rotor(x, p):
    """z' = (mu − q² + cubic R + quintic R²) z + i (1 + twist R − k Im z) z, with R = |z|².

    As it stands it is Stuart and Landau's oscillator. With only a twist it is conservative.
    """
    u, v = x[0] / p["a"], x[1] / p["b"]
    r = u**2 + v**2
    growth = p["mu"] / p["c"] - p["q"] ** 2 + p["cubic"] * r + p["quintic"] * r**2
    turning = 1 + p["twist"] * r - p["k"] * v
    rates = [p["a"] * (growth * u - turning * v), p["b"] * (growth * v + turning * u)]
    return jnp.array(rates) / p["t"]


def _stir(t, x, p):
    push = jnp.array([p["a"] * jnp.cos(p["omega"] * t), p["b"] * jnp.sin(p["omega"] * t)])
    return (push - p["drag"] * x) / (p["t"] * p["e"])


rotor = Units().rotor


@functools.cache
def van_der_pol():
    return jp.find_cycle(VAN_DER_POL, (1, 1))


def gap_by_scipy(orbit, field):
    """How far the orbit is from closing under `field(t, x)`."""
    x = np.asarray(orbit.x)
    return np.abs(dop853(field, x, orbit.t0, orbit.t0 + float(orbit.period)).y[:, -1] - x).max()


def edges(eps):
    """The detuning at which R ((1 − R)² + δ²) = eps² has a double root near R = 1."""
    roots = np.roots([2, -2, 0, eps**2]).real
    r = roots.max()
    return np.sqrt(eps**2 / r - (1 - r) ** 2)
