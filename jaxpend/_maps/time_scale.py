"""Estimate a time scale for an autonomous system, to stand in for the forcing period.

The integrator uses it only to cut time into pieces, so it need be right to a factor of a hundred or
so. Like the typical sizes of the coordinates, it is built from quantities that transform as a time
must under a change of units.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autonomous import Autonomous, with_any_period, with_period
from .._core.checks import prepare_any
from .._core.system import S, System, is_angle
from .._core.types import Input, Jacobian, Scalar, State, States
from .._integrate.modes import modes_of
from .._jax.programs import program
from .._jax.tracing import library

_OCTAVES = 256  # Times are sought between 2 to the power of minus this and plus this.
_BISECTIONS = 9  # They narrow those 512 octaves to one.
_ROWS = 5  # The number of states of a batch on which the estimate rests.
_PIECE = 16  # The unit of time, as a multiple of the shortest time scale.
_MOST_PIECES = 2**20  # Bounds the number of units in the time span of an integration.
_MOST_SPANS = 64  # Bounds the unit, in spans, as a field may show a huge time scale or none.
_MAX_RATIO = 2**12  # Bounds the Jacobian's time over the drift time, which vanishes at the origin.


def _has_unit_loop_gain(matrix: Jacobian) -> Array:
    """Whether the product of |entries| around some cycle of up to four indices exceeds about 1.

    The test is tr |A|³ + tr |A|⁴ > 1, which does not depend on the units of the coordinates.
    """
    one = jnp.abs(matrix)
    two = one @ one
    return ~((two * one.T).sum() + (two * two.T).sum() <= 1)


def _jacobian_time(system: System, x: State) -> Array:
    """The time in which the field changes by about its own size; it may be infinite.

    It is the power of 2, found by bisection, at which time × Jacobian reaches a loop gain of 1,
    either at `x` or at a rough estimate of the state that time later.
    """

    def jacobian(y: State) -> Array:
        return jnp.nan_to_num(jax.jacfwd(system.field, 1)(0.0, y), posinf=0, neginf=0)

    def bisect(_: Array, state: tuple) -> tuple:
        octave, step = state
        time = 2.0 ** (octave + step)
        y = lax.fori_loop(0, 2, lambda _, y: x + time * system.field(0.0, y), x)
        is_long = _has_unit_loop_gain(time * here) | _has_unit_loop_gain(time * jacobian(y))
        return jnp.where(is_long, octave, octave + step), step / 2

    here, start = jacobian(x), (-float(_OCTAVES), float(_OCTAVES))
    octave, _ = lax.fori_loop(0, _BISECTIONS, bisect, start)
    return jnp.where(jnp.abs(octave) < _OCTAVES - 1, 2.0**octave, jnp.inf)


def _drift_time(system: System, x: State) -> Array:
    """The longest time that a coordinate or an impact's surface function needs to change by 100%.

    It is estimated from their first two time derivatives at `x`, and rounded to a power of 2. The
    value of an angle says nothing of its size, so that is to change by a radian.
    """

    def heights(y: State) -> Array:
        return jnp.append(y, system.surfaces(0.0, y))

    def slopes(y: State) -> Array:
        return jax.jvp(heights, (y,), (system.field(0.0, y),))[1]

    first, second = jax.jvp(slopes, (x,), (system.field(0.0, x),))
    sizes = jnp.append(jnp.where(is_angle(system, len(x)), 1, x), system.surfaces(0.0, x))
    times = jnp.fmin(jnp.abs(sizes / first), jnp.sqrt(jnp.abs(sizes / second)))
    longest = jnp.where(times < jnp.inf, times, 0).max()
    return jnp.where(longest > 0, 2.0 ** jnp.round(jnp.log2(longest)), jnp.inf)


def shortest_time_scale(system: System, x: State) -> Array:
    """The shortest time scale of the motion near `x`; infinite if the field shows none."""
    system, x = lax.stop_gradient((with_any_period(system), x))
    linear, drift = _jacobian_time(system, x), _drift_time(system, x)
    # Between events a field may be almost constant, so its Jacobian alone gives too long a time.
    # Without events, a short drift time only means that the state is near the origin.
    shortest = jnp.clip(drift, linear / _MAX_RATIO, linear) if modes_of(system, len(x)) else linear
    return jnp.where(linear < jnp.inf, shortest, drift)


@program("none")
def _unit(system: System, rows: States, span: Scalar) -> Array:
    """The unit of time for integrating the states `rows` over a time `span`, if that is known."""
    times = jnp.sort(jax.vmap(shortest_time_scale, (None, 0))(system, rows))
    unit = _PIECE * times[(jnp.sum(times < jnp.inf) - 1) // 2]  # The median ignores an outlier.
    span = 2.0 ** jnp.round(jnp.log2(jnp.abs(lax.stop_gradient(span))))
    bounded = jnp.clip(unit, span / _MOST_PIECES, _MOST_SPANS * span)
    return jnp.where((span > 0) & (span < jnp.inf), bounded, jnp.where(unit < jnp.inf, unit, 1))


def prepare_flow(system: S, x: Input, span: Scalar = 0.0, **options: Any) -> tuple[S, States]:
    """Check a system and its states, and give an autonomous system a unit of time as its period.

    Args:
        span: The duration of the integration, or 0 if it is not known.
        options: Passed on to `prepare_any`.
    """
    system, x = prepare_any(system, x, **options)
    if not isinstance(system, Autonomous):
        return system, x
    xp, rows = library((x, span)), x.reshape(-1, x.shape[-1])
    rows = rows if len(rows) else np.zeros((1, x.shape[-1]))
    rows = xp.asarray(rows)[np.linspace(0, len(rows) - 1, _ROWS, dtype=int)]
    unit = _unit(system, rows, xp.asarray(span, float))
    return with_period(system, library(unit).asarray(unit)), x
