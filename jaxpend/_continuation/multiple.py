"""Bifurcations at which several multipliers cross the unit circle at once.

Symmetric structures have double multipliers, and two that cross together leave the sign of every
test as it was. So does the collision of two pairs on the circle. But the count of the multipliers
outside the circle changes, and that is located here.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .._orbits.multipliers import margins
from .arc import Arc, Model
from .kinds import BRANCH_POINT, PERIOD_DOUBLING, TORUS, Kind
from .path import Point

_CRITICAL = 1e-5  # A multiplier this near the circle, or the real axis, is on it.
_HALVINGS = 44


def _beyond(points: Sequence[Point]) -> np.ndarray:
    """For each multiplier 1 if it is clearly outside the circle, −1 if inside, and else 0."""
    multipliers = np.array([point.nontrivial for point in points])
    margin = 10 * margins(multipliers, np.array([point.uncertainty for point in points]))
    excess = np.abs(multipliers) - 1
    return np.sign(excess) * (np.abs(excess) > margin)


def _critical(point: Point) -> int:
    return int(np.sum(np.abs(np.abs(point.nontrivial) - 1) < _CRITICAL))


def _crossing(model: Model, rank: int, is_transversal: bool) -> Point | None:
    """Where the multiplier of this rank leaves the circle, by bisection."""

    def is_outside(point: Point) -> bool:
        if is_transversal:
            return bool(np.sort(np.abs(point.nontrivial))[::-1][rank] > 1)
        return bool(np.sum(_beyond([point]) > 0) > rank)

    lo, hi, point = -1.0, 1.0, model.arc.a
    if (at_lo := is_outside(model.arc.a)) == is_outside(model.arc.b):
        return None
    for _ in range(_HALVINGS):
        point = model.point(middle := (lo + hi) / 2, iterate=False)
        lo, hi = (middle, hi) if is_outside(point) == at_lo else (lo, middle)
    return point


def _kind(point: Point, rank: int) -> Kind:
    multiplier = point.nontrivial[np.argsort(-np.abs(point.nontrivial))[rank]]
    if abs(multiplier.imag) > _CRITICAL:
        return TORUS
    return BRANCH_POINT if multiplier.real > 0 else PERIOD_DOUBLING


def multiple_crossings(
    arcs: list[Arc], known: list[tuple[int, Point]]
) -> Iterator[tuple[int, Kind, Point]]:
    """Those that the `known` bifurcations, each on the arc with that index, do not account for."""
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
        last = i + 1 + min(np.flatnonzero(is_clear[i + 1 :]), default=len(arcs))
        slow = [p for k, p in known if first <= k < last and TORUS.holds(p.multipliers)]
        found = [p for k, p in known if k == i] + slow + [points[0], points[-1]]
        if sum(map(_critical, dict.fromkeys(found[:-2]))) > len(ranks) - 2:
            continue
        for rank in ranks:
            for model in arcs[i].models():
                point = _crossing(model, rank, neutral[i] == neutral[i + 1])
                if point and not any(_is_same(point, other) for other in found):
                    found.append(point)
                    yield int(i), _kind(point, rank), point


def _is_same(point: Point, other: Point) -> bool:
    is_alike = len(point.w) == len(other.w)
    return is_alike and bool(np.abs(point.w - other.z / point.path.scale).max() < _CRITICAL)
