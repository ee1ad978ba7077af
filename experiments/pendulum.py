"""The equation of the notes: u'' + sin u = eps · (sin ωt + second · cos 2ωt).

`jp.systems.pendulum` takes any forcing. Here the weight of the second harmonic is a parameter
instead, so that every forcing of the notes runs on the same compiled programs.
"""

import jax.numpy as jnp
import numpy as np

import jaxpend as jp

PENDULUM = jp.PerturbedHamiltonian(
    hamiltonian=lambda x, p: x[1] ** 2 / 2 - jnp.cos(x[0]),
    perturbation=lambda t, x, p: [
        0.0,
        jnp.sin(p["omega"] * t) + p["second"] * jnp.cos(2 * p["omega"] * t),
    ],
    period=lambda p: 2 * jnp.pi / p["omega"],
    params={"eps": 0.0, "omega": 1.0, "second": 0.0},
    angles=[0],
)


def tuned(v0: float, rotation: float, **params: float) -> jp.PerturbedHamiltonian:
    """The pendulum, forced so that the level through (0, v0) makes `rotation` loops in a period."""
    period = rotation * float(jp.orbit_period(PENDULUM, [0.0, v0]))
    return PENDULUM.replace(omega=2 * np.pi / period, **params)
