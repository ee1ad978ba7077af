"""The eigenvalues of a product of matrices, by the periodic Schur form, at any contraction.

The form is that of Bojanczyk, Golub and Van Dooren (1992). It is computed here by a fixed number of
sweeps of orthogonal iteration, and not by their periodic QR algorithm.

An orthonormal frame is carried through all factors several times. In it each factor is triangular,
and the frame comes back to itself, except within groups of eigenvalues of about one modulus. So
each group is the spectrum of a small block, free of the rounding error of larger eigenvalues.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Scalar
from .._jax.rounding import EPS

_SWEEPS = 10  # So many sweeps separate two moduli that differ by a factor of 25 or more.
_DEFLATION_TOL = 1e-14  # Groups split where their weighted mixing is below this: about 25⁻¹⁰.
_SMALL = 1e-2  # A lost direction counts as contracted if its stretch must be below this.
# LAPACK rescales a matrix whose norm is beyond 1e±138, and some builds do not undo that.
_LARGEST = 1e130


@jax.custom_jvp
def _qr(a: Array) -> tuple[Array, Array]:
    return tuple(jnp.linalg.qr(a))  # type: ignore[return-value]


@_qr.defjvp
def _qr_jvp(primals: tuple, tangents: tuple) -> tuple:
    """JAX's JVP rule for QR, except that a direction that is contracted to nothing gives no NaN."""
    q, r = _qr(*primals)
    floor = lax.stop_gradient(EPS**2 * jnp.abs(r).max())  # Far below any pivot that has digits.
    regular = r + jnp.diag(jnp.where(jnp.abs(jnp.diag(r)) < floor, 2 * floor, 0))
    moved = q.T @ tangents[0]
    lower = jnp.tril(lax.linalg.triangular_solve(regular, moved), -1)
    turn = lower - lower.T
    return (q, r), (q @ turn, jnp.triu(moved - turn @ r))


def eigenvalues_of_product(blocks: Array, noise: Scalar, floor: Scalar = 0.0) -> Array:
    """The eigenvalues of blocks[-1] ⋯ blocks[0], by decreasing modulus.

    An eigenvalue that a single factor contracts to below its relative `noise` has no correct
    digits. It is returned as 0, or as NaN if that factor is so large that it need not be small.
    The same holds below `floor`, an error of the factors that does not shrink with them.
    """
    d = blocks.shape[1]

    def qr_step(frame: Array, block: Array) -> tuple[Array, Array]:
        return _qr(block @ frame)

    def sweep(state: tuple, _: None) -> tuple[tuple, None]:
        frame, factors = lax.scan(qr_step, state[1], blocks)
        return (state[1], frame, factors), None

    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    (before, after, factors), _ = lax.scan(sweep, (generic, generic, 0 * blocks), length=_SWEEPS)
    stretches = jnp.abs(jnp.diagonal(factors, axis1=1, axis2=2))
    # The stretch of each direction, relative to the largest, in the factor where that is least.
    shares = lax.stop_gradient(stretches / stretches.max(axis=1, keepdims=True)).min(axis=0)
    is_lost = (shares < noise) | (stretches.min(axis=0) < floor)

    turn = before.T @ after  # The rotation of the frame in the last sweep.
    mixing = lax.cummax(lax.cummax(jnp.abs(lax.stop_gradient(turn)), 0, reverse=True), 1)
    # A group ends where the rotation mixes no earlier direction with a later one. The more one
    # factor contracts a direction, the further rounding errors rotate it, hence the weight.
    is_cut = (jnp.diagonal(mixing, -1) * shares[:-1] < _DEFLATION_TOL) | is_lost[1:]
    group = jnp.append(0, jnp.cumsum(is_cut))
    inside = (group[:, None] == group) & ~is_lost

    def multiply(total: Array, factor: Array) -> tuple[Array, None]:
        return jnp.where(inside, factor, 0) @ total, None

    product = jnp.where(inside, turn, 0) @ lax.scan(multiply, jnp.eye(d), factors)[0]
    size = lax.stop_gradient(jnp.abs(product).max())
    scale = jnp.where(size > 0, size / jnp.clip(size, 1 / _LARGEST, _LARGEST), 1)
    values = scale * jnp.linalg.eigvals(product / scale)
    values = values[jnp.argsort(-jnp.abs(values), stable=True)]
    is_unknown = (values == 0) & is_lost.any() & (noise * stretches.max() > _SMALL)
    return jnp.where(is_unknown, jnp.nan, values)
