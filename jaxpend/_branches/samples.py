"""Further points between the steps of a path, so that a plot of it is smooth."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .._bifurcations.jets import SINGULAR_ERROR
from .._continuation.arc import Arc, Corner
from .._continuation.branch_data import BranchData
from .._continuation.locate import SpecialPoint
from .._continuation.point import Rejected
from .._problems.point import OrbitPoint

_WANTED, _MOST = 500, 12  # The points to add in all, and the most on one arc.
_SHORTEST = 1e-4  # A shorter arc, in the path's units, is too small to show in a plot.


def _within(arc: Arc, count: int) -> list[OrbitPoint]:
    if not isinstance(arc, Corner) and arc.length > _SHORTEST:
        with contextlib.suppress(Rejected):
            return arc.points(np.linspace(-1, 1, count + 2)[1:-1])
    return []


def samples(trail: BranchData, specials: list[SpecialPoint]) -> Iterator[tuple[OrbitPoint, bool]]:
    """The points to plot, in order, each with whether it is a bifurcation."""
    count = int(np.clip(_WANTED // max(len(trail.arcs), 1), 1, _MOST))
    yield trail.start, bool(trail.start.error > SINGULAR_ERROR)
    for i, arc in enumerate(trail.arcs):
        found = [(one.point, True) for one in specials if one.arc == i]
        found += [(point, False) for point in _within(arc, count)]
        along = [(point.w - arc.a.w) @ (arc.b.w - arc.a.w) for point, _ in found]
        yield from (found[k] for k in np.argsort(along))
        yield arc.b, bool(arc.b.error > SINGULAR_ERROR)
