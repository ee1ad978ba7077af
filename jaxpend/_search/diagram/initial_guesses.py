"""Initial guesses for Newton's method, from the close returns of stroboscopic trajectories.

A point's score is its residual |s^m(x) − x|, with s the stroboscopic map, divided by its distance
from the nearest known orbit. So the score is small only near an orbit that is not known yet,
whether the trajectory settles there or only lingers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._branches.branch import Branch
from ..._core.system import System, turns_in, wrap
from ..._core.types import Box, State, States, Turns
from .identity import copies_of

TRANSIENT_PERIODS = 40  # The forcing periods for which each initial state is integrated.
# The iterates that are candidates for a guess: densest early, before unstable orbits are left.
_SAMPLED_PERIODS = np.array([0, 1, 2, 3, 5, 8, 13, 24, TRANSIENT_PERIODS])
_MAX_SCORE = 1.0  # A point whose residual exceeds its distance from a known orbit is not tried.
_NOISE = 1e-3  # What a rough integration cannot tell from zero, in half-widths of the box.
# A branch is taken to lie within this share of a step from its chord. A step counts up to this
# length in scaled unknowns, so that a long one does not hide the orbits of other branches.
_CHORD_ERROR, _MAX_CHORD = 0.06, 0.3
_BOX_EDGE = 1.001  # In half-widths from the centre. A point on the edge counts as inside.
_SETTLING = 30  # A trajectory has settled only if its residual has fallen by this factor.
_MIN_RESIDUAL = 1e-6  # Added to each residual, so that exact returns still rank by distance.
_FAR = 1e9  # In half-widths. Escaping trajectories are clipped here, or their norm would overflow.
# Each guess multiplies the scores of similar candidates by up to 1 + `_PENALTY`. Similar means
# within a Gaussian of these widths: one parameter value, plus one for each so many that are
# searched; and this much in the logarithm of the distance from the centre of the box.
_PENALTY, _PER_WIDTH, _LOG_RADIUS_WIDTH = 2, 64, 0.15


class KnownPoints(NamedTuple):
    """Stroboscopic points `x` of known orbits, each accurate to within its `radius`.

    `value_index` says to which of the searched parameter values each belongs.
    """

    value_index: np.ndarray
    x: States
    radius: States


def points_on(branch: Branch, values: np.ndarray) -> KnownPoints:
    """Interpolate the stroboscopic points of `branch` linearly at the parameter `values`."""
    own, points = branch.values, branch._points
    steps, index = np.nonzero((own[:-1, None] - values) * (own[1:, None] - values) <= 0)
    (d,), found = points[0].multipliers.shape, {}
    for k in {*steps, *(steps + 1)}:
        found[k] = copies_of(points[k]).stroboscopic_points()
    a, b = (np.reshape([found[k] for k in ks], (-1, branch.m, d)) for ks in (steps, steps + 1))
    units = np.reshape([points[k].path.scale[[*range(d), -1]] for k in steps], (-1, 1, d + 1))
    rise = (own[steps + 1] - own[steps])[:, None, None]
    share = (values[index] - own[steps])[:, None, None] / np.where(rise, rise, np.inf)
    change = wrap(points[0].cycle.system, b - a)
    length = np.maximum(np.abs(change / units[..., :d]).max(axis=2), np.abs(rise / units)[..., -1])
    radius = _CHORD_ERROR * np.minimum(length, _MAX_CHORD)[..., None] * units[..., :d]
    return KnownPoints(
        index.repeat(branch.m), (a + share * change).reshape(-1, d), radius.reshape(-1, d)
    )


class InitialGuess(NamedTuple):
    """A state to start Newton's method from, at the parameter value of index `value_index`.

    A `score` near 0 means that it is almost periodic. An unranked guess has an infinite score.
    """

    value_index: int
    x: State
    winding: Turns
    score: float


class GuessRanking:
    """The candidate guesses for orbits of period mT, ranked by how nearly they return.

    `iterates` holds stroboscopic trajectories, of shape (values, seeds, periods, d).
    """

    def __init__(self, system: System, iterates: np.ndarray, m: int, box: Box) -> None:
        self._system, self._iterates, self._m = system, iterates, m
        half_width = np.ptp(box, axis=1) / 2
        self._unit = np.where(half_width > 0, half_width, np.inf)  # Ignore a side of zero width.
        self._x = iterates[:, :, _SAMPLED_PERIODS]
        self._residual = self._size(iterates[:, :, _SAMPLED_PERIODS + m] - self._x)
        self._reach = self._size(self._x - box.mean(axis=1))
        # The distance from known orbits starts at that from the centre, or at one half-width. An
        # orbit of a shorter period counts as known, and its residual stands for the distance.
        self._distance = np.maximum(self._reach, 1)
        for divisor in (k for k in range(1, m) if m % k == 0):
            gaps = self._size(iterates[:, :, _SAMPLED_PERIODS + divisor] - self._x) - _NOISE
            self._distance = np.fmin(self._distance, gaps)
        self._penalty = np.ones_like(self._residual)
        offsets = wrap(system, self._x - box.mean(axis=1)) / self._unit
        self._log_radius = np.log(np.linalg.norm(np.clip(offsets, -_FAR, _FAR), axis=-1) + _NOISE)

    def _size(self, change: States) -> np.ndarray:
        change = wrap(self._system, change) if self._system.angles else change
        return np.abs(change / self._unit).max(axis=-1)

    def confine(self) -> None:
        """Discard the candidates outside the box, unless their trajectories have settled.

        Without damping there would be no end of orbits out there.
        """
        has_settled = self._residual < np.minimum(
            self._residual[..., :1] / _SETTLING, _NOISE * self._reach
        )
        self._residual[(self._reach > _BOX_EDGE) & ~has_settled] = np.inf

    def avoid(self, known: KnownPoints) -> None:
        """Worsen the scores of the candidates that lie near the `known` orbits."""
        for index, x, radius in zip(*known, strict=True):
            gaps = self._size(self._x[index] - x) - np.max(radius / self._unit)
            self._distance[index] = np.fmin(self._distance[index], gaps)

    def _guess(self, index: int, seed: int, period: int, score: float) -> InitialGuess:
        x, image = self._iterates[index, seed, [period, period + self._m]]
        turns = turns_in(self._system, np.nan_to_num(image - x))
        return InitialGuess(index, wrap(self._system, x), turns.astype(np.int64), score)

    def best(self) -> InitialGuess | None:
        """Remove and return the best candidate, or `None` if no good one is left.

        Candidates of similar parameter value and amplitude are penalized from then on. Otherwise
        the points of one invariant torus would use up all the attempts.
        """
        with np.errstate(all="ignore"):
            scores = (self._residual + _MIN_RESIDUAL) / np.maximum(self._distance, 0)
        ranks = np.where(scores >= 0, scores * self._penalty, np.inf)
        index, seed, sample = best = tuple(map(int, np.unravel_index(ranks.argmin(), ranks.shape)))
        if not ranks[best] < _MAX_SCORE:
            return None
        apart = (np.arange(len(ranks))[:, None, None] - index) / (1 + len(ranks) / _PER_WIDTH)
        unlike = apart**2 + (self._log_radius - self._log_radius[best]) ** 2 / _LOG_RADIUS_WIDTH**2
        self._penalty *= 1 + _PENALTY * np.exp(-np.fmin(unlike, 50))  # NaN gets no penalty.
        self._residual[index, seed, sample] = np.inf
        return self._guess(index, seed, _SAMPLED_PERIODS[sample], scores[best])

    def unranked(self, count: int) -> Iterator[InitialGuess]:
        """Yield up to `count` initial states from inside the box, whatever their scores.

        They serve for strongly unstable orbits, near which no trajectory lingers. Each comes with
        zero winding, and again with its trajectory's winding if that is not zero.
        """
        inside = np.argwhere(self._reach[..., 0] <= _BOX_EDGE)
        for index, seed in inside[:: max(len(inside) // count, 1)][:count]:
            guess = self._guess(index, seed, 0, np.inf)
            yield guess._replace(winding=0 * guess.winding)
            yield from [guess] * bool(guess.winding.any())
