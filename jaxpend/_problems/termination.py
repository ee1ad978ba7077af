"""Detect that a branch of limit cycles approaches a Hopf point or an orbit of infinite period.

No cycle exists at such a limit, which may be a homoclinic orbit or a saddle-node on the cycle. So
the branch is ended once the parameter has all but converged.
"""

import numpy as np

from .._continuation.arc import Arc, Corner
from .._continuation.follow import Follower
from .._continuation.monitors import FOLD, Monitor
from .._core.status import Status
from .._orbits.measures import Loop, ranges
from .point import OrbitPoint

_HOPF_DISTANCE = 1e-9  # A branch ends this near to a Hopf point, in the parameter's unit.
_PARAMETER_DRIFT = 1e-6  # A parameter that moves less than this, in its unit, has converged.
_STALLED_SLACK = 1e3  # Both limits are so many times larger if the path can go no further.
# Toward a saddle-node the parameter converges only as 1 / period², and each step costs as much as
# its period. So the drift may grow with a period that is more than so many times the shortest.
_LONG = 3
_PERIOD_GROWTH = 1.5  # The period diverges if it grows by this factor at a converged parameter.
_SIZE_CHANGE = 0.02  # A cycle whose size changes by more meanwhile may be in a canard explosion.
# Near a Hopf point a multiplier is within the first of 1. No slack or noise widens that beyond the
# second, or a cycle that merely shrinks might pass for one.
_NEAR_ONE, _LOOSEST_NEAR_ONE = 1e-5, 1e-2
_SHRINKAGE = 0.95  # Unless stalled, the speed must have fallen to this share to be extrapolated.


def _unit(point: OrbitPoint) -> float:
    """The unit of the leading parameter, before any sharp feature made it finer."""
    return float(point.path.ranges[-1].unit(point.value))


def _shrinkage(arc: Arc[OrbitPoint]) -> float:
    """The speed at the first node at the end of the arc, over that at its start."""
    units = arc.b.path.scale[: len(arc.b.speed)]
    before, after = (np.linalg.norm(point.speed / units) for point in (arc.a, arc.b))
    return float(after / before)


def _last_shrinking(arcs: list[Arc], share: float) -> tuple[list[Arc], float] | None:
    """The fewest last arcs on which the cycle steadily shrinks below this share, and how far."""
    ratio = 1.0
    for count, arc in enumerate(reversed(arcs), 1):
        if isinstance(arc, Corner) or not (factor := _shrinkage(arc)) < 1:
            break
        if (ratio := ratio * factor) < share:
            return arcs[-count:], ratio
    return None


def _is_in_a_continuum(point: OrbitPoint) -> bool:
    """Whether a limit cycle has the multiplier 1, and the parameter is constant along its path."""
    is_family = point.path.problem.neutral_multipliers
    return not is_family and point.has_multiplier_one and not point.sign(FOLD)


def _end_of_shrinking(arcs: list[Arc], slack: float) -> Status | None:
    """`EQUILIBRIUM` if the cycle shrinks to a Hopf point, which the parameter has all but reached.

    The distances of the parameter from that point, and of a multiplier from 1, go as the square of
    the amplitude. If both were zero all along, the cycles are those of a centre: `NOT_ISOLATED`.
    """
    end = arcs[-1].b
    # Nothing finer than the noise is resolved, or than the error, which grows as the cycle shrinks.
    error = end.errors[-1] * end.path.scale[-1] / _unit(end)
    resolution = max(float(end.path.problem.cycle.settings.noise), error)
    allowance = max(slack, resolution / _HOPF_DISTANCE)
    if np.abs(end.multipliers - 1).min() > min(_NEAR_ONE * allowance, _LOOSEST_NEAR_ONE):
        return None
    if not (found := _last_shrinking(arcs, _SHRINKAGE if slack == 1 else 1)):
        return None
    last, ratio = found
    change = sum(
        arc.length * max(abs(arc.a.tangent[-1]), abs(arc.b.tangent[-1])) * arc.b.path.scale[-1]
        for arc in last
    )
    if not change * ratio**2 / (1 - ratio**2) < allowance * _HOPF_DISTANCE * _unit(end):
        return None
    return Status.NOT_ISOLATED if _is_in_a_continuum(last[0].a) else Status.EQUILIBRIUM


def _nears_infinite_period(arcs: list[Arc], slack: float) -> bool:
    """Whether the period has grown while the parameter and the cycle's size stayed constant.

    In a canard explosion the parameter is constant too, but the size is not. The `slack` widens the
    limit on the size only by its fourth root, so that this still tells the two apart.
    """
    end, shortest = arcs[-1].b, min(arc.a.period for arc in arcs)
    allowed = max(slack, end.period / shortest / _LONG) * _PARAMETER_DRIFT * _unit(end)
    for point in (arc.a for arc in reversed(arcs)):
        if abs(point.value - end.value) > allowed:
            return False
        if _PERIOD_GROWTH * point.period < end.period:
            (before, after), _ = ranges([Loop(*p.split()) for p in (point, end)])
            sizes = np.diff(before, axis=0), np.diff(after, axis=0)
            return bool(
                np.all(np.abs(sizes[1] - sizes[0]) <= _SIZE_CHANGE * slack**0.25 * sizes[1])
            )
    return False


def termination_status(arcs: list[Arc], has_stalled: bool = False) -> Status | None:
    """The status of a branch of free cycles that has come to one of those ends, or else `None`."""
    slack = _STALLED_SLACK if has_stalled else 1
    if arcs and (status := _end_of_shrinking(arcs, slack)):
        return status
    return Status.INFINITE_PERIOD if arcs and _nears_infinite_period(arcs, slack) else None


class Termination(Monitor[OrbitPoint]):
    """Ends a branch of free cycles at a Hopf point, or where its period grows without bound."""

    def status(self, follower: Follower[OrbitPoint]) -> Status | None:
        return termination_status(follower.trail.arcs)
