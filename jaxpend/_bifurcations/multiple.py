"""Bifurcations at which several multipliers cross the unit circle at once.

Symmetric structures have double multipliers, and two that cross together leave the sign of every
test as it was. So does the collision of two pairs on the circle. But the count of the multipliers
outside the circle changes, and that change is located by bisection. The count is taken at each
step, and within a step on which a test touches zero, as it does at the edges of a narrow tongue.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .._continuation.arc import FITS, Arc, Model
from .._continuation.monitors import TestFunction
from .._numerics.chebyshev import derivative, real_roots
from .._orbits.multipliers import margins
from .._problems.point import OrbitPoint
from .kinds import BRANCH_POINT, FOLD, PERIOD_DOUBLING, TORUS, Kind

_CRITICAL = 1e-5  # A multiplier this near the circle, or the real axis, is on it.
_ON_THE_CIRCLE = 30  # A multiplier that stays within so many uncertainties of the circle is on it.
_ERROR_BOUNDS = 10  # A multiplier is clearly off the circle only by this margin times its error.
_SAME_POINT = 1e-5  # Crossings this near to each other, in the path's units, are one.
_HALVINGS = 44  # These locate a crossing to about 1e-13 of its arc, the default tolerance.


def _beyond(points: Sequence[OrbitPoint], bounds: float = _ERROR_BOUNDS) -> np.ndarray:
    """For each multiplier 1 if it is clearly outside the circle, −1 if inside, and else 0."""
    # Making the complex array for each point by itself shows in the time of a short branch.
    real, imaginary = np.array([(point.real, point.imaginary) for point in points]).swapaxes(0, 1)
    multipliers = (real + 1j * imaginary)[:, : len(points[0].nontrivial)]
    margin = bounds * margins(multipliers, np.array([point.uncertainty for point in points]))
    excess = np.abs(multipliers) - 1
    return np.sign(excess) * (np.abs(excess) > margin)


def _critical(point: OrbitPoint) -> int:
    """The number of multipliers on the unit circle."""
    return int(np.sum(np.abs(np.abs(point.nontrivial) - 1) < _CRITICAL))


def _excess(point: OrbitPoint, rank: int) -> float:
    """By how much the modulus of the multiplier of this rank exceeds 1. The largest has rank 0."""
    return float(np.sort(np.abs(point.nontrivial))[::-1][rank] - 1)


def _depth(points: Sequence[OrbitPoint], rank: int) -> float:
    """The least excess at the `points`, scaled so that from −1 to 1 it is on the circle."""
    return min(_excess(p, rank) / (_ON_THE_CIRCLE * float(p.uncertainty)) for p in points)


def _is_outside(
    point: OrbitPoint, rank: int, is_transversal: bool, bounds: float = _ERROR_BOUNDS
) -> bool:
    """Whether a multiplier is outside the circle; by a margin, if it comes from on the circle."""
    if is_transversal:
        return _excess(point, rank) > 0
    return bool(np.sum(_beyond([point], bounds) > 0) > rank)


def _crossing(
    model: Model, ends: Sequence[tuple[float, OrbitPoint]], rank: int, is_transversal: bool
) -> Iterator[OrbitPoint]:
    """Where the multiplier of this rank leaves the circle between two `ends`, each (s, point)."""
    (lo, first), (hi, last) = ends
    at_lo = _is_outside(first, rank, is_transversal)
    if at_lo != _is_outside(last, rank, is_transversal):
        for _ in range(_HALVINGS):
            point = model.point(middle := (lo + hi) / 2, iterate=False)
            # The ends are certain, so a margin would now only displace the point.
            is_as_lo = _is_outside(point, rank, is_transversal, bounds=1) == at_lo
            lo, hi = (middle, hi) if is_as_lo else (lo, middle)
        yield point


def _crossings(arc: Arc, rank: int, is_transversal: bool) -> Iterator[OrbitPoint]:
    """The points where the multiplier of this rank leaves the unit circle, by bisection."""
    if _is_outside(arc.a, rank, is_transversal) != _is_outside(arc.b, rank, is_transversal):
        for model in arc.models():
            ends = (-1.0, model.arc.a), (1.0, model.arc.b)
            yield from _crossing(model, ends, rank, is_transversal)


def _departures(
    arcs: list[Arc], rank: int, first: int, last: int
) -> Iterator[tuple[int, OrbitPoint]]:
    """Where a multiplier leaves the circle on `arcs[first:last]`, with the index of each arc.

    The multiplier may come from inside the circle, or from a collision on it. Or it may have been
    outside all along, though too near to be sure of.
    """
    lowest = _depth([arcs[first].a, *(arc.b for arc in arcs[first:last])], rank)
    for k in range(first, last) if lowest < 1 else ():
        yield from ((k, point) for point in _crossings(arcs[k], rank, bool(lowest < -1)))


def _kind(point: OrbitPoint, rank: int) -> Kind:
    multiplier = point.nontrivial[np.argsort(-np.abs(point.nontrivial))[rank]]
    if abs(multiplier.imag) > _CRITICAL:
        return TORUS
    return BRANCH_POINT if multiplier.real > 0 else PERIOD_DOUBLING


def _probes(model: Model, test: TestFunction) -> list[tuple[float, OrbitPoint]]:
    """The ends of a model, and between them each (s, point) at which a narrow tongue would lie.

    Those are the extremes of the test, or at ±1 of the characteristic polynomial's lowest
    coefficients. The test is the last of those, and has a flat extreme at a multiple multiplier.
    """
    functions = [model.test(test)]
    if test is not TORUS:
        lowest = [p.at_one if test is BRANCH_POINT else p.at_minus_one for p in model.points]
        functions = list((FITS[1] @ lowest).T)
    places = sorted(s for series in functions for s in real_roots(derivative(series)))
    inner = [(s, model.point(s, iterate=False)) for s in places]
    return [(-1.0, model.arc.a), *inner, (1.0, model.arc.b)]


def _within_a_step(
    arc: Arc, test: TestFunction, known: list[OrbitPoint]
) -> Iterator[tuple[int, OrbitPoint]]:
    """The ranks and points of crossings that undo each other, where `test` touches zero."""
    probes = {model: _probes(model, test) for model in arc.models()}
    counts = [int(np.sum(_beyond([p]) > 0)) for each in probes.values() for _, p in each]
    fewest, most = sorted([counts[0], counts[-1]])
    ranks = [r for r in range(min(counts), max(counts)) if not fewest <= r < most]
    for model, each in probes.items() if len(ranks) >= 2 else ():
        for ends, rank in itertools.product(itertools.pairwise(each), ranks):
            (_, a), (_, b) = ends
            if not any((p.w - a.w) @ (p.w - b.w) < 0 for p in known):
                is_transversal = _depth([arc.a, arc.b, a, b], rank) < -1
                yield from ((rank, p) for p in _crossing(model, ends, rank, is_transversal))


def _between_steps(
    arcs: list[Arc], known: list[tuple[int, OrbitPoint]]
) -> Iterator[tuple[int, int, OrbitPoint]]:
    """The arc's index, the rank and the point, where the count differs from step to step."""
    points = [arcs[0].a, *(arc.b for arc in arcs)]
    sides = _beyond(points)
    outside, neutral = np.sum(sides > 0, axis=1), np.sum(sides == 0, axis=1)
    for i in np.flatnonzero(np.abs(np.diff(outside)) >= 2):
        ranks = range(*sorted(outside[i : i + 2]))
        # A slow passage may have its bifurcation on any arc between two clear points.
        is_clear = neutral < neutral.min() + 2
        first = max(np.flatnonzero(is_clear[: i + 1]), default=0)
        last = i + 1 + min(np.flatnonzero(is_clear[i + 1 :]), default=len(arcs) - i - 1)
        slow = [p for k, p in known if first <= k < last and TORUS.holds(p)]
        # Go on only if the known points leave two crossings unexplained.
        found = dict.fromkeys([p for k, p in known if k == i] + slow)
        for rank in ranks if sum(map(_critical, found)) <= len(ranks) - 2 else ():
            yield from ((k, rank, p) for k, p in _departures(arcs, rank, int(first), int(last)))


def multiple_crossings(
    arcs: list[Arc], known: list[tuple[int, OrbitPoint]], touches: list[tuple[int, TestFunction]]
) -> Iterator[tuple[int, Kind, OrbitPoint]]:
    """The crossings of several multipliers at once, each as (arc index, kind, point).

    Args:
        known: The bifurcations found so far, as (arc index, point). Crossings that they account
            for are left out.
        touches: The arcs on which a test touches zero, as (arc index, test).
    """
    if len(arcs[0].a.nontrivial) < 2:
        return
    within = (
        (i, *crossing)
        for i, test in touches
        if test is not FOLD
        for crossing in _within_a_step(arcs[i], test, [p for k, p in known if k == i])
    )
    found = [arcs[0].a, arcs[-1].b, *(point for _, point in known)]
    for i, rank, point in itertools.chain(_between_steps(arcs, known), within):
        if not any(_is_same(point, other) for other in found):
            found.append(point)
            yield i, _kind(point, rank), point


def _is_same(point: OrbitPoint, other: OrbitPoint) -> bool:
    is_alike = len(point.w) == len(other.w)
    return is_alike and bool(np.abs(point.w - other.z / point.path.scale).max() < _SAME_POINT)
