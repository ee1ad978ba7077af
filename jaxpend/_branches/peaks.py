"""The local maxima of an amplitude along a branch, located on Chebyshev interpolants."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from .._continuation.arc import FITS, NODES, Arc, Corner, Model
from .._continuation.path import Path
from .._continuation.point import Rejected
from .._core.status import warn
from .._core.types import Vector
from .._numerics.chebyshev import derivative, evaluate, real_roots
from .._numerics.hermite import turns
from .._orbits.measures import Loop, reported_ranges
from .._problems.point import OrbitPoint, split

# Slopes are finite differences over √(this margin × noise), in the path's units: 1e-6 by default.
_DIFFERENCE_MARGIN = 10
_LEAST_STEPS = 8  # An arc is at least so many differences long.
_SHORTEST = 8e-6  # An arc no longer than this is too short for a slope at each end.
_ALIGNED = 0.1  # A tangent whose cosine with the chord is further from 1 is not trusted.
_OVERLAP = 1e-6  # A peak this far beyond a model's end counts, so that none falls between two.
_ZOOMS = 6  # How often the interval around a maximum may be narrowed and fitted again.
# Margins over the noise of an amplitude: a difference or a fit's error below the first is noise,
# and an amplitude that varies by less than the second is flat.
_NOISY, _FLAT = 30, 1e3
_ACCURACY = 1e-8  # A fit whose error is below this share of the amplitude's range needs no zoom.
_CURVED = 100  # A maximum must curve by this margin times the fit's error, or it may be a ripple.
_SLACK = 0.05  # A slope below this share of those at both ends may have either sign.
_SLOW = 0.3  # A cubic is level midway if it rises by 1/6 of its two slopes; this has a margin.
_ARC_PARTS, _SAME_PEAK = 30, 1e-4  # Peaks are one within such a part of the arc and this distance.


def _amplitudes(places: Iterable[tuple[Path, Vector]], coordinate: int) -> np.ndarray:
    values = reported_ranges("peaks", [Loop(*split(path, w)) for path, w in places])
    return np.diff(values[..., coordinate])[:, 0] / 2


def _noise(point: OrbitPoint, coordinate: int) -> float:
    """The numerical noise of a coordinate's amplitude at `point`."""
    size = point.path.scale[coordinate] + abs(point.z[coordinate])
    return float(point.cycle.settings.noise * size)


def _error(point: OrbitPoint, coordinate: int) -> float:
    """A bound on the error of an amplitude: the orbit's, and its noise as instability grows it."""
    growth = max(1.0, min(float(point.growth), np.abs(point.multipliers).max()))
    return float(point.error * point.path.scale[coordinate]) + _NOISY * growth * _noise(
        point, coordinate
    )


def _blur(arc: Arc) -> float:
    """The distance along a path within which the noise hides the top of a maximum."""
    return float(_DIFFERENCE_MARGIN * arc.a.path.problem.cycle.settings.noise) ** 0.5


def _ends(arcs: list[Arc], coordinate: int) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes at both ends of each arc, and their slopes times the length of the arc.

    A slope that is lost in the noise is 0.
    """

    def places(arc: Arc, step: float) -> Iterator[tuple[Path, Vector]]:
        for end, inward in ((arc.a, 1), (arc.b, -1)):
            tangent = end.tangent if abs(end.tangent @ arc.chord - 1) < _ALIGNED else arc.chord
            yield from ((end.path, end.w + h * inward * tangent) for h in (0, step))

    lengths, noise = np.array([(arc.length, _noise(arc.a, coordinate)) for arc in arcs]).T
    steps = np.minimum(_blur(arcs[0]), lengths / _LEAST_STEPS)
    found = _amplitudes(itertools.chain(*map(places, arcs, steps)), coordinate).reshape(-1, 2, 2).T
    rise = (found[1] - found[0]) * [[1], [-1]]
    return found[0], np.where(np.abs(rise) > _NOISY * noise, rise, 0) * lengths / steps


def _may_peak(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For each arc, whether the slope of the Hermite cubic falls through zero, or nearly does."""
    (a, b), (da, db), rise = values, slopes, values[1] - values[0]
    slack = _SLACK * (np.abs(da) + np.abs(db))
    with np.errstate(all="ignore"):
        theta, _ = turns(a, b, da, db)
    is_wavy = ((theta > 0) & (theta < 1)).all(axis=0) | (np.abs(rise) < _SLOW * np.abs(da + db))
    return is_wavy | ((da > -slack) & (db < slack))


def _maxima(model: Model, coordinate: int, lo: float, hi: float, zooms: int) -> Iterator[float]:
    """The s of each maximum of the amplitude between `lo` and `hi`.

    The amplitude has kinks, but only convex ones, so no maximum lies at one.
    """
    s, path = (lo + hi) / 2 + NODES * (hi - lo) / 2, model.arc.a.path
    values = _amplitudes(((path, model.position(a)) for a in s), coordinate)
    series, noise = FITS[1] @ (values - values[0]), _noise(model.arc.a, coordinate)
    if not np.ptp(values) > _FLAT * noise:
        return
    slope, fit_error = derivative(series), np.abs(series[-3:]).max()
    if fit_error < _NOISY * noise + _ACCURACY * np.ptp(values) or not zooms:
        roots = real_roots(slope, -1 - _OVERLAP, 1 + _OVERLAP)
        maxima = [r for r in roots if evaluate(derivative(slope), r) < -_CURVED * fit_error]
        yield from ((lo + hi) / 2 + r * (hi - lo) / 2 for r in maxima)
        return
    for k in np.flatnonzero(np.diff(np.sign(np.diff(np.pad(values, 1, "reflect")))) < 0).tolist():
        yield from _maxima(
            model, coordinate, s[max(k - 1, 0)], s[min(k + 1, len(s) - 1)], zooms - 1
        )


def _point_at(model: Model, s: float) -> OrbitPoint:
    try:
        return model.point(s)
    except Rejected:  # At a branch point.
        return model.point(s, iterate=False)


def _on_arc(arc: Arc, coordinate: int) -> Iterator[OrbitPoint]:
    for model in arc.models():
        yield from (_point_at(model, s) for s in _maxima(model, coordinate, -1, 1, _ZOOMS))


def _hills(heights: np.ndarray, errors: np.ndarray, is_closed: bool) -> Iterator[list[int]]:
    """The arcs of each hill: a rise and a fall of the `heights` at their ends, beyond any error.

    The two arcs at the top come first.
    """
    count = len(heights) - 1
    if is_closed:
        heights, errors = np.tile(heights[:-1], 3), np.tile(errors[:-1], 3)
    tops = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    for top in tops[tops // count == is_closed].tolist():
        is_low = heights + errors < heights[top] - errors[top]
        others = np.flatnonzero(is_low | (heights > heights[top]))
        feet = [*others[others < top][-1:], *others[others > top][:1]]
        if sum(is_low[feet]) == 2:
            yield [k % count for k in (top - 1, top, *range(*feet))]


def _highest(arcs: list[Arc], coordinate: int) -> OrbitPoint:
    """The highest point of arcs that are known to hold a peak, however flat it is."""
    candidates = []
    for model in (model for arc in arcs for model in arc.models()):
        series = FITS[1] @ _amplitudes(((p.path, p.w) for p in model.points), coordinate)
        places = -1.0, *real_roots(derivative(series)), 1.0
        candidates += [(evaluate(series, s), model, s) for s in places]
    return _point_at(*max(candidates, key=lambda one: one[0])[1:])


def _between(arcs: list[Arc], coordinate: int) -> OrbitPoint:
    """The highest point of the arcs across a border, which are too short for a model."""
    for corner in (arc for arc in arcs if isinstance(arc, Corner)):
        return corner.point
    ends = [arcs[0].a, *(arc.b for arc in arcs)]
    return ends[np.argmax(_amplitudes(((end.path, end.w) for end in ends), coordinate))]


def _found(arcs: list[Arc], coordinate: int, is_closed: bool) -> Iterator[tuple[OrbitPoint, Arc]]:
    """Each peak, with its arc.

    The slopes show peaks within one step. The amplitudes themselves show those that are too flat
    for a slope, as at a loose tolerance.
    """
    long = [i for i, a in enumerate(arcs) if not isinstance(a, Corner) and a.length > _SHORTEST]
    if not (steps := [arcs[i] for i in long]):
        return
    values, slopes = _ends(steps, coordinate)
    found: list[list[OrbitPoint]] = [[] for _ in steps]
    missed: dict[int, Rejected] = {}
    for k, (i, may_peak) in enumerate(zip(long, _may_peak(values, slopes) & slopes.any(axis=0))):
        if k and long[k - 1] < i - 1 and slopes[1, k - 1] > 0 > slopes[0, k]:
            found[k].append(_between(arcs[long[k - 1] + 1 : i], coordinate))
        try:
            found[k].extend(_on_arc(arcs[i], coordinate) if may_peak else ())
        except Rejected as rejection:
            missed |= {k: rejection} if slopes[0, k] > 0 > slopes[1, k] else {}
    errors = np.array([_error(p, coordinate) for p in (*(arc.a for arc in steps), steps[-1].b)])
    for hill in _hills(np.append(values[0], values[1, -1]), errors, is_closed):
        try:
            if not any(found[k] or k in missed for k in hill):
                found[hill[0]].append(_highest([steps[k] for k in hill[:2]], coordinate))
        except Rejected as rejection:
            missed[hill[1]] = rejection
    if missed:
        places = ", ".join(f"{steps[k].a.value:.6g}" for k in missed)
        warn(f"Peaks near {places} could not be located: {next(iter(missed.values()))}.")
    yield from ((point, arc) for arc, points in zip(steps, found) for point in points)


def _is_at(a: OrbitPoint, b: OrbitPoint, resolution: float) -> bool:
    return (
        abs(a.value - b.value) < resolution * a.path.scale.item(-1)
        and b.path.problem.copies(b).distance(a) < resolution
    )


def peaks(
    arcs: list[Arc], coordinate: int, barred: list[OrbitPoint], is_closed: bool
) -> list[OrbitPoint]:
    """The local maxima of a coordinate's amplitude, in the order met, but for `barred` points."""
    distinct: list[OrbitPoint] = []  # A closed path may meet one at its start and again at its end.
    for point, arc in _found(arcs, coordinate, is_closed):
        resolution = max(min(arc.length / _ARC_PARTS, _SAME_PEAK), _blur(arc))
        if not any(_is_at(point, other, resolution) for other in barred + distinct):
            distinct.append(point)
    return distinct
