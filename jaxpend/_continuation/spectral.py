"""One multiplier of a cycle of Jacobians, without their product, in which it may drown.

μ is a multiplier where L(μ) is singular: (L u)_k = A_k u_k − u_(k+1), with u_count = μ u_0.
Singular vectors only border the matrices here, so that derivatives of higher order are right too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Blocks, Matrix, Numbers, Scalar, Vector


def corner_block(blocks: Blocks) -> Matrix:
    """−dL/dμ, which puts the first node into the last gap."""
    count, d, _ = blocks.shape
    return np.eye(count * d, k=d - count * d)


def cyclic_matrix(blocks: Blocks, multiplier: Numbers | complex) -> Matrix:
    """L(μ)."""
    count, d, _ = blocks.shape
    diagonal = np.eye(count)[:, None, :, None] * blocks[:, :, None, :]
    return (
        diagonal.reshape(count * d, -1) - np.eye(count * d, k=d) - multiplier * corner_block(blocks)
    )


class Kernel(NamedTuple):
    """Of a matrix that is nearly singular.

    Attributes:
        defect: Its determinant, over all its singular values but the least as they are here.
        left: The vector that it annuls from the left where it is singular.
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
    """The `known` one as a function of the blocks, by Newton's method on its eigenvector.

    Each step doubles the number of derivatives that are right, to three at least.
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
