"""Evaluate the guards at one point of a solution, and find switch outcomes consistent with them.

A switch keeps its outcome while its switching function lies between two bounds, the edges. A guard
is the distance of that function from one edge. A mode holds while no guard is negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Flags, Scalar, State
from .._jax.rounding import EPS, with_rounding
from .modes import Mode, Modes
from .problem import Problem
from .start import Start

INSTANT = 2e-14  # In periods. Events closer in time than this are simultaneous.
_PARALLEL = 1e-9  # Gradients that are proportional to this relative accuracy are parallel.
_SAFETY = 100  # A margin on the rounding error of a guard's slope, within which it has no sign.


class Place(NamedTuple):
    """A point of a solution: the state `x` at the scaled time `s` within a piece of time."""

    start: Start
    piece: Array
    s: Array
    x: State

    @property
    def modes(self) -> Modes:
        return self.start.modes

    @property
    def point(self) -> tuple:
        """The tuple (t, x, system) that the methods of `Switches` take."""
        return self.start.clock(self.piece, self.s)[0], self.x, self.start.system

    @property
    def instant(self) -> Scalar:
        """The interval of s within which two events count as simultaneous."""
        return self.in_s(INSTANT)

    def in_s(self, periods: Scalar) -> Scalar:
        """Convert a duration from periods to the scaled time s of this piece."""
        return periods / jnp.maximum(self.start.span(self.piece)[1], INSTANT)

    def velocity(self, mode: Mode) -> Array:
        """Return the derivative of (s, x) with respect to s in this mode."""
        return jnp.append(1.0, Problem().rate(self.s, self.x, self.start, self.piece, mode))

    def guards(self, mode: Mode) -> "Guards":
        def values(s: Array, x: Array) -> Array:
            return self.start.guards(self.piece, s, x, mode).reshape(2, -1)

        value, rounding = with_rounding(values, self.s, self.x)
        normal = jax.jacfwd(lambda z: values(z[0], z[1:]))(jnp.append(self.s, self.x))
        parts = jnp.where(normal == 0, 0, normal * self.velocity(mode))
        slope = parts.sum(axis=-1)
        noise = rounding + EPS * jnp.abs(slope)
        return Guards(value, normal, slope, noise, _SAFETY * EPS * jnp.abs(parts).sum(axis=-1))


class Guards(NamedTuple):
    """The guards at one point, with their derivatives and rounding errors.

    Each array has a row for the lower edges and one for the upper edges, or is for a single guard.

    Attributes:
        value: The distance of a switching function from an edge, positive within the mode.
        normal: The gradient in s and the state, along a further axis.
        slope: The derivative in s along the solution.
        noise, slope_noise: The rounding errors of `value` and of `slope`. As a margin, a value
            counts as zero within 4 times its `noise`.
    """

    value: Array
    normal: Array
    slope: Array
    noise: Array
    slope_noise: Array

    def pick(self, chosen: Array) -> "Guards":
        """Return the single guard that `chosen` flags, or zeros if it flags none."""
        masks = (chosen.reshape(chosen.shape + (1,) * (a.ndim - 2)) for a in self)
        return Guards(*(jnp.where(mask, a, 0).sum(axis=(0, 1)) for mask, a in zip(masks, self)))

    def multiple_of(self, other: "Guards") -> Array:
        """Return each guard's ratio to `other` if both vanish on the same surface, else 0."""
        is_pivot = np.arange(len(other.normal)) == jnp.argmax(jnp.abs(other.normal))
        ratio = (self.normal * is_pivot).sum(axis=-1) / (other.normal * is_pivot).sum()
        residual = jnp.abs(self.normal - ratio[..., None] * other.normal)
        is_parallel = jnp.all(residual <= _PARALLEL * jnp.abs(self.normal), axis=-1)
        error_bound = 4 * self.noise + jnp.abs(ratio) * (4 * other.noise + jnp.abs(other.value))
        return jnp.where(
            is_parallel & (jnp.abs(self.value - ratio * other.value) <= error_bound), ratio, 0
        )


def beyond(modes: Modes, outcomes: Array, passed: Array) -> Array:
    """Return the outcomes after the state has left through the edges that `passed` flags."""
    step = passed[1].astype(float) - passed[0]
    return jnp.where(modes.switches.is_side & (step != 0), step, outcomes + step)


class Cause(NamedTuple):
    """The circumstances of a transition, from which the new outcomes are decided.

    Attributes:
        surface: The guard that was crossed. All others on the same surface are crossed with it.
        slack: How far each guard was already negative, through the error of the integration.
        is_set: Flags the switch whose outcome has just left 0.
        struck: The side from which each impact has just happened, or 0.
        begins, is_first: Whether a piece begins here, and whether the whole integration does.
    """

    surface: Guards
    slack: Array
    is_set: Array
    struck: Array
    begins: Array
    is_first: Array


def _sides_of_impacts(place: Place, here: Guards, wanted: Array, cause: Cause) -> Array:
    """Return `wanted`, with the side of each impact surface decided at a start or an impact.

    For a state on the surface, the direction of the impact or of the motion decides.
    """
    u = jnp.where(jnp.isfinite(here.value[0]), here.value[0], -here.value[1])
    slope, directions = here.slope[0], place.modes.directions(place.start.system)
    window = place.in_s(INSTANT + cause.is_first * place.start.blur(place.piece, place.s))
    is_on = jnp.abs(u) <= (4 * here.noise + cause.slack).max(axis=0) + window * jnp.abs(slope)
    at_first = jnp.where(directions == 0, jnp.sign(slope), -directions)
    passes = cause.struck * slope < -here.slope_noise[0]
    on_it = jnp.where(cause.is_first, at_first, jnp.where(passes, -1, 1) * cause.struck)
    is_open = place.modes.is_impact & (cause.is_first | (cause.struck != 0))
    return jnp.where(is_open, jnp.where(is_on, on_it, jnp.sign(u)), wanted)


def _wanted(place: Place, outcomes: Array, cause: Cause) -> Array:
    """Return the correct value of each outcome, assuming that the earlier ones are correct.

    A switch that is merely on its edge keeps its outcome. Leaving that edge is a separate event.
    """
    modes, here = place.modes, place.guards(outcomes[None])
    switches, soon = modes.switches, place.instant * here.slope
    ratio = jnp.where(switches.on_state & ~modes.is_impact, here.multiple_of(cause.surface), 0)
    is_wrong = (here.value < -4 * here.noise - 2 * jnp.abs(soon) - cause.slack) & (ratio == 0)
    is_leaving = jnp.where(switches.on_state, cause.is_first & (outcomes == 0), cause.begins)
    is_leaving &= (here.value + soon < 0) & (switches.is_side | ~switches.on_state)
    is_leaving &= ~modes.is_impact  # Its surface is crossed only by an event, which applies it.
    wanted = beyond(modes, outcomes, (ratio > 0) | is_leaving)
    actual = switches.outcomes(place.point, outcomes)
    wanted = jnp.where(is_wrong.any(axis=0), actual, wanted)
    stays_zero = (here.value == 0).any(axis=0) & (here.normal[0] == 0).all(axis=-1)
    wanted = jnp.where(switches.is_side & ~modes.is_impact & stays_zero & ~cause.is_set, 0, wanted)
    # A constant may lie on an edge, as a clipped value does, and no motion then tells its side.
    is_constant = switches.are_constant(place.point, outcomes) & ~modes.is_impact
    wanted = jnp.where(is_constant & ~(switches.is_side & cause.is_set), actual, wanted)
    return _sides_of_impacts(place, here, wanted, cause) if switches.surfaces else wanted


def settle(place: Place, outcomes: Array, cause: Cause, pinned: Flags = False) -> Array:
    """Correct the outcomes, except the `pinned` ones, until they agree with their guards.

    They are changed one at a time, since switches may be nested.
    """

    def correct_one(state: tuple) -> tuple:
        count, outcomes, _ = state
        wanted = _wanted(place, outcomes, cause)
        differs = (jnp.abs(wanted - outcomes) > 0) & jnp.logical_not(pinned)
        is_first = differs & (np.arange(len(outcomes)) == jnp.argmax(differs))
        return count + 1, jnp.where(is_first, wanted, outcomes), differs.any()

    most = 4 * len(outcomes)  # A budget, which ends corrections that go round in a cycle.
    return lax.while_loop(lambda s: s[2] & (s[0] < most), correct_one, (0, outcomes, True))[1]
