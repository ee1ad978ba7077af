"""Guesses for Newton's method: the points of trajectories that most nearly repeat.

A point's miss is measured against its distance from the nearest known orbit. So it is small only
near an orbit that is not known yet, whether the trajectory settles there or only lingers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._continuation.branch import Branch
from ..._continuation.copies import Copies
from ..._core.system import System, is_angle, wrap
from ..._core.types import Box, State, States, Turns

SETTLING = 40  # Periods.
_LOOKS = np.array([0, 1, 2, 3, 5, 8, 13, 24, SETTLING])  # The periods at which a point may lead.
_WORST = 1.0  # A point that moves further than to a known orbit is no lead.
_STILL = 1e-3  # In the box's units: what a rough integration cannot tell from zero.
_SAG = 0.06  # A branch lies within this share of a step from its chord.


class Known(NamedTuple):
    """Stroboscopic points of known orbits, each within `blur`, at a `place` among the values."""

    place: np.ndarray
    x: States
    blur: States


def points_on(branch: Branch, values: np.ndarray) -> Known:
    """Interpolated between its orbits."""
    own, points = branch.values, branch._points
    steps, index = np.nonzero((own[:-1, None] - values) * (own[1:, None] - values) <= 0)
    (d,), found = points[0].multipliers.shape, {}
    for k in {*steps, *(steps + 1)}:
        found[k] = Copies.of(points[k]).stroboscopic_points()
    a, b = (np.reshape([found[k] for k in ks], (-1, branch.m, d)) for ks in (steps, steps + 1))
    units = np.reshape([points[k].path.scale[[*range(d), -1]] for k in steps], (-1, 1, d + 1))
    rise = (own[steps + 1] - own[steps])[:, None, None]
    share = (values[index] - own[steps])[:, None, None] / np.where(rise, rise, np.inf)
    change = wrap(points[0].path.cycle.system, b - a)
    length = np.maximum(np.abs(change / units[..., :d]).max(axis=2), np.abs(rise / units)[..., -1])
    blur = _SAG * np.minimum(length, 0.3)[..., None] * units[..., :d]
    return Known(index.repeat(branch.m), (a + share * change).reshape(-1, d), blur.reshape(-1, d))


class Lead(NamedTuple):
    """A guess at a `place` among the values. A `score` near 0 is all but an orbit."""

    place: int
    x: State
    winding: Turns
    score: float


class Leads:
    """Those for the period `m`, from `trails` of shape (values, seeds, periods, d)."""

    def __init__(self, system: System, trails: np.ndarray, m: int, box: Box) -> None:
        self._system, self._trails, self._m = system, trails, m
        reach = np.ptp(box, axis=1) / 2
        self._unit = np.where(reach > 0, reach, np.inf)  # A side of no width says nothing.
        self._x = trails[:, :, _LOOKS]
        self._miss = self._size(trails[:, :, _LOOKS + m] - self._x)
        self._reach = self._size(self._x - box.mean(axis=1))
        self._distance = np.maximum(self._reach, 1)
        for sooner in (k for k in range(1, m) if m % k == 0):
            gaps = self._size(trails[:, :, _LOOKS + sooner] - self._x) - _STILL
            self._distance = np.fmin(self._distance, gaps)
        self._handicap = np.ones_like(self._miss)
        offsets = wrap(system, self._x - box.mean(axis=1)) / self._unit
        self._log_radius = np.log(np.linalg.norm(np.clip(offsets, -1e9, 1e9), axis=-1) + _STILL)

    def _size(self, change: States) -> np.ndarray:
        change = wrap(self._system, change) if self._system.angles else change
        return np.abs(change / self._unit).max(axis=-1)

    def confine(self) -> None:
        """Beyond the box only what has settled counts, since without damping orbits have no end."""
        has_settled = self._miss < np.minimum(self._miss[..., :1] / 30, _STILL * self._reach)
        self._miss[(self._reach > 1.001) & ~has_settled] = np.inf

    def avoid(self, known: Known) -> None:
        for index, x, blur in zip(*known, strict=True):
            gaps = self._size(self._x[index] - x) - np.max(blur / self._unit)
            self._distance[index] = np.fmin(self._distance[index], gaps)

    def _lead(self, index: int, seed: int, period: int, score: float) -> Lead:
        x, image = self._trails[index, seed, [period, period + self._m]]
        turns = np.nan_to_num((image - x) / (2 * np.pi)).round() * is_angle(self._system, len(x))
        return Lead(index, wrap(self._system, x), turns.astype(np.int64), score)

    def best(self) -> Lead | None:
        """The next must be better if it is like this one in value and amplitude, or the points of
        one torus would take all the turns."""
        with np.errstate(all="ignore"):
            scores = (self._miss + 1e-6) / np.maximum(self._distance, 0)
        ranks = np.where(scores >= 0, scores * self._handicap, np.inf)
        index, seed, look = best = tuple(map(int, np.unravel_index(ranks.argmin(), ranks.shape)))
        if not ranks[best] < _WORST:
            return None
        apart = (np.arange(len(ranks))[:, None, None] - index) / (1 + len(ranks) / 64)
        unlike = apart**2 + (self._log_radius - self._log_radius[best]) ** 2 / 0.15**2
        self._handicap *= 1 + 2 * np.exp(-np.fmin(unlike, 50))
        self._miss[index, seed, look] = np.inf
        return self._lead(index, seed, _LOOKS[look], scores[best])

    def blind(self, count: int) -> Iterator[Lead]:
        """Seeds as they are: near a very unstable orbit no trajectory lingers."""
        inside = np.argwhere(self._reach[..., 0] <= 1.001)
        for index, seed in inside[:: max(len(inside) // count, 1)][:count]:
            lead = self._lead(index, seed, 0, np.inf)
            yield lead._replace(winding=0 * lead.winding)
            yield from [lead] * bool(lead.winding.any())
