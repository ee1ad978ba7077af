"""Sine and cosine as polynomials, which XLA vectorises, unlike its own float64 versions.

The argument is reduced modulo π as in Cody and Waite (1980). The polynomials are truncated Taylor
series, not minimax approximations.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

# π in three parts. The first two have 33 bits, so their products with an integer < 2²⁰ are exact.
_PI = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)
# After 11 terms, the remainder of either series is below 2e-17 for |r| ≤ π/2.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


def _reduce(x: Array) -> tuple[Array, Array]:
    """Return (r, cos nπ), where x = r + nπ with n an integer and |r| ≤ π/2."""
    n = jnp.round(x * (1 / math.pi))
    r = x - n * _PI[0] - n * _PI[1] - n * _PI[2]
    return r, 1 - 2 * (n - 2 * lax.floor(n * 0.5))


def _horner(coefficients: list[float], x: Array) -> Array:
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def sin(x: Array) -> Array:
    r, sign = _reduce(x)
    return sign * r * _horner(_SINE, r * r)


def cos(x: Array) -> Array:
    r, sign = _reduce(x)
    return sign * _horner(_COSINE, r * r)
