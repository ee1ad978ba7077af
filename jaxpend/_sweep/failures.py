"""The count of the points that failed, and the one warning that tells of them."""

import math

import numpy as np

from .._core.status import warn
from .grid import Grid, describe
from .results import FAILED, Chunk, Outputs, holds_nan

_KINDS = 5  # The warning quotes at most so many kinds of cause.


class Tally:
    """Counts the failed points, and keeps the first of each kind in the order of the grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._failed = grid, 0
        self._first: dict[str, tuple[tuple[int, ...], str]] = {}

    def add(self, index: int, chunk: Chunk, causes: np.ndarray | None = None) -> int:
        """Count the failures of chunk `index`, and return its size. `causes` is as in `Notes`."""
        mask = failures(chunk, len(self._grid.shape))
        self._failed += int(mask.sum())
        if causes is not None:
            corner = [part.start for part in self._grid.region(index)]
            for inside, cause in zip(np.argwhere(mask), self._grid.trim(index, causes)[mask]):
                kind, failure = cause.partition(" ")[0], (tuple(inside + corner), cause)
                self._first[kind] = min(self._first.get(kind, failure), failure)
        return mask.size

    def report(self, outputs: Outputs) -> None:
        if self._failed:
            count = f"sweep failed at {self._failed} of {math.prod(self._grid.shape)} points"
            causes = [self._told(*first) for first in sorted(self._first.values())[:_KINDS]]
            warn("\n".join([f"{count}, {_how_to_tell(outputs)}.", *causes]))

    def _told(self, where: tuple[int, ...], cause: str) -> str:
        point = {name: values[i] for (name, values), i in zip(self._grid.axes.items(), where)}
        return f"At {describe(point)}: {cause.rstrip('.')}."


def _how_to_tell(outputs: Outputs) -> str:
    names = ", ".join(repr(k) for k, a in outputs.items() if k != FAILED and not holds_nan(a))
    if not names:
        return "whose results hold NaN"
    return f"where {names} cannot be NaN: mask them with result.where(~result.{FAILED})"


def failures(chunk: Chunk, rank: int) -> np.ndarray:
    """For each point, whether it failed. The first `rank` axes are those of the points."""
    if not all(map(holds_nan, chunk.values())):
        return chunk[FAILED]
    return np.any([np.isnan(a).any(tuple(range(rank, a.ndim))) for a in chunk.values()], axis=0)
