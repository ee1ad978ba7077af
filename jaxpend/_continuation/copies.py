"""The same orbit, a whole number of forcing periods later or a turn of an angle away."""

import numpy as np

from .._core.system import wrap
from .._core.types import Matrix, Nodes, Vector
from .._orbits.orbit import states_of
from .._orbits.shooting import Cycle
from .path import Path, Point


class Copies:
    """Those of one orbit, at the `values` of the free parameters, as points of any path."""

    def __init__(self, cycle: Cycle, nodes: Nodes, values: Vector) -> None:
        self.cycle, self.nodes, self.values = cycle, nodes, values
        self._known: dict[tuple[int, float], np.ndarray] = {}

    @classmethod
    def of(cls, point: Point) -> "Copies":
        return cls(*point.split(), point.z[point.sizes.size :])

    def _states(self, count: int, lead: float) -> np.ndarray:
        """For each shift, at so many nodes from this `lead`."""
        cycle, own = self.cycle, float(self.cycle.shifts(1)[0])
        if cycle.m == 1 and lead == own and count in (1, len(self.nodes)):
            return np.asarray(self.nodes)[None, :count]
        if (count, lead) not in self._known:
            period = cycle.system.period
            periods = np.arange(int(cycle.m))[:, None] + np.arange(count) * (cycle.m / count) + lead
            moved = cycle._replace(t0=cycle.t0 + own * period, lead=None)
            states, _ = states_of(moved, self.nodes, cycle.t0 + periods * period)
            self._known[count, lead] = states
        return self._known[count, lead]

    def stroboscopic_points(self) -> np.ndarray:
        return self._states(1, 0.0)[:, 0]

    def _gaps(self, path: Path, nodes: Nodes) -> Matrix:
        states = self._states(len(nodes), float(path.cycle.shifts(1)[0]))
        gaps = wrap(path.cycle.system, states - nodes).reshape(len(states), -1)
        return gaps / path.scale[: nodes.size]

    def offsets(self, point: Point) -> Matrix:
        """From `point` to each, in the units of its path."""
        path, size = point.path, point.sizes.size
        gaps = self._gaps(path, point.z[:size].reshape(point.sizes.shape))
        rest = self.values / path.scale[size:] - point.w[size:]
        return np.hstack([gaps, np.tile(rest, (len(gaps), 1))])

    def distance(self, point: Point) -> float:
        return float(np.abs(self.offsets(point)).max(axis=1).min())


def from_shorter_period(point: Point) -> float:
    """How far an orbit is from its nearest other copy, in the units of its path."""
    if point.path.cycle.m == 1:
        return np.inf
    return float(np.abs(Copies.of(point).offsets(point)[1:]).max(axis=1).min())
