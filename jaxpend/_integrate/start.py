"""The data of an initial value problem, and the piecewise rescaled time in which it is solved.

Time is cut into pieces at every whole period from the start and at every jump of the forcing, and s
runs from 0 to 1 over each piece, whatever the parameters. The time given to the field stays within
one period of zero, so that it loses no digits. Derivatives in the period, the start and the jumps
need no special case.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from .._core.types import Forced, Scalar, State, Vector
from .._jax.rounding import EPS
from .derived import extra_coordinates
from .modes import Mode, Modes, modes_of

_JUMP_MARGIN = 4e-15  # In periods. Keeps the time on the piece's own side of a jump at its end.
TIME_ROUNDING = 4 * EPS  # The relative error of a time such as t0 + k · T, in periods.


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
