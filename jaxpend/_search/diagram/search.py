"""The search for starts: states settle, and Newton's method follows the best leads."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ..._continuation.branch import Branch
from ..._core.settings import Settings
from ..._core.status import Status
from ..._core.system import System, with_params, wrap
from ..._core.types import Box, Scalar, Turns
from ..._jax.parallel import progress_bar
from ..._maps.states import states_at
from ..._numerics.newton import MAX_ITERATIONS
from ..._orbits.find import converge
from ..._orbits.orbit import Orbit
from ..._orbits.shooting import Cycle
from ..box import strong_saddles
from .atlas import Atlas
from .leads import SETTLING, Known, Lead, Leads, points_on
from .region import box_around, first_box, seeds_in, zoomed

_HASTY = 3000  # The most steps in a period from a guess, until that proves too few.
_ROUGH = 1e-5  # The tolerance while settling.
_ITERATIONS = 28  # A lead that takes more has nearly always failed.
_SAME = 1e-7  # Relative to the typical sizes.
_RANKED, _BLIND = 36, 192  # For so many seeds it follows one lead in vain, and one blindly.
_NEAR_SADDLES = 256  # So many points are looked at for a very unstable balance of the field.
_ZOOMS = 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6, 1e-8, 1e-10
_OWN, _NESTED = (1.0,), (0.25, 0.5, 1.0, 0.125, 3.0)  # The sizes of the boxes that seeds fill.


@dataclasses.dataclass
class Search:
    """It fills the `atlas`, from so many `guesses` at each of the `values` for each period."""

    system: System
    t0: Scalar
    periods: tuple[int, ...]
    values: np.ndarray
    guesses: int
    atlas: Atlas
    progress: bool
    failures: set[Status] = dataclasses.field(default_factory=set)
    max_steps: int = _HASTY

    def _at(self, value: float) -> System:
        return with_params(self.system, {self.atlas.parameter: np.float64(value)})

    @property
    def _hasty(self) -> Settings:
        settings = self.atlas.settings
        return dataclasses.replace(
            settings, max_steps=np.minimum(settings.max_steps, self.max_steps)
        )

    def _cycle(self, value: float, m: int, winding: Turns, settings: Settings) -> Cycle:
        return Cycle(self._at(value), self.t0, np.int64(m), winding, settings)

    def _trails(self, values: np.ndarray, box: Box, sizes: tuple[float, ...]) -> np.ndarray:
        """The images of the seeds, of shape (values, seeds, periods, d). Each value has others."""
        count, params = self.guesses * sum(self.periods), self.system.params
        seeds, size = seeds_in(box, len(values) * count, sizes)
        # Points that share their steps should need about as many.
        lengths = np.repeat([self._at(value).period for value in values], count)
        order = np.argsort(lengths * np.maximum(size, 0.5), kind="stable")
        columns: dict = {
            name: np.full(len(seeds), a) for name, a in params.items() if not np.ndim(a)
        }
        columns[self.atlas.parameter] = values.repeat(count)[order]
        rough = dataclasses.replace(self._hasty, tol=np.maximum(self._hasty.tol, _ROUGH))
        times = np.arange(SETTLING + max(self.periods) + 1)
        options: dict = {"in_blocks": True, "name": "diagram", "progress": self.progress}
        found = states_at(
            self.system, seeds[order], self.t0, times, rough, params=columns, **options
        )
        trails, codes = (
            a[np.argsort(order)].reshape(len(values), count, *a.shape[1:]) for a in found
        )
        lacks_steps = (codes == Status.MAX_STEPS).any(axis=1) & (codes != 0).all(axis=1)
        if lacks_steps.any() and self.max_steps < self.atlas.settings.max_steps:
            self.max_steps *= 8
            return self._trails(values, box, sizes)
        self.failures.update(map(Status, np.unique(codes[codes != 0])))
        return trails

    def _follow(self, lead: Lead, value: float, m: int, leads: Leads) -> None:
        settings = self.atlas.settings if lead.score < 0.01 else self._hasty
        options = {"damped": True, "segments": 1, "max_iterations": MAX_ITERATIONS}
        cycle = self._cycle(value, m, lead.winding, settings)
        orbit = converge(cycle, lead.x, budget=_ITERATIONS, **options)
        if not orbit.converged:
            self.failures.add(orbit.status)
            return
        points, scale = np.asarray(orbit.points() if m > 1 else [orbit.x]), np.asarray(orbit.scale)
        leads.avoid(Known(np.full(m, lead.place), points, np.tile(0.01 * scale, (m, 1))))
        radius = _SAME * scale + 10 * np.asarray(orbit.errors)
        if not (np.abs(wrap(self.system, points[1:] - points[0])) <= radius).all(axis=1).any():
            self.atlas.add(orbit)

    def _pursue(self, leads: Leads, values: np.ndarray, m: int) -> None:
        """A lead that brings a new branch is not in vain."""
        seeds, seen = len(values) * self.guesses * m, list[Branch]()
        blind, patience = list(leads.blind(-(-seeds // _BLIND))), -(-seeds // _RANKED)
        with progress_bar(patience + len(blind), "diagram", self.progress, "guess") as bar:
            while patience or blind:
                for branch in (new for new in self.atlas.branches if new not in seen):
                    seen.append(branch)
                    leads.confine()
                    if m % branch.m == 0:
                        leads.avoid(points_on(branch, values))
                if (lead := blind.pop(0) if blind else leads.best()) is None:
                    return
                self._follow(lead, values[lead.place], m, leads)
                is_new = any(branch not in seen for branch in self.atlas.branches)
                patience -= lead.score < np.inf and not is_new
                bar.update(not is_new)

    def _comb(self, values: np.ndarray, box: Box, sizes: tuple[float, ...]) -> None:
        trails = self._trails(values, box, sizes)
        for m in self.periods:
            self._pursue(Leads(self.system, trails, m, box), values, m)

    def _near_saddles(self, box: Box) -> Iterable[Orbit]:
        """Those of the forcing's period that are too unstable for single shooting."""
        seeds, no_turns = seeds_in(box, _NEAR_SADDLES, _OWN)[0], np.zeros(len(box), np.int64)
        for value in self.values[[0, -1]] if 1 in self.periods else ():
            yield from strong_saddles(self._cycle(value, 1, no_turns, self._hasty), seeds, box)

    def within(self, box: Box, sizes: tuple[float, ...] = _OWN) -> Box:
        self._comb(self.values, box, sizes)
        for orbit in self._near_saddles(box):
            self.atlas.add(orbit)
        return box

    def everywhere(self, d: int) -> Box:
        """Around the origin until some orbits show where the motion is, and then around them."""
        few, atlas = self.values[[0, len(self.values) // 2, -1]], self.atlas
        first = first_box(middle := self._at(few[1]), d, self.t0)
        # A field that is singular at the origin tells nothing of its sizes there.
        zooms = [(few, zoomed(middle, first, zoom)) for zoom in _ZOOMS]
        for values, box in [(few, first), (self.values, first), *zooms]:
            self._comb(values, box, _NESTED)
            if atlas.branches:
                box = box_around(middle, atlas.branches, atlas.bounds, self.t0)
                return self.within(box, _NESTED)
        return first
