"""Monitors of a path of periodic orbits: of resonances ahead, and of the period of its orbits."""

import dataclasses

import jax.numpy as jnp

from .._continuation.arc import Arc, Model
from .._continuation.control import norm
from .._continuation.follow import Follower
from .._continuation.monitors import Monitor
from .._continuation.point import Rejected
from .._core.status import Status
from .._core.types import Scalar
from .copies import distance_to_shorter_period
from .point import OrbitPoint
from .scaling import relative_velocity_change

_PREDICTOR_ERROR = 0.1  # The nominal relative error of the predicted velocity in a step.
_DECAY = 0.95  # A motion that shrinks to this fraction in one step, or below, is dying down.
# An orbit has a shorter period if it equals its shifted copy to within so many error bounds, plus
# a floor for where the bound is next to zero.
_ERROR_BOUNDS, _ERROR_FLOOR = 10, 1e-9
_COLLAPSE = 1e-3  # A collapse shrinks the distance to that copy below this fraction of what it was.
_RUNAWAY = 4  # By this factor the period may change behind the start of a path without bounds.


class PredictedVelocity(Monitor[OrbitPoint]):
    """Limits the change of the velocity that the previous step did not predict.

    The units of the path may be far larger than the motion, and then only this error warns of a
    resonance ahead. Coordinates whose motion was dying down do not count.
    """

    def difficulty(self, before: OrbitPoint, a: OrbitPoint, b: OrbitPoint) -> Scalar:
        change = b.speed - a.speed
        predicted = norm(b.w - a.w) / norm(a.w - before.w) * (a.speed - before.speed)
        unforeseen = jnp.fmin(jnp.abs(change), jnp.abs(change - predicted))
        miss = relative_velocity_change(unforeseen, a, b)
        return jnp.sqrt(jnp.max(miss * (a.pace > _DECAY * before.pace)) / _PREDICTOR_ERROR)


class KeepsPeriod(Monitor[OrbitPoint]):
    """Refuses a step that lands on an orbit of a shorter period, from one that is far from it."""

    def screen(self, arc: Arc[OrbitPoint]) -> None:
        if arc.b.path.problem.cycle.m == 1:
            return
        resolution = _ERROR_FLOOR + _ERROR_BOUNDS * arc.b.error
        before, after = arc.a.distance_to_shorter_period, arc.b.distance_to_shorter_period
        if after < resolution < _COLLAPSE * before:
            raise Rejected()


@dataclasses.dataclass
class Collapse(Monitor[OrbitPoint]):
    """Ends a branch where its orbit merges with one of half the period.

    That is a period doubling of the shorter orbit, which in twice its period is a branch point.

    Attributes:
        is_free: Whether the half need not be a whole number of forcing periods.
    """

    is_free: bool

    def at_branch_point(self, model: Model[OrbitPoint], s: float) -> Status | None:
        if model.arc.a.cycle.m % 2 and not self.is_free:
            return None
        points = model.point(s, iterate=False), model.arc.a, model.arc.b
        here, *ends = (distance_to_shorter_period(point, self.is_free) for point in points)
        # The second comparison excludes an arc that has the shorter period all along.
        return Status.COLLAPSED if here < _COLLAPSE * max(ends) > _ERROR_FLOOR / 10 else None


@dataclasses.dataclass
class Runaway(Monitor[OrbitPoint]):
    """Ends a path without bounds that has turned from its target and changed its period a lot.

    Toward a frequency of zero a path never ends, and each step costs more than the last.

    Attributes:
        either_way: Whether a shrinking period counts too.
    """

    either_way: bool = False

    def status(self, follower: Follower[OrbitPoint]) -> Status | None:
        start, end, goal = follower.trail.start, follower.trail.end, follower.goal
        ratio = end.period / start.period
        has_run = ratio > _RUNAWAY or (self.either_way and ratio < 1 / _RUNAWAY)
        if not has_run or len(goal.limits) > 1:
            return None
        return Status.RUNAWAY if (end.value - start.value) * (goal.to - start.value) < 0 else None
