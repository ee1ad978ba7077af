"""The local error of a step, relative to the size of each coordinate in that step.

No typical size enters, so units cannot matter, and a population keeps its digits in any trough. The
price is that a coordinate at zero has no size. Where it is a power of t there, or has a kink, its
relative error does not fall with the step, and none would be short enough but for the exceptions.

The time s runs from 0 to 1 over a piece, which is a forcing period or a part of one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._core.types import Coordinates

UNDERFLOW = 1e-290  # An error below this cannot be told from the end of float64's range.
SHORTEST = 1e-14  # A step that s can hardly resolve. It may cross a jump of the field.
_SHORT = 1e-9  # A shorter step may be closing in on a singularity, so its speed is not kept.
# Across a jump, unlike near a singularity, the speed stays bounded. So the shortest step may err by
# the distance that it would cover at the last speed kept, times this margin.
_JUMP_MARGIN = 10
_RISE_TIME = 1 / 64  # The size of a coordinate that rises from zero is extrapolated to this s.
_EARLY = 1 / 4  # Until this s of the first piece, it may take its size from other coordinates.
_TOL_OF_SHORTEST = 1e-2  # In a block, the shortest step need only show that nothing is singular.


class Step(NamedTuple):
    """A trial step from (s0, y0) to (s1, y1) within a piece of time, with its error estimate.

    The states are vectors, or tuples of scalars in a block of points that share their steps.
    """

    piece: Array
    s0: Array
    s1: Array
    y0: Coordinates
    y1: Coordinates
    error: Coordinates

    def is_rising(self, a: Array, b: Array) -> Array:
        """Whether a coordinate that goes from `a` to `b` grows as √s at least: y' > y / 2s."""
        return 2 * self.s1 * (jnp.abs(b) - jnp.abs(a)) > (self.s1 - self.s0) * jnp.abs(b)

    def is_new(self, a: Array, b: Array) -> Array:
        """Whether a coordinate is still rising from zero, early in the first piece."""
        return (self.piece == 0) & (self.s0 < _EARLY) & self.is_rising(a, b)


def relative_error(
    step: Step, tol: Array, last_speed: PyTree, error_scales: Callable
) -> tuple[Array, Array | None]:
    """Return the largest ratio of an error to its tolerance, or NaN; and the new `last_speed`.

    Args:
        last_speed: The speed of each coordinate in the last trial that was not very short, or −1.
        error_scales: `Problem.error_scales`, which gives sizes to coordinates that have none yet.
    """
    if isinstance(step.y0, tuple):
        return _in_a_block(step, tol, error_scales), None
    _, s0, s1, a, b, error = step
    size = jnp.abs(a) + jnp.abs(b)
    size *= jnp.where(step.is_rising(a, b), jnp.maximum(_RISE_TIME / s1, 1), 1)
    jump_allowance = jnp.where(
        s1 - s0 <= SHORTEST, _JUMP_MARGIN * (s1 - s0) * jnp.maximum(last_speed, 0), 0
    )
    # A coordinate that has stayed at zero has neither a size nor a speed to go by.
    jump_allowance = jnp.where((s1 - s0 <= SHORTEST) & (size == 0), jnp.inf, jump_allowance)
    allowed = tol * error_scales(size, step.is_new(a, b)) + jump_allowance + UNDERFLOW
    speed = jnp.abs(b - a) / (s1 - s0)
    last_speed = jnp.where(
        ((s1 - s0 >= _SHORT) | (last_speed < 0)) & (speed < jnp.inf), speed, last_speed
    )
    return jnp.max(jnp.abs(error) / allowed + 0 * b), last_speed  # 0 · b is NaN on overflow.


def _in_a_block(step: Step, tol: Array, error_scales: Callable) -> Array:
    """Return the largest ratio of an error to its tolerance, for states that are tuples.

    Only the Taylor solver steps such a block of points together, and only for a field without
    jumps. So the speeds, which are slow to carry, are omitted.
    """
    _, s0, s1, y0, y1, errors = step
    sizes = tuple(jnp.abs(a) + jnp.abs(b) for a, b in zip(y0, y1, strict=True))
    sizes = error_scales(sizes, tuple(map(step.is_new, y0, y1)))
    is_shortest = s1 - s0 <= SHORTEST
    tol = jnp.where(is_shortest, _TOL_OF_SHORTEST, tol)
    at_zero = jnp.where(is_shortest, jnp.inf, UNDERFLOW)

    def ratio(error: Array, size: Array, a: Array, b: Array) -> Array:
        return jnp.abs(error) / (tol * size + jnp.where(a == 0, at_zero, UNDERFLOW)) + 0 * b

    return functools.reduce(jnp.maximum, map(ratio, errors, sizes, y0, y1))
