"""A grid of parameter values, cut into chunks that are also the chunks of its store."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from .._core.inputs import as_finite, require_known
from .._core.limits import require_memory
from .._core.system import System
from .._core.types import Input, Scalar
from .results import FAILED, Outputs

Point = Mapping[str, Scalar]
Points = dict[str, np.ndarray]

_MAX_CORNERS = 16  # This leaves most of a sample for the inside of a grid of many dimensions.


def describe(point: Point) -> str:
    return ", ".join(f"{name}={value:.10g}" for name, value in point.items())


def as_axes(grid: Mapping[str, Input], system: System) -> Points:
    """Check the user's `grid`, and return the values of each swept parameter as an array."""
    if not isinstance(grid, Mapping):
        raise TypeError(f'grid must be a dict such as {{"eps": [0.1, 0.2]}}, got {grid!r}.')
    if not grid:
        raise ValueError(f"The grid is empty. Give values for any of: {', '.join(system.params)}.")
    require_known(grid, system.params)
    axes = {name: np.array(as_finite(values, f"grid[{name!r}]")) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not values.size:
            raise ValueError(
                f"grid[{name!r}] must be a list of at least one value, got "
                f"{'an empty one' if not values.size else f'shape {values.shape}'}."
            )
        if np.ndim(system.params[name]):
            raise ValueError(f"Parameter {name!r} is an array. Only a number can be swept.")
    return axes


def scattered(*shape: int) -> Iterator[int]:
    """Yield each flat index of an array once: the first, the last, the other corners, the rest."""
    total = math.prod(shape)
    # A stride near the golden section spreads evenly, and one coprime to `total` misses no index.
    step = next(s for s in itertools.count(round(0.618 * total)) if math.gcd(s, total) == 1)
    ends = itertools.islice(itertools.product(*((0, n - 1) for n in shape)), _MAX_CORNERS)
    corners = dict.fromkeys([0, total - 1, *(int(np.ravel_multi_index(c, shape)) for c in ends)])
    yield from corners
    yield from (index for i in range(total) if (index := i * step % total) not in corners)


def scattered_points(axes: Points, count: int) -> Iterator[Point]:
    """Yield up to `count` points from all over the grid, its corners first."""
    shape = tuple(map(len, axes.values()))
    for index in itertools.islice(scattered(*shape), count):
        yield {k: axes[k][i] for k, i in zip(axes, np.unravel_index(index, shape), strict=True)}


@dataclasses.dataclass(frozen=True)
class Grid:
    """The product of the `axes`, in chunks of the shape `block`."""

    axes: Points
    block: tuple[int, ...]

    @classmethod
    def in_chunks(cls, axes: Points, size: int) -> "Grid":
        """The grid of these axes in chunks of at most `size` points, as even as possible."""
        block: list[int] = []
        for values in reversed(axes.values()):
            room = max(1, size // math.prod(block))
            block.insert(0, math.ceil(len(values) / math.ceil(len(values) / room)))
        return cls(axes, tuple(block))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points_per_chunk(self) -> int:
        return math.prod(self.block)

    @property
    def layout(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(-(-n // b) for n, b in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        """The number of chunks."""
        return math.prod(self.layout)

    def region(self, chunk: int) -> tuple[slice, ...]:
        """The slices of the grid that the chunk of this row-major index covers."""
        corner = np.unravel_index(chunk, self.layout)
        return tuple(
            slice(int(i) * b, min(int(i + 1) * b, n))
            for i, b, n in zip(corner, self.block, self.shape)
        )

    def points(self, chunk: int) -> Points:
        """The parameters in a chunk. A chunk at an edge is padded to full size by repetition."""
        sides = zip(self.axes.values(), self.region(chunk), self.block, strict=True)
        mesh = np.meshgrid(
            *(np.pad(v[part], (0, b - len(v[part])), "edge") for v, part, b in sides), indexing="ij"
        )
        return {name: values.ravel() for name, values in zip(self.axes, mesh, strict=True)}

    def trim(self, chunk: int, rows: np.ndarray) -> np.ndarray:
        """The results at `points(chunk)`, in the shape of its region."""
        inside = tuple(slice(part.stop - part.start) for part in self.region(chunk))
        return rows.reshape(self.block + rows.shape[1:])[inside]

    def dims(self, name: str, ndim: int) -> list[str]:
        """The dimensions of a result that has `ndim` of its own."""
        return [*self.axes, *(self._unused(f"{name}_{i}") for i in range(ndim))]

    def _unused(self, name: str) -> str:
        return self._unused(f"{name}_") if name in self.axes else name


def require_distinct(grid: Grid, outputs: Outputs) -> None:
    """Raise if a result has the name of a dimension."""
    dimensions = {dim for name, a in outputs.items() for dim in grid.dims(name, a.ndim)}
    for name in sorted(outputs.keys() & dimensions):
        if name in grid.axes and name in (FAILED, "value"):
            raise ValueError(
                f"The parameter {name!r} has the name of a variable of the result. Rename it."
            )
        raise ValueError(
            f"The function returns {name!r}. Rename it: the dimensions of the result "
            f"({', '.join(sorted(dimensions))}) are taken."
        )


def bytes_per_point(outputs: Outputs) -> list[int]:
    return [a.size * a.dtype.itemsize for a in outputs.values()]


def require_room_for_chunk(grid: Grid, outputs: Outputs) -> None:
    """Raise unless a chunk fits in memory three times: for JAX, for NumPy and for the writer."""
    floats = 3 * grid.points_per_chunk * (len(grid.axes) + sum(bytes_per_point(outputs)) / 8)
    what = f"A chunk of {grid.points_per_chunk:.6g} points"
    require_memory(floats, what, "Pass a smaller chunk=, or leave it out")
