"""The units of a path, in which its features have a size near 1. They change as the path does."""

import math
from typing import NamedTuple

import numpy as np

from .._core.autonomous import GROWTH, PERIOD, is_free, is_unfolded
from .._core.system import System
from .._core.types import Nodes, Scalar, Vector
from .._jax.tracing import library

_UNIT_PER_SIZE = 2  # The unit of a coordinate, as a multiple of its typical size.


class Range(NamedTuple):
    """How a parameter is measured: by its own size, within limits. For several, it holds arrays.

    Attributes:
        least: The smallest unit, for where the parameter is near zero.
        most: The largest, until the parameter has moved further than that from `start`.
    """

    start: Scalar
    least: Scalar
    most: Scalar

    @classmethod
    def toward(cls, start: float, to: float, effective: float = math.inf) -> "Range":
        """`effective` is a change of the parameter that matters to the orbit."""
        most = max(abs(to - start), 0.01 * abs(start)) or (effective if effective < math.inf else 1)
        least = max(abs(start), effective, 1e-6 * most)
        if start * to > 0:  # On the way it is never smaller than the target.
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
    """That of the unknown for which the phase condition of a free cycle makes room."""
    if not is_free(system):
        return {}
    period = float(system.period)
    if is_unfolded(system):
        return {GROWTH: Range.fixed(0.0, 1 / period)}
    return {PERIOD: Range(period, 0.0, period)}


def units(sizes: Nodes, ranges: Range, values: Vector | Scalar) -> Vector:
    """For nodes of these typical `sizes`, and then for the parameters."""
    return library(values).append(
        _UNIT_PER_SIZE * math.sqrt(len(sizes)) * sizes, ranges.unit(values)
    )


def as_sizes(scale: Vector, d: int) -> Nodes:
    """The inverse of `units`, for the nodes."""
    nodes = scale.reshape(-1, d)
    return nodes / (_UNIT_PER_SIZE * math.sqrt(len(nodes)))


def in_powers_of_two(scale: Vector) -> np.ndarray:
    """So that parameter values stay exact."""
    return 2 ** np.round(np.log2(scale))
