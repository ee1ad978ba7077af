"""Fourier integrals along a trajectory, under the solver's error control."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._core.settings import Settings
from .._core.types import Forced, Scalar, State, Vector
from .._integrate.problem import Extended
from .._integrate.solve import solve


class _Tuned(Extended):
    """With a resonator z' = x + iνz for each coordinate, as its real and imaginary parts.

    The integrand x exp(−iνt) would not have the period of the forcing, as a field must.
    """

    frequency: Scalar = 0.0

    def field(self, t: Scalar, y: Vector) -> Array:
        real, imaginary = y[-self.count :].reshape(2, -1)
        turning = self.frequency * jnp.concatenate([-imaginary, real])
        return super().field(t, y) + jnp.pad(turning, (len(y) - self.count, 0))


def _drive(origin: State, system: Forced, t: Scalar, x: State) -> Array:
    return jnp.pad(x - origin, (0, len(x))) / system.period


def fourier_integral(
    system: Forced,
    x: State,
    t0: Scalar,
    periods: Scalar,
    settings: Settings,
    shift: Scalar,
    cycles: Scalar,
    origin: State,
) -> tuple[Array, Array]:
    """∫ (x − origin) exp(−iνt) dt / T, with so many `cycles` of ν in T; and the status."""
    d, angle = len(x), 2 * jnp.pi * cycles
    tuned = _Tuned(system, Partial(_drive, origin), 2 * d, None, angle / system.period)
    y, code = solve(tuned, x, t0, periods, settings, shift)
    end = t0 / system.period + shift + periods
    return (y[d : 2 * d] + 1j * y[2 * d :]) * jnp.exp(-1j * angle * end), code
