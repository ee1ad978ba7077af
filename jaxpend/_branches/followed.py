"""The base class of `Branch` and `Curve`: arrays of results along a continuation."""

import functools

import numpy as np

from .._bifurcations.jets import LOCATED
from .._bifurcations.kinds import FOLD
from .._continuation.arc import Arc
from .._continuation.branch_data import BranchData
from .._continuation.point import Rejected
from .._core.inputs import as_scalar
from .._core.status import Status, warn
from .._jax.interrupt import interruptible
from .._jax.tracing import eagerly
from .._orbits.measures import Loop, reported_ranges
from .._orbits.multipliers import is_stable
from .._orbits.orbit import Orbit
from .._problems.point import OrbitPoint

_SAME_VALUE = 1e-12  # Where no model exists, a point this near to the value, relatively, serves.
# Two points are one orbit within their error plus a floor, in the path's units. That error is
# capped, because near a singular point it is so large that it would merge distinct orbits.
_ERROR_FLOOR, _ERROR_CAP = 1e-9, 1e-6


class ContinuationResult:
    """The orbits along a continuation. The arrays have one row for each point."""

    def __init__(self, trail: BranchData, points: list[OrbitPoint]) -> None:
        self._trail, self._points = trail, points

    @property
    def parameter(self) -> str:
        """The name of the parameter that was continued."""
        return self._trail.start.path.names[-1]

    @property
    def m(self) -> int:
        """The period of the orbits, in forcing periods."""
        return int(self._trail.start.cycle.m)

    @property
    def values(self) -> np.ndarray:
        """The value of the continued parameter at each point."""
        return np.array([point.value for point in self._points])

    @property
    def period(self) -> np.ndarray:
        """The period of each orbit."""
        return self.m * np.array([point.period for point in self._points])

    @property
    def x(self) -> np.ndarray:
        """The state of each orbit at `t0`."""
        return np.array([point.at_t0[0][0] for point in self._points])

    @property
    def multipliers(self) -> np.ndarray:
        """The Floquet multipliers of each orbit, largest modulus first.

        An orbit with more conserved quantities than another has fewer. Zeros then fill its row.
        """
        count = max(len(point.nontrivial) for point in self._points)
        return np.array([point.multipliers[:count] for point in self._points])

    @property
    def trace(self) -> np.ndarray:
        """The trace of each orbit's monodromy matrix."""
        return np.array([point.monodromy.trace() for point in self._points])

    @property
    def stable(self) -> np.ndarray:
        """For each orbit, whether no multiplier lies outside the unit circle."""
        uncertainty = np.array([point.uncertainty for point in self._points])
        return np.asarray(is_stable(self.multipliers, uncertainty))

    @property
    def minimum(self) -> np.ndarray:
        """The least value of each coordinate over each orbit."""
        return self._ranges[:, 0].copy()

    @property
    def maximum(self) -> np.ndarray:
        """The greatest value of each coordinate over each orbit."""
        return self._ranges[:, 1].copy()

    @property
    def amplitude(self) -> np.ndarray:
        """Half the peak-to-peak range of each coordinate over each orbit."""
        return (self.maximum - self.minimum) / 2

    @functools.cached_property
    @interruptible
    def _ranges(self) -> np.ndarray:
        with eagerly():
            return reported_ranges("amplitude", [Loop(*point.split()) for point in self._points])

    def harmonics(self, count: int) -> np.ndarray:
        """The harmonics of each orbit, of shape (points, count + 1, d); see `Orbit.harmonics`."""
        return np.array([orbit.harmonics(count) for orbit in self.orbits])

    @functools.cached_property
    def orbits(self) -> list[Orbit]:
        """The orbit at each point."""
        return [point.orbit() for point in self._points]

    @property
    def status(self) -> Status:
        """Why the continuation ended.

        It is `SUCCESS` at the target, `BOUND`, `CLOSED`, `COLLAPSED` or a failure. A branch of free
        cycles may also end with `EQUILIBRIUM` or `INFINITE_PERIOD`.
        """
        return self._trail.verdict

    @property
    def message(self) -> str:
        """Why and where the continuation ended, in words."""
        return self._trail.message

    def at(self, value: float) -> list[Orbit]:
        """The fully converged orbits at this value of the parameter, in the order met."""
        value = float(as_scalar(value, "value"))
        found = [self._points[0]] if self._points[0].value == value else []
        for arc in self._trail.arcs:
            if (arc.a.value - value) * (arc.b.value - value) > 0 and not self._turns(arc):
                continue
            try:
                found += [m.point_at(s, value) for m in arc.models() for s in m.passes(value)]
            except Rejected as rejection:
                near = [p for p in self._points if abs(p.value - value) <= _SAME_VALUE * abs(value)]
                found += near
                if not near:
                    cause = rejection.cause.cause
                    warn(f"An orbit at {self.parameter} = {value} is left out: {cause}.")
        distinct: list[OrbitPoint] = []
        for point in found:
            radius = _ERROR_FLOOR + min(point.error, _ERROR_CAP)
            if all(other.path.problem.copies(other).distance(point) > radius for other in distinct):
                distinct.append(point)
        return [point.orbit() for point in distinct]

    def _turns(self, arc: Arc) -> bool:
        return arc.changes_sign(FOLD)

    def __len__(self) -> int:
        return len(self._points)


def points_of(trail: BranchData) -> list[OrbitPoint]:
    """The points of `trail`, with a finite error estimate at any branch point that ends it."""
    points = trail.start, *(arc.b for arc in trail.arcs)
    return [p.with_error(max(p.misfit**0.5, LOCATED)) if p.is_singular else p for p in points]
