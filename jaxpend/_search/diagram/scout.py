"""Orbits to start from, at one value of the parameter: by settling, and by Newton's method."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ..._core.settings import Settings
from ..._core.status import Status
from ..._core.system import System, is_angle, wrap
from ..._core.types import Box, Scalar, State, States
from ..._maps.states import states_at
from ..._numerics.newton import MAX_ITERATIONS
from ..._orbits.find import converge
from ..._orbits.orbit import Orbit
from ..._orbits.shooting import Cycle
from ..box import strong_saddles

SETTLING = 40  # Periods.
_ROUGH = 1e-5  # The tolerance while settling.
_SAME = 1e-7  # Relative to the typical sizes.
_ALIKE = 0.02  # Two guesses that differ by less than this share of their motion are one.


@dataclasses.dataclass(frozen=True)
class Scout:
    """It looks for orbits of each of the `periods`, and collects the `failures` on the way."""

    system: System
    t0: Scalar
    periods: Sequence[int]
    settings: Settings
    failures: list[Status] = dataclasses.field(default_factory=list)
    _seen: list[State] = dataclasses.field(default_factory=list)

    @property
    def lacks_steps(self) -> bool:
        """Whether it found nothing, and mostly for that reason."""
        return not self._seen and 2 * self.failures.count(Status.MAX_STEPS) > len(self.failures)

    def _cycle(self, m: int, winding: np.ndarray) -> Cycle:
        return Cycle(self.system, self.t0, np.int64(m), winding.astype(np.int64), self.settings)

    def trails(self, seeds: States) -> np.ndarray:
        """The images of each seed while it settles, itself first."""
        rough = dataclasses.replace(self.settings, tol=np.asarray(max(self.settings.tol, _ROUGH)))
        periods = np.arange(SETTLING + 2 * max(self.periods) + 1)
        states, codes = states_at(self.system, seeds, self.t0, periods, rough, in_blocks=False)
        self.failures.extend(map(Status, codes[codes != 0].tolist()))
        return states

    def _newton(self, x: State, m: int, winding: np.ndarray) -> Iterator[Orbit]:
        """The orbit, if it is new and has no shorter period."""
        options = {"damped": True, "segments": 1, "max_iterations": MAX_ITERATIONS}
        orbit = converge(self._cycle(m, winding), wrap(self.system, x), **options)
        if not orbit.converged:
            self.failures.append(orbit.status)
            return
        x, scale, errors = map(np.asarray, (orbit.x, orbit.scale, orbit.errors))
        radius = _SAME * scale + 10 * errors
        if not self._is_near(self._seen, x, radius):
            points = np.asarray(orbit.points()) if m > 1 else x[None]
            if not self._is_near(points[1:], x, radius):
                self._seen.extend(points)
                yield orbit

    def _is_near(self, points: Sequence[State] | States, x: State, radius: State) -> bool:
        gaps = wrap(self.system, np.reshape(points, (-1, len(x))) - x)
        return bool((np.abs(gaps) <= radius).all(axis=1).any())

    def _turns(self, x: State, image: State) -> np.ndarray:
        turns = np.nan_to_num((image - x) / (2 * np.pi)).round()
        return turns * is_angle(self.system, len(x))

    def _heads_for_one_seen(self, trail: States) -> bool:
        """Whether it has come far nearer to one, and is still closing in."""
        gaps = np.abs(wrap(self.system, np.reshape(self._seen, (-1, 1, trail.shape[1])) - trail))
        first, middle, last = (part.max(axis=1) for part in np.array_split(gaps, 3, axis=1))
        return bool(((last < middle / 2) & (last < first / 8)).all(axis=1).any())

    def where_settled(self, trails: np.ndarray) -> Iterator[Orbit]:
        """From the ends of those that differ. One that repeats sooner suits no longer period."""
        for m in self.periods:
            tried: list[State] = []
            for trail in trails[np.isfinite(trails[:, -1]).all(axis=1)]:
                x, cycle = trail[-m - 1], trail[-m - 1 :]
                near = _ALIKE * np.maximum(np.abs(x), np.abs(trail[-1] - trail[0]) / 8)
                if self._is_near([*tried, *cycle[1:-1]], x, near) or self._heads_for_one_seen(
                    trail
                ):
                    continue
                tried += list(cycle[:-1])
                yield from self._newton(x, m, self._turns(x, trail[-1]))

    def from_seeds(self, trails: np.ndarray, m: int) -> Iterator[Orbit]:
        """From their starts, which finds unstable orbits too; with and without their own turns."""
        for x, image in trails[:, [0, m]]:
            turns = self._turns(x, image)
            for winding in [0 * turns, turns][: 1 + turns.any()]:
                yield from self._newton(x, m, winding)

    def near_saddles(self, seeds: np.ndarray, box: Box) -> list[Orbit]:
        """Those of the forcing's period that are too unstable for single shooting."""
        if 1 not in self.periods:
            return []
        return strong_saddles(self._cycle(1, np.zeros(len(box))), seeds, box)
