"""Continuation across grazing and border-collision points, where the events of an orbit change.

No step is allowed across such a change, so the path stalls just before it. The path may have a
corner there, and it may turn back. Beyond a grazing impact the map has a square-root singularity
(Nordmark, 1991): the multipliers are unbounded, and the map is smooth only within a strip whose
width is the square of the distance.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from .._core.status import Status
from .arc import Arc, Model
from .control import has_same_events, multiplier_change
from .kinds import BORDER, GRAZING, Kind
from .path import Point, Rejected

_SEARCH_DISTANCES = 10.0 ** np.arange(-7, -1)  # At which to look for orbits beyond a border.
_BISECTION_TOLERANCE = 1e-12
_GRAZING_TIME = 1e-3  # An orbit grazes a surface if it would turn back within so many periods.
_MERGED_LENGTH = 2e-3  # The short steps that approach a border are merged up to this length.


class Corner(Arc):
    """The short arc across a border, where the events of the orbit change. It has no smooth model.

    Attributes:
        kind: The bifurcation there, if the multipliers jump or diverge, or the stability changes.
        point: The orbit at the border, from the side on which it is the better conditioned.
    """

    def __init__(self, a: Point, b: Point, kind: Kind | None, point: Point) -> None:
        super().__init__(a, b)
        self.kind, self.point = kind, point

    def changes_sign(self, kind: Kind) -> bool:
        return False

    def models(self, splits: int = 0) -> list[Model]:
        raise Rejected(Status.BORDER)


def _step(point: Point, length: float) -> Point | None:
    """The point `length` further along the tangent, or `None` unless it has the same events."""
    guess = point.w + length * point.tangent
    with contextlib.suppress(Rejected):
        new = point.path.point(guess, point.tangent)
        if has_same_events(point, new) and np.linalg.norm(new.w - guess) < abs(length) / 2 + 1e-11:
            return new
    return None


def _last_before_border(point: Point, length: float) -> Point:
    """The last point with the same events within this length, by bisection."""
    while abs(length := length / 2) > _BISECTION_TOLERANCE:
        point = _step(point, length) or point
    return point


def _probes(point: Point, reach: float) -> Iterator[Point]:
    """Uncorrected points just beyond the border: no orbits, but with that side's Jacobian."""
    for depth in (reach, *(max(factor * reach**2, 1e-11) for factor in (1, 0.03, 30))):
        with contextlib.suppress(Rejected):
            probe = point.path.point(point.w + depth * point.tangent, point.tangent, iterate=False)
            if not has_same_events(point, probe):
                yield probe


def _beyond(point: Point, reach: float) -> Point | None:
    """An orbit with other events at about this distance, with its tangent pointing away."""
    for probe, sign in itertools.product(_probes(point, reach), (1, -1)):
        way = sign * probe.tangent
        with contextlib.suppress(Rejected):
            new = point.path.point(probe.w + reach * way, way)
            is_near = reach / 4 < np.linalg.norm(gap := new.w - point.w) < 4 * reach
            if is_near and not has_same_events(point, new) and new.tangent @ gap > 0:
                return new
    return None


def _kind(a: Point, b: Point) -> Kind:
    return GRAZING if min(a.turn, b.turn) < _GRAZING_TIME else BORDER


def _unstable_count(point: Point) -> int:
    return int(np.sum(np.abs(point.nontrivial) > 1 + point.margins))


def corner(point: Point) -> Corner | None:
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
        drift = multiplier_change(far, new) + multiplier_change(near, _step(near, -reach) or near)
        jumps = multiplier_change(near, far) > min(max(drift, 1e-7), 0.5)
        # They may be so steep that a fold or a doubling cannot be told from the border.
        is_bifurcation = jumps or _unstable_count(near) != _unstable_count(new)
        best = min(near, far, key=lambda point: point.growth)
        return Corner(near, new, _kind(near, far) if is_bifurcation else None, best)
    if (probe := next(_probes(near, _SEARCH_DISTANCES[0]), None)) is None:
        return None
    kind = _kind(near, probe) if multiplier_change(near, probe) > 1e-2 else None
    return Corner(near, near, kind, near)


def merge_last_arcs(arcs: list[Arc], end: Point) -> None:
    """Make `arcs` end at `end`, in place, and merge the very short last ones into one."""
    while arcs and not isinstance(arcs[-1], Corner) and arcs[-1].b.path is end.path:
        last = arcs.pop()
        merged = Arc(last.a, end)
        is_open = arcs and arcs[-1].b is last.a and not isinstance(arcs[-1], Corner)
        if (
            not is_open
            or Arc(arcs[-1].a, end).length > _MERGED_LENGTH
            or multiplier_change(arcs[-1].a, end) > 0.1
        ):
            arcs.append(merged)
            return
