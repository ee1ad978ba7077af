"""Detect and locate the bifurcations on a branch, as zeros of test functions.

The approach is that of Kuznetsov (2004), chapter 10, but the zeros are located on Chebyshev models
of the arcs. Arcs where a test only dips toward zero are modelled too, which finds a close pair.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.status import warn
from .._core.types import Scalar
from .._numerics.chebyshev import derivative, evaluate, real_roots
from .arc import Arc, Model
from .border import Corner
from .branch_data import BranchData
from .kinds import BRANCH_POINT, FOLD, KINDS, Kind
from .multiple import multiple_crossings
from .path import Point, Rejected

_UNFORCED = 1e-4  # A forcing below this fraction of that at the ends of an arc has vanished.
_SAME_POINT = 1e-5  # A fold this near to a branch point, in the path's units, is only its turn.


class SpecialPoint(NamedTuple):
    """A bifurcation on the arc with index `arc`, at `distance` along its chord."""

    arc: int
    distance: float
    kind: Kind
    point: Point


class _Sample(NamedTuple):
    value: float
    noise: Scalar
    arc: int
    model: Model | None = None
    s: float = 1.0


class _Triples(NamedTuple):
    """For each two consecutive arcs: the tests at their three points, both lengths, the noise."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    first: np.ndarray
    second: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, arcs: list[Arc]) -> "_Triples":
        starts, ends = np.array([(arc.a.tests, arc.b.tests) for arc in arcs]).swapaxes(0, 1)
        lengths, noise = np.array([(arc.length, arc.b.noise) for arc in arcs]).T[..., None]
        c, second = ends[1:].copy(), lengths[1:].copy()
        for i, (before, after) in enumerate(itertools.pairwise(arcs)):
            if before.b is not after.a:  # The equations changed here.
                is_alike = (ends[i] * starts[i + 1] > 0) & (len(before.b.w) == len(after.a.w))
                c[i] *= ends[i] / np.where(is_alike, starts[i + 1], np.nan)
                if is_alike.any():
                    second[i] *= np.linalg.norm(
                        after.chord * after.a.path.scale / before.b.path.scale
                    )
        return cls(starts[:-1], ends[:-1], c, lengths[:-1], second, noise[:-1])


def _dips(arcs: list[Arc]) -> np.ndarray:
    """For each arc and test, whether the test dips toward zero, and so might change sign twice."""
    a, b, c, h0, h1, noise = _Triples.of(arcs)
    # The parabola b + slope · s + curve · s² through the three points.
    curve = ((c - b) / h1 - (b - a) / h0) / (h0 + h1)
    slope = (c - b) / h1 - curve * h1
    s = -slope / np.where(curve, 2 * curve, np.nan)
    is_low = np.sign(curve) * (b + slope * s / 2) < 0.25 * np.abs(curve) * (h0 + h1) ** 2
    dips = is_low & (curve * (a + c) > 0) & (np.abs([a, b, c]).max(axis=0) > noise)
    found = np.full((len(arcs), len(KINDS)), len(arcs) == 1)
    found[:-1] |= dips & (np.abs(2 * s + h0) < 1.5 * h0)
    found[1:] |= dips & (np.abs(2 * s - h1) < 1.5 * h1)
    return found


def _samples(arcs: list[Arc], kind: Kind, suspects: list[bool]) -> Iterator[_Sample]:
    """Values of a test along the path, between which it is monotonic wherever that matters."""
    for i, (arc, is_suspect) in enumerate(zip(arcs, suspects)):
        for model in _models(arc) if is_suspect else ():
            series, noise = model.test(kind), model.noise_of(kind)
            for s in (-1.0, *real_roots(derivative(series)), 1.0):
                end = {-1.0: model.arc.a, 1.0: model.arc.b}.get(s)
                yield _Sample(
                    float(evaluate(series, s)), max(noise, end.noise if end else 0), i, model, s
                )
        if not is_suspect:
            yield _Sample(float(arc.b.tests[kind.index]), arc.b.noise, i)


def _may_have_missed(a: Point, b: Point, rejection: Rejected) -> None:
    warn(
        f"Bifurcations between {a.value:.10g} and {b.value:.10g} may have been "
        f"missed: {rejection.cause.message}."
    )


def _models(arc: Arc) -> list[Model]:
    try:
        return arc.coarse_models()
    except Rejected as rejection:
        _may_have_missed(arc.a, arc.b, rejection)
        return []


def _slow_passages(arcs: list[Arc], signs: np.ndarray) -> np.ndarray:
    """Where a test passes zero within its noise, on the way from one clear sign to the other."""
    found = np.zeros((len(arcs), len(KINDS)), bool)
    for k in np.flatnonzero((signs == 0).all(axis=1).any(axis=0)):
        for i, j in itertools.pairwise(np.flatnonzero(signs[:, :, k].any(axis=1))):
            if signs[i, 0, k] * signs[j, 1, k] < 0:
                found[i:j, k] = [arc.a.tests[k] * arc.b.tests[k] <= 0 for arc in arcs[i:j]]
    return found


def _suspects(arcs: list[Arc]) -> np.ndarray:
    """For each test and arc, whether the test may pass zero on the arc."""
    signs = np.array([(arc.a.signs, arc.b.signs) for arc in arcs])
    return (_dips(arcs) | (signs[:, 0] != signs[:, 1]) | _slow_passages(arcs, signs)).T


def _zeros(arcs: list[Arc], kind: Kind, suspects: list[bool]) -> Iterator[tuple[int, Model, float]]:
    """The arc's index, the model and s wherever a test passes from one clear sign to the other.

    A test that only touches zero is not reported.
    """
    samples = list(_samples(arcs, kind, suspects)) if any(suspects) else []
    clear = [i for i, sample in enumerate(samples) if abs(sample.value) > sample.noise]
    for i, j in itertools.pairwise(clear):
        if samples[i].value * samples[j].value > 0:
            continue
        between = [pair for pair in itertools.pairwise(samples[i : j + 1]) if pair[1].model]
        for a, b in between:
            if a.value * b.value <= 0 and b.model:
                roots = real_roots(b.model.test(kind), a.s, b.s) if a.model is b.model else []
                yield b.arc, b.model, roots[0] if roots else b.s
                break


def _refine(model: Model, s: float, kind: Kind) -> Point:
    """Remove the model's error from a zero, by Newton's method with the model's slope."""
    iterate, slope = kind.is_regular, derivative(model.test(kind))
    try:
        point, last = model.point(s, iterate), 0.1
        while 1e-10 < abs(step := float(point.tests[kind.index] / evaluate(slope, s))) < last:
            s, last = s - step, abs(step) / 4
            point = model.point(s, iterate)
        return point if model.is_accurate else _bisect(model, s, point, kind)
    except Rejected:  # Two singularities coincide.
        return model.point(s, iterate=False)


def _bisect(model: Model, s: float, point: Point, kind: Kind) -> Point:
    """The zero of a test between the `point` at `s` and an end of the arc, by bisection.

    This needs no slope, so it serves where no polynomial resolves the test, as beside a grazing.
    """
    ends, sign = {-1.0: model.arc.a, 1.0: model.arc.b}, point.signs[kind.index]
    others = [at for at, end in ends.items() if end.signs[kind.index] * sign < 0]
    if not others:
        return point
    other = min(others, key=lambda at: abs(at - s))
    while point.signs[kind.index] and (middle := (s + other) / 2) not in (s, other):
        point = model.point(middle, kind.is_regular)
        s, other = (middle, other) if point.signs[kind.index] == sign else (s, middle)
    return point


def is_unforced(point: Point, arc: Arc) -> bool:
    """Whether the forcing vanishes just here, as at eps = 0.

    Every shift in time of the orbit is then an orbit too, which is not a bifurcation of it.
    """
    return bool(point.forcing < _UNFORCED * max(arc.a.forcing, arc.b.forcing))


def bifurcations(arcs: list[Arc]) -> list[SpecialPoint]:
    """The bifurcations on `arcs`, in the order met. No test is compared across a border."""
    found, begin = [], 0
    for end, arc in enumerate([*arcs, None]):
        if arc is None or isinstance(arc, Corner):
            found += [one._replace(arc=one.arc + begin) for one in _on_smooth_arcs(arcs[begin:end])]
            found += [SpecialPoint(end, 0, arc.kind, arc.point)] if arc and arc.kind else []
            begin = end + 1
    return found


def branch_point_at_end(trail: BranchData) -> SpecialPoint:
    """The branch point in which a path ends, where no test can pass zero."""
    return SpecialPoint(len(trail.arcs) - 1, trail.arcs[-1].length, BRANCH_POINT, trail.end)


def _multiple(arcs: list[Arc], simple: list[SpecialPoint]) -> list[SpecialPoint]:
    """The crossings of several multipliers at once that the `simple` ones do not account for."""
    found = []
    try:
        for i, kind, point in multiple_crossings(arcs, [(one.arc, one.point) for one in simple]):
            found += [] if is_unforced(point, arcs[i]) else [_on(arcs, i, kind, point)]
    except Rejected as rejection:
        _may_have_missed(arcs[0].a, arcs[-1].b, rejection)
    return found


def _on(arcs: list[Arc], i: int, kind: Kind, point: Point) -> SpecialPoint:
    return SpecialPoint(i, float((point.w - arcs[i].a.w) @ arcs[i].chord), kind, point)


def _on_smooth_arcs(arcs: list[Arc]) -> list[SpecialPoint]:
    events = []
    for kind, suspects in zip(KINDS, _suspects(arcs).tolist() if arcs else ()):
        for i, model, s in _zeros(arcs, kind, suspects):
            point = _refine(model, s, kind)
            if kind.holds(point.multipliers) and not is_unforced(point, arcs[i]):
                events.append(_on(arcs, i, kind, point))
    events += _multiple(arcs, events) if arcs else []
    # A branch that comes into a pitchfork from the side turns there, but that is no fold.
    forks = [event.point.z for event in events if event.kind is BRANCH_POINT]

    def is_fork(point: Point) -> bool:
        others = (z / point.path.scale for z in forks if len(z) == len(point.w))
        return any(np.abs(point.w - w).max() < _SAME_POINT for w in others)

    return sorted(
        (e for e in events if e.kind is not FOLD or not is_fork(e.point)), key=lambda e: e[:2]
    )
