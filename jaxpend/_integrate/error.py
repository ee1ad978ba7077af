"""The error of a step, relative to the size of each coordinate in that step.

No typical size enters, so units cannot matter, and a population keeps its digits in any trough.
The price is that a coordinate at zero has no size. Where it is a power of t there, or has a kink,
it looks the same at every scale, and no step would be short enough without the exceptions below.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._core.types import Coordinates

UNDERFLOW = 1e-290  # An error below this cannot be told from the end of float64's range.
SHORTEST, _SHORT = 1e-14, 1e-9  # A step that time can hardly resolve, and one that it can.
_YOUTH = 1 / 64  # For so long a coordinate that rises from zero is taken to go on rising.
_EARLY = 1 / 4  # For so long it may borrow a size from others.


class Step(NamedTuple):
    """From `s0` to `s1` within a piece. The states are vectors, or in a block tuples of scalars."""

    piece: Array
    s0: Array
    s1: Array
    y0: Coordinates
    y1: Coordinates
    error: Coordinates

    def is_rising(self, a: Array, b: Array) -> Array:
        """Whether a coordinate grows at least as the square root of the time in the piece."""
        return 2 * self.s1 * (jnp.abs(b) - jnp.abs(a)) > (self.s1 - self.s0) * jnp.abs(b)

    def is_new(self, a: Array, b: Array) -> Array:
        return (self.piece == 0) & (self.s0 < _EARLY) & self.is_rising(a, b)


def relative_error(
    step: Step, tol: Array, pace: PyTree, lend: Callable
) -> tuple[Array, Array | None]:
    """The worst error as a multiple of what is allowed, or NaN; and the new `pace`.

    Args:
        pace: The speed of each coordinate in the last trial that was not very short, or −1.
        lend: `Problem.lend`.
    """
    if isinstance(step.y0, tuple):
        return _in_a_block(step, tol, lend), None
    _, s0, s1, a, b, error = step
    size = jnp.abs(a) + jnp.abs(b)
    size *= jnp.where(step.is_rising(a, b), jnp.maximum(_YOUTH / s1, 1), 1)
    # Unlike a singularity, a jump moves the state no faster in the shortest step than before.
    forgiven = jnp.where(s1 - s0 <= SHORTEST, 10 * (s1 - s0) * jnp.maximum(pace, 0), 0)
    forgiven = jnp.where((s1 - s0 <= SHORTEST) & (size == 0), jnp.inf, forgiven)
    allowed = tol * lend(size, step.is_new(a, b)) + forgiven + UNDERFLOW
    speed = jnp.abs(b - a) / (s1 - s0)
    pace = jnp.where(((s1 - s0 >= _SHORT) | (pace < 0)) & (speed < jnp.inf), speed, pace)
    return jnp.max(jnp.abs(error) / allowed + 0 * b), pace  # 0 · b is NaN after an overflow.


def _in_a_block(step: Step, tol: Array, lend: Callable) -> Array:
    """A field with a series has no jumps, so it can do without the pace, which is slow to carry."""
    _, s0, s1, y0, y1, errors = step
    sizes = tuple(jnp.abs(a) + jnp.abs(b) for a, b in zip(y0, y1, strict=True))
    sizes = lend(sizes, tuple(map(step.is_new, y0, y1)))
    # The shortest step need only show that the field is not singular.
    is_shortest = s1 - s0 <= SHORTEST
    tol, at_zero = jnp.where(is_shortest, 1e-2, tol), jnp.where(is_shortest, jnp.inf, UNDERFLOW)

    def ratio(error: Array, size: Array, a: Array, b: Array) -> Array:
        return jnp.abs(error) / (tol * size + jnp.where(a == 0, at_zero, UNDERFLOW)) + 0 * b

    return functools.reduce(jnp.maximum, map(ratio, errors, sizes, y0, y1))
