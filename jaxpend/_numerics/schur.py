"""The eigenvalues of a product of matrices, by the periodic Schur form, at any contraction.

An orthonormal frame is carried round the cycle several times. In it each factor is triangular, and
the frame comes back to itself, except within groups of eigenvalues of about one modulus. So each
group is the spectrum of a small block, in which no larger eigenvalue drowns it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Scalar
from .._jax.rounding import EPS

_LAPS = 10  # These separate two moduli that differ by a factor of 25 or more.
_APART = 1e-14


@jax.custom_jvp
def _qr(a: Array) -> tuple[Array, Array]:
    return tuple(jnp.linalg.qr(a))  # type: ignore[return-value]


@_qr.defjvp
def _qr_jvp(primals: tuple, tangents: tuple) -> tuple:
    """As JAX's own rule, except that a direction that is contracted to nothing gives no NaN."""
    q, r = _qr(*primals)
    floor = lax.stop_gradient(EPS**2 * jnp.abs(r).max())
    regular = r + jnp.diag(jnp.where(jnp.abs(jnp.diag(r)) < floor, 2 * floor, 0))
    moved = q.T @ tangents[0]
    lower = jnp.tril(lax.linalg.triangular_solve(regular, moved), -1)
    turn = lower - lower.T
    return (q, r), (q @ turn, jnp.triu(moved - turn @ r))


def eigenvalues_of_product(blocks: Array, noise: Scalar) -> Array:
    """Of blocks[-1] ⋯ blocks[0], largest first.

    One that a single factor contracts to below its relative `noise` has no digits, and is 0.
    """
    d = blocks.shape[1]

    def carry_on(frame: Array, block: Array) -> tuple[Array, Array]:
        return _qr(block @ frame)

    def lap(state: tuple, _: None) -> tuple[tuple, None]:
        frame, factors = lax.scan(carry_on, state[1], blocks)
        return (state[1], frame, factors), None

    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    (before, after, factors), _ = lax.scan(lap, (generic, generic, 0 * blocks), length=_LAPS)
    stretches = jnp.abs(jnp.diagonal(factors, axis1=1, axis2=2))
    shares = lax.stop_gradient(stretches / stretches.max(axis=1, keepdims=True)).min(axis=0)
    is_lost = shares < noise

    turn = before.T @ after
    mixing = lax.cummax(lax.cummax(jnp.abs(lax.stop_gradient(turn)), 0, reverse=True), 1)
    # Rounding turns a direction by the more, the further one factor contracts it.
    is_cut = (jnp.diagonal(mixing, -1) * shares[:-1] < _APART) | is_lost[1:]
    group = jnp.append(0, jnp.cumsum(is_cut))
    inside = (group[:, None] == group) & ~is_lost

    def multiply(total: Array, factor: Array) -> tuple[Array, None]:
        return jnp.where(inside, factor, 0) @ total, None

    product = jnp.where(inside, turn, 0) @ lax.scan(multiply, jnp.eye(d), factors)[0]
    values = jnp.linalg.eigvals(product)
    return values[jnp.argsort(-jnp.abs(values), stable=True)]
