"""Detect that a path returns to its start, or passes through any other given solution."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._core.types import Matrix, Vector
from .point import Point

if TYPE_CHECKING:
    from .arc import Arc, Model

# A path has closed if it comes this near to its start, in its units, plus so many error bounds: one
# for the start, and three for an interpolant of points that have one each.
_CLOSED, _ERROR_BOUNDS = 1e-6, 4
_DEPARTURE = 1e-9  # A path that is still this near to its start is only setting off.
_OVERLAP = 1.002  # An arc counts as this much longer, so that no copy falls between two arcs.


class Copies:
    """The points that count as one solution. A problem with a symmetry has a subclass.

    Attributes:
        values: The last unknowns, which all copies share. Without a symmetry that is all of them.
        drift_rounds: How often to seek the nearest copy anew, if they form a continuum.
    """

    drift_rounds = 0

    def __init__(self, values: Vector) -> None:
        self.values = values

    def offsets(self, point: Point) -> Matrix:
        """The vector from `point` to each copy, a row each, in the units of the point's path."""
        return (self.values / point.path.scale - point.w)[None]

    def distance(self, point: Point) -> float:
        """The distance from `point` to the nearest copy."""
        return float(np.abs(self.offsets(point)).max(axis=1).min())

    def is_in_reach(self, arc: "Arc") -> bool:
        """Whether the arc, were it a tenth longer, could reach the copies' parameter value."""
        reach = 1.1 * arc.length * arc.a.path.scale.item(-1)
        return abs(arc.a.value - self.values.item(-1)) <= reach

    def may_lie_ahead(self, arc: "Arc") -> bool:
        """A cheap condition for a copy to lie on the arc, for where `offsets` is costly."""
        return True

    def beside(self, arc: "Arc") -> Matrix:
        """The offsets from the start of the arc to those copies that lie near the arc."""
        if not self.is_in_reach(arc):
            return np.zeros((0, len(arc.a.w)))
        offsets, radius = self.offsets(arc.a), arc.length / 2
        along = offsets @ arc.chord
        aside = np.linalg.norm(offsets - along[:, None] * arc.chord, axis=1)
        return offsets[(np.abs(along - radius) <= _OVERLAP * radius) & (aside < radius)]

    def passages(self, model: "Model") -> Iterator[float]:
        """The places s at which the model's arc comes back to a copy."""
        for offset in self.beside(arc := model.arc):
            along = float(offset @ arc.chord)
            if not 0 < along - _DEPARTURE <= arc.length:
                continue
            s = min(2 * along / arc.length - 1, 1)
            miss = arc.a.w + offset - model.position(s)
            for _ in range(self.drift_rounds):
                s += 2 * float(miss @ arc.chord) / arc.length
                miss = self.offsets(model.point(s, iterate=False))[0]
            error = np.median([point.error for point in model.points])
            if np.abs(miss).max() < _CLOSED + _ERROR_BOUNDS * error:
                yield s
