"""The initial value problem and its variational equations, in a piecewise rescaled time.

Time is cut into pieces at every whole period from the start and at every jump of the forcing, and s
runs from 0 to 1 over each piece, whatever the parameters. The time given to the field stays within
one period of zero, so that it loses no digits. Derivatives in the period, the start and the jumps
need no special case.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import (
    Coordinates,
    Flag,
    Forced,
    Integer,
    Matrix,
    Numbers,
    Scalar,
    State,
    Times,
    Vector,
)
from .._jax.rounding import EPS
from .._jax.tangents import restrict
from .modes import Mode, Modes, modes_of

_JUMP_MARGIN = 4e-15  # In periods. Keeps the time on the piece's own side of a jump at its end.
TIME_ROUNDING = 4 * EPS  # The relative error of a time such as t0 + k · T, in periods.


class Derived(eqx.Module):
    """The base class of systems that share the forcing and impacts of `system`, not its field."""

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

    @property
    def directions(self) -> Vector:
        return self.system.directions

    def surfaces(self, t: Scalar, x: State) -> Array:
        return self.system.surfaces(t, x)

    def resets(self, t: Scalar, x: State) -> Array:
        return self.system.resets(t, x)


class Extended(Derived):
    """A system with `count` further coordinates: the integrals of `integrand(system, t, x)`.

    They start from zero, and are left out of the initial state, so that they need no tangents.
    An impact adds `gain(system, t, x)` to them, which has a row for each impact.
    """

    integrand: Callable
    count: int = eqx.field(static=True, default=1)
    gain: Callable | None = None

    def field(self, t: Scalar, y: Vector) -> Array:
        x = y[: -self.count]
        return jnp.hstack([self.system.field(t, x), self.integrand(self.system, t, x)])

    def surfaces(self, t: Scalar, y: Vector) -> Array:
        return self.system.surfaces(t, y[: -self.count])

    def resets(self, t: Scalar, y: Vector) -> Array:
        x, shape = y[: -self.count], (self.directions.size, self.count)
        gains = self.gain(self.system, t, x).reshape(shape) if self.gain else np.zeros(shape)
        return jnp.hstack([self.system.resets(t, x), y[-self.count :] + gains])


def extra_coordinates(system: Forced) -> int:
    """Count the integrals that `Extended` appends to the initial state of a system."""
    return system.count + extra_coordinates(system.system) if isinstance(system, Extended) else 0


class Start(NamedTuple):
    """The numerical data of an initial value problem: the state `x` at the time `t0 + shift · T`.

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
    def size(self) -> int:
        """The number of coordinates of the system."""
        return self.x.size + extra_coordinates(self.system)

    @property
    def has_events(self) -> bool:
        return modes_of(self.system, self.size) is not None

    @property
    def modes(self) -> Modes:
        """The modes of the system, which exist only if it `has_events`."""
        return cast(Modes, modes_of(self.system, self.size))

    @property
    def knots(self) -> Array:
        """The ends of the pieces of one period, as fractions of it."""
        ahead = self.direction * (self.system.jumps - self.time) / self.system.period % 1
        return jnp.concatenate([jnp.zeros(1), jnp.sort(ahead), jnp.ones(1)])

    def span(self, piece: Array) -> tuple[Scalar, Scalar]:
        """Return where a piece begins within its period, and its length, both in periods."""
        if not self.system.jumps.size:
            return 0.0, 1.0
        knots, index = self.knots, piece % (self.system.jumps.size + 1)
        return knots[index], knots[index + 1] - knots[index]

    def locate(self, periods: Array) -> tuple[Array, Array]:
        """Convert a number of periods from the start to a piece and the scaled time s within it."""
        whole = lax.stop_gradient(jnp.floor(periods))
        piece = whole.astype(int) * (self.system.jumps.size + 1)
        if self.system.jumps.size:
            piece += jnp.sum(self.knots[1:-1] <= (periods - whole)[..., None], axis=-1)
        begin, length = self.span(piece)
        return piece, (periods - whole - begin) / length

    def elapsed(self, piece: Array, s: Array) -> Array:
        """Convert a piece and the scaled time s within it to a number of periods from the start."""
        begin, length = self.span(piece)
        return piece // (self.system.jumps.size + 1) + begin + s * length

    def blur(self, piece: Array, s: Array) -> Array:
        """The rounding error, in periods, of the time (piece, s) as a user would write it."""
        return TIME_ROUNDING * (jnp.abs(self.t0 / self.system.period) + self.elapsed(piece, s))

    def clock(self, piece: Array, s: Scalar, stays_inside: bool = False) -> tuple[Array, Array]:
        """Return the time t, less whole periods, and dt/ds at the scaled time s of a piece.

        Args:
            stays_inside: Whether to keep t just inside the piece, on its side of a jump at its end.
        """
        begin, length = self.span(piece)
        phase = begin + s * length
        if stays_inside and self.system.jumps.size:
            inside = jnp.clip(phase, begin + _JUMP_MARGIN, begin + length - _JUMP_MARGIN)
            phase += lax.stop_gradient(inside - phase)
        period = self.direction * self.system.period
        return self.time + period * phase, period * length

    def guards(self, piece: Array, s: Scalar, y: Vector, mode: Mode) -> Array:
        """Evaluate `Modes.guards` at (piece, s). The system's coordinates come first in `y`."""
        return self.modes.guards(self.clock(piece, s)[0], y[: self.size], self.system, mode)


class Transition(NamedTuple):
    """A change of mode, at which the guard with the index `trigger` reaches zero.

    Attributes:
        fired: Flags the impact that happens there, if any.
        push: A tiny displacement of (s, x), which puts the point unambiguously across the surface.
    """

    piece: Array
    before: Mode
    after: Mode
    trigger: Array
    fired: Array
    push: Vector


def reset(system: Forced, t: Scalar, x: Array, fired: Array) -> Array:
    """Return the state after the impact that `fired` flags, or `x` if it flags none."""
    for is_this, new in zip(fired, system.resets(t, x) if fired.size else (), strict=True):
        x = jnp.where(is_this, new, x)
    return x


def nearest_impact(system: Forced, t: Scalar, x: State) -> tuple[Array, Array]:
    """The index of the impact whose surface is nearest in time, and that time in periods."""
    system, t, x = lax.stop_gradient((system, t, x))
    heights, slopes = jax.jvp(system.surfaces, (t, x), (jnp.ones(()), system.field(t, x)))
    times = jnp.where(heights == 0, 0, jnp.nan_to_num(jnp.abs(heights / slopes), nan=jnp.inf))
    return jnp.argmin(times), times.min() / system.period


def entry(vector: Numbers, index: Integer) -> Array:
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The equations to integrate, dy/ds = `rate`. In this base class they are the system's own."""

    @property
    def has_tangents(self) -> bool:
        return False

    @property
    def is_one_sided(self) -> bool:
        """Whether a one-sided derivative is accepted where the state rests on a kink."""
        return False

    @property
    def is_rough(self) -> bool:
        """Whether only a few digits are wanted, so that a series of low order serves."""
        return False

    def initial(self, start: Start) -> Vector:
        extra = extra_coordinates(start.system)
        return jnp.concatenate([start.x, np.zeros(extra)]) if extra else start.x

    def rate(self, s: Scalar, y: Vector, start: Start, piece: Array, mode: Mode | None) -> Array:
        t, dt_ds = start.clock(piece, s, stays_inside=mode is None)
        return dt_ds * self.field(t, y, start, mode)

    def field(self, t: Scalar, x: State, start: Start, mode: Mode | None) -> Array:
        if mode is None:
            return start.system.field(t, x)
        return start.modes.field(t, x, start.system, mode)

    def jump(self, s: Scalar, y: Vector, start: Start, event: Transition) -> Array:
        """The state just after an event."""
        t = start.clock(event.piece, s)[0]
        return reset(start.system, t, jnp.add(y, event.push[1:]), event.fired)

    def error_scales(self, sizes: Coordinates, is_new: Coordinates, start: Start) -> Coordinates:
        """Return the sizes against which a step's errors are measured, from its own `sizes`.

        A subclass may enlarge those that `is_new` flags as still rising from zero.
        """
        return sizes


@dataclasses.dataclass(frozen=True)
class OneSided(Problem):
    """A problem that accepts a one-sided derivative where the state rests on a kink.

    It serves the iterates of Newton's method, which may rest on a kink that the orbit does not.
    """

    @property
    def is_one_sided(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class Rough(Problem):
    """A problem that is solved to a loose tolerance."""

    @property
    def is_rough(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class Tangents(Problem):
    """The problem `base` with its variational equations, obtained by `jax.jvp`.

    There is one tangent vector for each entry of the `chosen` leaves of the `Start`. A step of a
    Taylor or Runge–Kutta solver on this problem is the forward-mode derivative of its step on
    `base`. The difference is that here the tangents take part in the error control.
    """

    base: Problem
    chosen: tuple[bool, ...]

    @property
    def has_tangents(self) -> bool:
        return True

    @property
    def is_one_sided(self) -> bool:
        return self.base.is_one_sided

    def _lift(self, function: Callable, y: Vector, dy: Matrix, start: Start) -> Array:
        """Return `function(y, start)` followed by its derivative along each tangent, flattened."""
        restricted, values = restrict(
            lambda both: function(*both), (y, start), [True, *self.chosen]
        )
        basis = _basis(values[1:])
        value, push = jax.linearize(restricted, values)
        return jnp.concatenate([value, jax.vmap(push)([dy, *basis]).ravel()])

    def initial(self, start: Start) -> Vector:
        none = jnp.zeros((self.columns(start), 0))
        return self._lift(lambda _, start: self.base.initial(start), none[0], none, start)

    def rate(self, s: Scalar, y: Vector, start: Start, piece: Array, mode: Mode | None) -> Array:
        rows = y.reshape(1 + self.columns(start), -1)
        return self._lift(
            lambda y, start: self.base.rate(s, y, start, piece, mode), rows[0], rows[1:], start
        )

    def jump(self, s: Scalar, y: Vector, start: Start, event: Transition) -> Array:
        """Return the state after an event, and the tangents multiplied by the saltation matrix.

        A neighbouring solution meets the surface a little later, and so has spent that time in the
        old mode instead of the new (di Bernardo, Budd, Champneys and Kowalczyk 2008). The matrix is
        never formed. This method can be differentiated in turn, for higher derivatives.
        """
        rows, piece = y.reshape(1 + self.columns(start), -1), event.piece

        def both(s: Scalar, y: Vector, start: Start) -> Array:
            guards = start.guards(piece, s, y, event.before)
            # An index would become a gather for the tangents, and no kernel can have that.
            guard = jnp.where(np.arange(len(guards)) == event.trigger, guards, 0).sum()
            return jnp.append(self.base.jump(s, y, start, event), guard)

        lifted = self._lift(lambda y, start: both(s, y, start), rows[0], rows[1:], start)
        moved, gaps = (lifted := lifted.reshape(len(rows), -1))[:, :-1], lifted[1:, -1:]
        before = self.base.rate(s, rows[0], start, piece, event.before)
        _, along = jax.jvp(lambda s, y: both(s, y, start), (s, rows[0]), (np.ones(()), before))
        after = self.base.rate(s + event.push[0], moved[0], start, piece, event.after)
        delays = -gaps / jnp.where(along[-1] == 0, np.inf, along[-1])
        return jnp.append(moved[0], moved[1:] + delays * (along[:-1] - after))

    def error_scales(self, sizes: Coordinates, is_new: Coordinates, start: Start) -> Coordinates:
        """Return the sizes for error control, enlarged for tangent entries that rise from zero.

        Far from the diagonal, the entries of a large Jacobian start as high powers of t. While
        `is_new` flags them, they are measured relative to their column, in the units of the state.
        """
        if start.x.size <= 4:  # No entry of so small a Jacobian is far from the diagonal.
            return sizes
        rows, new = (jnp.asarray(a).reshape(1 + self.columns(start), -1) for a in (sizes, is_new))
        own, tangents = rows[0], rows[1:]
        column = jnp.max(jnp.where(own > 0, tangents / own, 0), axis=1, keepdims=True)
        tangents = jnp.where(new[1:], jnp.fmax(own * column, tangents), tangents)
        lent = jnp.append(self.base.error_scales(own, new[0], start), tangents)
        return tuple(lent) if isinstance(sizes, tuple) else lent

    def columns(self, start: Start) -> int:
        return sum(a.size for a, c in zip(jax.tree.leaves(start), self.chosen, strict=True) if c)


def _basis(leaves: list[Array]) -> list[np.ndarray]:
    """Return the unit vectors of the space of `leaves`, in NumPy so that zeros cost nothing."""
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    return [part.reshape(-1, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
