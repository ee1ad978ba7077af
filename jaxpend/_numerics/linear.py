"""Linear algebra for Newton's method: dense matrices, and the cyclic ones of multiple shooting.

A cyclic block-bidiagonal system is solved by structured orthogonal factorisation (Wright, 1992).
"""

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
    """The product of a matrix and a vector, over any leading axes."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)  # Unlike `@`, XLA fuses this.


def inverse(matrix: Array) -> Array:
    """The inverse of `matrix`, with entries that are not finite if it is singular."""
    n = len(matrix)
    if n == 1:
        return 1 / matrix
    if n == 2:
        (a, b), (c, d) = matrix
        return jnp.stack([d, -b, -c, a]).reshape(2, 2) / (a * d - b * c)
    rows = lax.stop_gradient(1 / jnp.abs(matrix).max(axis=1))  # So units do not pick pivots.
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
    """The unit null vector of an (n − 1) × n `matrix`, and the determinant with it as the last row.

    The sign of the vector is such that its inner product with `side` is not negative.
    """
    if len(matrix) >= _SMALL:
        vector = jnp.linalg.qr(matrix.T, mode="complete")[0][:, -1]
        vector = jnp.where(jnp.sum(vector * side) < 0, -vector, vector)
        return vector, jnp.linalg.det(jnp.vstack([matrix, vector]))
    if len(matrix) > 2:
        basis, volume = jnp.eye(len(side)), jnp.ones(())
        for row in matrix:
            rest, length = _orthogonal_complement(times(basis, row))
            basis, volume = times(basis.T, rest), volume * length
        sign = jnp.where(jnp.sum(basis[0] * side) < 0, -1, 1)
        return sign * basis[0], sign * volume
    cofactors = jnp.cross(*matrix) if len(matrix) == 2 else matrix[0, ::-1] * np.array([-1, 1])
    length = jnp.sqrt(jnp.sum(cofactors * cofactors))
    determinant = jnp.where(jnp.sum(cofactors * side) < 0, -length, length)
    return jnp.where(length == 0, side, cofactors / determinant), determinant


def _orthogonal_complement(vector: Vector) -> tuple[Array, Array]:
    """An orthonormal basis of the complement of `vector`, in rows, by a Householder reflection.

    The second result is the determinant of the matrix with `vector` on top of those rows.
    """
    size, first = lax.stop_gradient(jnp.abs(vector).max()), np.eye(len(vector))[0]
    vector = jnp.where(size == 0, first, vector / size)
    length = jnp.where(vector[0] < 0, -1, 1) * jnp.sqrt(jnp.sum(vector * vector))
    mirror = vector + length * first
    rows = np.eye(len(vector)) - 2 * mirror[:, None] * mirror / jnp.sum(mirror * mirror)
    return rows[1:], size * length


def across(blocks: Array, directions: Array) -> Array:
    """The Jacobians `blocks` of a cycle, projected onto the subspaces normal to some directions.

    `directions[k]` has a row for each of those at the end of segment k: the flow, or the gradient
    of a conserved quantity. Each takes one from the size of the results, and a multiplier 1 from
    their product.
    """
    for _ in range(directions.shape[1]):
        arriving = jax.vmap(_orthogonal_complement)(directions[:, 0])[0]
        moved = times(blocks[:, None], jnp.roll(arriving, 1, axis=0))
        blocks = times(arriving[:, None], moved).swapaxes(1, 2)
        directions = times(arriving[:, None], directions[:, 1:])
    return blocks


class Dense(NamedTuple):
    """A Jacobian J, stored as a dense matrix."""

    matrix: Array

    def in_units(self, columns: Vector, rows: Vector) -> "Dense":
        """J for unknowns in units of `columns`, and residuals in units of `rows`."""
        return Dense(self.matrix * columns / rows[:, None])

    def times(self, vector: Vector) -> Array:
        return times(self.matrix, vector)

    def solver(self) -> "_Inverse":
        return _Inverse(inverse(self.matrix))

    def damped(self, f: Array, weight: Array) -> Array:
        """The Levenberg–Marquardt step, which minimises |f − J step|² + |weight · step|².

        The augmented system is solved, as the normal equations would square the condition of J.
        """
        diagonal = weight * jnp.eye(len(f))
        matrix = jnp.block([[diagonal, self.matrix], [self.matrix.T, -diagonal]])
        return times(inverse(matrix)[len(f) :, : len(f)], f)


class _Inverse(NamedTuple):
    """The explicit inverse of a `Dense` Jacobian J."""

    matrix: Array

    def solve(self, f: Vector) -> Array:
        return times(self.matrix, f)

    def amplification(self) -> Array:
        """|J⁻¹| entry by entry, which takes errors of the residuals to errors of the unknowns."""
        return jnp.abs(self.matrix)


class Cyclic(NamedTuple):
    """The Jacobian of multiple shooting: (J u)_k = blocks_k u_k − u_(k+1), with k cyclic.

    The cost of a solve is linear in the number of blocks. The unit of each row must be that of the
    next node. The methods are those of `Dense`.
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
            return _solve_cyclic(self.blocks, -self._identity, self._nodes(f)).ravel()

        return lax.custom_linear_solve(self.times, f, forward, lambda _, g: self._transposed(g))

    def _transposed(self, g: Array) -> Array:
        """Solve Jᵀ v = g. With v_k for block row k − 1, (Jᵀ v)_k = blocks_kᵀ v_(k+1) − v_k."""
        v = _solve_cyclic(-self._identity, self.blocks.swapaxes(1, 2), self._nodes(g))
        return jnp.roll(v, -1, axis=0).ravel()

    def damped(self, f: Array, weight: Array) -> Array:
        """The Levenberg–Marquardt step, from a cyclic augmented system of twice the width."""
        a, one = self.blocks, self._identity
        left = jnp.block([[a, 0 * one], [-weight * one, -one]])
        right = jnp.block([[-one, weight * one], [0 * one, a.swapaxes(1, 2)]])
        rhs = self._nodes(f)
        return _solve_cyclic(left, right, jnp.hstack([rhs, 0 * rhs]))[:, : a.shape[1]].ravel()

    def amplification(self) -> Array:
        """The rows of |J⁻¹| that belong to the first node."""
        count, d, _ = self.blocks.shape
        return jnp.abs(jax.vmap(self._transposed)(jnp.eye(d, count * d)))


def _solve_cyclic(left: Array, right: Array, f: Array) -> Array:
    """Solve left_k u_k + right_k u_(k+1) = f_k for u, with k cyclic.

    The inner nodes are eliminated by QR steps (Wright, 1992), which are stable however fast the
    solutions of the recurrence grow.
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
    """A Lineax solver for Optimistix's Newton step, which ignores its operator and uses `known`."""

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
