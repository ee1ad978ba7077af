"""Periodic orbits of autonomous systems as problems: limit cycles, and conservative families."""

import contextlib
from typing import ClassVar

import jax.numpy as jnp

from .._continuation.arc import Arc, Corner
from .._continuation.control import FIRST_STEP
from .._continuation.follow import Follower
from .._continuation.monitors import Monitor
from .._continuation.point import Rejected
from .._continuation.units import Range
from .._core.autonomous import GROWTH, PERIOD, is_free, is_unfolded
from .._core.status import Status
from .._core.system import System
from .._core.types import Scalar
from .copies import CycleCopies
from .mesh import MAX_GROWTH, MAX_SEGMENTS, with_segments
from .monitors import Runaway
from .orbits import PeriodicOrbits, PhasedOrbits
from .point import OrbitPoint
from .termination import Termination, termination_status

_RESTART_ERROR = 1e-6  # The largest error of a point from which a stalled path may restart.
# The unfolding parameter is zero within this margin of error bounds, plus a floor for tiny bounds.
_ERROR_BOUNDS, _ERROR_FLOOR = 100, 1e-12


class _StaysACycle(Monitor[OrbitPoint]):
    """Forbids a step in which a cycle shrinks abruptly, or through an equilibrium and out again.

    The velocity at the first node must keep a quarter of its size along its old direction. A cycle
    with events is exempt, as they may make that velocity jump.
    """

    def difficulty(self, before: OrbitPoint, a: OrbitPoint, b: OrbitPoint) -> Scalar:
        old, new = (point.speed / a.path.scale[: len(a.speed)] for point in (a, b))
        has_shrunk = jnp.sum(old * new) < jnp.sum(old * old) / 4
        return jnp.where(has_shrunk & (a.signature <= 0), jnp.inf, 0)


def _retry_with_segments(follower: Follower[OrbitPoint]) -> Status | None:
    """Restart a stalled branch from its last accurate point, on more segments; or give up.

    A cycle may repel strongly on one stretch, as a canard does, and show nothing of that over a
    whole segment. The arcs shorter than a quarter of a first step are taken as part of the stall.
    """
    arcs, segments = follower.trail.arcs, len(follower.point.sizes)
    for k, arc in reversed(list(enumerate(arcs))):
        if isinstance(arc, Corner) or segments >= MAX_SEGMENTS:
            break
        if arc.length > FIRST_STEP / 4 and max(arc.a.error, arc.a.uncertainty) < _RESTART_ERROR:
            with contextlib.suppress(Rejected):
                point = arc.a
                while len(point.sizes) <= segments:
                    point = with_segments(point)
                del arcs[k:]
                follower.restart(point, arc.length / 2)
                return None
    return Status.MIN_STEP


class FreeCycles(PhasedOrbits):
    """What the periodic orbits of all autonomous systems share."""

    copies_type: ClassVar[type] = CycleCopies
    max_shear: ClassVar[float] = MAX_GROWTH**2.5  # About 1/√eps: it costs half the digits.

    @property
    def own_monitors(self) -> tuple[Monitor, ...]:
        return Termination(), _StaysACycle()

    def recover(self, follower: Follower[OrbitPoint]) -> Status | None:
        if (status := super().recover(follower)) != Status.MIN_STEP:
            return status
        if follower.position.control.cause in (Status.REAL_PAIR, Status.NOT_CONSERVED):
            return status  # The solutions end here, on any mesh.
        limit = termination_status(follower.trail.arcs, has_stalled=True)
        return limit or _retry_with_segments(follower)


class LimitCycles(FreeCycles):
    """Isolated cycles, whose period is an unknown."""

    longest_step: ClassVar[float] = 0.4  # A limit cycle has no narrow resonances to step over.

    @staticmethod
    def own_unknowns(system: System) -> dict[str, Range]:
        return {PERIOD: Range(float(system.period), 0.0, float(system.period))}


def is_conservative(point: OrbitPoint, bounds: float = _ERROR_BOUNDS) -> bool:
    """Whether the unfolding parameter of a conservative family is zero, within so many errors."""
    k = point.path.size
    return bool(abs(point.w[k]) <= bounds * point.errors[k] + _ERROR_FLOOR)


class _StaysConservative(Monitor[OrbitPoint]):
    def screen(self, arc: Arc[OrbitPoint]) -> Status | None:
        return None if is_conservative(arc.b) else Status.NOT_CONSERVATIVE


class ConservativeFamily(FreeCycles):
    """The orbits of an `unfolded` system. Its unfolding parameter is an unknown that stays zero."""

    neutral_multipliers: ClassVar[int] = 1

    @staticmethod
    def own_unknowns(system: System) -> dict[str, Range]:
        return {GROWTH: Range.fixed(0.0, 1 / float(system.period))}

    @property
    def own_monitors(self) -> tuple[Monitor, ...]:
        return _StaysConservative(), *super().own_monitors, Runaway(either_way=True)


def problem_for(system: System) -> type[PeriodicOrbits]:
    """The kind of problem that the periodic orbits of a system pose."""
    if not is_free(system):
        return PeriodicOrbits
    return ConservativeFamily if is_unfolded(system) else LimitCycles
