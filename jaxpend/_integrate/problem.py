"""The equations that the integrator solves, in the scaled time s of `start.py`, and their jumps."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Coordinates, Forced, Integer, Numbers, Scalar, State, Vector
from .derived import extra_coordinates
from .modes import Mode
from .start import Start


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
