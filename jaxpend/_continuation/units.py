"""The units of a path, in which its features have a size near 1. They change as the path does."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._core.scales import frequency, local, span
from .._jax.programs import program
from .._orbits.shooting import Cycle

_ROOM = 2  # The unit of a coordinate, as a multiple of its typical size.
_TOO_SMALL, _TOO_LARGE = 4, 8  # By these factors a unit may be off before it is changed.


@dataclasses.dataclass(frozen=True)
class Range:
    """How a parameter is measured: by its own size, within limits.

    Attributes:
        least: The smallest unit, for where the parameter is near zero.
        most: The largest, until the parameter has moved further than that from `start`.
    """

    start: float
    least: float
    most: float

    @classmethod
    def toward(cls, start: float, to: float, effective: float = math.inf) -> "Range":
        """`effective` is a change of the parameter that matters to the orbit."""
        most = max(abs(to - start), 0.01 * abs(start)) or (effective if effective < math.inf else 1)
        least = max(abs(start), effective, 1e-6 * most)
        if start * to > 0:  # On the way it is never smaller than the target.
            least = min(least, max(abs(to), effective))
        return cls(start, min(least, most), most)

    @classmethod
    def fixed(cls, start: float, unit: float) -> "Range":
        return cls(start, unit, unit)

    def unit(self, value: float) -> float:
        return min(max(abs(value), self.least), max(self.most, abs(value - self.start)))


def units(sizes: np.ndarray, ranges: tuple[Range, ...], values: Any) -> np.ndarray:
    """For nodes of these typical `sizes`, and then for the parameters."""
    of_parameters = [r.unit(value) for r, value in zip(ranges, values, strict=True)]
    return np.append(_ROOM * math.sqrt(len(sizes)) * sizes, of_parameters)


def as_sizes(scale: Any, d: int) -> Any:
    """The inverse of `units`, for the nodes."""
    nodes = scale.reshape(-1, d)
    return nodes / (_ROOM * math.sqrt(len(nodes)))


def in_powers_of_two(scale: np.ndarray) -> np.ndarray:
    """So that parameter values stay exact."""
    return 2 ** np.round(np.log2(scale))


def is_off(ratio: np.ndarray) -> bool:
    """Whether units must change, given the ratio of the best ones to them."""
    return bool(ratio.max() > _TOO_SMALL or ratio.min() < 1 / _TOO_LARGE)


@program("none")
def span_of(cycle: Cycle, x: Any) -> tuple[Any, Any, Any]:
    """The span around `x`, whether the field bends there, and its rounding error."""
    place = cycle.system, x, cycle.t0, frequency(cycle.system, cycle.m)
    here = local(*place)
    return *span(*place, here), here.grain
