"""Find the member of a conservative family of orbits that has a given period."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .._continuation.follow import follow
from .._continuation.point import Rejected
from .._core.autonomous import Autonomous, unfolded, with_any_period, with_period
from .._core.periodicity import probes_near
from .._core.scales import typical
from .._core.settings import Settings
from .._core.status import Status
from .._core.system import turns_in, wrap
from .._core.types import Nodes, State, States
from .._maps.states import states_at
from .._orbits.orbit import Orbit
from .._orbits.restarts import mean_field
from .._problems.cycles import is_conservative
from .._problems.mesh import clear_start
from .._problems.point import OrbitPoint
from .backbone import family_path
from .oscillation import orbit_through

_SAMPLES = 32  # The states along a guess from which its sizes and its nodes are taken.
_SEGMENTS = 8  # For an orbit too unstable for single shooting from the digits of a table.
_MAX_MOVE = 0.25  # In scaled unknowns. An orbit further from its guess is another orbit.
_MAX_POINTS = 200  # The most steps along a family, from the guess to the period.
_REPEATS = np.arange(64, 1, -1)  # An orbit is tested for going round so many times in its period.
_SAME = 1e-7  # It has come back if it is within this share of its scale.
_ERROR_BOUNDS = 3  # A larger unfolding parameter would open the orbit by more than its error.
_ROUNDING = 1e-12  # A divergence is zero below this share of the terms in it.


def preserves_volume(system: Autonomous, x: State | Nodes) -> bool:
    """Whether the divergence vanishes at and beside `x`, as in most conservative systems."""
    jacobians = np.asarray(mean_field(with_any_period(system), probes_near(x))[1])
    terms = np.diagonal(jacobians, axis1=1, axis2=2)
    return not np.any(np.abs(terms.sum(axis=1)) > _ROUNDING * np.abs(terms).sum(axis=1))


def _loop(system: Autonomous, x: State, period: float, settings: Settings) -> tuple[States, States]:
    """The states over half a period ahead of `x`, and over half a period behind it.

    So an error of `x` grows only by the square root of the multiplier.
    """
    times, timed = np.arange(_SAMPLES // 2 + 1) / _SAMPLES, with_period(system, np.float64(period))
    ahead, behind = (
        states_at(timed, x[None], np.zeros(()), way * times, settings, may_interpret=True)[0][0]
        for way in (1, -1)
    )
    return ahead, behind


def _corrected(
    system: Autonomous, x: State | Nodes, period: float, settings: Settings
) -> Iterator[OrbitPoint]:
    """The orbits of this period that Newton's method finds near `x`, on ever more segments."""
    ahead, behind = _loop(system, first := np.atleast_2d(x)[0], period, settings)
    winding = turns_in(system, np.nan_to_num(ahead[-1] - behind[-1])).astype(np.int64)
    loop = np.vstack([ahead[:-1], behind[:0:-1] + 2 * np.pi * winding])
    if not np.isfinite(loop := loop if x.ndim == 1 else np.asarray(x)).all():
        return
    frequency, extent = 2 * np.pi / period, np.ptp(loop, axis=0)
    family = unfolded(system, frequency, loop.mean(axis=0) * ~winding.any())
    sizes = np.where(extent > 0, extent / 2, typical(family, first, 0.0, frequency))
    for guess in [x] if x.ndim == 2 else [loop[:1], loop[:: _SAMPLES // _SEGMENTS]]:
        with contextlib.suppress(Rejected):
            path = family_path(family, winding, np.tile(sizes, (len(guess), 1)), 0.0, settings)
            path, nodes = clear_start(path, guess)
            point = path.point(w := path.at_start(nodes), path.leading)
            if np.abs(point.w - w).max() < _MAX_MOVE:
                yield point


def _followed(
    system: Autonomous, x: State | Nodes, period: float, settings: Settings
) -> Iterator[OrbitPoint]:
    """The orbit of this period in the family of the orbit that `x` is near, if there are both."""
    to = 2 * np.pi / period
    if (start := orbit_through(system, np.atleast_2d(x)[0], to, settings, _MAX_MOVE)) is None:
        return
    if is_conservative(start):
        trail = follow(start, to, max_points=_MAX_POINTS)
        yield from [trail.end] if trail.status == Status.SUCCESS else []


def _has_least_period(orbit: Orbit) -> bool:
    states = np.asarray(orbit.at(orbit.period / _REPEATS))
    offsets = wrap(orbit.system, states - np.asarray(orbit.x))
    return not (np.abs(offsets) <= _SAME * np.asarray(orbit.scale)).all(axis=1).any()


def member_with_period(
    system: Autonomous, x: State | Nodes, period: float, settings: Settings
) -> Orbit | None:
    """The orbit with this least `period` in a conservative family near `x`, if there is one."""
    for points in (_corrected, _followed):
        for point in points(system, x, period, settings):
            if not is_conservative(point, _ERROR_BOUNDS):  # Then no other start can help.
                return None
            if point.has_multiplier_one and _has_least_period(orbit := point.orbit()):
                return orbit
    return None
