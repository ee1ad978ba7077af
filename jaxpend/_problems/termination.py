"""Detect that a branch of limit cycles approaches a Hopf point or an orbit of infinite period.

No cycle exists at such a limit, which may be a homoclinic orbit or a saddle-node on the cycle. So
the branch is ended once the parameter has all but converged.
"""

import numpy as np

from .._continuation.arc import Arc
from .._continuation.follow import Follower
from .._continuation.monitors import Monitor
from .._core.status import Status
from .._orbits.measures import Loop, ranges
from .point import OrbitPoint

_HOPF_DISTANCE = 1e-9  # A branch ends this near to a Hopf point, in the parameter's unit.
_PARAMETER_DRIFT = 1e-6  # A parameter that moves less than this, in its unit, has converged.
_STALLED_SLACK = 1e3  # Both limits are so many times larger if the path can go no further.
_PERIOD_GROWTH = 1.5  # The period diverges if it grows by this factor at a converged parameter.
_SIZE_CHANGE = 0.02  # A cycle whose size changes by more meanwhile may be in a canard explosion.
# Near a Hopf point a multiplier is within the first of 1. No slack or noise widens that beyond the
# second, or a cycle that merely shrinks might pass for one.
_NEAR_ONE, _LOOSEST_NEAR_ONE = 1e-5, 1e-2
_SHRINKAGE = 0.95  # Unless stalled, the speed must fall to this share in a step to be extrapolated.


def _unit(point: OrbitPoint) -> float:
    """The unit of the leading parameter, before any sharp feature made it finer."""
    return float(point.path.ranges[-1].unit(point.value))


def _nears_hopf_point(arc: Arc, slack: float) -> bool:
    """Whether the cycle is shrinking to a Hopf point, and the parameter has all but reached it.

    The distances of the parameter from that point, and of a multiplier from 1, go as the square of
    the amplitude.
    """
    a, b = arc.a, arc.b
    # Nothing finer than the noise is resolved.
    allowance = max(slack, float(b.path.problem.cycle.settings.noise) / _HOPF_DISTANCE)
    if np.abs(b.multipliers - 1).min() > min(_NEAR_ONE * allowance, _LOOSEST_NEAR_ONE):
        return False
    before, after = (np.linalg.norm(p.speed / b.path.scale[: len(p.speed)]) for p in (a, b))
    if not after < (_SHRINKAGE if slack == 1 else 1) * before:
        return False
    change = arc.length * max(abs(a.tangent[-1]), abs(b.tangent[-1])) * b.path.scale[-1]
    return bool(change * after**2 / (before**2 - after**2) < allowance * _HOPF_DISTANCE * _unit(b))


def _nears_infinite_period(arcs: list[Arc], slack: float) -> bool:
    """Whether the period has grown while the parameter and the cycle's size stayed constant.

    In a canard explosion the parameter is constant too, but the size is not. The `slack` widens the
    limit on the size only by its fourth root, so that this still tells the two apart.
    """
    end, allowed = arcs[-1].b, slack * _PARAMETER_DRIFT * _unit(arcs[-1].b)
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
    """`EQUILIBRIUM` or `INFINITE_PERIOD` if a branch of free cycles has come to either."""
    slack = _STALLED_SLACK if has_stalled else 1
    if arcs and _nears_hopf_point(arcs[-1], slack):
        return Status.EQUILIBRIUM
    return Status.INFINITE_PERIOD if arcs and _nears_infinite_period(arcs, slack) else None


class Termination(Monitor[OrbitPoint]):
    """Ends a branch of free cycles at a Hopf point, or where its period grows without bound."""

    def status(self, follower: Follower[OrbitPoint]) -> Status | None:
        return termination_status(follower.trail.arcs)
