"""Linear conserved quantities, and the projection that holds them at their values.

If c · x is conserved, the orbits come in a family, one for each value, and have the multiplier 1.
Shooting then projects the end of each segment onto the level set of the guess. That moves no orbit,
and turns the multiplier into 0, so that Newton's matrix is regular again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Forced, Matrix, Scalar, State, States, Vector

_NEGLIGIBLE = 1e-12  # A term of c · f below this share of the first one is rounding.


def change(system: Forced, phase: Scalar, x: State) -> Array:
    """The change of the state over a period at the rate that it has at `x`, and by the impacts.

    The impacts get arbitrary weights, which vary with the `phase`, so that nothing cancels.
    """
    t = phase * system.period
    total = jnp.multiply(system.period, system.field(t, x))
    if count := system.directions.size:
        total += jnp.cos(100 * phase * np.arange(1, count + 1)) @ (system.resets(t, x) - x)
    return total


class Conserved(NamedTuple):
    """The quantities C x that a system conserves near an orbit.

    C may depend on the parameters. So it is not stored, but computed as the left null space of the
    field at some sample states.

    Attributes:
        anchor: A state at which the quantities have the values to keep.
        leading: For each quantity, the unit vector of the coordinate whose coefficient is 1. Its
            coefficient in the other quantities is 0.
        others: The unit vectors of the remaining coordinates.
        phases, states: The times of the samples, in periods, and their states.
    """

    anchor: State
    leading: Matrix
    others: Matrix
    phases: Vector
    states: States

    @classmethod
    def of(cls, anchor: State, leading: list[int], phases: Vector, states: States) -> "Conserved":
        """The quantities that are led by the coordinates with these indices."""
        units = np.eye(states.shape[1])
        return cls(anchor, units[leading], np.delete(units, leading, axis=0), phases, states)

    def coefficients(self, system: Forced) -> Array:
        """The matrix C, with a row for each quantity."""
        changes = jax.vmap(change, (None, 0, 0))(system, self.phases, self.states)
        first, rest = changes @ self.leading.T, changes @ self.others.T
        weights = -_least_squares(rest, first).T
        terms = jnp.abs(weights) * jnp.abs(rest).max(axis=0)
        is_zero = terms < _NEGLIGIBLE * jnp.abs(first).max(axis=0)[:, None]
        return (weights - lax.stop_gradient(weights * is_zero)) @ self.others + self.leading

    def projected(self, system: Forced, states: States, sizes: States) -> Array:
        """The nearest states with the values of `anchor`. A small coordinate moves but little."""
        rows = self.coefficients(system)

        def one(x: State, size: State) -> State:
            unit = lax.stop_gradient(jnp.abs(x) + size)
            inverse = _least_squares((rows * unit).T, jnp.eye(len(x))).T
            return x - unit * (inverse @ (rows @ (x - self.anchor)))

        return jnp.asarray(jax.vmap(one)(states, jnp.broadcast_to(sizes, states.shape)))


def _least_squares(matrix: Matrix, targets: Matrix) -> Array:
    """The least-squares solution by QR, whose accuracy the units of the columns do not affect."""
    q, r = jnp.linalg.qr(matrix)
    return lax.linalg.triangular_solve(r, q.T @ targets, left_side=True)
