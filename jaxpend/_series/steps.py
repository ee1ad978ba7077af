"""The step functions whose outcomes are frozen. Each is exact on its steps too."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Step(NamedTuple):
    """A function with whole values, which rises by 1 at each step.

    Attributes:
        outcome: Its value, from its argument and any further operands.
        edges: From a value and the further operands, the arguments between which it has that.
    """

    outcome: Callable[..., Array]
    edges: Callable[..., tuple[Array, Array]]


def _sign(u: Array) -> Array:
    return jnp.where(u > 0, 1.0, jnp.where(u < 0, -1.0, 0.0))


def _half_lines(n: Array) -> tuple[Array, Array]:
    return jnp.where(n < 0, -np.inf, 0.0), jnp.where(n > 0, np.inf, 0.0)


def _upward(n: Array, *_: Array) -> tuple[Array, Array]:
    return n, n + 1


def _outward(n: Array, *_: Array) -> tuple[Array, Array]:
    return n - (n <= 0), n + (n >= 0)


def _around(n: Array) -> tuple[Array, Array]:
    return n - 0.5, n + 0.5


def _entry(table: Array, index: Array) -> Array:
    """Infinite beyond both ends."""
    inside = jnp.asarray(table)[jnp.clip(index, 0, len(table) - 1).astype(int)]
    return jnp.where(index < 0, -np.inf, jnp.where(index < len(table), inside, np.inf))


def _passed(has_passed: Callable, u: Array, table: Array) -> Array:
    def halve(k: Array, n: Array) -> Array:
        ahead = n + jnp.exp2(bits - 1.0 - k).round()
        return jnp.where(has_passed(u, _entry(table, ahead - 1)) & (ahead <= len(table)), ahead, n)

    bits = len(table).bit_length()
    return lax.fori_loop(0, bits, halve, jnp.zeros(jnp.shape(u)))


def _knots(n: Array, table: Array) -> tuple[Array, Array]:
    return _entry(table, n - 1), _entry(table, n)


SIDE = Step(_sign, _half_lines)  # It is 0 only while the argument stays at zero.
SIGN_BIT = Step(lambda u: -1.0 * jnp.signbit(u), lambda n: _half_lines(2 * n + 1))
FLOOR = Step(jnp.floor, _upward)
TRUNCATED = Step(jnp.trunc, _outward)
NEAREST = {
    method: Step(functools.partial(lax.round, rounding_method=method), _around)
    for method in lax.RoundingMethod
}
# The argument is a / b, whose rounding may put it on a step that a and b have not reached.
FLOOR_OF_QUOTIENT = Step(lambda _, a, b: jnp.floor_divide(a, b), _upward)
TRUNCATED_QUOTIENT = Step(lambda _, a, b: jnp.round((a - jnp.fmod(a, b)) / b), _outward)
# How many entries of a sorted table the argument has passed, by the side of `searchsorted`.
CELL = {
    side: Step(functools.partial(_passed, test), _knots)
    for side, test in (("left", jnp.greater), ("right", jnp.greater_equal))
}
