"""Test functions for the points of codimension two on a curve of bifurcations.

The points are those of fixed points of maps in Kuznetsov (2004), chapter 9. To add a kind, add its
test here and to `ON_CURVES`.
"""

import dataclasses

import numpy as np

from .._core.types import Vector
from .bifurcation import site_of
from .forms import error_of
from .jets import Jets
from .kinds import PERIOD_DOUBLING
from .path import Point


class Degeneracy:
    """A kind of point of codimension two, with the test function that detects it."""

    name: str

    def test(self, point: Point) -> float:
        """The test function: continuous along the curve, and changing sign at such a point."""
        raise NotImplementedError

    def orientation(self, point: Point) -> Vector:
        """The unit vector, of arbitrary sign, on whose sign that of the test depends."""
        return np.ones(1)

    def noise(self, point: Point) -> float:
        """The level below which the test function has no sign."""
        return float(point.noise)

    def holds(self, point: Point) -> bool:
        """Whether a zero of the test function is truly a point of this kind."""
        return True


@dataclasses.dataclass
class _Multiplier(Degeneracy):
    """A further multiplier reaches `value`, where `beside` others lie all along the curve."""

    name: str
    value: int
    beside: int

    def test(self, point: Point) -> float:
        lowest = np.poly(point.multipliers - self.value).real[::-1][:3]
        return float(lowest[self.beside] / np.linalg.norm(lowest))


class _Cusp(Degeneracy):
    name = "cusp"

    def test(self, point: Point) -> float:
        """The fold's quadratic coefficient: its condition's slope along the null vector."""
        gradient = point.jacobian[-1]
        return float(gradient[:-2] @ self.orientation(point) / np.linalg.norm(gradient))

    def orientation(self, point: Point) -> Vector:
        return np.linalg.svd(point.jacobian[:-1, :-2])[2][-1]


class _DegenerateDoubling(Degeneracy):
    """A zero of the cubic coefficient of a period doubling: a generalized flip.

    The coefficient has a pole at a fold-flip, so it is multiplied by the test of that point.
    """

    name = "degenerate-period-doubling"

    def test(self, point: Point) -> float:
        return PERIOD_DOUBLING.normal_form(Jets(site_of(point))).cubic * _FOLD_AT_FLIP.test(point)

    def noise(self, point: Point) -> float:
        form = PERIOD_DOUBLING.normal_form(Jets(site := site_of(point)))
        error = error_of(form, PERIOD_DOUBLING.normal_form, site).cubic
        return float(error * abs(_FOLD_AT_FLIP.test(point)) + abs(form.cubic) * point.noise)

    def holds(self, point: Point) -> bool:
        """Exclude a fold-flip, where the test vanishes too if the two modes do not interact."""
        return abs(_FOLD_AT_FLIP.test(point)) > 10 * _FOLD_AT_FLIP.noise(point)


RESONANCES = {1: _Multiplier("resonance-1:1", 1, 1), -1: _Multiplier("resonance-1:2", -1, 1)}
FOLD_OF_CYCLES = _Multiplier("fold", 1, 0)
_FLIP_AT_FOLD, _FOLD_AT_FLIP = (_Multiplier("fold-flip", value, 0) for value in (-1, 1))

# A curve of tori does not pass its resonances, but ends there.
ON_CURVES: dict[str, tuple[Degeneracy, ...]] = {
    "fold": (_Cusp(), RESONANCES[1], _FLIP_AT_FOLD),
    "period-doubling": (_DegenerateDoubling(), RESONANCES[-1], _FOLD_AT_FLIP),
    "torus": (),
}
