"""Where polynomials first turn negative on [0, 1].

A polynomial has no more roots there than its coefficients in Bernstein's basis have changes of
sign. So no root is missed, however briefly the polynomial dips.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MAX_ITERATIONS = 60


@functools.cache
def _conversion(degree: int) -> np.ndarray:
    ks = range(degree + 1)
    return np.array([[math.comb(i, k) / math.comb(degree, k) for k in ks] for i in ks])


def control_points(coefficients: Array) -> Array:
    """Bernstein's coefficients from those of the powers, lowest first, along the first axis."""
    return jnp.sum(_conversion(len(coefficients) - 1)[..., None] * coefficients, axis=1)


def horner(coefficients: Array, at: Array, derivatives: int = 0) -> list[Array]:
    """The value, and the next Taylor coefficients at `at`."""

    def lower(k: Array, sums: list[Array]) -> list[Array]:
        row = lax.dynamic_index_in_dim(
            coefficients, top - k, 0, False, allow_negative_indices=False
        )
        return [a * at + b for a, b in zip(sums, [row, *sums])]

    top = len(coefficients) - 1
    return lax.fori_loop(0, top + 1, lower, [jnp.zeros(coefficients.shape[1:])] * (derivatives + 1))


class Polygon(NamedTuple):
    """The control points of some polynomials that start at zero or above, one in each column."""

    points: Array

    @property
    def changes(self) -> Array:
        is_negative = self.points < 0
        return jnp.sum(is_negative[1:] != is_negative[:-1], axis=0)

    def first_root(self, coefficients: Array) -> Array:
        """For those that end below zero, by Newton's method within a bracket; else infinity."""
        a, b = self.points[:-1], self.points[1:]
        meets = (np.arange(len(a))[:, None] + a / (a - b)) / len(a)
        guess = jnp.min(jnp.where((a >= 0) & (b < 0), meets, np.inf), axis=0)
        has_root = b[-1] < 0

        def closer(state: tuple) -> tuple:
            count, at, lo, hi, _ = state
            value, slope = horner(coefficients, at, 1)
            lo, hi = jnp.where(value < 0, lo, at), jnp.where(value < 0, at, hi)
            new = at - value / slope
            is_inside = (new >= lo) & (new <= hi) & (slope < 0)
            is_done = is_inside & (jnp.abs(new - at) <= 1e-8 * at) | ~has_root
            return count + 1, jnp.where(is_inside, new, (lo + hi) / 2), lo, hi, is_done.all()

        zeros = jnp.zeros_like(guess)
        start = 0, jnp.minimum(guess, 1), zeros, zeros + 1, False
        root = lax.while_loop(lambda s: ~s[-1] & (s[0] < _MAX_ITERATIONS), closer, start)[1]
        return jnp.where(has_root, root, np.inf)
