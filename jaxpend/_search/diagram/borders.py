"""Find the orbits that are born where a multiplier jumps across ±1, at a grazing or a border.

By Feigin's rule (di Bernardo, Feigin, Hogan and Homer, 1999), an orbit of twice the period is born
where the jump changes the sign of det(M + I). Where it changes that of det(M − I), the branch turns
back; if it does not, a symmetry breaks. No tangent leads to the new orbits, so Newton's method
starts on either side of the border, beside the orbit and along the critical eigenvector.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._continuation.arc import Corner
from ..._core.system import with_params, wrap
from ..._numerics.newton import MAX_ITERATIONS
from ..._orbits.converge import converge
from ..._orbits.multipliers import is_stable
from ..._orbits.orbit import Orbit
from ..._problems.point import OrbitPoint
from ..._problems.scaling import sizes_of
from .identity import is_genuine, stroboscopic_points

_DISTANCES = 1e-3, -1e-3, 1e-5, -1e-5  # From the border, in the parameter's unit on the path.
# The new orbit lies at that distance to one of these powers; the second is for a square-root map.
_POWERS = 1.0, 0.5
_NEAR = 30  # An orbit within so many times the larger of those distances belongs to the border.
_ITERATIONS = 12  # Within one piece of the map, Newton's method needs few.


def _jumps_across(corner: Corner[OrbitPoint], value: int) -> bool:
    """Whether an odd number of real multipliers pass `value`, which is 1 or −1, at the corner."""
    before, after = (np.prod(point.nontrivial - value).real for point in (corner.a, corner.b))
    return bool(before * after < 0)


def _beside(corner: Corner[OrbitPoint], value: int, bounds: tuple[float, float]) -> Iterator[Orbit]:
    """The orbits near a corner that Newton's method finds; for a `value` of −1, in two periods."""
    point, laps = corner.point, 1 if value == 1 else 2
    cycle, x, sizes = point.split()[0], point.at_t0[0][0], sizes_of(point.path)[0]
    cycle = cycle._replace(m=laps * cycle.m, winding=laps * cycle.winding, lead=None)
    outer = max(corner.a, corner.b, key=lambda one: np.max(value * one.nontrivial.real))
    multipliers, vectors = np.linalg.eig(outer.at_t0[1] * sizes / sizes[:, None])
    critical = vectors[:, np.argmax(value * multipliers.real)].real * sizes
    for distance, power, sign in itertools.product(_DISTANCES, _POWERS, (1, -1)):
        parameter = np.float64(point.value + distance * point.path.scale[-1])
        if not bounds[0] <= parameter <= bounds[1]:
            continue
        there = cycle._replace(system=with_params(cycle.system, {point.path.names[-1]: parameter}))
        options = {"damped": True, "segments": 1, "max_iterations": MAX_ITERATIONS}
        guess = x + sign * abs(distance) ** power * critical
        if (orbit := converge(there, guess, budget=_ITERATIONS, **options)).converged:
            offset = np.abs(wrap(cycle.system, np.asarray(orbit.x) - x) / sizes).max()
            is_near = offset < _NEAR * abs(distance) ** 0.5
            if is_near and is_genuine(orbit, stroboscopic_points(orbit)):
                yield orbit


def born_at(corner: Corner[OrbitPoint], bounds: tuple[float, float], max_m: int) -> Iterator[Orbit]:
    """Orbits on the other branches that start at a corner. Some may be on the same branch.

    None is sought unless the orbit is stable on one side. Among unstable orbits, those that
    grazings beget have grazings of their own, without end.
    """
    if not any(
        is_stable(end.nontrivial, np.asarray(end.uncertainty)) for end in (corner.a, corner.b)
    ):
        return
    if 2 * corner.point.cycle.m <= max_m and _jumps_across(corner, -1):
        yield from itertools.islice(_beside(corner, -1, bounds), 1)
    if _jumps_across(corner, 1) and corner.a.tangent[-1] * corner.b.tangent[-1] > 0:
        yield from _beside(corner, 1, bounds)
