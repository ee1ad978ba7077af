"""Find where polynomials first turn negative on [0, 1], from their Bernstein coefficients.

A polynomial has no more roots there than its coefficients in Bernstein's basis have changes of
sign (Descartes' rule of signs; see Lane and Riesenfeld, 1981). So no root is missed, however
briefly the polynomial dips.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MAX_ITERATIONS = 60  # Enough for bisection alone to shrink a bracket to rounding error.
_BOUND_DEGREE = 6  # The degree to which `lowest` reduces a polynomial, for speed.
# Newton's method converges quadratically, so a relative step this small leaves only rounding error.
_STEP_RTOL = 1e-8


@functools.cache
def _conversion(degree: int) -> np.ndarray:
    """The matrix that takes the coefficients of the powers to those of Bernstein's basis."""
    ks = range(degree + 1)
    return np.array([[math.comb(i, k) / math.comb(degree, k) for k in ks] for i in ks])


def control_points(coefficients: Array) -> Array:
    """Bernstein's coefficients from those of the powers, lowest first, along the first axis."""
    columns = _conversion(len(coefficients) - 1).T
    return jnp.sum(columns[..., None] * coefficients[:, None], axis=0)


def lowest(coefficients: Array) -> Array:
    """A quick lower bound on [0, 1] of each polynomial: its least Bernstein coefficient.

    The degree is first reduced, by adding the negative coefficients of all high powers into one.
    """
    degree = min(_BOUND_DEGREE, len(coefficients) - 1)
    tail, rows = jnp.sum(jnp.minimum(coefficients[degree:], 0), axis=0), _conversion(degree)
    points = [sum(w * c for w, c in zip(row, [*coefficients[:degree], tail]) if w) for row in rows]
    return functools.reduce(jnp.minimum, map(jnp.asarray, points))


def horner(coefficients: Array, at: Array, derivative: int = 0) -> Array:
    """A polynomial or its derivative at `at`, by Horner's rule on the even and the odd powers."""
    first, *terms = [math.perm(k, derivative) * c for k, c in enumerate(coefficients)][derivative:]
    odd, even = (
        functools.reduce(lambda total, term: total * at**2 + term, part[::-1] or [0.0])
        for part in (terms[::2], terms[1::2])
    )
    return first + at * (odd + at * even)


def sign_changes(points: Array) -> Array:
    """The changes of sign along the control `points`, which bound the number of roots in (0, 1)."""
    is_negative = points < 0
    return jnp.sum(is_negative[1:] != is_negative[:-1], axis=0)


def crossing(points: Array) -> Array:
    """Where the polygon of the control points first falls through zero, or infinity."""
    a, b = points[:-1], points[1:]
    meets = (np.arange(len(a)) + a / (a - b)) / len(a)
    return jnp.min(jnp.where((a >= 0) & (b < 0), meets, np.inf))


def root(coefficients: Array, guess: Array, end: Array) -> Array:
    """The root of a polynomial that falls through zero once in [0, `end`].

    Newton's method finds it from `guess`, with bisection wherever a step would leave the bracket.
    """

    def closer(state: tuple) -> tuple:
        count, bracket, _ = state
        at, lo, hi = bracket
        value, slope = horner(coefficients, at), horner(coefficients, at, 1)
        lo, hi = jnp.where(value < 0, lo, at), jnp.where(value < 0, at, hi)
        new = at - value / slope
        is_inside = (new >= lo) & (new <= hi) & (slope < 0)
        is_done = is_inside & (jnp.abs(new - at) <= _STEP_RTOL * at)
        return count + 1, (jnp.where(is_inside, new, (lo + hi) / 2), lo, hi), is_done

    start = 0, (jnp.minimum(guess, end), 0.0, end), False
    return lax.while_loop(lambda s: ~s[2] & (s[0] < _MAX_ITERATIONS), closer, start)[1][0]
