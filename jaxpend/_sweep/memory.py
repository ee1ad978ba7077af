"""Collect the chunks of a sweep in memory, where it has no store."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.optional import require_extra
from .grid import Grid
from .identity import Attributes
from .results import Chunk, Outputs

if TYPE_CHECKING:
    from xarray import Dataset


class Memory:
    """The results as NumPy arrays, with the methods of a `Store`."""

    def __init__(self, grid: Grid, outputs: Outputs, attrs: Attributes) -> None:
        self.grid, self._attrs = grid, attrs
        self._arrays = {
            name: np.empty(grid.shape + a.shape, a.dtype) for name, a in outputs.items()
        }

    def read(self, index: int) -> Chunk | None:
        return None

    def reserve(self) -> None:
        """Do nothing, as there is no other writer to keep out."""

    def write(self, index: int, chunk: Chunk) -> None:
        for name, values in chunk.items():
            self._arrays[name][self.grid.region(index)] = values

    def dataset(self, lazy: bool) -> "Dataset":
        rank = len(self.grid.shape)
        variables = {k: (self.grid.dims(k, a.ndim - rank), a) for k, a in self._arrays.items()}
        return require_extra("xarray").Dataset(variables, self.grid.axes, self._attrs)
