"""Small linear systems. For these a call to LAPACK costs far more than its arithmetic."""

from typing import Any

import jax.numpy as jnp
import lineax as lx
from jax import Array, lax

_SMALL = 6


def inverse(matrix: Array) -> Array:
    """The inverse, with entries that are not finite if there is none."""
    n = len(matrix)
    if n > _SMALL:
        return jnp.linalg.inv(matrix)
    index = jnp.arange(n)

    def pick(a: Array, mask: Array, axis: int) -> Array:
        return jnp.sum(jnp.where(mask, a, 0), axis=axis)

    def eliminate(k: Array, rows: Array) -> Array:
        """One column of Gauss–Jordan elimination, with partial pivoting."""
        column = pick(rows[:, :n], index == k, 1)
        at_k = (index == k)[:, None]
        at_pivot = (index == jnp.argmax(jnp.where(index >= k, jnp.abs(column), -1)))[:, None]
        pivot = pick(rows, at_pivot, 0) / pick(column[:, None], at_pivot, 0)
        rows = jnp.where(at_pivot, pick(rows, at_k, 0), rows)
        return jnp.where(at_k, pivot, rows - pick(rows[:, :n], index == k, 1)[:, None] * pivot)

    return lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n)]))[:, n:]


class Direct(lx.AbstractLinearSolver):
    """A Lineax solver on `inverse`, for Optimistix's Newton step."""

    def init(self, operator: lx.AbstractLinearOperator, options: Any) -> Array:
        return inverse(operator.as_matrix())

    def compute(self, state: Array, vector: Array, options: Any) -> tuple:
        return jnp.sum(state * vector, axis=1), lx.RESULTS.successful, {}

    def transpose(self, state: Array, options: Any) -> tuple:
        return state.T, options

    def conj(self, state: Array, options: Any) -> tuple:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
