"""Rotation numbers of planar systems, as the mean rate of the polar angle along the flow.

The mean is the weighted Birkhoff average of Das, Saiki, Sander and Yorke (2017).
"""

from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._core.checks import prepare
from .._core.inputs import as_count, as_finite, as_scalar
from .._core.scales import frequency, typical
from .._core.settings import Options, Settings, with_options
from .._core.status import report
from .._core.system import System, is_angle
from .._core.types import Input, Scalar, State
from .._integrate.derived import Extended
from .._integrate.solve import solve
from .._jax.tracing import is_eager, while_loop
from .._maps.flow import require_room
from .._maps.points import for_each_point
from .._numerics.birkhoff import bump

_CHUNK = 64  # Periods in one integration, so that outside `jit` one program serves any `count`.
_WORK = 1000  # The nominal cost of a point, in periods, which sizes the chunks of a batch.


def _offset(center: Array, unit: Array, system: System, x: State) -> list[Array]:
    """`x` − `center`, divided by `unit`. For an angle, each copy of the centre mod 2π counts."""
    pairs = zip(x - center, is_angle(system, 2), strict=True)
    return [(2 * jnp.sin(a / 2) if angle else a) / u for (a, angle), u in zip(pairs, unit)]


def _turning(offset: Callable, system: System, t: Scalar, x: State) -> Array:
    """The time derivative of the polar angle around the centre."""
    (a, b), (da, db) = jax.jvp(lambda x: offset(system, x), (x,), (system.field(t, x),))
    return (a * db - b * da) / (a * a + b * b)


def _turn_of_impacts(offset: Callable, system: System, t: Scalar, x: State) -> Array:
    """The change of the polar angle at each impact, along the straight line to the new state."""
    (a, b), (c, d) = offset(system, x), jax.vmap(lambda y: offset(system, y))(system.resets(t, x))
    return jnp.arctan2(a * d - b * c, a * c + b * d)


def _rotation(
    x: State,
    system: System,
    t0: Scalar,
    center: Array,
    count: Array,
    settings: Settings,
    length: int | None,
) -> tuple:
    """The rotation number of one state, and the status.

    Args:
        length: `count` as a static number, which makes the result differentiable. With None the
            integration goes on in a loop, `_CHUNK` periods at a time.
    """
    offset = Partial(_offset, center, typical(system, x, t0, frequency(system)))
    turning = Extended(system, Partial(_turning, offset), 1, Partial(_turn_of_impacts, offset))
    chunk = length or _CHUNK

    def onward(carry: tuple) -> tuple:
        done, x, total, weight, code = carry
        ys, codes = solve(turning, x, t0, jnp.minimum(np.arange(chunk + 1), count - done), settings)
        weights, code = bump(done + np.arange(chunk), count), jnp.where(code, code, codes[-1])
        total += weights @ jnp.diff(ys, axis=0)
        return done + chunk, ys[-1, :2], total, weight + weights.sum(), code

    start = np.int64(0), x, jnp.zeros(3), np.zeros(()), np.int64(0)
    end = onward(start) if length else while_loop(lambda c: c[0] < count, onward, start)
    *_, total, weight, code = end
    rates = jnp.abs(total / (2 * np.pi * weight))
    # A libration makes no turns. A rotation may pass the copies of the centre on either side, which
    # adds up to half a false loop for each turn. So the greater count is the true one.
    return jnp.maximum(rates[:2] @ is_angle(system, 2).astype(float), rates[2]), code


@with_options
def rotation_number(
    system: System,
    x: Input,
    count: int,
    t0: Scalar = 0.0,
    center: Input | None = None,
    *,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """The loops around `center` per forcing period, as a positive number: n/m on a resonance.

    Loops are counted along the flow, so whole ones count too, and so do the turns of an angle. It
    is a weighted Birkhoff average over `count` periods, which converges very fast unless the
    motion is chaotic.

    Args:
        x: Planar states, with any leading axes.
        center: By default the origin. The other options are those of `flow`.
    """
    system, x = prepare(system, x, batch=True)
    center = as_finite(np.zeros(2) if center is None else center, "center")
    if x.shape[-1] != 2 or center.shape != (2,):
        raise ValueError(
            "A rotation number needs a planar state and center, "
            f"got shapes {x.shape} and {center.shape}."
        )
    count = as_count(count, "count", 1)
    require_room(x, 2 * count, "rotation_number", "Lower count, or take fewer points at once")
    settings = Settings.checked(**options)
    args = system, as_scalar(t0, "t0"), center, np.int64(count), settings
    name, static = "rotation_number", (None if is_eager() else count,)
    number, code = for_each_point(
        _rotation, x, *args, static=static, name=name, progress=progress, work=_WORK
    )
    report(name, code)
    return number
