"""The weights of the weighted Birkhoff average (Das, Saiki, Sander and Yorke, 2017)."""

import jax.numpy as jnp
from jax import Array


def bump(index: Array, count: Array | int) -> Array:
    """The weight exp(−1 / (s (1 − s))) at s = (`index` + ½) / `count`, and 0 outside 0 < s < 1.

    The weights are not normalised. They fade smoothly at both ends, so that on periodic and
    quasi-periodic motion the average converges faster than any power of `count`, where the plain
    mean converges as 1 / `count`.
    """
    s = (index + 0.5) / count
    return jnp.where((s > 0) & (s < 1), jnp.exp(-1 / jnp.abs(s * (1 - s))), 0)
