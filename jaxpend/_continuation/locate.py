"""Locate the special points of a path, as the zeros of test functions.

The approach is that of Kuznetsov (2004), chapter 10, but the zeros are located on Chebyshev models
of the arcs. Arcs where a test only dips toward zero are modelled too, which finds a close pair. A
test that only touches zero, or that stays within its noise, has no zero.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.status import warn
from .._core.types import Scalar
from .._numerics.chebyshev import derivative, evaluate, real_roots
from .arc import Arc, Corner, Series
from .crossing import blurred_crossings
from .monitors import BRANCH_POINT, FOLD, TestFunction
from .point import Point, Rejected

_SAME_POINT = 1e-5  # A fold this near to a branch point, in the path's units, is only its turn.
_TOLERANCE = 1e-10  # A zero is refined until its place s on the arc moves by less than this.
_LARGEST_STEP = 0.1  # A refinement that would move s further is not trusted, and is not made.
_ERROR_BOUNDS = 10  # A converged series is taken to be off by at most so many times its noise.
_TOUCH = 100  # At a sharp minimum, a series may be off by up to so many times its noise.
_CONTRACTION = 4  # A Newton step that is not so many times shorter than the last is noise.
# A test dips if the vertex of its parabola is nearer to zero than the parabola's own sag, which is
# `_SAG` · |curve| · span². It counts for each arc that holds the vertex, if widened as a margin.
_SAG, _WIDENING = 0.25, 1.5


class SpecialPoint(NamedTuple):
    """A zero of the test function `kind`, on the arc of index `arc`, `distance` along its chord."""

    arc: int
    distance: float
    kind: Any
    point: Any

    @classmethod
    def on(cls, arcs: list[Arc], i: int, kind: TestFunction, point: Point) -> "SpecialPoint":
        return cls(i, float((point.w - arcs[i].a.w) @ arcs[i].chord), kind, point)


class _Sample(NamedTuple):
    value: float
    noise: Scalar
    arc: int
    series: Series | None = None
    s: float = 1.0


def warn_of_gap(a: Point, b: Point, cause: Rejected | str) -> None:
    """Warn that the path between two points could not be searched."""
    where = f"{a.path.names[-1]} = {a.value:.10g} and {b.value:.10g}"
    warn(f"Bifurcations between {where} may have been missed: {cause}.")


def _at_ends(arcs: list[Arc], functions: Sequence[TestFunction]) -> np.ndarray:
    """The values and the noise, each of shape (arcs, 2 ends, functions), as far as they exist."""

    def read(point: Point, arc: Arc) -> list:
        return [f.value(point, arc) for f in functions] + [f.noise(point) for f in functions]

    rows: list = []
    try:
        for last, arc in zip([None, *arcs], arcs):
            rows += [rows[-1] if last and last.b is arc.a else read(arc.a, arc), read(arc.b, arc)]
    except Rejected as rejection:
        warn_of_gap(arcs[len(rows) // 2].a, arcs[-1].b, rejection)
    return np.reshape(rows, (-1, 2, 2, len(functions))).transpose(2, 0, 1, 3)


def _triples(arcs: list[Arc], values: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each two consecutive arcs, the tests at their three points, and both lengths."""
    starts, ends = values.swapaxes(0, 1)
    lengths = np.array([[arc.length] for arc in arcs])
    last, second = ends[1:].copy(), lengths[1:].copy()
    for i, (before, after) in enumerate(itertools.pairwise(arcs)):
        if before.b is not after.a:  # The equations changed here, so convert to the old ones.
            is_alike = (ends[i] * starts[i + 1] > 0) & (len(before.b.w) == len(after.a.w))
            last[i] *= ends[i] / np.where(is_alike, starts[i + 1], np.nan)
            if is_alike.any():
                second[i] *= np.linalg.norm(after.chord * after.a.path.scale / before.b.path.scale)
    return starts[:-1], ends[:-1], last, lengths[:-1], second


def _dips(arcs: list[Arc], values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each arc and test, whether the test dips toward zero, and so might change sign twice."""
    a, b, c, h0, h1 = _triples(arcs, values)
    # The parabola b + slope · s + curve · s² through the three points.
    curve = ((c - b) / h1 - (b - a) / h0) / (h0 + h1)
    slope = (c - b) / h1 - curve * h1
    s = -slope / np.where(curve, 2 * curve, np.nan)
    is_low = np.sign(curve) * (b + slope * s / 2) < _SAG * np.abs(curve) * (h0 + h1) ** 2
    dips = is_low & (curve * (a + c) > 0) & (np.abs([a, b, c]).max(axis=0) > noise[:-1, 1])
    found = np.full(values[:, 0].shape, len(arcs) == 1)
    found[:-1] |= dips & (np.abs(2 * s + h0) < _WIDENING * h0)
    found[1:] |= dips & (np.abs(2 * s - h1) < _WIDENING * h1)
    return found


def _slow_passages(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Where a test passes zero within its noise, on the way from one clear sign to the other."""
    found = np.zeros(values[:, 0].shape, bool)
    for k in np.flatnonzero((signs == 0).all(axis=1).any(axis=0)):
        for i, j in itertools.pairwise(np.flatnonzero(signs[:, :, k].any(axis=1))):
            if signs[i, 0, k] * signs[j, 1, k] < 0:
                found[i:j, k] = values[i:j, 0, k] * values[i:j, 1, k] <= 0
    return found


def _suspects(arcs: list[Arc], values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each arc and test, whether the test may pass zero on the arc."""
    signs = np.sign(values) * (np.abs(values) > noise)
    return _dips(arcs, values, noise) | (signs[:, 0] != signs[:, 1]) | _slow_passages(values, signs)


def _overshoots(arc: Arc, function: TestFunction, series: Series, s: float) -> bool:
    """Whether a series dips through zero at `s`, though the test itself does not.

    A test that only touches zero may do so too sharply for a polynomial. The fold test is exempt,
    as its series knows it better than the tangents do.
    """
    if abs(s) == 1 or function.name == FOLD.name:
        return False
    first, here, last = (evaluate(series.coefficients, at) for at in (-1, s, 1))
    if here * first > 0 or here * last > 0:
        return False
    try:
        return bool(here * function.value(series.model.point(s, iterate=False), arc) <= 0)
    except Rejected:
        return False


def _on_suspect(arc: Arc, i: int, function: TestFunction) -> Iterator[_Sample]:
    """The ends and the extremes of a test's series on an arc, between which it is monotonic."""
    try:
        parts = function.series(arc)
    except Rejected as rejection:
        parts = []
        warn_of_gap(arc.a, arc.b, rejection)
    for series in parts:
        ends = {-1.0: series.model.arc.a, 1.0: series.model.arc.b}
        for s in (-1.0, *real_roots(derivative(series.coefficients)), 1.0):
            noise = max(series.noise, function.noise(ends[s]) if s in ends else 0)
            value = float(evaluate(series.coefficients, s))
            if abs(value) > noise and _overshoots(arc, function, series, s):
                value = 0.0
            yield _Sample(value, noise, i, series, s)


def _crossings(samples: list[_Sample]) -> Iterator[tuple[int, Series, float]]:
    """The arc's index, the series and s wherever a test passes from one clear sign to the other."""
    clear = [i for i, sample in enumerate(samples) if abs(sample.value) > sample.noise]
    for i, j in itertools.pairwise(clear):
        if samples[i].value * samples[j].value > 0:
            continue
        for a, b in itertools.pairwise(samples[i : j + 1]):
            if a.value * b.value <= 0 and b.series:
                roots = real_roots(b.series.coefficients, a.s, b.s) if a.series is b.series else []
                yield b.arc, b.series, roots[0] if roots else b.s
                break


def _refine(arc: Arc, function: TestFunction, series: Series, s: float) -> Point:
    """Remove the error of the series from its zero `s`, by Newton's method with its slope.

    No step may exceed what that error explains: beside a branch point a tangent can be anything.
    """
    model, iterate, slope = series.model, function.is_regular, derivative(series.coefficients)
    bound = _ERROR_BOUNDS * series.noise / abs(evaluate(slope, s)) if series.has_converged else 1
    try:
        point, limit = model.point(s, iterate), min(bound, _LARGEST_STEP)
        while _TOLERANCE < abs(step := function.value(point, arc) / evaluate(slope, s)) < limit:
            s, limit = s - float(step), abs(float(step)) / _CONTRACTION
            point = model.point(s, iterate)
        return point if series.has_converged else _bisect(arc, function, series, s, point)
    except Rejected:  # Two singularities coincide.
        return model.point(s, iterate=False)


def _bisect(arc: Arc, function: TestFunction, series: Series, s: float, point: Point) -> Point:
    """The zero of a test between the `point` at `s` and an end of the series, by bisection.

    This needs no slope, so it serves where no polynomial resolves the test, as beside a corner.
    """

    def sign(point: Point) -> int:
        value = function.value(point, arc)
        return int(np.sign(value)) * bool(abs(value) > function.noise(point))

    model, first = series.model, sign(point)
    others = [at for at, end in ((-1.0, model.arc.a), (1.0, model.arc.b)) if sign(end) * first < 0]
    other, last = min(others, key=lambda at: abs(at - s), default=s), first
    while last and (middle := (s + other) / 2) not in (s, other):
        last = sign(point := model.point(middle, function.is_regular))
        s, other = (middle, other) if last == first else (s, middle)
    return point


class Scan:
    """The samples of test functions along consecutive smooth arcs, dense where they near zero."""

    def __init__(self, arcs: list[Arc], functions: Sequence[TestFunction]) -> None:
        values, noise = _at_ends(arcs, functions)
        self._arcs = arcs = arcs[: len(values)]
        self._samples: list[tuple[TestFunction, list[_Sample]]] = []
        suspects = _suspects(arcs, values, noise).T.tolist() if arcs else []
        for k, function in enumerate(functions[: len(suspects)]):
            samples: list[_Sample] = []
            for i, is_suspect in enumerate(suspects[k] if any(suspects[k]) else ()):
                if is_suspect:
                    samples += _on_suspect(arcs[i], i, function)
                else:
                    samples.append(_Sample(values.item(i, 1, k), noise.item(i, 1, k), i))
            self._samples.append((function, samples))

    def zeros(self) -> list[SpecialPoint]:
        """The points at which a test passes from one clear sign to the other."""
        arcs, found = self._arcs, []
        for function, samples in self._samples:
            for i, series, s in _crossings(samples):
                try:
                    if function.holds(point := _refine(arcs[i], function, series, s)):
                        found.append(SpecialPoint.on(arcs, i, function, point))
                except Rejected as rejection:
                    warn_of_gap(arcs[i].a, arcs[i].b, rejection)
        return found

    def touches(self) -> list[tuple[int, TestFunction]]:
        """Each arc's index and test, where the test turns so near zero as to touch it."""
        found = (
            (one.arc, function)
            for function, samples in self._samples
            for one in samples
            if abs(one.s) < 1 and abs(one.value) <= _TOUCH * one.noise
        )
        return list(dict.fromkeys(found))


def zeros(arcs: list[Arc], functions: Sequence[TestFunction]) -> list[SpecialPoint]:
    """The zeros on consecutive smooth arcs of any of the problem's tests, or of `DeferredTest`s."""
    return Scan(arcs, functions).zeros()


def without_turns(found: list[SpecialPoint]) -> list[SpecialPoint]:
    """Leave out each fold at a branch point: the side branch of a pitchfork turns there."""
    forks = [one.point.z for one in found if one.kind.name == BRANCH_POINT.name]

    def is_fork(point: Point) -> bool:
        others = (z / point.path.scale for z in forks if len(z) == len(point.w))
        return any(np.abs(point.w - w).max() < _SAME_POINT for w in others)

    return [one for one in found if one.kind.name != FOLD.name or not is_fork(one.point)]


def _own_zeros(arcs: list[Arc]) -> list[SpecialPoint]:
    return without_turns(zeros(arcs, arcs[0].a.path.problem.tests))


def special_points(
    arcs: list[Arc], search: Callable[[list[Arc]], list[SpecialPoint]] = _own_zeros
) -> list[SpecialPoint]:
    """The special points of a path, in the order met. No test is compared across a corner.

    Args:
        search: Finds those on consecutive smooth arcs; by default the zeros of the problem's tests.
    """
    found = []
    for is_corner, run in itertools.groupby(enumerate(arcs), lambda a: isinstance(a[1], Corner)):
        indices, smooth = zip(*run)
        if not is_corner:
            found += [one._replace(arc=indices[one.arc]) for one in search(list(smooth))]
            for a, b in blurred_crossings([smooth[0].a, *(arc.b for arc in smooth)]):
                warn_of_gap(a, b, "the path may have changed to another, too near to tell apart")
    return sorted(found, key=lambda one: one[:2])
