"""Impacts: a surface in phase space, and the reset map that is applied on reaching it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .inputs import require_function
from .types import Field


@dataclasses.dataclass(frozen=True)
class Impact:
    """A jump of the state to `reset(t, x, p)`, where `surface(t, x, p)` passes through 0.

    Attributes:
        surface: A function that returns one number. It may depend periodically on t, and so move.
        reset: A function that returns the whole state just after the impact.
        direction: −1 where the surface falls through 0, 1 where it rises, or `None` for either.
    """

    surface: Field
    reset: Field
    direction: int | None = -1

    def __post_init__(self) -> None:
        require_function(self.surface, "surface(t, x, p)")
        require_function(self.reset, "reset(t, x, p)")
        if np.ndim(self.direction) or self.direction not in (None, 1, -1):  # type: ignore[arg-type]
            raise ValueError(f"direction must be 1, -1 or None, got {self.direction!r}.")


def as_impacts(impacts: Impact | Sequence[Impact]) -> Sequence[Impact]:
    impacts = [impacts] if isinstance(impacts, Impact) else impacts
    if not isinstance(impacts, Sequence) or not all(isinstance(i, Impact) for i in impacts):
        raise TypeError(
            f"impacts must be a list of jaxpend.Impact(surface, reset), got {impacts!r}."
        )
    return impacts
