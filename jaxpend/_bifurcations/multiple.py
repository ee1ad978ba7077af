"""Bifurcations at which several multipliers cross the unit circle at once.

Symmetric structures have double multipliers, and two that cross together leave the sign of every
test as it was. So does the collision of two pairs on the circle. But the count of the multipliers
outside the circle changes, and that change is located by bisection.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .._continuation.arc import Arc
from .._orbits.multipliers import margins
from .._problems.point import OrbitPoint
from .kinds import BRANCH_POINT, PERIOD_DOUBLING, TORUS, Kind

_CRITICAL = 1e-5  # A multiplier this near the circle, or the real axis, is on it.
_ON_THE_CIRCLE = 30  # A multiplier that stays within so many uncertainties of the circle is on it.
_ERROR_BOUNDS = 10  # A multiplier is clearly off the circle only by this margin times its error.
_SAME_POINT = 1e-5  # Crossings this near to each other, in the path's units, are one.
_HALVINGS = 44  # These locate a crossing to about 1e-13 of its arc, the default tolerance.


def _beyond(points: Sequence[OrbitPoint]) -> np.ndarray:
    """For each multiplier 1 if it is clearly outside the circle, −1 if inside, and else 0."""
    multipliers = np.array([point.nontrivial for point in points])
    margin = _ERROR_BOUNDS * margins(multipliers, np.array([point.uncertainty for point in points]))
    excess = np.abs(multipliers) - 1
    return np.sign(excess) * (np.abs(excess) > margin)


def _critical(point: OrbitPoint) -> int:
    """The number of multipliers on the unit circle."""
    return int(np.sum(np.abs(np.abs(point.nontrivial) - 1) < _CRITICAL))


def _excess(point: OrbitPoint, rank: int) -> float:
    """By how much the modulus of the multiplier of this rank exceeds 1. The largest has rank 0."""
    return float(np.sort(np.abs(point.nontrivial))[::-1][rank] - 1)


def _crossings(arc: Arc, rank: int, is_transversal: bool) -> Iterator[OrbitPoint]:
    """The points where the multiplier of this rank leaves the unit circle, by bisection."""

    def is_outside(point: OrbitPoint) -> bool:
        if is_transversal:
            return _excess(point, rank) > 0
        return bool(np.sum(_beyond([point]) > 0) > rank)

    for model in arc.models() if is_outside(arc.a) != is_outside(arc.b) else ():
        lo, hi = -1.0, 1.0
        if (at_lo := is_outside(model.arc.a)) != is_outside(model.arc.b):
            for _ in range(_HALVINGS):
                point = model.point(middle := (lo + hi) / 2, iterate=False)
                lo, hi = (middle, hi) if is_outside(point) == at_lo else (lo, middle)
            yield point


def _departures(
    arcs: list[Arc], rank: int, first: int, last: int
) -> Iterator[tuple[int, OrbitPoint]]:
    """Where a multiplier leaves the circle on `arcs[first:last]`, with the index of each arc.

    The multiplier may come from inside the circle, or from a collision on it. Or it may have been
    outside all along, though too near to be sure of.
    """
    points = [arcs[first].a, *(arc.b for arc in arcs[first:last])]
    lowest = min(_excess(point, rank) / (_ON_THE_CIRCLE * point.uncertainty) for point in points)
    for k in range(first, last) if lowest < 1 else ():
        yield from ((k, point) for point in _crossings(arcs[k], rank, bool(lowest < -1)))


def _kind(point: OrbitPoint, rank: int) -> Kind:
    multiplier = point.nontrivial[np.argsort(-np.abs(point.nontrivial))[rank]]
    if abs(multiplier.imag) > _CRITICAL:
        return TORUS
    return BRANCH_POINT if multiplier.real > 0 else PERIOD_DOUBLING


def multiple_crossings(
    arcs: list[Arc], known: list[tuple[int, OrbitPoint]]
) -> Iterator[tuple[int, Kind, OrbitPoint]]:
    """The crossings of several multipliers at once, each as (arc index, kind, point).

    Args:
        known: The bifurcations found so far, as (arc index, point). Crossings that they account
            for are left out.
    """
    points = [arcs[0].a, *(arc.b for arc in arcs)]
    if len(points[0].nontrivial) < 2:
        return
    sides = _beyond(points)
    outside, neutral = np.sum(sides > 0, axis=1), np.sum(sides == 0, axis=1)
    for i in np.flatnonzero(np.abs(np.diff(outside)) >= 2):
        ranks = range(*sorted(outside[i : i + 2]))
        # A slow passage may have its bifurcation on any arc between two clear points.
        is_clear = neutral < neutral.min() + 2
        first = max(np.flatnonzero(is_clear[: i + 1]), default=0)
        last = i + 1 + min(np.flatnonzero(is_clear[i + 1 :]), default=len(arcs) - i - 1)
        slow = [p for k, p in known if first <= k < last and TORUS.holds(p)]
        found = [p for k, p in known if k == i] + slow + [points[0], points[-1]]
        # Go on only if the known points, without the two ends, leave two crossings unexplained.
        if sum(map(_critical, dict.fromkeys(found[:-2]))) > len(ranks) - 2:
            continue
        for rank in ranks:
            for k, point in _departures(arcs, rank, int(first), int(last)):
                if not any(_is_same(point, other) for other in found):
                    found.append(point)
                    yield k, _kind(point, rank), point


def _is_same(point: OrbitPoint, other: OrbitPoint) -> bool:
    is_alike = len(point.w) == len(other.w)
    return is_alike and bool(np.abs(point.w - other.z / point.path.scale).max() < _SAME_POINT)
