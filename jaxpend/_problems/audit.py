"""Check a finished path: that the user's own field confirms its orbits, and they are isolated."""

import bisect
import contextlib
import dataclasses
import functools
import itertools

import numpy as np

from .._continuation.branch_data import BranchData
from .._continuation.point import Rejected
from .._core.status import Status
from .._orbits.check import Claim, refutation
from .border import has_same_events
from .point import OrbitPoint
from .scaling import sizes_of

_SPACING = 64  # At least one in so many points of a path is checked; each check costs integrations.
_ERROR_BOUNDS = 10  # Orbits within so many error bounds of each other cannot be told apart.
# At an ordinary grazing, orbits barely touch the surface over at most this multiple of √error in
# the parameter.
_GRAZING_ZONE = 100
_DECIMALS = 5  # Signatures of events that agree to so many decimals differ only by rounding.

Cut = tuple[int, Status]  # The index of the first point that is to go, and why.


def _refutation(point: OrbitPoint) -> Status | None:
    sizes = sizes_of(point.path)
    error = point.error * point.path.scale[0] / sizes[0, 0]  # From the units of the path.
    return refutation(Claim(*point.split(), point.monodromy, sizes.max(axis=0), float(error)))


def _samples(points: list[OrbitPoint]) -> list[int]:
    """The indices of the points to check.

    They are the last point, every `_SPACING`th before it, and the middle of each earlier run of
    points with the same events, which is to say with one `signature` but for rounding.
    """
    chosen, begin = [], 0
    for _, run in itertools.groupby(points, lambda point: round(float(point.signature), _DECIMALS)):
        chosen.append((begin + (begin := begin + len(list(run)))) // 2)
    return sorted({*chosen[:-1], *range(len(points) - 1, -1, -_SPACING)})


def _first_refuted(points: list[OrbitPoint]) -> Cut | None:
    """The first orbit that fails its check, by sampling and then bisection.

    The bisection assumes that a failure persists along the path once it has begun.
    """
    for k in _samples(points):
        if (status := _refutation(points[k])) is not None:
            first = bisect.bisect_left(points, True, hi=k, key=lambda a: _refutation(a) is not None)
            return first, status
    return None


def _is_shallow(point: OrbitPoint) -> bool:
    """Whether the orbit crosses an event surface by less than its error.

    `turn` is the time from the crossing to the extremum, in periods. A sinusoid of unit amplitude
    then penetrates by (2π · turn)² / 2.
    """
    depth = (2 * np.pi * point.turn) ** 2 / 2
    return bool(depth < _ERROR_BOUNDS * point.error) and not point.is_singular


def _borders_a_continuum(point: OrbitPoint) -> bool:
    """Whether an orbit within the error of this one has other events, and a multiplier 1."""
    beside = point.w + _ERROR_BOUNDS * np.outer([1, -1], point.errors)
    with contextlib.suppress(Rejected):
        others = point.path.points(beside, point.tangent, iterate=False)
        return any(a.has_multiplier_one and not has_same_events(point, a) for a in others)
    return False


def _first_on_an_edge(points: list[OrbitPoint], has_stalled: bool) -> Cut | None:
    """The point from which the path runs along the edge of a continuum, as in a clearance.

    In a dead zone the orbits form a family at fixed parameters. Its outermost member grazes, and
    rounding lets it pass for a branch. An isolated orbit grazes only at single parameter values.
    A path that `has_stalled` on such an edge keeps only the point at which it came to it.
    """
    for is_shallow, group in itertools.groupby(enumerate(points), lambda a: _is_shallow(a[1])):
        if is_shallow:
            stretch = [k for k, _ in group]
            first, middle, last = (points[stretch[k]] for k in (0, len(stretch) // 2, -1))
            length = abs(last.value - first.value) / middle.path.scale[-1]
            if length > _GRAZING_ZONE * middle.error**0.5 and _borders_a_continuum(middle):
                return stretch[0], Status.NOT_ISOLATED
            if has_stalled and last is points[-1] and _borders_a_continuum(middle):
                return stretch[0] + 1, Status.NOT_ISOLATED
    return None


def audited(trail: BranchData) -> BranchData:
    """Return `trail`, cut off before the first orbit that fails a check if there is one."""
    on_an_edge = functools.partial(_first_on_an_edge, has_stalled=trail.status == Status.MIN_STEP)
    for find in (on_an_edge, _first_refuted):
        if cut := find([arc.b for arc in trail.arcs] or [trail.start]):
            trail = dataclasses.replace(trail, arcs=trail.arcs[: cut[0]], status=cut[1], cause=None)
    return trail
