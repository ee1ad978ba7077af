"""The unit of work of a sweep, and what comes back from it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._core.system import System
from .._core.types import Numbers
from .grid import Points
from .results import Chunk


class Batch(NamedTuple):
    """Points, the system whose other numbers go with them, and a label for the caller."""

    label: PyTree
    points: Points
    system: System


class Notes(NamedTuple):
    """Diagnostics of each point, which come back with its results and are not stored.

    Attributes:
        suspect: Whether the system's declared period may not be one of its field there.
        margin: The least relative change of a float that would turn a comparison such as `x < 2`.
        cause: Why it failed, in words, if the function is called point by point.
    """

    suspect: Numbers
    margin: Numbers
    cause: np.ndarray | None = None


Done = Iterator[tuple[Batch, tuple[Chunk, Notes]]]  # Each finished batch, with what it gave.
