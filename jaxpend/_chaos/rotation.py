"""Rotation numbers."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._core.checks import prepare
from .._core.inputs import as_count, as_finite, as_scalar
from .._core.scales import frequency, typical
from .._core.settings import Options, Settings, with_options
from .._core.status import report
from .._core.system import System, is_angle
from .._core.types import Input, Scalar, State
from .._integrate.problem import Extended
from .._integrate.solve import solve
from .._jax.tracing import is_eager
from .._maps.flow import require_room
from .._maps.points import for_each_point
from .._numerics.birkhoff import bump

_LEG = 64


def _turning(center: Array, unit: Array, system: System, t: Scalar, x: State) -> Array:
    """The rate of the polar angle, in `unit`. Around an angle, every copy of the centre counts."""

    def offset(x: State) -> list[Array]:
        pairs = zip(x - center, is_angle(system, 2), strict=True)
        return [(2 * jnp.sin(a / 2) if angle else a) / u for (a, angle), u in zip(pairs, unit)]

    (a, b), (da, db) = jax.jvp(offset, (x,), (system.field(t, x),))
    return (a * db - b * da) / (a * a + b * b)


def _rotation(
    x: State,
    system: System,
    t0: Scalar,
    center: Array,
    count: Array,
    settings: Settings,
    length: int | None,
) -> tuple:
    """With the `length` of the orbit it can be differentiated. Without, it goes in legs."""
    turning = Extended(system, Partial(_turning, center, typical(system, x, t0, frequency(system))))
    leg = length or _LEG

    def onward(carry: tuple) -> tuple:
        done, x, total, weight, code = carry
        ys, codes = solve(turning, x, t0, jnp.minimum(np.arange(leg + 1), count - done), settings)
        weights, code = bump(done + np.arange(leg), count), jnp.where(code, code, codes[-1])
        total += weights @ jnp.diff(ys, axis=0)
        return done + leg, ys[-1, :2], total, weight + weights.sum(), code

    start = np.int64(0), x, jnp.zeros(3), np.zeros(()), np.int64(0)
    end = onward(start) if length else lax.while_loop(lambda c: c[0] < count, onward, start)
    *_, total, weight, code = end
    # A libration turns around the centre and a rotation around the cylinder, never both.
    return jnp.abs(total / (2 * np.pi * weight)) @ np.append(is_angle(system, 2), 1.0), code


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
        _rotation, x, *args, static=static, name=name, progress=progress, work=1000
    )
    report(name, code)
    return number
