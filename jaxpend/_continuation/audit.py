"""The check of a path: some of its orbits are checked as a single one is."""

import bisect
import dataclasses
import itertools

from .._core.status import Status
from .._orbits.check import Claim, is_refuted
from .path import Point
from .trail import Trail

_SPACING = 64  # The most points of a path for each that is checked.


def _is_refuted(point: Point) -> bool:
    scale = point.path.sizes.max(axis=0)
    return is_refuted(Claim(*point.split(), point.monodromy, scale, 2 * float(point.error)))


def _samples(points: list[Point]) -> list[int]:
    """The last of them, and the middle of each earlier stretch that has the same events."""
    chosen, begin = [], 0
    for _, stretch in itertools.groupby(points, lambda point: round(float(point.signature), 5)):
        chosen.append((begin + (begin := begin + len(list(stretch)))) // 2)
    return sorted({*chosen[:-1], *range(len(points) - 1, -1, -_SPACING)})


def audited(trail: Trail) -> Trail:
    """The trail; or if a sample fails, its part before the first orbit that does."""
    points = [arc.b for arc in trail.arcs] or [trail.start]
    for bad in (k for k in _samples(points) if _is_refuted(points[k])):
        first = bisect.bisect_left(points, True, hi=bad, key=_is_refuted)
        return dataclasses.replace(
            trail, arcs=trail.arcs[:first], status=Status.MISMATCH, cause=None
        )
    return trail
