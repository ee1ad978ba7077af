"""Floquet multipliers, and what they say about stability.

The eigenvalues of a product of Jacobians are exact only to rounding error of the largest, so the
small multipliers are never taken from the monodromy matrix.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .shooting import Cycle, Shot, shoot, subdivide

_FACTORS = 8  # Above two dimensions, the orbit is cut into at least this many segments,
_MAX_SIZE = 160  # unless the block-cyclic matrix would then be larger than this.


class Floquet(NamedTuple):
    """The linearization around an orbit. `uncertainty` is the error of a lone multiplier."""

    monodromy: Array
    multipliers: Array
    uncertainty: Array


def product(blocks: Array) -> Array:
    if len(blocks) <= 2:
        return functools.reduce(lambda total, block: block @ total, blocks)
    return lax.scan(lambda total, block: (block @ total, None), blocks[0], blocks[1:])[0]


def floquet(cycle: Cycle, nodes: Array, shot: Shot) -> Floquet:
    count, d = nodes.shape
    monodromy = product(shot.blocks)
    if d == 1:
        multipliers = jnp.exp(shot.log_det)[None].astype(complex)
    elif d == 2:
        multipliers = _planar(monodromy, shot.log_det)
    elif (factor := min(_FACTORS, _MAX_SIZE // d) // count) > 1:
        multipliers = _of_product(shoot(cycle, subdivide(cycle, nodes, factor)).blocks)
    else:
        multipliers = _of_product(shot.blocks)
    growth = jnp.maximum(
        count * jnp.abs(shot.blocks).max(), jnp.minimum(jnp.abs(monodromy).max(), 1e6)
    )
    return Floquet(
        monodromy, multipliers, lax.stop_gradient(5 * cycle.settings.noise * (1 + growth))
    )


def _planar(monodromy: Array, log_det: Array) -> Array:
    """The larger one from the quadratic formula, the smaller from the determinant."""
    scale = lax.stop_gradient(jnp.abs(monodromy).max()) + 1e-300
    (a, b), (c, d) = monodromy / scale
    discriminant = ((a - d) / 2) ** 2 + b * c
    root = jnp.sqrt(jnp.abs(discriminant))
    real = scale * ((a + d) / 2 + jnp.where(a + d < 0, -root, root))
    turn = lax.complex((a + d) / 2, root)
    upper = jnp.exp(log_det / 2) * turn / jnp.abs(turn)
    divisor = jnp.where((discriminant < 0) | (real == 0), 1, real)
    pair = jnp.stack([real, jnp.sign(divisor) * jnp.exp(log_det - jnp.log(jnp.abs(divisor)))])
    pair = jnp.where(jnp.abs(pair[1]) > jnp.abs(pair[0]), pair[::-1], pair)
    return jnp.where(discriminant < 0, jnp.stack([upper, upper.conj()]), pair)


def _of_product(blocks: Array) -> Array:
    """The eigenvalues of a product of K matrices, largest first, without forming it.

    Their K-th roots, which are all moderate, are the eigenvalues of the block-cyclic matrix.
    """
    count, d, _ = blocks.shape
    cyclic = jnp.einsum("ik,kab->iakb", np.roll(np.eye(count), 1, axis=0), blocks)
    roots = jnp.linalg.eigvals(cyclic.reshape(count * d, -1))
    # Any sector of width 2π/K holds one root of each. Its edge goes in the widest gap.
    angle = lax.stop_gradient(jnp.angle(roots))
    folded = jnp.sort(count * angle % (2 * np.pi))
    widths = jnp.diff(folded, append=folded[0] + 2 * np.pi)
    middle = ((folded + widths / 2)[jnp.argmax(widths)] + np.pi) / count
    values = roots[jnp.argsort(-jnp.cos(angle - middle))[:d]] ** count
    values = jnp.where(jnp.abs(values.imag) <= 1e-12 * jnp.abs(values), values.real, values)
    values = values[jnp.argsort(-jnp.abs(values) * (1 + 1e-11 * jnp.sign(values.imag)))]
    # A real matrix has exact conjugate pairs.
    before = jnp.roll(values, 1).conj()
    is_twin = (values.imag < 0) & (jnp.abs(values - before) <= 1e-11 * jnp.abs(values))
    return jnp.where(is_twin, before, values)


def margins(multipliers: Any, uncertainty: Any) -> Any:
    """The error of each multiplier: two that nearly coincide are far more sensitive."""
    xp = multipliers.__array_namespace__()
    distances = abs(multipliers[..., None] - multipliers[..., None, :])
    nearest = xp.min(distances + np.eye(multipliers.shape[-1]), axis=-1)
    noise = uncertainty[..., None]
    return noise / xp.minimum(xp.maximum(nearest, noise**0.5), 1)


def is_stable(multipliers: Any, uncertainty: Any) -> Any:
    return (abs(multipliers) <= 1 + margins(multipliers, uncertainty)).all(axis=-1)


def classify(multipliers: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """The kind of each orbit of a batch."""
    margin = margins(multipliers, uncertainty)
    outside, inside = np.abs(multipliers) > 1 + margin, np.abs(multipliers) < 1 - margin
    turning = ~outside & ~inside & (np.abs(multipliers.imag) > margin)
    cases = [outside.any(-1) & inside.any(-1), inside.all(-1), outside.all(-1), turning.all(-1)]
    return np.select(cases, ["saddle", "sink", "source", "elliptic"], "degenerate")
