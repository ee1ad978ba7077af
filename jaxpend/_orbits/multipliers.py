"""Floquet multipliers, their error, and the stability that follows from them.

The eigenvalues of a product of Jacobians are exact only to rounding error of the largest, so the
small multipliers are never taken from the monodromy matrix. Of one or two multipliers, the smallest
comes from the determinant: by Liouville's formula, or with events from the segments' Jacobians.
More come from the periodic Schur form of those Jacobians, as in Lust (2001), though that form is
computed by orthogonal iteration and not by the periodic QR algorithm.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Blocks, Flags, Jacobian, Multipliers, Nodes, Numbers, Scalar
from .._jax.tracing import library
from .._numerics.newton import Root
from .._numerics.schur import eigenvalues_of_product
from .problem import ShootingProblem, subdivide
from .shooting import Shot, shoot
from .sizes import Sizes

# For more than two multipliers, the orbit is cut into at least about this many segments, so that no
# single one contracts a direction to rounding error.
_FACTORS = 8
_LOST_MARGIN = 100  # A multiplier is given as 0 only if it is this far below the Jacobians' error.
_MAX_FLOOR = 1e-9  # No weaker contraction in a segment is taken for noise, however large the rest.
# The error estimate counts no more growth or shear than this, lest a huge monodromy matrix swamp
# the small multipliers, which are not computed from it.
_MAX_GROWTH = 1e6


class Floquet(NamedTuple):
    """The monodromy matrix of an orbit and its Floquet multipliers.

    Attributes:
        uncertainty: The error of a multiplier that is well separated from the others.
    """

    monodromy: Array
    multipliers: Array
    uncertainty: Scalar

    def at_root(self, root: Root) -> "Floquet":
        """A copy whose uncertainty allows for where Newton's method stopped.

        Newton's method stops well short of a multiple root, so its last iterate lacks the
        multiplier 1 that the root has. The distance to 1 is doubled, as a margin.
        """
        shortfall = jnp.abs(self.multipliers - 1).min(initial=1) * root.is_multiple
        return self._replace(uncertainty=jnp.maximum(self.uncertainty, 2 * shortfall))


def product(blocks: Blocks) -> Array:
    """The product of the segments' Jacobians in order of time, with the first on the right."""
    if len(blocks) <= 2:
        return functools.reduce(lambda total, block: block @ total, blocks)
    return lax.scan(lambda total, block: (block @ total, None), blocks[0], blocks[1:])[0]


def _largest(shot: Shot) -> Array:
    return jnp.abs(shot.scaled_blocks).max()


def _factors(cycle: ShootingProblem, nodes: Nodes, shot: Shot) -> tuple[Array, Scalar, Scalar]:
    """Jacobians of short segments, whose product has the multipliers.

    The orbit is subdivided to get them. If that integration fails, those of `shot` serve.

    Returns:
        Those, their relative error, and their largest entry before any direction was left out.
    """
    factor, coarse = _FACTORS // len(nodes), shot.transverse_blocks
    if cycle.has_events:  # Make it odd, as symmetry puts events at halves and quarters.
        factor -= 1 - factor % 2
    if factor <= 1:
        return coarse, shot.accuracy, _largest(shot)
    nodes = subdivide(cycle, nodes, factor)
    finer = shoot(cycle, nodes, Sizes.at(cycle, nodes))
    is_own = (np.arange(len(nodes)) % factor == 0)[:, None, None]
    padded = jnp.where(is_own, jnp.repeat(coarse, factor, axis=0), np.eye(coarse.shape[1]))
    has_failed = finer.equations.code != 0
    blocks = jnp.where(has_failed, padded, finer.transverse_blocks)
    largest = jnp.where(has_failed, _largest(shot), _largest(finer))
    return blocks, jnp.where(has_failed, shot.accuracy, finer.accuracy), largest


def _many(cycle: ShootingProblem, nodes: Nodes, shot: Shot) -> tuple[Array, Array]:
    """More than two multipliers, and the error that growth within the orbit adds to them."""
    blocks, accuracy, largest = _factors(cycle, nodes, shot)
    is_free = shot.velocities is not None
    # The flow of a free orbit does not contract, and its error enters all that is across it.
    floor = jnp.minimum(accuracy * largest**2, _MAX_FLOOR) * is_free
    multipliers = eigenvalues_of_product(blocks, accuracy / _LOST_MARGIN, floor)
    # No forcing holds the phase of a free orbit, so even growth that is undone again counts.
    return multipliers, jnp.abs(blocks).max() ** 2 * accuracy * is_free


def floquet(cycle: ShootingProblem, nodes: Nodes, shot: Shot) -> Floquet:
    """The monodromy matrix, the Floquet multipliers and their error, from an orbit's segments."""
    count, d, inner = len(nodes), cycle.multiplier_count, jnp.zeros(())
    if d <= 1:
        multipliers = jnp.full(d, shot.determinant, complex)
    elif d == 2:
        multipliers = _planar(product(shot.transverse_blocks), shot.sign, shot.log_det)
    else:
        multipliers, inner = _many(cycle, nodes, shot)
    size = jnp.abs(product(shot.scaled_blocks)).max()
    growth = jnp.maximum(count * _largest(shot), jnp.minimum(size, _MAX_GROWTH))
    # A shear carries the error of the state along the orbit, and that changes the shear's effect.
    if shot.velocities is not None:  # Along a free orbit such an error is a mere delay.
        size = jnp.abs(product(shot.transverse_blocks)).max(initial=0) * (d > 1)
    shear = jnp.minimum(size / jnp.abs(multipliers[:1]).max(initial=1), _MAX_GROWTH) ** 2
    # An estimate, and no bound: the weights 3 and 1/4 are heuristic.
    uncertainty = shot.accuracy * (3 * (1 + growth) + shear / 4) + inner
    return Floquet(product(shot.flow_blocks), multipliers, lax.stop_gradient(uncertainty))


def _planar(monodromy: Jacobian, sign: Scalar, log_det: Array) -> Array:
    """The two eigenvalues of a 2 × 2 matrix whose determinant is sign · exp(log_det).

    The larger comes from the quadratic formula, and the smaller from the determinant.
    """
    scale = lax.stop_gradient(jnp.abs(monodromy).max()) + 1e-300  # Never a division by 0.
    (a, b), (c, d) = monodromy / scale
    discriminant = ((a - d) / 2) ** 2 + b * c
    root = jnp.sqrt(jnp.abs(discriminant))
    real = scale * ((a + d) / 2 + jnp.where(a + d < 0, -root, root))
    stretch = sign * jnp.exp(log_det / 2) / jnp.sqrt(((a + d) / 2) ** 2 + root**2)
    divisor = jnp.where((discriminant < 0) | (real == 0), 1, real)
    other = sign * jnp.sign(divisor) * jnp.exp(log_det - jnp.log(jnp.abs(divisor)))
    pair = jnp.stack([real, other])
    pair = jnp.where(jnp.abs(pair[1]) > jnp.abs(pair[0]), pair[::-1], pair)
    imaginary = jnp.where(discriminant < 0, stretch * root * np.array([1, -1]), 0)
    return lax.complex(jnp.where(discriminant < 0, stretch * (a + d) / 2, pair), imaginary)


def margins(multipliers: Multipliers, uncertainty: Numbers) -> Numbers:
    """The error of each multiplier: up to √`uncertainty` where two nearly coincide."""
    xp = multipliers.__array_namespace__()
    distances = xp.abs(multipliers[..., None] - multipliers[..., None, :])
    nearest = xp.min(distances + np.eye(multipliers.shape[-1]), axis=-1, initial=1)
    noise = uncertainty[..., None]
    return noise / xp.minimum(xp.maximum(nearest, noise**0.5), 1)


def is_stable(multipliers: Multipliers, uncertainty: Numbers) -> Flags:
    """Whether the orbit was found, and no multiplier exceeds modulus 1 by more than its error."""
    xp = library((multipliers, uncertainty))
    is_inside = xp.abs(multipliers) <= 1 + margins(multipliers, uncertainty)
    return is_inside.all(axis=-1) & ~xp.isnan(uncertainty)  # A cycle on a line has no multiplier.


def classify(multipliers: np.ndarray, uncertainty: np.ndarray, in_family: bool) -> np.ndarray:
    """The `Orbit.kind` of each orbit of a batch, from its multipliers and their error.

    Args:
        in_family: Whether the orbits lie in a conservative family. Then one multiplier is 1, and
            does not count against the kind "elliptic".
    """
    margin = margins(multipliers, uncertainty)
    outside, inside = np.abs(multipliers) > 1 + margin, np.abs(multipliers) < 1 - margin
    is_elliptic = ~outside & ~inside & (np.abs(multipliers.imag) > margin)
    cases = {
        "failed": np.isnan(uncertainty),
        "saddle": outside.any(-1) & inside.any(-1),
        "sink": inside.all(-1),
        "source": outside.all(-1),
        "elliptic": (~is_elliptic).sum(-1) <= in_family,
    }
    return np.select(list(cases.values()), list(cases), "degenerate")
