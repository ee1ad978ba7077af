"""Decide whether an orbit or a bifurcation is known, up to time shifts and turns of angles."""

import numpy as np

from ..._branches.branch import Branch
from ..._continuation.arc import Arc, Corner
from ..._continuation.point import Rejected
from ..._orbits.admissible import is_virtual
from ..._orbits.orbit import Orbit
from ..._problems.copies import OrbitCopies
from ..._problems.point import OrbitPoint
from ..box import is_among

# Distances below which two orbits, or two forks, are the same, in the scaled units of a path. Near
# a fork the state varies as the square root of the parameter, whose tolerance is thus the square.
_SAME, _SAME_FORK = 1e-7, 1e-3
_ERROR_MARGIN = 100  # A distance within this factor of an error cannot be told from 0.
_BULGE = 1.1  # A curved arc may reach a little further than the length of its chord.


def copies_of(point: OrbitPoint) -> OrbitCopies:
    """The time-shifted copies of the orbit at `point`."""
    return point.path.problem.copies(point)


def stroboscopic_points(orbit: Orbit) -> np.ndarray:
    """The state at each forcing period, with no integration for an orbit of one period."""
    return np.asarray(orbit.points() if orbit.m > 1 else [orbit.x])


def is_genuine(orbit: Orbit, points: np.ndarray) -> bool:
    """Whether an orbit with these `stroboscopic_points` has no shorter period, and is not virtual.

    A virtual orbit lies behind a wall.
    """
    return not is_among(orbit, points[1:], _SAME) and not is_virtual(orbit)


def is_same_orbit(a: Orbit, b: Orbit) -> bool:
    """Whether two orbits of one system differ only by whole forcing periods and turns."""
    return bool(a.m == b.m) and is_among(a, stroboscopic_points(b), _SAME)


def _is_on(arc: Arc, copies: OrbitCopies) -> bool:
    """Whether one of the time-shifted `copies` of an orbit lies on this arc of a branch."""
    if isinstance(arc, Corner) or not arc.length:
        return copies.distance(arc.a) <= 2 * arc.length + _SAME
    for offset in copies.beside(arc):
        try:
            (point,) = arc.points([2 * float(offset @ arc.chord) / arc.length - 1])
        except Rejected:  # Too near a singular point to tell the orbits apart.
            return True
        if np.abs(point.w - arc.a.w - offset).max() < _SAME + _ERROR_MARGIN * point.error:
            return True
    return False


def contains(branch: Branch, copies: OrbitCopies) -> bool:
    """Whether `branch` contains the orbit whose time-shifted `copies` are given."""
    trail, value = branch._trail, copies.values[-1]
    cycle = trail.start.cycle
    if cycle.m != copies.cycle.m or (cycle.winding != copies.cycle.winding).any():
        return False
    if not trail.arcs:
        return copies.distance(trail.start) < _SAME
    near = (
        arc
        for arc in trail.arcs
        if abs(arc.a.value - value) <= (_BULGE * arc.length + _SAME) * arc.a.path.scale.item(-1)
    )
    return any(_is_on(arc, copies) for arc in near)


def repetitions_of(end: OrbitPoint) -> int:
    """Count how often the orbit at the end of a collapsed branch repeats its shorter period."""
    gaps = np.abs(copies_of(end).offsets(end)).max(axis=1)
    # The least gap under a nonzero shift would be 0 at an exact collapse, so it shows the error.
    return int((gaps <= max(_ERROR_MARGIN * gaps[1:].min(), _ERROR_MARGIN * _SAME)).sum())


def is_same_fork(a: OrbitPoint, b: OrbitPoint) -> bool:
    """Whether two points are the same branch point or period doubling.

    One may have twice the period of the other, as the two branches at a period doubling do.
    """
    short, long = sorted((a, b), key=lambda point: int(point.cycle.m))
    repetitions, rest = divmod(long.cycle.m, short.cycle.m)
    is_alike = not rest and (long.cycle.winding == repetitions * short.cycle.winding).all()
    if not is_alike or abs(a.value - b.value) > _SAME_FORK**2 * a.path.scale[-1]:
        return False
    return copies_of(long).distance(short) < _SAME_FORK
