"""The order of the search for starts."""

import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np

from ..._core.status import Status
from ..._core.system import System, with_params
from ..._core.types import Box, Scalar
from ..._jax.parallel import progress_bar
from ..._orbits.orbit import Orbit
from .atlas import Atlas
from .region import box_around, first_box, seeds_in
from .scout import Scout

_HASTY = 3000  # The most steps in a period from a guess, until that proves too few.
_NEAR_SADDLES = 256  # So many points are looked at for a very unstable balance of the field.


@dataclasses.dataclass
class Search:
    """It fills the `atlas`, from so many `guesses` at each of the `values`."""

    system: System
    t0: Scalar
    periods: tuple[int, ...]
    values: np.ndarray
    guesses: int
    atlas: Atlas
    progress: bool
    failures: set[Status] = dataclasses.field(default_factory=set)
    max_steps: int = _HASTY

    def _scout(self, value: float) -> Scout:
        system = with_params(self.system, {self.atlas.parameter: np.float64(value)})
        steps = np.minimum(self.atlas.settings.max_steps, self.max_steps)
        settings = dataclasses.replace(self.atlas.settings, max_steps=steps)
        return Scout(system, self.t0, self.periods, settings)

    def _add(self, orbits: Iterable[Orbit]) -> None:
        for orbit in orbits:
            self.atlas.add(orbit)

    def _from_states(self, value: float, seeds: np.ndarray) -> np.ndarray:
        """All settle, and Newton's method starts from a third. It returns where they ended."""
        trails = (scout := self._scout(value)).trails(seeds)
        self._add(scout.where_settled(trails))
        shares = np.cumsum([0, *self.periods]) / sum(self.periods) * self.guesses / 3
        for m, (first, last) in zip(self.periods, itertools.pairwise(shares), strict=True):
            self._add(scout.from_seeds(trails[int(first) : int(np.ceil(last))], m))
        if scout.lacks_steps and self.max_steps < self.atlas.settings.max_steps:
            self.max_steps *= 8
            return self._from_states(value, seeds)
        self.failures.update(scout.failures)
        return trails[:, -1]

    def _glance(self, box: Box, is_nested: bool) -> None:
        """At both bounds and between them, first from the middle of the box."""
        for value in self.values[[0, len(self.values) // 2, -1]]:
            self._from_states(value, seeds_in(box, self.guesses, is_nested))

    def _comb(self, box: Box, is_nested: bool) -> None:
        """Each value has other seeds, and one state goes along as in an experiment."""
        values = self.values
        seeds = seeds_in(box, len(values) * self.guesses + 1, is_nested)
        carried = seeds[:1]
        with progress_bar(len(values), "diagram", self.progress, "value") as bar:
            for value, some in zip(values, np.split(seeds[1:], len(values)), strict=True):
                ends = self._from_states(value, np.vstack([some, carried]))
                carried = np.vstack([carried, ends[np.isfinite(ends).all(axis=1)]])[-1:]
                bar.update()
        for value in values[[0, -1]]:
            self._add(self._scout(value).near_saddles(seeds_in(box, _NEAR_SADDLES, False), box))

    def within(self, box: Box) -> Box:
        self._glance(box, False)
        self._comb(box, False)
        return box

    def everywhere(self, d: int) -> Box:
        """Around the origin until some orbits show where the motion is, and then around them."""
        middle, atlas = self._scout(self.values[len(self.values) // 2]).system, self.atlas
        self._glance(first := first_box(middle, d, self.t0), True)
        if not atlas.branches:
            self._comb(first, True)
        if not atlas.branches:
            return first
        self._comb(box := box_around(middle, atlas.branches, atlas.bounds, self.t0), True)
        return box
