"""Continuation across grazing and border-collision points, where the events of an orbit change.

No step is allowed across such a change, so the path stalls just before it. The path may have a
corner there, and it may turn back. Beyond a grazing impact the map has a square-root singularity
(Nordmark, 1991): the multipliers are unbounded, and the map is smooth only within a strip whose
width is the square of the distance.
"""

import contextlib
import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from .._continuation.arc import Arc, Corner
from .._continuation.control import FIRST_STEP
from .._continuation.follow import Follower
from .._continuation.monitors import Monitor
from .._continuation.point import Rejected
from .._core.status import Status
from .._core.types import Flag, Scalar
from .point import OrbitPoint

GRAZING, BORDER = "grazing", "border"
_SEARCH_DISTANCES = 10.0 ** np.arange(-7, -1)  # At which to look for orbits beyond a border.
_BISECTION_TOLERANCE = 1e-12
_GRAZING_TIME = 1e-3  # An orbit grazes a surface if it would turn back within so many periods.
_MERGED_LENGTH = 2e-3  # The short steps that approach a border are merged up to this length.
_COLLAPSE = 1e-4  # An orbit this much nearer to a shorter period than usual has collapsed onto it.


def has_same_events(a: OrbitPoint, b: OrbitPoint) -> Flag:
    """Whether two orbits have the same events."""
    return (a.signature - b.signature) ** 2 < 1e-14


class SameEvents(Monitor[OrbitPoint]):
    """Forbids a step across a border."""

    def difficulty(self, before: OrbitPoint, a: OrbitPoint, b: OrbitPoint) -> Scalar:
        return jnp.where(has_same_events(a, b), 0, jnp.inf)


def _change(a: OrbitPoint, b: OrbitPoint) -> Scalar:
    """How much the multipliers of two orbits differ."""
    return a.path.problem.change(a, b)


def _step(point: OrbitPoint, length: float) -> OrbitPoint | None:
    """The point `length` further along the tangent, or `None` unless it has the same events."""
    guess = point.w + length * point.tangent
    with contextlib.suppress(Rejected):
        new = point.path.point(guess, point.tangent)
        if has_same_events(point, new) and np.linalg.norm(new.w - guess) < abs(length) / 2 + 1e-11:
            return new
    return None


def _last_before_border(point: OrbitPoint, length: float) -> OrbitPoint:
    """The last point with the same events within this length, by bisection."""
    while abs(length := length / 2) > _BISECTION_TOLERANCE:
        point = _step(point, length) or point
    return point


def _probes(point: OrbitPoint, reach: float) -> Iterator[OrbitPoint]:
    """Uncorrected points just beyond the border: no orbits, but with that side's Jacobian."""
    for depth in (reach, *(max(factor * reach**2, 1e-11) for factor in (1, 0.03, 30))):
        with contextlib.suppress(Rejected):
            probe = point.path.point(point.w + depth * point.tangent, point.tangent, iterate=False)
            if not has_same_events(point, probe):
                yield probe


def _beyond(point: OrbitPoint, reach: float) -> OrbitPoint | None:
    """An orbit with other events at about this distance, with its tangent pointing away."""
    for probe, sign in itertools.product(_probes(point, reach), (1, -1)):
        way = sign * probe.tangent
        with contextlib.suppress(Rejected):
            new = point.path.point(probe.w + reach * way, way)
            is_near = reach / 4 < np.linalg.norm(gap := new.w - point.w) < 4 * reach
            if is_near and not has_same_events(point, new) and new.tangent @ gap > 0:
                return new
    return None


def _kind(a: OrbitPoint, b: OrbitPoint) -> str:
    return GRAZING if min(a.turn, b.turn) < _GRAZING_TIME else BORDER


def _unstable_count(point: OrbitPoint) -> int:
    return int(np.sum(np.abs(point.nontrivial) > 1 + point.margins))


def _corner(point: OrbitPoint) -> Corner | None:
    """The arc across the border at which the path has stalled, or `None` if there is no border.

    The arc has no length if no orbit continues the path on the other side.
    """
    near = _last_before_border(point, 8e-9)
    for reach in _SEARCH_DISTANCES:
        if (new := _beyond(near, reach)) is None:
            continue
        far = _last_before_border(new, -4 * reach)
        # Multipliers that vary as a square root, as where a soft stop is first touched, are steep
        # but do not jump.
        drift = _change(far, new) + _change(near, _step(near, -reach) or near)
        jumps = _change(near, far) > min(max(drift, 1e-7), 0.5)
        # They may be so steep that a fold or a doubling cannot be told from the border.
        is_bifurcation = jumps or _unstable_count(near) != _unstable_count(new)
        best = min(near, far, key=lambda point: point.growth)
        return Corner(near, new, _kind(near, far) if is_bifurcation else None, best)
    if (probe := next(_probes(near, _SEARCH_DISTANCES[0]), None)) is None:
        return None
    kind = _kind(near, probe) if _change(near, probe) > 1e-2 else None
    return Corner(near, near, kind, near)


def _merge_last_arcs(arcs: list[Arc], end: OrbitPoint, max_step: float) -> None:
    """Make `arcs` end at `end`, in place, and merge the very short last ones into one."""

    def is_near(point: OrbitPoint) -> bool:
        is_short = Arc(point, end).length <= _MERGED_LENGTH and _change(point, end) <= 0.1
        return bool(is_short and abs(point.value - end.value) <= max_step)

    while arcs and not isinstance(arcs[-1], Corner) and arcs[-1].b.path is end.path:
        last = arcs.pop()
        is_open = arcs and arcs[-1].b is last.a and not isinstance(arcs[-1], Corner)
        if not (is_open and is_near(arcs[-1].a)):
            arcs.append(Arc(last.a, end))
            return


def _at_limit(gap: Corner[OrbitPoint], value: float) -> OrbitPoint:
    """The orbit at `value` within a corner; the orbit at the border if that cannot be resolved."""
    path = gap.a.path
    for end in (gap.b, gap.a):
        with contextlib.suppress(Rejected):
            w = end.w + (value / path.scale[-1] - end.w[-1]) * end.tangent / end.tangent[-1]
            return path.point(w, np.sign(end.tangent[-1]) * path.leading)
    return gap.point


def cross_border(follower: Follower[OrbitPoint]) -> Status | None:
    """Restart a path beyond the border at which it has stalled, or say why it ends there."""
    arcs, goal = follower.trail.arcs, follower.goal
    if (arcs and isinstance(arcs[-1], Corner)) or (gap := _corner(follower.point)) is None:
        return Status.MIN_STEP
    _merge_last_arcs(arcs, gap.a, goal.max_step)
    usual = arcs[len(arcs) // 2].a.distance_to_shorter_period if arcs else 0
    if gap.a.distance_to_shorter_period < _COLLAPSE * usual:
        return Status.COLLAPSED
    arcs.append(gap)
    for limit, status in goal.limits.items():
        if (follower.point.value - limit) * (gap.b.value - limit) <= 0 < len(arcs) - 1:
            arcs[-1] = Corner(gap.a, _at_limit(gap, limit), gap.kind, gap.point)
            return status
    if gap.b is gap.a:
        return Status.BORDER
    if goal.stop_at_fold and gap.a.tangent[-1] * gap.b.tangent[-1] < 0:
        return Status.FOLD
    follower.restart(gap.b, FIRST_STEP / 16)
    return None
