"""Distances between orbits, up to the symmetries that map an orbit to itself.

A "copy" of a forced orbit is that orbit shifted by whole forcing periods, or by whole turns of an
angle. A copy of a free cycle is that cycle shifted by any time.
"""

from typing import TYPE_CHECKING

import numpy as np

from .._continuation.arc import Arc
from .._continuation.closing import Copies
from .._continuation.path import Path
from .._continuation.point import Point
from .._core.system import wrap
from .._core.types import Matrix, Nodes, Vector
from .._orbits.orbit import states_of
from .._orbits.problem import ShootingProblem

if TYPE_CHECKING:
    from .point import OrbitPoint

_TRIALS, _ROUNDS = 256, 8  # The shifts to try for a free cycle, and the refinements of the best.
_DIFFERENCE = 1e-7  # The step of a difference in time, in periods: about the root of the rounding.
_CONVERGED = 1e-6  # A shift by less than this share of that step is below the default tolerance.
_TINY = 1e-300  # Avoids 0/0 where a shift in time moves nothing.


class OrbitCopies(Copies):
    """The time-shifted copies of a forced orbit, for comparison with the points of any path.

    Attributes:
        cycle, nodes: The shooting problem of the orbit, of `cycle.m` periods, and its solution.
        values: The values of the free parameters at the orbit.
    """

    def __init__(self, cycle: ShootingProblem, nodes: Nodes, values: Vector) -> None:
        self.cycle, self.nodes, self.values = cycle, nodes, values
        self._known: dict[tuple[int, float], np.ndarray] = {}

    def _at(self, periods: np.ndarray) -> np.ndarray:
        """The states so many periods after `t0`."""
        cycle, period = self.cycle, self.cycle.system.period
        moved = cycle._replace(t0=cycle.t0 + cycle.shifts(1)[0] * period, lead=None)
        return states_of(moved, self.nodes, cycle.t0 + periods * period)[0]

    def _states(self, count: int, lead: float) -> np.ndarray:
        """The states of each copy at `count` nodes, the first `lead` periods after `t0`."""
        cycle, own_lead = self.cycle, float(self.cycle.shifts(1)[0])
        if cycle.m == 1 and lead == own_lead and count in (1, len(self.nodes)):
            return np.asarray(self.nodes)[None, :count]
        if (count, lead) not in self._known:
            periods = np.arange(int(cycle.m))[:, None] + np.arange(count) * (cycle.m / count) + lead
            self._known[count, lead] = self._at(periods)
        return self._known[count, lead]

    def stroboscopic_points(self) -> np.ndarray:
        return self._states(1, 0.0)[:, 0]

    def _gaps(self, path: Path, nodes: Nodes) -> Matrix:
        states = self._states(len(nodes), float(path.problem.cycle.shifts(1)[0]))
        gaps = wrap(self.cycle.system, states - nodes).reshape(len(states), -1)
        return gaps / path.scale[: nodes.size]

    def offsets(self, point: Point) -> Matrix:
        path, size = point.path, point.path.size
        gaps = self._gaps(path, point.z[:size].reshape(-1, self.nodes.shape[1]))
        rest = self.values / path.scale[size:] - point.w[size:]
        return np.hstack([gaps, np.tile(rest, (len(gaps), 1))])


class CycleCopies(OrbitCopies):
    """The copies of a free cycle, of which only the one at the nearest phase counts."""

    drift_rounds = 4  # The nearest phase drifts along an arc, so it is sought again so often.

    def may_lie_ahead(self, arc: Arc) -> bool:
        """Whether the arc heads toward this cycle's parameter values, which costs no flow."""
        size = arc.a.path.size
        ahead = self.values / arc.a.path.scale[size:] - arc.a.w[size:]
        return bool(ahead @ arc.chord[size:] > 0)

    def _gaps(self, path: Path, nodes: Nodes) -> Matrix:
        cycle, unit = self.cycle, path.scale[: nodes.size].reshape(nodes.shape)
        spacing, step = np.arange(len(nodes)) * (cycle.m / len(nodes)), _DIFFERENCE * cycle.m

        def gaps(shifts: np.ndarray) -> Matrix:
            states = self._at(shifts[:, None] + spacing)
            return (wrap(cycle.system, states - nodes) / unit).reshape(len(shifts), -1)

        trials = np.arange(_TRIALS) / _TRIALS * cycle.m
        shift = trials[np.argmin(np.nan_to_num(np.square(gaps(trials)).sum(axis=1), nan=np.inf))]
        for _ in range(_ROUNDS):  # The Gauss–Newton method for the time shift.
            here, there = gaps(np.array([shift, shift + step]))
            change = step * (here @ (there - here)) / max(np.square(there - here).sum(), _TINY)
            shift -= np.clip(np.nan_to_num(change), -trials[1], trials[1])
            if not abs(change) > _CONVERGED * step:
                break
        return here[None]


def distance_to_shorter_period(point: "OrbitPoint", may_halve: bool = False) -> float:
    """The distance from an orbit to its nearest time-shifted copy, in the units of its path.

    It is zero if one of the shifts tried is a period, and infinite if there is no shift to try.

    Args:
        may_halve: Whether to shift by half the period, as a free cycle needs, in place of whole
            forcing periods.
    """
    if point.path.problem.cycle.m == 1 and not may_halve:
        return np.inf
    (cycle, nodes), scale = point.split(), point.path.scale
    copies = OrbitCopies(cycle, nodes, point.z[nodes.size :])
    if may_halve:
        gaps = wrap(cycle.system, copies._at(cycle.shifts(len(nodes)) + cycle.m / 2) - nodes)
        return float(np.abs(gaps.ravel() / scale[: nodes.size]).max())
    return float(np.abs(copies.offsets(point)[1:]).max(axis=1).min())
