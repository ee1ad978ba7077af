"""The linear systems of Newton's method: a dense matrix, or the cycle of multiple shooting."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array, lax

from .._core.types import Numbers, Scalar, Vector

_SMALL = 6  # Up to this size a call to LAPACK costs far more than its arithmetic.


def times(matrix: Array, vector: Vector) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)  # Unlike `@`, XLA fuses this.


def inverse(matrix: Array) -> Array:
    """The inverse, with entries that are not finite if there is none."""
    n = len(matrix)
    if n == 1:
        return 1 / matrix
    if n == 2:
        (a, b), (c, d) = matrix
        return jnp.stack([d, -b, -c, a]).reshape(2, 2) / (a * d - b * c)
    rows = lax.stop_gradient(1 / jnp.abs(matrix).max(axis=1))  # So that no unit picks the pivots.
    matrix = matrix * rows[:, None]
    if n > _SMALL:
        return jnp.linalg.inv(matrix) * rows
    index = jnp.arange(n)

    def pick(a: Numbers, mask: Array, axis: int) -> Array:
        return jnp.sum(jnp.where(mask, a, 0), axis=axis)

    def eliminate(k: Array, rows: Array) -> Array:
        """One column of Gauss–Jordan elimination, with partial pivoting."""
        column = pick(rows[:, :n], index == k, 1)
        at_k = (index == k)[:, None]
        at_pivot = (index == jnp.argmax(jnp.where(index >= k, jnp.abs(column), -1)))[:, None]
        pivot = pick(rows, at_pivot, 0) / pick(column[:, None], at_pivot, 0)
        rows = jnp.where(at_pivot, pick(rows, at_k, 0), rows)
        return jnp.where(at_k, pivot, rows - pick(rows[:, :n], index == k, 1)[:, None] * pivot)

    return lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n) * rows]))[:, n:]


def null_vector(matrix: Array, side: Vector) -> tuple[Vector, Scalar]:
    """The unit vector on this `side` that n − 1 rows annul, and the determinant of all n."""
    if len(matrix) >= _SMALL:
        vector = jnp.linalg.qr(matrix.T, mode="complete")[0][:, -1]
        vector = jnp.where(jnp.sum(vector * side) < 0, -vector, vector)
        return vector, jnp.linalg.det(jnp.vstack([matrix, vector]))
    if len(matrix) > 2:
        basis, volume = jnp.eye(len(side)), jnp.ones(())
        for row in matrix:
            rest, length = _reflected(times(basis, row))
            basis, volume = times(basis.T, rest), volume * length
        sign = jnp.where(jnp.sum(basis[0] * side) < 0, -1, 1)
        return sign * basis[0], sign * volume
    cofactors = jnp.cross(*matrix) if len(matrix) == 2 else matrix[0, ::-1] * np.array([-1, 1])
    length = jnp.sqrt(jnp.sum(cofactors * cofactors))
    determinant = jnp.where(jnp.sum(cofactors * side) < 0, -length, length)
    return jnp.where(length == 0, side, cofactors / determinant), determinant


def _reflected(vector: Vector) -> tuple[Array, Array]:
    """Orthonormal rows at right angles to `vector`, by Householder's reflection; and the
    determinant of `vector` above them."""
    size, first = lax.stop_gradient(jnp.abs(vector).max()), np.eye(len(vector))[0]
    vector = jnp.where(size == 0, first, vector / size)
    length = jnp.where(vector[0] < 0, -1, 1) * jnp.sqrt(jnp.sum(vector * vector))
    mirror = vector + length * first
    rows = np.eye(len(vector)) - 2 * mirror[:, None] * mirror / jnp.sum(mirror * mirror)
    return rows[1:], size * length


def across(blocks: Array, flows: Array) -> Array:
    """A cycle of maps, between the planes across the `flows` in which each ends."""
    arriving = jax.vmap(_reflected)(flows)[0]
    moved = times(blocks[:, None], jnp.roll(arriving, 1, axis=0))
    return times(arriving[:, None], moved).swapaxes(1, 2)


class Dense(NamedTuple):
    """Any matrix J."""

    matrix: Array

    def in_units(self, columns: Vector, rows: Vector) -> "Dense":
        return Dense(self.matrix * columns / rows[:, None])

    def times(self, vector: Vector) -> Array:
        return times(self.matrix, vector)

    def solver(self) -> "_Inverse":
        return _Inverse(inverse(self.matrix))

    def damped(self, f: Array, weight: Array) -> Array:
        """The minimum of |f − J step|² + |weight · step|², without squaring the condition of J."""
        diagonal = weight * jnp.eye(len(f))
        matrix = jnp.block([[diagonal, self.matrix], [self.matrix.T, -diagonal]])
        return times(inverse(matrix)[len(f) :, : len(f)], f)


class _Inverse(NamedTuple):
    matrix: Array

    def solve(self, f: Vector) -> Array:
        return times(self.matrix, f)

    def amplification(self) -> Array:
        """|J⁻¹|."""
        return jnp.abs(self.matrix)


class Cyclic(NamedTuple):
    """The J with (J u)_k = blocks_k u_k − u_(k+1) around a cycle. Its cost is linear in the cycle.

    The unit of each row must be that of the next node. The methods are those of `Dense`.
    """

    blocks: Array

    def _nodes(self, vector: Vector) -> Array:
        return jnp.reshape(vector, self.blocks.shape[:2])

    @property
    def _identity(self) -> Array:
        return jnp.broadcast_to(np.eye(self.blocks.shape[1]), self.blocks.shape)

    def in_units(self, columns: Vector, rows: Vector) -> "Cyclic":
        return Cyclic(self.blocks * self._nodes(columns)[:, None] / self._nodes(rows)[..., None])

    def times(self, vector: Vector) -> Array:
        u = self._nodes(vector)
        return (times(self.blocks, u) - jnp.roll(u, -1, axis=0)).ravel()

    def solver(self) -> "Cyclic":
        return self

    def solve(self, f: Vector) -> Array:
        def forward(_: Callable, f: Array) -> Array:
            return _around(self.blocks, -self._identity, self._nodes(f)).ravel()

        return lax.custom_linear_solve(self.times, f, forward, lambda _, g: self._transposed(g))

    def _transposed(self, g: Array) -> Array:
        """With v_k the multiplier of gap k − 1, (Jᵀ v)_k = blocks_kᵀ v_(k+1) − v_k."""
        v = _around(-self._identity, self.blocks.swapaxes(1, 2), self._nodes(g))
        return jnp.roll(v, -1, axis=0).ravel()

    def damped(self, f: Array, weight: Array) -> Array:
        """The same saddle-point system as for a dense matrix is a cycle of twice the width."""
        a, one = self.blocks, self._identity
        left = jnp.block([[a, 0 * one], [-weight * one, -one]])
        right = jnp.block([[-one, weight * one], [0 * one, a.swapaxes(1, 2)]])
        rhs = self._nodes(f)
        return _around(left, right, jnp.hstack([rhs, 0 * rhs]))[:, : a.shape[1]].ravel()

    def amplification(self) -> Array:
        """The rows of |J⁻¹| that belong to the first node."""
        count, d, _ = self.blocks.shape
        return jnp.abs(jax.vmap(self._transposed)(jnp.eye(d, count * d)))


def _around(left: Array, right: Array, f: Array) -> Array:
    """The u with left_k u_k + right_k u_(k+1) = f_k around a cycle.

    The inner nodes are eliminated by orthogonal steps (Wright, 1992), which no growth can spoil.
    """
    n = f.shape[1]

    def eliminate(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (first, here, rest), (this, after, g) = carry, row
        q, r = jnp.linalg.qr(jnp.vstack([here, this]), mode="complete")
        first, after, g = q[:n].T @ first, q[n:].T @ after, q.T @ jnp.append(rest, g)
        return (first[n:], after[n:], g[n:]), (r[:n], first[:n], after[:n], g[:n])

    rows = left[1:], right[1:], f[1:]
    (first, last, rest), pivots = lax.scan(eliminate, (left[0], right[0], f[0]), rows)
    start = jnp.linalg.solve(first + last, rest)

    def substitute(u: Array, pivot: tuple) -> tuple[Array, Array]:
        r, first, after, g = pivot
        u = lax.linalg.triangular_solve(r, g - first @ start - after @ u, left_side=True)
        return u, u

    return jnp.vstack([start, lax.scan(substitute, start, pivots, reverse=True)[1]])


Matrix = Dense | Cyclic
Solver = _Inverse | Cyclic


class Direct(lx.AbstractLinearSolver):
    """A Lineax solver for Optimistix's Newton step, whose operator `known` already solves."""

    known: Solver

    def init(self, operator: lx.AbstractLinearOperator, options: dict) -> Solver:
        return self.known

    def compute(self, state: Solver, vector: Vector, options: dict) -> tuple:
        return state.solve(vector), lx.RESULTS.successful, {}

    def transpose(self, state: Solver, options: dict) -> tuple:
        raise TypeError("Newton's steps are never differentiated.")

    def conj(self, state: Solver, options: dict) -> tuple:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
