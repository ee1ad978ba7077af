"""A bifurcation of a periodic orbit."""

import dataclasses
import functools

import numpy as np

from .._core.types import Vector
from .._orbits.orbit import Orbit
from .kinds import KINDS, named
from .path import Point


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A point of a branch where multipliers cross the unit circle, or jump.

    Attributes:
        kind: `"fold"`, `"period-doubling"`, `"branch-point"` or `"torus"`; or, where the events
            of the orbit change, `"grazing"` or `"border"`.
        parameter: The name of the parameter of the branch.
        value: Its value here.
        index: The position of this point in the arrays of the branch.
    """

    kind: str
    parameter: str
    value: float
    index: int
    _point: Point
    _heading: Vector  # Roughly the tangent of the branch, which a branch point does not define.

    @functools.cached_property
    def orbit(self) -> Orbit:
        """The orbit at the bifurcation."""
        point = self._point
        if named(self.kind) not in KINDS:
            return point.orbit()
        distance = np.abs(np.abs(point.multipliers) - 1).min()  # Zero but for the error.
        if not point.error < 1e-6:  # Newton's matrix is singular here.
            point = point.with_error(max(point.misfit**0.5, 1e-9))
        return dataclasses.replace(point, uncertainty=max(point.uncertainty, 2 * distance)).orbit()

    def __repr__(self) -> str:
        return f"Bifurcation({self.kind}, {self.parameter}={self.value:.12g})"
