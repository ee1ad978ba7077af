"""The step functions (sign, floor, round, table look-up) that make a field piecewise smooth.

The integrator holds the value of each one fixed, so that it integrates a smooth field. It updates
that value at an event: a time at which the argument leaves the interval that has this value.

At a discontinuity itself, each agrees with the JAX function that it replaces, as in sign 0 = 0.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.side import sign


class Step(NamedTuple):
    """An integer-valued step function of an argument u, which rises with u in steps of 1.

    Attributes:
        outcome: Computes the value, from the argument and any further operands.
        edges: Computes the ends of the interval of arguments that have a given value, from that
            value and the further operands.
    """

    outcome: Callable[..., Array]
    edges: Callable[..., tuple[Array, Array]]


def _half_lines(n: Array) -> tuple[Array, Array]:
    """Return the ends of the interval on which sign u = n: (−∞, 0), (0, 0) or (0, ∞)."""
    return jnp.where(n < 0, -np.inf, 0.0), jnp.where(n > 0, np.inf, 0.0)


def _floor_edges(n: Array, *_: Array) -> tuple[Array, Array]:
    return n, n + 1


def _truncation_edges(n: Array, *_: Array) -> tuple[Array, Array]:
    return n - (n <= 0), n + (n >= 0)


def _rounding_edges(n: Array) -> tuple[Array, Array]:
    return n - 0.5, n + 0.5


def _entry(table: Array, index: Array) -> Array:
    """Return `table[index]`, with −∞ before the first entry and +∞ after the last."""
    inside = jnp.asarray(table)[jnp.clip(index, 0, len(table) - 1).astype(int)]
    return jnp.where(index < 0, -np.inf, jnp.where(index < len(table), inside, np.inf))


def _count_passed(has_passed: Callable, u: Array, table: Array) -> Array:
    """Count the entries of a sorted table for which `has_passed(u, entry)`, by binary search."""

    def halve(k: Array, n: Array) -> Array:
        ahead = n + jnp.exp2(bits - 1.0 - k).round()
        return jnp.where(has_passed(u, _entry(table, ahead - 1)) & (ahead <= len(table)), ahead, n)

    bits = len(table).bit_length()
    return lax.fori_loop(0, bits, halve, jnp.zeros(jnp.shape(u)))


def _knots(n: Array, table: Array) -> tuple[Array, Array]:
    return _entry(table, n - 1), _entry(table, n)


# sign u: the side of the surface u = 0. The value 0 lasts only while u stays at zero, as at rest.
SIDE = Step(sign, _half_lines)
# −1 where `jnp.signbit(u)` is true (u < 0, or u is −0.0), and 0 elsewhere. The bit is negated so
# that it rises with u, as a `Step` must.
SIGN_BIT = Step(lambda u: -1.0 * jnp.signbit(u), lambda n: _half_lines(2 * n + 1))
FLOOR = Step(jnp.floor, _floor_edges)
TRUNCATED = Step(jnp.trunc, _truncation_edges)
NEAREST = {
    method: Step(functools.partial(lax.round, rounding_method=method), _rounding_edges)
    for method in lax.RoundingMethod
}
# floor(a / b) and trunc(a / b). The argument u = a / b locates the events. The value is computed
# from a and b instead, because u may round to an integer: 1 / 0.1 is 10.0, but 1 // 0.1 is 9.0.
FLOOR_OF_QUOTIENT = Step(lambda _, a, b: jnp.floor_divide(a, b), _floor_edges)
TRUNCATED_QUOTIENT = Step(lambda _, a, b: jnp.round((a - jnp.fmod(a, b)) / b), _truncation_edges)
# `searchsorted(table, u, side)`: the number of entries < u for "left", and ≤ u for "right".
CELL = {
    side: Step(functools.partial(_count_passed, test), _knots)
    for side, test in (("left", jnp.greater), ("right", jnp.greater_equal))
}
