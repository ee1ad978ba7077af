"""Whether two orbits are one, whatever their phase and the turns of their angles."""

import numpy as np

from ..._continuation.arc import Arc
from ..._continuation.border import Corner
from ..._continuation.branch import Branch
from ..._continuation.copies import Copies
from ..._continuation.ending import passing
from ..._continuation.path import Point, Rejected

_SAME, _SAME_FORK = 1e-7, 1e-3  # In the units of a path. Near a fork the state is a root.


def _is_on(arc: Arc, copies: Copies) -> bool:
    if isinstance(arc, Corner) or not arc.length:
        return copies.distance(arc.a) <= 2 * arc.length + _SAME
    for offset in passing(arc, copies):
        try:
            (point,) = arc.points([2 * float(offset @ arc.chord) / arc.length - 1])
        except Rejected:  # So near a singular point there is no telling.
            return True
        if np.abs(point.w - arc.a.w - offset).max() < _SAME + 100 * point.error:
            return True
    return False


def holds(branch: Branch, copies: Copies) -> bool:
    """Whether that orbit is one of the branch."""
    trail, value = branch._trail, copies.values[-1]
    cycle = trail.start.path.cycle
    if cycle.m != copies.cycle.m or (cycle.winding != copies.cycle.winding).any():
        return False
    if not trail.arcs:
        return copies.distance(trail.start) < _SAME
    near = (
        arc
        for arc in trail.arcs
        if abs(arc.a.value - value) <= (1.1 * arc.length + _SAME) * arc.a.path.scale.item(-1)
    )
    return any(_is_on(arc, copies) for arc in near)


def laps_of(end: Point) -> int:
    """How often the orbit at which a branch has collapsed goes round its shorter period."""
    gaps = np.abs(Copies.of(end).offsets(end)).max(axis=1)
    return int((gaps <= max(100 * gaps[1:].min(), 100 * _SAME)).sum())


def is_same_fork(a: Point, b: Point) -> bool:
    """One may have twice the period of the other, as the two branches at a period doubling do."""
    short, long = sorted((a, b), key=lambda point: int(point.path.cycle.m))
    laps, rest = divmod(long.path.cycle.m, short.path.cycle.m)
    is_alike = not rest and (long.path.cycle.winding == laps * short.path.cycle.winding).all()
    if not is_alike or abs(a.value - b.value) > _SAME_FORK**2 * a.path.scale[-1]:
        return False
    return Copies.of(long).distance(short) < _SAME_FORK
