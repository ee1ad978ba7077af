"""`Curve`: bifurcations along two parameters, with their points of codimension two."""

import dataclasses
import functools

import numpy as np

from .._bifurcations.detect import codimension_two
from .._bifurcations.jets import with_location_error
from .._continuation.branch_data import BranchData
from .._jax.interrupt import interruptible
from .._orbits.orbit import Orbit
from .._problems.point import OrbitPoint
from .followed import ContinuationResult, points_of


@dataclasses.dataclass(frozen=True, eq=False)
class CodimensionTwoPoint:
    """A point of a curve at which its bifurcation is degenerate, or meets another.

    Attributes:
        kind: `"cusp"`, `"degenerate-period-doubling"`, `"chenciner"`, `"fold-flip"`, or one of
            `"resonance-1:1"` to `"resonance-1:4"`.
    """

    kind: str
    _point: OrbitPoint

    @property
    def params(self) -> dict[str, float]:
        """The values of both parameters, by name."""
        return dict(zip(self._point.path.names[-2:], self._point.z[-2:].tolist(), strict=True))

    @functools.cached_property
    def orbit(self) -> Orbit:
        """The periodic orbit at this point."""
        return with_location_error(self._point).orbit()

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.10g}" for name, value in self.params.items())
        return f"CodimensionTwoPoint({self.kind}, {params})"


class Curve(ContinuationResult):
    """Bifurcations of one kind in two parameters."""

    def __init__(self, trail: BranchData) -> None:
        super().__init__(trail, points_of(trail))

    @property
    def kind(self) -> str:
        """The bifurcation along the curve: `"fold"`, `"period-doubling"` or `"torus"`."""
        return self._trail.start.path.problem.gaps.kind.name

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Both parameters along the curve, by name."""
        names = self._trail.start.path.names[-2:]
        return dict(zip(names, np.array([point.z[-2:] for point in self._points]).T, strict=True))

    @functools.cached_property
    @interruptible
    def bifurcations(self) -> list[CodimensionTwoPoint]:
        """The points of codimension two, in the order met. They are located on first use."""
        found = codimension_two(self._trail, self.kind)
        return [CodimensionTwoPoint(one.kind.name, one.point) for one in found]

    def __repr__(self) -> str:
        names = " and ".join(self.params)
        return f"Curve of {len(self)} {self.kind} points in {names}: {self.message}"
