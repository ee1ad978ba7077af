"""Weighted Birkhoff averages."""

import jax.numpy as jnp
from jax import Array


def bump(index: Array, count: Array | int) -> Array:
    """The weight of a term among `count`, and zero outside them.

    It fades smoothly at both ends, so that on periodic and quasi-periodic motion the average
    converges faster than any power of `count`, where the plain mean converges as 1 / `count`.
    """
    s = (index + 0.5) / count
    return jnp.where((s > 0) & (s < 1), jnp.exp(-1 / jnp.abs(s * (1 - s))), 0)
