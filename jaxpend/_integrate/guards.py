"""The guards at one point of a solution, and the outcomes of the switches that agree with them.

A guard is the distance of a switching function from an edge. A mode holds while none is negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Flags, Scalar, State
from .._jax.rounding import EPS, with_rounding
from .modes import Mode, Modes
from .problem import Problem, Start

_INSTANT = 2e-14  # In periods. What is nearer in time than this happens now.


class Place(NamedTuple):
    """A point of a solution."""

    start: Start
    piece: Array
    s: Array
    x: State

    @property
    def modes(self) -> Modes:
        return self.start.modes

    @property
    def point(self) -> tuple:
        """As `Switches` takes it."""
        return self.start.clock(self.piece, self.s)[0], self.x, self.start.system

    @property
    def instant(self) -> Scalar:
        return _INSTANT / jnp.maximum(self.start.span(self.piece)[1], _INSTANT)

    def velocity(self, mode: Mode) -> Array:
        """Of s, and then of the state."""
        return jnp.append(1.0, Problem().rate(self.s, self.x, self.start, self.piece, mode))

    def guards(self, mode: Mode) -> "Guards":
        def values(s: Array, x: Array) -> Array:
            return self.start.guards(self.piece, s, x, mode).reshape(2, -1)

        value, rounding = with_rounding(values, self.s, self.x)
        normal = jax.jacfwd(lambda z: values(z[0], z[1:]))(jnp.append(self.s, self.x))
        parts = jnp.where(normal == 0, 0, normal * self.velocity(mode))
        slope = parts.sum(axis=-1)
        noise = rounding + EPS * jnp.abs(slope)
        return Guards(value, normal, slope, noise, 100 * EPS * jnp.abs(parts).sum(axis=-1))


class Guards(NamedTuple):
    """Arrays with a row for the lower edges and one for the upper edges; or one entry of each.

    Attributes:
        normal: The gradient in s and the state, along a further axis.
        slope: The rate of change along the solution.
        noise, slope_noise: The rounding errors.
    """

    value: Array
    normal: Array
    slope: Array
    noise: Array
    slope_noise: Array

    def pick(self, chosen: Array) -> "Guards":
        """The one that is `chosen`; zeros if none is."""
        masks = (chosen.reshape(chosen.shape + (1,) * (a.ndim - 2)) for a in self)
        return Guards(*(jnp.where(mask, a, 0).sum(axis=(0, 1)) for mask, a in zip(masks, self)))

    def multiple_of(self, other: "Guards") -> Array:
        """For each that vanishes on the same surface as `other`, their ratio; else 0."""
        is_pivot = np.arange(len(other.normal)) == jnp.argmax(jnp.abs(other.normal))
        ratio = (self.normal * is_pivot).sum(axis=-1) / (other.normal * is_pivot).sum()
        turn = jnp.abs(self.normal - ratio[..., None] * other.normal)
        is_parallel = jnp.all(turn <= 1e-9 * jnp.abs(self.normal), axis=-1)
        doubt = 4 * self.noise + jnp.abs(ratio) * (4 * other.noise + jnp.abs(other.value))
        return jnp.where(
            is_parallel & (jnp.abs(self.value - ratio * other.value) <= doubt), ratio, 0
        )


def beyond(modes: Modes, outcomes: Array, passed: Array) -> Array:
    """The outcomes once the state has left through the edges that are `passed`."""
    step = passed[1].astype(float) - passed[0]
    return jnp.where(modes.switches.is_side & (step != 0), step, outcomes + step)


class Cause(NamedTuple):
    """Why the outcomes may have changed.

    Attributes:
        surface: The guard that was crossed. All others on the same surface are crossed with it.
        slack: By how much each guard was negative before, through the error of the integration.
        is_set: The switch that has just left zero.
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
    """On its surface, the motion tells which side an impact is on."""
    u = jnp.where(jnp.isfinite(here.value[0]), here.value[0], -here.value[1])
    slope, directions = here.slope[0], place.modes.directions(place.start.system)
    is_on = jnp.abs(u) <= (4 * here.noise + cause.slack).max(axis=0) + place.instant * jnp.abs(
        slope
    )
    at_first = jnp.where(directions == 0, jnp.sign(slope), -directions)
    passes = cause.struck * slope < -here.slope_noise[0]
    on_it = jnp.where(cause.is_first, at_first, jnp.where(passes, -1, 1) * cause.struck)
    is_open = place.modes.is_impact & (cause.is_first | (cause.struck != 0))
    return jnp.where(is_open, jnp.where(is_on, on_it, jnp.sign(u)), wanted)


def _wanted(place: Place, outcomes: Array, cause: Cause) -> Array:
    """What each outcome should be, if the earlier ones are right.

    One that is merely on its edge stays. If the state leaves there, that is an event of its own.
    """
    modes, here = place.modes, place.guards(outcomes[None])
    switches, soon = modes.switches, place.instant * here.slope
    ratio = jnp.where(switches.on_state & ~modes.is_impact, here.multiple_of(cause.surface), 0)
    is_wrong = (here.value < -4 * here.noise - 2 * jnp.abs(soon) - cause.slack) & (ratio == 0)
    is_leaving = jnp.where(switches.on_state, cause.is_first & (outcomes == 0), cause.begins)
    is_leaving &= (here.value + soon < 0) & (switches.is_side | ~switches.on_state)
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
    """Outcomes that agree with their guards, but for those that are `pinned`.

    They change one at a time, as they may be nested.
    """

    def correct_one(state: tuple) -> tuple:
        count, outcomes, _ = state
        wanted = _wanted(place, outcomes, cause)
        differs = (jnp.abs(wanted - outcomes) > 0) & jnp.logical_not(pinned)
        is_first = differs & (np.arange(len(outcomes)) == jnp.argmax(differs))
        return count + 1, jnp.where(is_first, wanted, outcomes), differs.any()

    most = 4 * len(outcomes)
    return lax.while_loop(lambda s: s[2] & (s[0] < most), correct_one, (0, outcomes, True))[1]
