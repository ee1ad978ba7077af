"""Test functions for the points of codimension two on a curve of bifurcations.

The points are those of fixed points of maps in Kuznetsov (2004), chapter 9. To add a kind, add its
test here and to `ON_CURVES`.
"""

import dataclasses
import functools
import math

import numpy as np

from .._continuation.arc import Arc
from .._continuation.monitors import DeferredTest
from .._core.types import Flag, Vector
from .._problems.point import OrbitPoint
from .forms import error_of
from .jets import CriticalOrbit, Jets
from .kinds import PERIOD_DOUBLING, TORUS, Kind, on_the_circle

_ALIGNED = 0.7  # Vectors within about 45°, whose cosine this is, have a clear relative sign.
_SHORTEST = 1e-5  # No shorter arc, in the path's units, is cut to keep track of a sign.
_NOISE_MARGIN = 10  # A test within so many times its noise may be zero.


class Degeneracy(DeferredTest[OrbitPoint]):
    """A kind of point of codimension two, as the test function that detects it."""

    def along(self, arcs: list[Arc]) -> "Degeneracy":
        """The test for these consecutive arcs, on which its sign is consistent."""
        return self


@dataclasses.dataclass(eq=False)
class _Multiplier(Degeneracy):
    """A further multiplier reaches `target`, where `beside` others lie all along the curve."""

    name: str
    target: int
    beside: int

    def test(self, point: OrbitPoint) -> float:
        lowest = np.poly(point.multipliers - self.target).real[::-1][:3]
        return float(lowest[self.beside] / np.linalg.norm(lowest))


def _fold_form(point: OrbitPoint) -> tuple[Vector, Vector]:
    """The null vector of a fold, of either sign, and the gradient of the fold's condition."""
    jacobian, row = point.path.jacobian(point.w), point.path.size
    null = np.linalg.svd(np.delete(jacobian, row, axis=0)[:, :-2])[2][-1]
    return null, jacobian[row, :-2] / np.linalg.norm(jacobian[row])


class _Cusp(Degeneracy):
    """A zero of the fold's quadratic coefficient: its condition's slope along the null vector.

    That vector has no sign of its own, so one is carried along the arcs.
    """

    name = "cusp"

    def __init__(self) -> None:
        self._form = functools.cache(_fold_form)
        self._oriented: dict[Arc, list[tuple[Vector, Vector]]] = {}  # Places w, with null vectors.

    def along(self, arcs: list[Arc]) -> Degeneracy:
        cusp, last = _Cusp(), 1.0
        for arc in arcs:
            null, gradient = cusp._form(arc.a)
            cusp._oriented[arc] = cusp._carried(arc, null * np.copysign(1, last * null @ gradient))
            last = cusp.value(arc.b, arc)
        return cusp

    def _carried(self, arc: Arc, null: Vector) -> list[tuple[Vector, Vector]]:
        """Null vectors along an arc that starts with `null`, so close that their signs agree."""
        end = self._form(arc.b)[0]
        if abs(float(null @ end)) > _ALIGNED or arc.length < _SHORTEST:
            return [(arc.a.w, null), (arc.b.w, end * np.copysign(1, null @ end))]
        first = self._carried(arc.parts[0], null)
        return first + self._carried(arc.parts[1], first[-1][1])

    def value(self, point: OrbitPoint, arc: Arc) -> float:
        null, gradient = self._form(point)
        _, nearest = min(self._oriented[arc], key=lambda one: math.dist(one[0], point.w))
        return float(null @ gradient * np.copysign(1, null @ nearest))


@dataclasses.dataclass(eq=False)
class _CubicTerm(Degeneracy):
    """A zero of the cubic coefficient of a `kind`: a generalized flip, or a Chenciner point.

    The coefficient has a pole where a further multiplier is 1, so it is multiplied by that test.
    """

    name: str
    kind: Kind

    def test(self, point: OrbitPoint) -> float:
        form = self.kind.normal_form(Jets(CriticalOrbit.at(point)))
        return form.cubic * _FOLD_AT_FLIP.test(point)

    def noise(self, point: OrbitPoint) -> float:
        form = self.kind.normal_form(Jets(site := CriticalOrbit.at(point)))
        error = error_of(form, self.kind.normal_form, site).cubic
        return float(error * abs(_FOLD_AT_FLIP.test(point)) + abs(form.cubic) * point.noise)

    def holds(self, point: OrbitPoint) -> Flag:
        """Exclude a multiplier 1, where the test vanishes too if the two modes do not interact."""
        return abs(_FOLD_AT_FLIP.test(point)) > _NOISE_MARGIN * _FOLD_AT_FLIP.noise(point)


@dataclasses.dataclass(eq=False)
class _StrongResonance(Degeneracy):
    """The critical pair of a torus point passes exp(±2πi / `order`)."""

    order: int

    def __post_init__(self) -> None:
        self.name = f"resonance-1:{self.order}"

    def test(self, point: OrbitPoint) -> float:
        return on_the_circle(point.multipliers).real - math.cos(2 * math.pi / self.order)


RESONANCES = {1: _Multiplier("resonance-1:1", 1, 1), -1: _Multiplier("resonance-1:2", -1, 1)}
FOLD_OF_CYCLES = _Multiplier("fold", 1, 0)
_FLIP_AT_FOLD, _FOLD_AT_FLIP = (_Multiplier("fold-flip", value, 0) for value in (-1, 1))

# A curve of tori does not pass the resonances 1:1 and 1:2, but ends there.
ON_CURVES: dict[str, tuple[Degeneracy, ...]] = {
    "fold": (_Cusp(), RESONANCES[1], _FLIP_AT_FOLD),
    "period-doubling": (
        _CubicTerm("degenerate-period-doubling", PERIOD_DOUBLING),
        RESONANCES[-1],
        _FOLD_AT_FLIP,
    ),
    "torus": (_CubicTerm("chenciner", TORUS), _StrongResonance(3), _StrongResonance(4)),
}
