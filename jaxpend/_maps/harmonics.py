"""Fourier integrals along a trajectory, under the solver's error control."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._core.settings import Settings
from .._core.types import Forced, Scalar, State, Vector
from .._integrate.derived import Extended
from .._integrate.solve import solve


class _WithResonators(Extended):
    """A system extended by a resonator z' = x + iνz for each coordinate, in real form.

    The resonator stands in for the integrand x exp(−iνt), which would not have the period of the
    forcing, as a field must. The real parts of z come first, and then the imaginary parts.
    """

    frequency: Scalar = 0.0

    def field(self, t: Scalar, y: Vector) -> Array:
        real, imaginary = y[-self.count :].reshape(2, -1)
        turning = self.frequency * jnp.concatenate([-imaginary, real])
        return super().field(t, y) + jnp.pad(turning, (len(y) - self.count, 0))


def _drive(origin: State, system: Forced, t: Scalar, x: State) -> Array:
    """The input (x − origin) / T of the resonators, which acts on their real parts."""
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
    """∫ (x − origin) exp(−iνt) dt / T along the trajectory of `x`, and the status.

    Args:
        periods: The length of the integral, in forcing periods T.
        shift: The integral starts at the time t0 + shift · T, where the state is `x`.
        cycles: The frequency ν, as the number of its cycles in T.
    """
    d, angle = len(x), 2 * jnp.pi * cycles
    tuned = _WithResonators(system, Partial(_drive, origin), 2 * d, None, angle / system.period)
    y, code = solve(tuned, x, t0, periods, settings, shift)
    end = t0 / system.period + shift + periods
    return (y[d : 2 * d] + 1j * y[2 * d :]) * jnp.exp(-1j * angle * end), code
