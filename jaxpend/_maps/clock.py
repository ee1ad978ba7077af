"""A unit of time for the trajectories of an autonomous system, in place of a forcing period.

It only cuts time into pieces, so it need be right to a factor of a hundred or so. Like the typical
sizes it is made of quantities that change with the units as a time must.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autonomous import Autonomous, with_any_period, with_period
from .._core.checks import prepare_any
from .._core.system import S, System
from .._core.types import Input, Jacobian, Scalar, State, States
from .._integrate.modes import modes_of
from .._jax.programs import program
from .._jax.tracing import library

_OCTAVES = 256  # Times are sought between 2 to the power of minus this and plus this.
_ROWS = 5  # So many states of a batch are looked at.
_PIECE = 16  # In the shortest time in which anything happens.
_MOST_PIECES = 2**20


def _is_quick(matrix: Jacobian) -> Array:
    """Whether the gain around some loop of up to four coordinates exceeds 1."""
    one = jnp.abs(matrix)
    two = one @ one
    return ~((two * one.T).sum() + (two * two.T).sum() <= 1)


def _bending_time(system: System, x: State) -> Array:
    """In so long the field changes by about itself, at `x` or where that leads. It may be inf."""

    def jacobian(y: State) -> Array:
        return jnp.nan_to_num(jax.jacfwd(system.field, 1)(0.0, y), posinf=0, neginf=0)

    def halve(_: Array, state: tuple) -> tuple:
        octave, step = state
        time = 2.0 ** (octave + step)
        y = lax.fori_loop(0, 2, lambda _, y: x + time * system.field(0.0, y), x)
        is_long = _is_quick(time * here) | _is_quick(time * jacobian(y))
        return jnp.where(is_long, octave, octave + step), step / 2

    here, start = jacobian(x), (-float(_OCTAVES), float(_OCTAVES))
    octave, _ = lax.fori_loop(0, 9, halve, start)
    return jnp.where(jnp.abs(octave) < _OCTAVES - 1, 2.0**octave, jnp.inf)


def _drifting_time(system: System, x: State) -> Array:
    """The longest in which a coordinate, or the height above a surface, changes by itself."""

    def heights(y: State) -> Array:
        return jnp.append(y, system.surfaces(0.0, y))

    def slopes(y: State) -> Array:
        return jax.jvp(heights, (y,), (system.field(0.0, y),))[1]

    first, second = jax.jvp(slopes, (x,), (system.field(0.0, x),))
    times = jnp.fmin(jnp.abs(heights(x) / first), jnp.sqrt(jnp.abs(heights(x) / second)))
    longest = jnp.where(times < jnp.inf, times, 0).max()
    return jnp.where(longest > 0, 2.0 ** jnp.round(jnp.log2(longest)), jnp.inf)


def quickest(system: System, x: State) -> Array:
    """The shortest time in which anything happens near `x`; infinite if nothing shows one."""
    system, x = lax.stop_gradient((with_any_period(system), x))
    bending, drifting = _bending_time(system, x), _drifting_time(system, x)
    # Between events a field may be all but constant. Without any, a small state means nothing.
    among = jnp.clip(drifting, bending / 2**12, bending) if modes_of(system, len(x)) else bending
    return jnp.where(bending < jnp.inf, among, drifting)


@program("none")
def _unit(system: System, rows: States, span: Scalar) -> Array:
    times = jnp.sort(jax.vmap(quickest, (None, 0))(system, rows))
    unit = _PIECE * times[(jnp.sum(times < jnp.inf) - 1) // 2]  # One wild state does not count.
    span = 2.0 ** jnp.round(jnp.log2(jnp.abs(lax.stop_gradient(span))))
    bounded = jnp.clip(unit, span / _MOST_PIECES, 64 * span)
    return jnp.where((span > 0) & (span < jnp.inf), bounded, jnp.where(unit < jnp.inf, unit, 1))


def prepare_flow(system: S, x: Input, span: Scalar = 0.0, **options: Any) -> tuple[S, States]:
    """`prepare_any`, with a unit of time for an autonomous system. `span` is the time to go."""
    system, x = prepare_any(system, x, **options)
    if not isinstance(system, Autonomous):
        return system, x
    xp, rows = library((x, span)), x.reshape(-1, x.shape[-1])
    rows = rows if len(rows) else np.zeros((1, x.shape[-1]))
    rows = xp.asarray(rows)[np.linspace(0, len(rows) - 1, _ROWS, dtype=int)]
    unit = _unit(system, rows, xp.asarray(span, float))
    return with_period(system, library(unit).asarray(unit)), x
