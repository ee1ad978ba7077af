"""The scaling of a path's unknowns, in which its features have a size near 1.

These "units" define the arclength, and they are adapted along the path.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.autonomous import GROWTH, PERIOD, is_free, is_unfolded
from .._core.system import System
from .._core.types import Nodes, Scalar, Vector
from .._jax.tracing import library

_UNIT_PER_SIZE = 2  # The unit of a coordinate, as a multiple of its typical size.


class Range(NamedTuple):
    """The rule for a parameter's unit: its own magnitude, within limits.

    For several parameters, the fields are arrays.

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
        most = max(abs(to - start), 0.01 * abs(start)) or (effective if effective < math.inf else 1)
        least = max(abs(start), effective, 1e-6 * most)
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


def inner_range(system: System) -> dict[str, Range]:
    """The `Range` of a free cycle's extra unknown, by name: its period or unfolding parameter."""
    if not is_free(system):
        return {}
    period = float(system.period)
    if is_unfolded(system):
        return {GROWTH: Range.fixed(0.0, 1 / period)}
    return {PERIOD: Range(period, 0.0, period)}


def units(sizes: Nodes, ranges: Range, values: Vector | Scalar) -> Vector:
    """The unit of each unknown: for nodes of these typical `sizes`, and then for the parameters."""
    return library(values).append(
        _UNIT_PER_SIZE * math.sqrt(len(sizes)) * sizes, ranges.unit(values)
    )


def as_sizes(scale: Vector, d: int) -> Nodes:
    """The typical sizes at the nodes, given their units: the inverse of `units`."""
    nodes = scale.reshape(-1, d)
    return nodes / (_UNIT_PER_SIZE * math.sqrt(len(nodes)))


def in_powers_of_two(scale: Vector) -> np.ndarray:
    """Round each unit to a power of two, so that scaling leaves parameter values exact."""
    return 2 ** np.round(np.log2(scale))
