"""Further points between the steps of a path, so that a plot of it is smooth."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .arc import Arc
from .border import Corner
from .branch_data import BranchData
from .detect import SpecialPoint
from .path import Point, Rejected

_WANTED, _MOST = 500, 12  # Points in all, and on one arc.


def _within(arc: Arc, count: int) -> list[Point]:
    if not isinstance(arc, Corner) and arc.length > 1e-4:
        with contextlib.suppress(Rejected):
            return arc.points(np.linspace(-1, 1, count + 2)[1:-1])
    return []


def samples(trail: BranchData, specials: list[SpecialPoint]) -> Iterator[tuple[Point, bool]]:
    """The points to plot, in order, each with whether it is a bifurcation."""
    count = int(np.clip(_WANTED // max(len(trail.arcs), 1), 1, _MOST))
    yield trail.start, bool(trail.start.error > 1e-6)
    for i, arc in enumerate(trail.arcs):
        found = [(one.point, True) for one in specials if one.arc == i]
        found += [(point, False) for point in _within(arc, count)]
        along = [(point.w - arc.a.w) @ (arc.b.w - arc.a.w) for point, _ in found]
        yield from (found[k] for k in np.argsort(along))
        yield arc.b, bool(arc.b.error > 1e-6)
