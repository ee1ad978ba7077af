"""An initial value problem in a time whose landmarks do not depend on the parameters.

Time is cut into pieces at every whole period from the start and at every jump of the forcing, and
s runs from 0 to 1 over each piece. The time given to the field stays within one period of zero,
so that it loses no digits. Derivatives in the period, the start and the jumps need no special case.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Coordinates, Flag, Forced, Matrix, Scalar, State, Times, Vector
from .._jax.tangents import restrict


class Derived(eqx.Module):
    """Other equations under the forcing of `system`."""

    system: Forced

    @property
    def period(self) -> Scalar:
        return self.system.period

    @property
    def jumps(self) -> Times:
        return self.system.jumps

    @property
    def is_periodic(self) -> Flag:
        return self.system.is_periodic


class Extended(Derived):
    """A system with `count` further coordinates: the integrals of `integrand(system, t, x)`.

    They start from zero, and are left out of the initial state, so that they need no tangents.
    """

    integrand: Callable
    count: int = eqx.field(static=True, default=1)

    def field(self, t: Scalar, y: Vector) -> Array:
        x = y[: -self.count]
        return jnp.hstack([self.system.field(t, x), self.integrand(self.system, t, x)])


def extra_coordinates(system: Forced) -> int:
    """How many it has beyond those of the initial state."""
    return system.count + extra_coordinates(system.system) if isinstance(system, Extended) else 0


class Start(NamedTuple):
    """The numbers of a problem. The state is `x` at the time `t0 + shift · T`.

    `direction` is 1 forward in time and −1 backward.
    """

    system: Forced
    x: State
    t0: Array
    shift: Array
    direction: Array

    @classmethod
    def of(
        cls, system: Forced, x: State, t0: Scalar, shift: Scalar = 0.0, direction: Scalar = 1.0
    ) -> "Start":
        shift = shift % 1 - lax.stop_gradient(jnp.trunc(t0 / system.period))
        return cls(system, x, jnp.asarray(t0, float), shift, jnp.asarray(direction, float))

    @property
    def time(self) -> Array:
        """The starting time, less whole periods."""
        return self.t0 + self.shift * self.system.period

    @property
    def knots(self) -> Array:
        """The ends of the pieces of one period, as fractions of it."""
        ahead = self.direction * (self.system.jumps - self.time) / self.system.period % 1
        return jnp.concatenate([jnp.zeros(1), jnp.sort(ahead), jnp.ones(1)])

    def span(self, piece: Array) -> tuple[Scalar, Scalar]:
        """Where a piece begins within its period, and its length, both in periods."""
        if not self.system.jumps.size:
            return 0.0, 1.0
        knots, index = self.knots, piece % (self.system.jumps.size + 1)
        return knots[index], knots[index + 1] - knots[index]

    def locate(self, periods: Array) -> tuple[Array, Array]:
        """The piece, and the s within it, at a number of periods from the start."""
        whole = lax.stop_gradient(jnp.floor(periods))
        piece = whole.astype(int) * (self.system.jumps.size + 1)
        if self.system.jumps.size:
            piece += jnp.sum(self.knots[1:-1] <= (periods - whole)[..., None], axis=-1)
        begin, length = self.span(piece)
        return piece, (periods - whole - begin) / length

    def elapsed(self, piece: Array, s: Array) -> Array:
        """The inverse of `locate`."""
        begin, length = self.span(piece)
        return piece // (self.system.jumps.size + 1) + begin + s * length


@dataclasses.dataclass(frozen=True)
class Problem:
    """The equation of the system itself."""

    def initial(self, start: Start) -> Vector:
        extra = extra_coordinates(start.system)
        return jnp.concatenate([start.x, np.zeros(extra)]) if extra else start.x

    def rate(self, s: Scalar, y: Vector, start: Start, piece: Array) -> Array:
        begin, length = start.span(piece)
        phase = begin + s * length
        if start.system.jumps.size:  # At its ends a piece must see its own side of the jump.
            inside = jnp.clip(phase, begin + 4e-15, begin + length - 4e-15)
            phase += lax.stop_gradient(inside - phase)
        period = start.direction * start.system.period
        return period * length * start.system.field(start.time + period * phase, y)

    def lend(self, sizes: Coordinates, is_new: Coordinates, start: Start) -> Coordinates:
        """The sizes by which to judge the errors of a step, given those that it saw."""
        return sizes


@dataclasses.dataclass(frozen=True)
class Tangents(Problem):
    """A problem pushed through `jax.jvp`, along each entry of the `chosen` leaves of its start.

    A step of a Taylor or Runge–Kutta solver on this is the forward-mode derivative of its step on
    `base`. The difference is that here the tangents take part in the error control.
    """

    base: Problem
    chosen: tuple[bool, ...]

    def _lift(self, function: Callable, y: Vector, dy: Matrix, start: Start) -> Array:
        restricted, values = restrict(
            lambda both: function(*both), (y, start), [True, *self.chosen]
        )
        basis = _basis(values[1:])
        value, push = jax.linearize(restricted, values)
        return jnp.concatenate([value, jax.vmap(push)([dy, *basis]).ravel()])

    def initial(self, start: Start) -> Vector:
        none = jnp.zeros((self.columns(start), 0))
        return self._lift(lambda _, start: self.base.initial(start), none[0], none, start)

    def rate(self, s: Scalar, y: Vector, start: Start, piece: Array) -> Array:
        rows = y.reshape(1 + self.columns(start), -1)
        return self._lift(
            lambda y, start: self.base.rate(s, y, start, piece), rows[0], rows[1:], start
        )

    def lend(self, sizes: Coordinates, is_new: Coordinates, start: Start) -> Coordinates:
        """Far from the diagonal, a large Jacobian starts as high powers of t.

        While they are new, such entries count relative to their column, in the units of the state.
        """
        if start.x.size <= 4:
            return sizes
        rows, new = (jnp.asarray(a).reshape(1 + self.columns(start), -1) for a in (sizes, is_new))
        own, tangents = rows[0], rows[1:]
        column = jnp.max(jnp.where(own > 0, tangents / own, 0), axis=1, keepdims=True)
        tangents = jnp.where(new[1:], jnp.fmax(own * column, tangents), tangents)
        lent = jnp.append(self.base.lend(own, new[0], start), tangents)
        return tuple(lent) if isinstance(sizes, tuple) else lent

    def columns(self, start: Start) -> int:
        return sum(a.size for a, c in zip(jax.tree.leaves(start), self.chosen, strict=True) if c)


def _basis(leaves: list[Array]) -> list[np.ndarray]:
    """The unit vectors of the space of `leaves`. As NumPy arrays, their zeros cost nothing."""
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    return [part.reshape(-1, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
