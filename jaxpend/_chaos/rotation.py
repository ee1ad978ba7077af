"""Rotation numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._core.checks import prepare
from .._core.inputs import as_count, as_finite, as_scalar
from .._core.scales import frequency, typical
from .._core.settings import MAX_STEPS, TOL, Settings, Solver
from .._core.status import report
from .._core.system import System, is_angle
from .._integrate.problem import Extended
from .._integrate.solve import solve
from .._jax.interrupt import interruptible
from .._maps.flow import require_room
from .._maps.points import for_each_point
from .._numerics.birkhoff import bump


def _turning(center: Array, unit: Array, system: System, t: Array, x: Array) -> Array:
    """The rate of the polar angle, in `unit`. Around an angle, every copy of the centre counts."""

    def offset(x: Array) -> list[Array]:
        pairs = zip(x - center, is_angle(system, 2), strict=True)
        return [(2 * jnp.sin(a / 2) if angle else a) / u for (a, angle), u in zip(pairs, unit)]

    (a, b), (da, db) = jax.jvp(offset, (x,), (system.field(t, x),))
    return (a * db - b * da) / (a * a + b * b)


def _rotation(
    x: Array, system: System, t0: Array, center: Array, settings: Settings, count: int
) -> tuple:
    turning = Extended(system, Partial(_turning, center, typical(system, x, t0, frequency(system))))
    ys, codes = solve(turning, x, t0, np.arange(count + 1), settings)
    weights = bump(jnp.arange(count), count)
    rates = weights @ jnp.diff(ys, axis=0) / (2 * np.pi * weights.sum())
    # A libration turns around the centre and a rotation around the cylinder, never both.
    return jnp.abs(rates) @ np.append(is_angle(system, 2), 1.0), codes[-1]


@interruptible
def rotation_number(
    system: System,
    x: Any,
    count: int,
    t0: ArrayLike = 0.0,
    center: Any = None,
    *,
    tol: float = TOL,
    solver: Solver = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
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
    args = system, as_scalar(t0, "t0"), center, Settings.checked(tol, solver, max_steps)
    name, work = "rotation_number", 4 * count
    number, code = for_each_point(
        _rotation, x, *args, static=(count,), name=name, progress=progress, work=work
    )
    report(name, code)
    return number
