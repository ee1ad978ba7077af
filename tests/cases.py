"""The systems that tests share, because each new one costs compilations."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxpend as jp

T3, OMEGA3 = 2.660403703552973, 2.361741302189733  # The pendulum's 1/3 resonance at v0 = 1.6.
T23, OMEGA23 = 5.6264945803362885, 1.1167140068237742  # Its 2/3 resonance at v0 = 1.7.


def third(eps=0.2, **params):
    return jp.systems.pendulum(eps=eps, omega=OMEGA3, **params)


def two_harmonics(phase):
    return jnp.sin(phase) + 4 * jnp.cos(2 * phase)


def two_thirds(eps):
    return jp.systems.pendulum(eps=eps, omega=OMEGA23, forcing=two_harmonics)


@functools.cache
def third_orbits(eps=0.2):
    """The saddle and the elliptic orbit."""
    return jp.resonant_orbits(third(eps), 3, 1)


def dop853(field, x, t0, t1, **options):
    """SciPy's solution, for a `field(t, x)` written in NumPy."""
    return solve_ivp(
        field, (t0, t1), np.array(x, float), "DOP853", rtol=3e-14, atol=3e-14, **options
    )


def close(actual, expected, atol):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)
