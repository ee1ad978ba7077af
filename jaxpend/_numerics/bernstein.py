"""Where polynomials first turn negative on [0, 1].

A polynomial has no more roots there than its coefficients in Bernstein's basis have changes of
sign. So no root is missed, however briefly the polynomial dips.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MAX_ITERATIONS = 60
_QUICK = 6


@functools.cache
def _conversion(degree: int) -> np.ndarray:
    ks = range(degree + 1)
    return np.array([[math.comb(i, k) / math.comb(degree, k) for k in ks] for i in ks])


def control_points(coefficients: Array) -> Array:
    """Bernstein's coefficients from those of the powers, lowest first, along the first axis."""
    columns = _conversion(len(coefficients) - 1).T
    return jnp.sum(columns[..., None] * coefficients[:, None], axis=0)


def lowest(coefficients: Array) -> Array:
    """A lower bound on [0, 1] that is quick to compute. The high powers count as one."""
    degree = min(_QUICK, len(coefficients) - 1)
    tail, rows = jnp.sum(jnp.minimum(coefficients[degree:], 0), axis=0), _conversion(degree)
    points = [sum(w * c for w, c in zip(row, [*coefficients[:degree], tail]) if w) for row in rows]
    return functools.reduce(jnp.minimum, map(jnp.asarray, points))


def horner(coefficients: Array, at: Array, derivative: int = 0) -> Array:
    """The value at `at`, or a derivative there. The even and the odd powers run side by side."""
    first, *terms = [math.perm(k, derivative) * c for k, c in enumerate(coefficients)][derivative:]
    odd, even = (
        functools.reduce(lambda total, term: total * at**2 + term, part[::-1] or [0.0])
        for part in (terms[::2], terms[1::2])
    )
    return first + at * (odd + at * even)


def sign_changes(points: Array) -> Array:
    is_negative = points < 0
    return jnp.sum(is_negative[1:] != is_negative[:-1], axis=0)


def crossing(points: Array) -> Array:
    """Where the polygon of the control points first falls through zero, or infinity."""
    a, b = points[:-1], points[1:]
    meets = (np.arange(len(a)) + a / (a - b)) / len(a)
    return jnp.min(jnp.where((a >= 0) & (b < 0), meets, np.inf))


def root(coefficients: Array, guess: Array, end: Array) -> Array:
    """Of a polynomial that falls through zero once before `end`, by Newton's method."""

    def closer(state: tuple) -> tuple:
        count, bracket, _ = state
        at, lo, hi = bracket
        value, slope = horner(coefficients, at), horner(coefficients, at, 1)
        lo, hi = jnp.where(value < 0, lo, at), jnp.where(value < 0, at, hi)
        new = at - value / slope
        is_inside = (new >= lo) & (new <= hi) & (slope < 0)
        is_done = is_inside & (jnp.abs(new - at) <= 1e-8 * at)
        return count + 1, (jnp.where(is_inside, new, (lo + hi) / 2), lo, hi), is_done

    start = 0, (jnp.minimum(guess, end), 0.0, end), False
    return lax.while_loop(lambda s: ~s[2] & (s[0] < _MAX_ITERATIONS), closer, start)[1][0]
