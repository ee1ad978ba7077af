"""Linear conserved quantities, and the projection that holds them at their values.

If c · x is conserved, the orbits come in a family, one for each value, and have the multiplier 1.
Shooting then projects the end of each segment onto the level set of the guess. That moves no orbit,
and turns the multiplier into 0, so that Newton's matrix is regular again.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._core.types import Blocks, Flag, Flags, Forced, Matrix, Nodes, Scalar, State, States, Vector
from .._jax.tangents import is_perturbed, nan_tangent, restrict
from .._numerics.linear import times

_NEGLIGIBLE = 1e-12  # A term of c · f below this share of the leading term is rounding.
_LEAK_MARGIN = 1e3  # A conserved quantity changes by less than so many times its estimated error.
_CANCELLED = 1e-8  # The terms of a derivative of c · f cancel if half their digits do.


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

    def changes(self, system: Forced) -> Array:
        """The `change` at each sample."""
        return jax.vmap(change, (None, 0, 0))(system, self.phases, self.states)

    def coefficients(self, system: Forced) -> Array:
        """The matrix C, with a row for each quantity."""
        return self.annulling(self.changes(system))

    def annulling(self, changes: Array) -> Array:
        """The matrix C that takes these `changes` to zero, by least squares."""
        first, rest = changes @ self.leading.T, changes @ self.others.T
        weights = -_least_squares(rest, first).T
        terms = jnp.abs(weights) * jnp.abs(rest).max(axis=0)
        is_zero = terms < _NEGLIGIBLE * jnp.abs(first).max(axis=0)[:, None]
        # A coefficient that is mere rounding becomes 0, but keeps its derivative.
        return (weights - lax.stop_gradient(weights * is_zero)) @ self.others + self.leading

    def projected(self, rows: Matrix, states: States, sizes: States) -> Array:
        """The nearest states with the values of `anchor`, with each coordinate over |x| + size.

        Args:
            rows: The `coefficients`.
        """

        def one(x: State, size: State) -> State:
            unit = lax.stop_gradient(jnp.abs(x) + size)
            inverse = _least_squares((rows * unit).T, jnp.eye(len(x))).T
            return x - unit * (inverse @ (rows @ (x - self.anchor)))

        return jnp.asarray(jax.vmap(one)(states, jnp.broadcast_to(sizes, states.shape)))


def _least_squares(matrix: Matrix, targets: Matrix) -> Array:
    """The least-squares solution by QR, whose accuracy the units of the columns do not affect."""
    q, r = jnp.linalg.qr(matrix)
    return lax.linalg.triangular_solve(r, q.T @ targets, left_side=True)


class Projection(NamedTuple):
    """The segments of an orbit before their ends were projected.

    Attributes:
        rows: The coefficients of the conserved quantities.
        blocks: The Jacobian of the flow along each segment.
        leaks: Whether a quantity changes along a segment, or would along a neighbouring one.
    """

    rows: Array
    blocks: Array
    leaks: Array

    @classmethod
    def of(
        cls, rows: Array, blocks: Blocks, moves: Nodes, noise: Nodes, sizes: Nodes, accuracy: Scalar
    ) -> "Projection":
        """Test that C x does not drift along a segment, and that C M = C for its Jacobian M.

        Args:
            moves, noise: The end of each segment less its start, and the error of that.
            sizes, accuracy: The typical sizes at the nodes, and the relative error of `blocks`.
        """
        drift, bend = jnp.abs(moves @ rows.T), jnp.abs(rows @ blocks - rows)
        largest = times(jnp.abs(rows) @ (jnp.abs(blocks) + np.eye(rows.shape[1])), sizes)
        drifts = jnp.any(drift > _LEAK_MARGIN * (noise @ jnp.abs(rows).T + accuracy * largest))
        bends = jnp.any(times(bend, sizes) > jnp.sqrt(accuracy) * largest)
        return cls(rows, jnp.asarray(blocks), drifts | bends)


def _would_leak(conserved: Conserved, system: Forced, chosen: list[bool]) -> Flags:
    """For each number in the `chosen` leaves of `system`, whether moving it ends a conservation.

    It does if the derivative of C f in that number does not vanish at the samples.
    """
    changes_at, values = restrict(conserved.changes, system, chosen)
    numbers, unravel = ravel_pytree(values)

    def both(numbers: Array) -> tuple[Array, Array]:
        changes = changes_at(unravel(numbers))
        return changes, conserved.annulling(changes).T

    def leaks(direction: Vector, number: Scalar) -> Flag:
        (f, c), (df, dc) = jax.jvp(both, (numbers,), (direction,))
        # Where the number has no effect, df is only the rounding of f / number.
        df_size = jnp.abs(df) + jnp.abs(f) / jnp.where(number == 0, np.inf, jnp.abs(number))
        terms = df_size @ jnp.abs(c) + jnp.abs(f) @ jnp.abs(dc)
        return jnp.any(jnp.abs(df @ c + f @ dc) > _CANCELLED * terms.max(axis=0))

    return jax.vmap(leaks)(jnp.eye(len(numbers)), numbers)


@jax.custom_jvp
def while_conserved(states: Array, conserved: Conserved, system: Forced) -> Array:
    """`states`, with a derivative of NaN in each parameter that would end a conservation.

    However slow a leak is, it takes the orbit to another level set, so no derivative exists.
    """
    return states


@functools.partial(while_conserved.defjvp, symbolic_zeros=True)
def _while_conserved_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    states, dots = while_conserved(*primals), jax.tree.leaves(tangents[2])
    dstates = tangents[0] if is_perturbed(tangents[0]) else jnp.zeros_like(states)
    if not any(chosen := list(map(is_perturbed, dots))):
        return states, dstates
    conserved, system = lax.stop_gradient(primals[1:])
    leaks = _would_leak(conserved, system, chosen)
    moved = jnp.where(leaks, ravel_pytree(list(filter(is_perturbed, dots)))[0], 0)
    return states, dstates + nan_tangent(moved, jnp.ones((*states.shape, 1), bool)).sum(axis=-1)
