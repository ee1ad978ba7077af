"""The systems that tests share, because each new one costs compilations."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxpend as jp
from jaxpend._jax.compile import OPTIONS, jit_with
from jaxpend._jax.programs import EFFORTS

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


def _chain(t, x, p):
    """Two coupled, damped pendulums: a state of dimension four."""
    angles, speeds = x[:2], x[2:]
    pull = p["k"] * jnp.array([[-1.0, 1.0], [1.0, -1.0]]) @ angles
    drive = jnp.zeros(2).at[0].set(p["drive"] * jnp.cos(p["omega"] * t))
    return jnp.concatenate([speeds, pull + drive - jnp.sin(angles) - p["damping"] * speeds])


def forcing_period(p):
    return 2 * jnp.pi / p["omega"]


CHAIN = jp.System(_chain, forcing_period, {"k": 0.3, "drive": 0.3, "omega": 2.0, "damping": 0.1})
DUFFING = jp.systems.duffing(omega=3.0, damping=0.1, amplitude=0.4, beta=0.5)


def variational_dop853(system, x, t0, t1):
    """The image and its Jacobian, by SciPy."""
    d = len(x)

    @jax.jit
    def rate(t, y):
        phi = jax.jacfwd(system.field, 1)(t, y[:d]) @ y[d:].reshape(d, d)
        return jnp.append(system.field(t, y[:d]), phi)

    y = dop853(rate, np.append(x, np.eye(d)), t0, t1).y[:, -1]
    return y[:d], y[d:].reshape(d, d)


def quick_jit(function):
    """For a large program that runs once. It compiles sooner with the least effort."""
    return jit_with(function, OPTIONS | EFFORTS["none"])


@contextlib.contextmanager
def compilations():
    """The programs that are built within the block."""
    compiled = []

    def listen(event, duration, **details):
        compiled.extend([details] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


# The small programs that evaluate a field as JAX does. They are compiled for each equation.
CHECKS = {"_misfits", "_number", "_field", "_rounding", "mean_field", "_unit"}


def names_of(compiled):
    """The functions of jaxpend's that `compilations` has listed."""
    pattern = r"jit\((_\w+?|survey|mean_field)(_[0-9a-f]{8})?\)"
    names = (re.fullmatch(pattern, a["fun_name"]) for a in compiled)
    return {name[1] for name in names if name}
