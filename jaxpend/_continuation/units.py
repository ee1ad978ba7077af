"""The scaling of a path's unknowns, in which its features have a size near 1.

These "units" define the arclength, and they are adapted along the path.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.types import Flag, Scalar, Vector
from .._jax.tracing import library

_TOO_SMALL, _TOO_LARGE = 4, 8  # By these factors a unit may be off before it is changed.
_NEAR = 0.01  # A nearer target than this share of the start makes the unit no finer.
_FINEST = 1e-6  # For a start at zero, the smallest unit is at least this share of the largest.


class Range(NamedTuple):
    """The rule for a parameter's unit: its own magnitude, within limits.

    Attributes:
        start: The value of the parameter at the start of the path.
        least: The smallest unit, for where the parameter is near zero.
        most: The largest unit, until the parameter has moved further than that from `start`.
    """

    start: Scalar
    least: Scalar
    most: Scalar

    @classmethod
    def toward(cls, start: float, to: float, effective: float = math.inf) -> "Range":
        """The rule for a parameter that goes from `start` to `to`.

        Args:
            effective: A change of the parameter that matters to the orbit.
        """
        most = max(abs(to - start), _NEAR * abs(start)) or (
            effective if effective < math.inf else 1
        )
        least = max(abs(start), effective, _FINEST * most)
        if start * to > 0:  # The unit must be able to shrink to the size of the target.
            least = min(least, max(abs(to), effective))
        return cls(start, min(least, most), most)

    @classmethod
    def fixed(cls, start: float, unit: Scalar) -> "Range":
        return cls(start, unit, unit)

    def unit(self, value: Scalar) -> Scalar:
        xp = library(value)
        most = xp.maximum(self.most, abs(value - self.start))
        return xp.minimum(xp.maximum(abs(value), self.least), most)


def needs_rescaling(ratio: Vector) -> Flag:
    """Whether the units must change, given the ratio of the best units to the present ones."""
    return ((ratio > _TOO_SMALL) | (ratio < 1 / _TOO_LARGE)).any()


def in_powers_of_two(scale: Vector) -> np.ndarray:
    """Round each unit to a power of two, so that scaling leaves parameter values exact."""
    return 2 ** np.round(np.log2(scale))
