"""The adjoint equation: Melnikov's function beyond the plane, and the phase response."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, dop853
from oscillators import VAN_DER_POL
from scipy.optimize import fsolve

import jaxpend as jp

T0 = np.array([0.3, 1.1, 2.0])


def _pendulum_and_spring(x, p, library=jnp):
    """H = (v0² + v1²) / 2 − g cos u0 + 11 u1² / 2 − c u1 sin u0."""
    u, w, *speeds = x
    torque = p["c"] * w * library.cos(u) - p["g"] * library.sin(u)
    return [*speeds, torque, p["c"] * library.sin(u) - 11 * w]


PAIR = jp.Perturbed(
    _pendulum_and_spring,
    lambda t, x, p: [
        0,
        0,
        jnp.cos(2 * np.pi * t / p["T"]) - 0.1 * x[2],
        jnp.sin(2 * np.pi * t / p["T"]),
    ],
    lambda p: p["T"],
    {"eps": 0.01, "T": 1.0, "c": 0.0, "g": 1.0},
    angles=[0],
)


def mode_and_work(c, g, speed, reach):
    """By SciPy: the orbit from u = 0 that is symmetric about u0 = `reach`, its period, and M."""

    def field(t, x):
        return _pendulum_and_spring(x, {"c": c, "g": g}, np)

    def asymmetry(z):
        end = dop853(field, [0, 0, speed, c * z[0]], 0, z[1] / 2).y[:, -1]
        return [end[0] - reach, end[1] / c if c else z[0]]

    share, period = fsolve(asymmetry, [0.1, 2 * np.pi / speed if reach else 7], xtol=1e-11)

    def with_work(t, y):
        phase = 2 * np.pi * (t + T0) / period
        return [*field(t, y[:4]), *(y[2] * (np.cos(phase) - 0.1 * y[2]) + y[3] * np.sin(phase))]

    x = [0, 0, speed, c * share]
    return x, period, dop853(with_work, [*x, 0, 0, 0], 0, period).y[4:, -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("c", "g", "speed", "reach"),
    [
        *((c, 1, 1.2, 0) for c in (0, 1e-12, 1e-8, 1e-4, 1e-2, 0.5)),
        *((c, 1, 3, np.pi) for c in (0, 1e-8, 1e-3)),
        *((c, 0, 1.3, np.pi) for c in (0, 1e-2)),
    ],
)
def test_the_function_is_the_work_however_little_the_second_mass_moves(c, g, speed, reach):
    x, period, work = mode_and_work(c, g, speed, reach)
    close(jp.melnikov(PAIR.replace(c=c, g=g, T=period), x, 1, T0), work, 1e-9)


@pytest.mark.slow
def test_a_weakly_attracting_cycle_is_hyperbolic_at_a_loose_tolerance():
    """Its multiplier is 0.88. To order mu it is a circle, whose phase is the polar angle."""
    cycle = jp.find_cycle(VAN_DER_POL.replace(mu=0.02), [2, 0], tol=1e-5)
    u, v = np.asarray(cycle.at(T0)).T
    close(jp.phase_response(cycle, T0), np.column_stack([v, -u]) / 4, 2 * 0.02)
