"""Single Floquet multipliers from the segments' Jacobians A_k, without forming their product.

Rounding in the product may swamp a multiplier. Instead, μ is a multiplier where the cyclic matrix
L(μ) is singular: (L u)_k = A_k u_k − u_(k+1), with u_count = μ u_0. Singular vectors only border
the matrices here (Govaerts, 2000), so that derivatives of higher order are right too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Blocks, Matrix, Numbers, Scalar, Vector


def corner_block(blocks: Blocks) -> Matrix:
    """−dL/dμ for the `cyclic_matrix` L: an identity block from the first node to the last gap."""
    count, d, _ = blocks.shape
    return np.eye(count * d, k=d - count * d)


def cyclic_matrix(blocks: Blocks, multiplier: Numbers | complex) -> Matrix:
    """The multiple-shooting matrix L(μ), which is singular where μ is a Floquet multiplier."""
    count, d, _ = blocks.shape
    diagonal = np.eye(count)[:, None, :, None] * blocks[:, :, None, :]
    return (
        diagonal.reshape(count * d, -1) - np.eye(count * d, k=d) - multiplier * corner_block(blocks)
    )


class Kernel(NamedTuple):
    """A differentiable measure of how singular a matrix is, and its left null vector.

    Attributes:
        defect: The determinant, divided by all singular values but the least, held constant.
        left: The left null vector, where the matrix is singular.
    """

    defect: Scalar
    left: Vector

    @classmethod
    def of(cls, matrix: Matrix) -> "Kernel":
        u, values, vh = jnp.linalg.svd(lax.stop_gradient(matrix))
        rows = u.T / jnp.append(values[:-1], 1)[:, None]
        rotated = rows @ matrix @ vh.T
        regular = rotated[:-1, :-1]  # The identity, but for its derivatives.
        left = jnp.append(-jnp.linalg.solve(regular.T, rotated[-1, :-1]), 1)
        volume = jnp.linalg.det(u @ vh) * jnp.exp(jnp.linalg.slogdet(regular)[1])
        return cls(volume * (left @ rotated[:, -1]), left @ rows)


def simple_multiplier(blocks: Blocks, known: Array) -> Array:
    """A `known` simple multiplier as a function of `blocks`, by Newton's method on the eigenpair.

    Each of the three steps doubles the number of its derivatives that are right, to three at least.
    """
    shift, (fixed, multiplier) = corner_block(blocks), lax.stop_gradient((blocks, known))
    normal = jnp.linalg.svd(cyclic_matrix(fixed, multiplier))[2][-1]
    vector = normal.conj()
    for _ in range(3):
        matrix = cyclic_matrix(blocks, multiplier)
        bordered = jnp.vstack([jnp.column_stack([matrix, -shift @ vector]), jnp.append(normal, 0)])
        step = jnp.linalg.solve(bordered, jnp.append(matrix @ vector, 0))
        vector, multiplier = vector - step[:-1], multiplier - step[-1]
    return multiplier
