"""Continuation across grazing and border-collision points, where the events of an orbit change.

No step is allowed across such a change, unless it is gentle, so the path stalls just before it.
The path may have a corner there, and it may turn back. Beyond a grazing impact the map has a
square-root singularity (Nordmark, 1991): the multipliers are unbounded, and the map is smooth only
within a strip whose width is the square of the distance.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from .._continuation.arc import Arc, Corner
from .._continuation.control import FIRST_STEP
from .._continuation.follow import Follower
from .._continuation.monitors import Monitor
from .._continuation.path import Path
from .._continuation.point import Rejected
from .._continuation.problem import difference
from .._core.status import Status
from .._core.types import Flag, Scalar, Vector
from .._orbits.conservation import conserved_along
from .pieces import tangent_in_piece
from .point import OrbitPoint, split

GRAZING, BORDER = "grazing", "border"
# All lengths are in the units of the path.
_STALL_DISTANCE = 8e-9  # A path stalls within this of a border: a few times `MIN_STEP`.
_SEARCH_DISTANCES = 10.0 ** np.arange(-7, -1)  # At which to look for orbits beyond a border.
_BISECTION_TOLERANCE = 1e-12  # A border is located to this, a little above the default tolerance.
_RESOLUTION = 1e-11  # A shorter distance than this is lost in the error of that location.
_STRIP_WIDTHS = 1, 0.03, 30  # Guesses for the smooth strip's width, over the distance squared.
_RESTART_DIVISOR = 16  # The first step beyond a border is so much shorter, as the path is steep.
_SAME_SIGNATURE = 1e-14  # Signatures whose squared difference is less differ only by rounding.
# Across a border, a change of the multipliers below the first is noise, and one above the second is
# a jump however steep they are beside it. Where only a probe lies beyond, the third decides.
_LEAST_JUMP, _SURE_JUMP, _PROBED_JUMP = 1e-7, 0.5, 1e-2
_GRAZING_TIME = 1e-3  # An orbit grazes a surface if it would turn back within so many periods.
# The ever shorter steps toward a border are merged into one arc, of at most this length and this
# change of the multipliers, so that a model still resolves it.
_MAX_LENGTH, _MAX_CHANGE = 2e-3, 0.1
_MANY_EVENTS = 6  # Each event adds from 1 to 3 to the signature, so this takes more than two.
_GENTLE = 0.1  # A step that changes the multipliers and the tests by less hides nothing.
_COLLAPSE = 1e-4  # Below this share of its usual distance from a shorter period, an orbit has it.


def has_same_events(a: OrbitPoint, b: OrbitPoint) -> Flag:
    """Whether two orbits have the same events."""
    return (a.signature - b.signature) ** 2 < _SAME_SIGNATURE


def _is_gentle(a: OrbitPoint, b: OrbitPoint) -> Flag:
    """Whether a border between two orbits can be no bifurcation, and may stay unlocated.

    Where the field is continuous, so are the multipliers. An orbit with many such events, as on a
    tabulated spring, meets as many borders, and to locate them all would cost their square.
    """
    are_kinks = (a.jumps + b.jumps == 0) & (jnp.minimum(a.signature, b.signature) > _MANY_EVENTS)
    keep_signs = jnp.abs(b.tests - a.tests) < _GENTLE * jnp.abs(a.tests + b.tests)
    return are_kinks & (_change(a, b) < _GENTLE) & keep_signs.all()


class SameEvents(Monitor[OrbitPoint]):
    """Forbids a step across a border, unless that is gentle."""

    def difficulty(self, before: OrbitPoint, a: OrbitPoint, b: OrbitPoint) -> Scalar:
        return jnp.where(has_same_events(a, b) | _is_gentle(a, b), 0, jnp.inf)


def _change(a: OrbitPoint, b: OrbitPoint) -> Scalar:
    """How much the multipliers of two orbits differ."""
    return difference(a.polynomial, b.polynomial)


def _step(point: OrbitPoint, length: float) -> OrbitPoint | None:
    """The point `length` further along the tangent, or `None` unless it has the same events."""
    guess = point.w + length * point.tangent
    with contextlib.suppress(Rejected):
        new = point.path.point(guess, point.tangent)
        if (
            has_same_events(point, new)
            and np.linalg.norm(new.w - guess) < abs(length) / 2 + _RESOLUTION
        ):
            return new
    return None


def _last_before_border(point: OrbitPoint, length: float) -> OrbitPoint:
    """The last point with the same events within this length, by bisection."""
    while abs(length := length / 2) > _BISECTION_TOLERANCE:
        point = _step(point, length) or point
    return point


def _probe(path: Path, w: Vector, normal: Vector) -> OrbitPoint:
    """The uncorrected point `w`, on a path that holds the quantities which are conserved there."""
    try:
        if not (probe := path.point(w, normal, iterate=False)).has_multiplier_one:
            return probe
    except Rejected as rejection:
        if rejection.cause != Status.NOT_CONSERVED:
            raise
    cycle, nodes = split(path, w)
    cycle = path.problem.cycle._replace(conserved=conserved_along(cycle, nodes[0], nodes[0]))
    new = path.with_problem(dataclasses.replace(path.problem, cycle=cycle))
    return new.point(w, normal, iterate=False)


def _probes(point: OrbitPoint, reach: float) -> Iterator[OrbitPoint]:
    """Uncorrected points just beyond the border: no orbits, but with that side's Jacobian."""
    for depth in (reach, *(max(factor * reach**2, _RESOLUTION) for factor in _STRIP_WIDTHS)):
        with contextlib.suppress(Rejected):
            probe = _probe(point.path, point.w + depth * point.tangent, point.tangent)
            if not has_same_events(point, probe):
                yield probe


def _predictions(point: OrbitPoint, probe: OrbitPoint) -> Iterator[tuple[OrbitPoint, Vector]]:
    """Guesses for the path beyond the border at `point`: from where it leads, and which way."""
    yield from ((probe, sign * probe.tangent) for sign in (1, -1))
    if point.signature <= 0:
        tangent = tangent_in_piece(point, probe)
        yield from ((point, sign * tangent) for sign in (1, -1))


def _beyond(point: OrbitPoint, reach: float) -> OrbitPoint | None:
    """An orbit with other events, within a factor of 4 of this distance, that heads away."""
    for probe in _probes(point, reach):
        for start, way in _predictions(point, probe):
            with contextlib.suppress(Rejected):
                new = probe.path.point(start.w + reach * way, way)
                is_near = reach / 4 < np.linalg.norm(offset := new.w - point.w) < 4 * reach
                if is_near and not has_same_events(point, new) and new.tangent @ offset > 0:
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
    near = _last_before_border(point, _STALL_DISTANCE)
    for reach in _SEARCH_DISTANCES:
        if (new := _beyond(near, reach)) is None:
            continue
        far = _last_before_border(new, -4 * reach)
        # Multipliers that vary as a square root, as where a soft stop is first touched, are steep
        # but do not jump.
        drift = _change(far, new) + _change(near, _step(near, -reach) or near)
        jumps = _change(near, far) > min(max(drift, _LEAST_JUMP), _SURE_JUMP)
        # They may be so steep that a fold or a doubling cannot be told from the border.
        is_bifurcation = jumps or _unstable_count(near) != _unstable_count(new)
        best = min(near, far, key=lambda point: point.growth)
        return Corner(near, new, _kind(near, far) if is_bifurcation else None, best)
    if (probe := next(_probes(near, _SEARCH_DISTANCES[0]), None)) is None:
        return None
    kind = _kind(near, probe) if _change(near, probe) > _PROBED_JUMP else None
    return Corner(near, near, kind, near)


def _merge_last_arcs(arcs: list[Arc], end: OrbitPoint, max_step: float) -> None:
    """Make `arcs` end at `end`, in place, and merge the very short last ones into one."""

    def is_near(point: OrbitPoint) -> bool:
        is_short = Arc(point, end).length <= _MAX_LENGTH and _change(point, end) <= _MAX_CHANGE
        return bool(is_short and abs(point.value - end.value) <= max_step)

    while arcs and not isinstance(arcs[-1], Corner) and arcs[-1].b.path is end.path:
        last = arcs.pop()
        is_open = arcs and arcs[-1].b is last.a and not isinstance(arcs[-1], Corner)
        if not (is_open and is_near(arcs[-1].a)):
            arcs.append(Arc(last.a, end))
            return


def _at_limit(gap: Corner[OrbitPoint], value: float) -> OrbitPoint | None:
    """The orbit at `value` within a corner, or `None` if that cannot be resolved."""
    path = gap.a.path
    for end in (gap.b, gap.a):
        with contextlib.suppress(Rejected):
            w = end.w + (value / path.scale[-1] - end.w[-1]) * end.tangent / end.tangent[-1]
            return end.path.point(w, np.sign(end.tangent[-1]) * path.leading)
    return gap.point if abs(gap.point.value - value) <= _STALL_DISTANCE * path.scale[-1] else None


def cross_border(follower: Follower[OrbitPoint]) -> Status | None:
    """Restart a path beyond the border at which it has stalled, or say why it ends there."""
    arcs, goal = follower.trail.arcs, follower.goal
    if (arcs and isinstance(arcs[-1], Corner)) or (corner := _corner(follower.point)) is None:
        return Status.MIN_STEP
    _merge_last_arcs(arcs, corner.a, goal.max_step)
    usual = arcs[len(arcs) // 2].a.distance_to_shorter_period if arcs else 0
    if min(end.distance_to_shorter_period for end in (corner.a, corner.b)) < _COLLAPSE * usual:
        return Status.COLLAPSED
    arcs.append(corner)
    for limit, status in goal.limits.items():
        is_left = len(arcs) == 1 and follower.point.value == limit  # A bound that it starts on.
        if (follower.point.value - limit) * (corner.b.value - limit) <= 0 and not is_left:
            end = _at_limit(corner, limit)
            arcs[-1] = Corner(corner.a, end or corner.point, corner.kind, corner.point)
            return status if end else Status.BORDER
    if corner.b is corner.a:
        return Status.BORDER
    if goal.stop_at_fold and corner.a.tangent[-1] * corner.b.tangent[-1] < 0:
        return Status.FOLD
    follower.restart(corner.b, FIRST_STEP / _RESTART_DIVISOR)
    return None
