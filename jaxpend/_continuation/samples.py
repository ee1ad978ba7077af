"""More points of a path than its steps gave, so that a picture of it is smooth."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .arc import Arc
from .border import Corner
from .detect import Special
from .path import Point, Rejected
from .trail import Trail

_WANTED, _MOST = 500, 12  # Points in all, and on one arc.


def _within(arc: Arc, count: int) -> list[Point]:
    if not isinstance(arc, Corner) and arc.length > 1e-4:
        with contextlib.suppress(Rejected):
            return arc.points(np.linspace(-1, 1, count + 2)[1:-1])
    return []


def samples(trail: Trail, specials: list[Special]) -> Iterator[tuple[Point, bool]]:
    """In order, each with whether it is a bifurcation."""
    count = int(np.clip(_WANTED // max(len(trail.arcs), 1), 1, _MOST))
    yield trail.start, trail.start.error > 1e-6
    for i, arc in enumerate(trail.arcs):
        found = [(one.distance, one.point, True) for one in specials if one.arc == i]
        found += [((p.w - arc.a.w) @ arc.chord, p, False) for p in _within(arc, count)]
        yield from (row[1:] for row in sorted(found, key=lambda row: row[0]))
        yield arc.b, arc.b.error > 1e-6
