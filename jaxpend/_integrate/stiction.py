"""Static friction: a separate case of the field on a surface, as for v == 0, holds the state.

The outcome of that switch is then 0. Between two events the field is analytic, so if it is tangent
to the surface to second order it is taken to stay so. The switching function is still monitored,
with a margin for the `drift` that rounding allows.

The field on one side may be tangent in the same way, as within the band of Karnopp's friction law.
A state that has just crossed then rests on the surface, and keeps the outcome of that side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Scalar
from .._jax.rounding import EPS, with_rounding
from .._jax.tracing import while_loop
from .guards import Cause, Place, settle
from .problem import Problem

_TANGENT = 1e6  # A speed off the surface below this many rounding errors counts as zero.
_DRIFT = 1e3  # A state within this many rounding errors of the surface counts as on it.
_SOON = 100  # So does one that reaches it within this many of `Place.instant`.


def _motion(place: Place, outcomes: Array) -> tuple[Array, Array]:
    """Return (u, u', u'') along the flow for each switching function u, and their rounding."""
    start, piece, mode = place.start, place.piece, outcomes[None]

    def height(s: Array, x: Array) -> Array:
        return place.modes.arguments(start.clock(piece, s)[0], x, start.system, mode)

    def with_speed(s: Array, x: Array) -> tuple[Array, Array]:
        return jax.jvp(height, (s, x), (np.ones(()), Problem().rate(s, x, start, piece, mode)))

    def series(s: Array, x: Array) -> Array:
        velocity = np.ones(()), Problem().rate(s, x, start, piece, mode)
        (u, speed), (_, acceleration) = jax.jvp(with_speed, (s, x), velocity)
        return jnp.stack([u, speed, acceleration])

    return with_rounding(series, place.s, place.x)


def _bound_on_drift(rounding: Array, tol: Scalar) -> Array:
    # rounding[0] / EPS is the size of the function's terms, to which tol applies. 10 is a margin.
    return _DRIFT * rounding.sum(axis=0) + 10 * tol / EPS * rounding[0]


def drift(place: Place, outcomes: Array, tol: Scalar) -> Array:
    """Bound the change of each switching function over a piece while the state is stuck."""
    return _bound_on_drift(_motion(place, outcomes)[1], tol)


class Tangency(NamedTuple):
    """For each switch, how the motion touches its surface.

    Attributes:
        touches: Whether the state is on the surface, and has no speed across it.
        bend: The sign of its acceleration across the surface, or 0 within rounding.
        drift: How far rounding may move it off the surface within a piece of time.
    """

    touches: Array
    bend: Array
    drift: Array

    @classmethod
    def at(cls, place: Place, outcomes: Array, tol: Scalar) -> "Tangency":
        (u, speed, acceleration), rounding = _motion(place, outcomes)
        slack = _bound_on_drift(rounding, tol)
        touches = place.modes.may_rest & (abs(u) <= slack) & (abs(speed) <= _TANGENT * rounding[1])
        bend = jnp.sign(acceleration) * (abs(acceleration) > _TANGENT * rounding[2])
        return cls(touches & (outcomes != 0) & (slack > 0), bend, slack)

    @property
    def rests(self) -> Array:
        return self.touches & (self.bend == 0)


def _attracts(place: Place, outcomes: Array, on: Array) -> tuple[Array, Array]:
    """Whether the field points to each surface that the state is `on`, from below and above."""

    def speed(side: Array) -> Array:
        return place.guards(jnp.where(on, side, outcomes)[None]).slope

    below, above = lax.map(speed, np.array([-1.0, 1.0]))
    return on & (below[1] < 0), on & (above[0] < 0)


def about_to_slide(place: Place, outcomes: Array, cause: Cause) -> Array:
    """Change the outcome 0 to 1 for a start on a surface that attracts from both sides.

    Such a state then slides, as its neighbours do.
    """
    on = cause.is_first & place.modes.slides & place.modes.switches.is_side & (outcomes == 0)
    return jnp.where(jnp.logical_and(*_attracts(place, outcomes, on)), 1, outcomes)


def settle_or_stick(place: Place, old: Array, new: Array, cause: Cause) -> Array:
    """Return outcomes that agree with their guards, with 0 for each surface that holds the state.

    A surface holds it if it has been reached, and the field's separate case there is tangent to it.
    """
    holds = place.modes.switches.holds

    def test(state: tuple) -> tuple:
        outcomes, stuck, is_tried, _ = state
        outcomes = settle(place, jnp.where(stuck, 0, outcomes), cause, stuck)
        (u, *speeds), (u_error, *speed_errors) = _motion(place, outcomes)
        first, second = (
            jnp.sign(a) * (abs(a) > _TANGENT * b) for a, b in zip(speeds, speed_errors)
        )
        leaves = stuck & ((away := jnp.where(first != 0, first, second)) != 0)
        is_near = abs(u) <= _DRIFT * u_error + _SOON * place.instant * abs(speeds[0])
        is_near |= cause.slack.any(axis=0) & (abs(u) <= 2 * cause.slack.max(axis=0))
        arrives = holds & ~is_tried & is_near & ((outcomes != old) | cause.is_first)
        passed = jnp.where(old == 0, away, jnp.where(cause.is_first, old, -old))
        state = jnp.where(leaves, passed, outcomes), stuck & ~leaves | arrives, is_tried | arrives
        return *state, (leaves | arrives).any()

    was_stuck = holds & (old == 0)
    start = new, was_stuck & ~cause.is_set, was_stuck, True
    outcomes, stuck, *_ = while_loop(lambda state: state[-1], test, start)
    # A state that starts stuck arrives at once, so that its tangents lose their normal component.
    below, above = _attracts(place, outcomes, stuck & cause.is_first)
    return jnp.where(above, 1, jnp.where(below, -1, outcomes))
