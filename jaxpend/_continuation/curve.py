"""Bifurcations along two parameters."""

import numpy as np

from .followed import Followed, points_of
from .trail import Trail


class Curve(Followed):
    """Bifurcations of one kind in two parameters."""

    def __init__(self, trail: Trail) -> None:
        super().__init__(trail, points_of(trail))

    @property
    def kind(self) -> str:
        """`"fold"`, `"period-doubling"` or `"torus"`."""
        kind = self._trail.start.path.kind
        assert kind is not None
        return kind.name

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Both parameters along the curve, by name."""
        names = self._trail.start.path.names
        return dict(zip(names, np.array([point.z[-2:] for point in self._points]).T, strict=True))

    def __repr__(self) -> str:
        names = " and ".join(self.params)
        return f"Curve of {len(self)} {self.kind} points in {names}: {self.message}"
