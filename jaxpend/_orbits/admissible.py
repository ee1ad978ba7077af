"""Tell whether an orbit lies behind a wall, where no motion that starts in front of it can go.

Such a virtual orbit (di Bernardo, Budd, Champneys and Kowalczyk 2008) solves the equations, since a
start beyond a surface is not pushed back. An example is the free response of an oscillator that is
pressed against a stop, or that of a neuron above its threshold.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.system import System
from .._core.types import Scalar, State, States, Times
from .._jax.programs import program
from .._numerics.projection import project
from .orbit import Orbit

_SAMPLES = 32  # The states of an orbit that must all be behind the wall.
_ON_IT = 1e-9  # A state is on a surface within this share of its first distance from it.


def _is_behind(system: System, t: Scalar, x: State, scale: State, k: int) -> Array:
    """Whether `x` is beyond the surface of the impact `k`, and its reset sends the state back.

    The reset is tried at the nearest point of the surface. A kick lets the state pass.
    """

    def depth(t: Scalar, x: State) -> Array:
        return system.directions[k] * system.surfaces(t, x)[k]

    def depth_and_speed(x: State) -> tuple[Array, Array]:
        return jax.jvp(depth, (t, x), (jnp.ones(()), system.field(t, x)))

    on_it, margin = project(lambda x: depth(t, x), x, scale), _ON_IT * depth(t, x)
    (before, speed), (after, rebound) = map(depth_and_speed, (on_it, system.resets(t, on_it)[k]))
    is_back = (after < -margin) | ((after <= margin) & (jnp.sign(speed) * rebound < 0))
    return (jnp.abs(before) < margin) & is_back


@program("none")
def _behind(system: System, ts: Times, xs: States, scale: State) -> Array:
    """`_is_behind` for each impact, in rows, and for each time and state."""
    each = jax.vmap(_is_behind, (None, 0, 0, None, None))
    return jnp.stack([each(system, ts, xs, scale, k) for k in range(system.directions.size)])


def is_behind_a_wall(system: System, t: Scalar, x: State, scale: State) -> bool:
    """Whether this state lies beyond a surface that turns every motion back."""
    ts, xs = np.full(_SAMPLES, t, float), np.tile(np.asarray(x), (_SAMPLES, 1))  # For one program.
    return bool(np.asarray(_behind(system, ts, xs, scale)).any())


def is_virtual(orbit: Orbit) -> bool:
    """Whether a converged orbit stays behind a wall, and so never strikes it.

    An angle may reach the back of its wall the other way round, so the orbit's copies a turn
    further on and a turn back must be behind it too.
    """
    system, scale = orbit.system, np.asarray(orbit.scale)
    if not np.any(system.directions) or not is_behind_a_wall(system, orbit.t0, orbit.x, scale):
        return False
    ts = orbit.t0 + (np.arange(_SAMPLES) + 0.382) / _SAMPLES * float(orbit.period)
    states, turns = np.asarray(orbit.at(ts)), 2 * np.pi * np.eye(len(scale))[list(system.angles)]
    return all(
        np.asarray(_behind(system, ts, states + shift, scale)).all(axis=1).any()
        for shift in (0, *turns, *-turns)
    )
