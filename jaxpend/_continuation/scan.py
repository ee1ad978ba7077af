"""Detect and locate the points of codimension two on a curve of bifurcations.

Their test functions are no part of the compiled loop. They are evaluated at the curve's points
afterwards, and at further ones wherever a test changes sign or may dip through zero. The zeros are
located by the Illinois variant of false position (Dowell and Jarratt, 1971).
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.status import Status, warn
from .arc import Arc
from .border import Corner
from .branch_data import BranchData
from .degeneracies import FOLD_OF_CYCLES, ON_CURVES, RESONANCES, Degeneracy
from .detect import SpecialPoint, is_unforced
from .jets import NoJet
from .kinds import BRANCH_POINT, FOLD, on_the_circle
from .path import Point, Rejected

_SHORTEST = 1e-5  # No shorter arc is cut in the search for a pair of zeros.
_ROOT_TOLERANCE = 1e-12  # A zero is refined until it moves less. Both are in the path's units.
_MAX_ROUNDS = 60
_SINGULAR_CUTS = 5  # A zero that so many cuts do not part from a singular point is that point.
_ALIGNED = 0.7  # Orientations within about 45°, whose cosine this is, have a clear relative sign.


class Found(NamedTuple):
    """A special point on the arc with index `arc`, at `distance` along its chord."""

    arc: int
    distance: float
    kind: str
    point: Point


@dataclasses.dataclass(eq=False)
class _Sample:
    """The value of a test function at a point.

    Attributes:
        weight: A factor that keeps the test continuous where its orientation or the units change.
    """

    degeneracy: Degeneracy
    point: Point
    weight: float = 1.0

    def __post_init__(self) -> None:
        self.test, self.orientation = (
            self.degeneracy.test(self.point),
            self.degeneracy.orientation(self.point),
        )

    @property
    def value(self) -> float:
        return self.weight * self.test

    @functools.cached_property
    def is_clear(self) -> bool:
        return self.test != 0 and abs(self.test) > self.degeneracy.noise(self.point)

    def onward(self, point: Point) -> "_Sample":
        """The sample at a nearby point, with a consistent orientation."""
        new = _Sample(self.degeneracy, point, self.weight)
        new.weight *= -1 if new.orientation @ self.orientation < 0 else 1
        return new

    def restated(self, point: Point) -> "_Sample":
        """The sample with the same value at the same orbit, perhaps on a reformulated path."""
        if point is self.point:
            return self
        new = _Sample(self.degeneracy, point)
        new.weight = self.value / new.test if self.value and new.test else self.weight
        return new


class _Piece:
    """All or a part of the arc with this `index`, with a sample of the test at each end."""

    def __init__(self, index: int, a: _Sample, b: _Sample) -> None:
        self.index, self.a, self.b, self.arc = index, a, b, Arc(a.point, b.point)

    @property
    def changes_sign(self) -> bool:
        return (self.a.value > 0) != (self.b.value > 0)

    def at(self, s: float) -> _Sample:
        return self.a.onward(*self.arc.points([s]))

    def parts(self) -> tuple["_Piece", "_Piece"]:
        try:
            cut = self.at(-0.2)
        except Rejected:  # It may be a singular point.
            cut = self.at(0.3)
        return _Piece(self.index, self.a, cut), _Piece(self.index, cut, self.b)


def _chain(start: _Sample, end: Point, index: int) -> list[_Piece]:
    """Cut an arc into pieces so short that the sign of the orientation can be tracked."""
    piece = _Piece(index, start, start.onward(end))
    if (
        abs(float(start.orientation @ piece.b.orientation)) > _ALIGNED
        or piece.arc.length < _SHORTEST
    ):
        return [piece]
    first = _chain(start, piece.parts()[0].b.point, index)
    return first + _chain(first[-1].b, end, index)


def _may_dip(pieces: list[_Piece]) -> list[bool]:
    """For each piece, whether the test would reach zero at eight times the curvature nearby."""
    a, b, lengths = np.array([(p.a.value, p.b.value, p.arc.length) for p in pieces]).T
    bends = np.abs(np.diff((b - a) / lengths)) / (lengths[1:] + lengths[:-1])
    bends = np.maximum(np.append(bends, 0), np.append(0, bends)) if len(bends) else np.inf
    is_low = (np.minimum(abs(a), abs(b)) < 2 * bends * lengths**2) & (lengths > _SHORTEST)
    return [
        bool(low) and not piece.changes_sign and (piece.a.is_clear or piece.b.is_clear)
        for low, piece in zip(is_low, pieces, strict=True)
    ]


def _refined(pieces: list[_Piece]) -> list[_Piece]:
    while any(dips := _may_dip(pieces)):
        pieces = [part for p, dip in zip(pieces, dips) for part in (p.parts() if dip else [p])]
    return pieces


def _crossings(pieces: list[_Piece]) -> Iterator[list[_Piece]]:
    """The runs of pieces over which the test passes from one clear sign to the other.

    A test that only touches zero is not reported.
    """
    last = -1
    for i, piece in enumerate(pieces):
        if i > last and piece.changes_sign:
            first = next((k for k in range(i, -1, -1) if pieces[k].a.is_clear), None)
            last = next((k for k in range(i, len(pieces)) if pieces[k].b.is_clear), len(pieces))
            run = pieces[first : last + 1]
            if first is not None and last < len(pieces) and run[0].a.value * run[-1].b.value < 0:
                yield run


def _regular(run: list[_Piece], cuts: int = _SINGULAR_CUTS) -> _Piece | None:
    """The piece of `run` with the zero, or `None` if the curve itself is singular there.

    Then another curve crosses it, as a symmetry can force, and the point is of no reported kind.
    """
    piece = next(piece for piece in run if piece.changes_sign)
    before, after = (end.point.tests[BRANCH_POINT.index] for end in (run[0].a, run[-1].b))
    if before * after > 0:
        return piece
    try:
        parts = list(piece.parts()) if cuts and len(run) == 1 else []
    except Rejected:
        return None
    return _regular(next(_crossings(parts)), cuts - 1) if parts else None


def _zero(piece: _Piece) -> Point | None:
    """The zero of the test on `piece` by the Illinois method, or `None` if the test only jumps."""
    (old, at_old), (new, sample) = (-1.0, piece.a.value), (1.0, piece.b)
    for _ in range(_MAX_ROUNDS):
        step = (new - old) * sample.value / (sample.value - at_old)
        if abs(step) * piece.arc.length < _ROOT_TOLERANCE:
            break
        last, sample = sample, piece.at(new - step)
        old, at_old = (new, last.value) if sample.value * last.value < 0 else (old, at_old / 2)
        new -= step
    is_small = abs(sample.value) <= 1e-6 * abs(piece.b.value - piece.a.value)
    return sample.point if is_small or not sample.is_clear else None


def _give_up(names: str, arcs: list[Arc], cause: Status) -> None:
    where = f"{arcs[0].a.path.names[-1]} = {arcs[0].a.value:.10g} and {arcs[-1].b.value:.10g}"
    warn(f"A {names} between {where} may have been missed: {cause.message}.")


def _on_smooth(arcs: dict[int, Arc], degeneracy: Degeneracy) -> Iterator[Found]:
    """The points of one kind on consecutive arcs, keyed by index, that cross no border."""
    pieces: list[_Piece] = []
    try:
        for i, arc in arcs.items():
            start = pieces[-1].b.restated(arc.a) if pieces else _Sample(degeneracy, arc.a)
            pieces += _chain(start, arc.b, i)
    except (Rejected, NoJet) as failure:
        _give_up(degeneracy.name, [arc, arcs[max(arcs)]], failure.cause)
    if pieces:
        pieces = _refined(pieces)
    for run in _crossings(pieces):
        try:
            point = _zero(piece) if (piece := _regular(run)) else None
        except (Rejected, NoJet) as failure:
            _give_up(degeneracy.name, [piece.arc for piece in run], failure.cause)
            continue
        if piece and point and degeneracy.holds(point):
            arc = arcs[piece.index]
            if not is_unforced(point, arc):
                distance = float((point.w - arc.a.w) @ arc.chord)
                yield Found(piece.index, distance, degeneracy.name, point)


def _smooth_runs(arcs: list[Arc]) -> list[dict[int, Arc]]:
    runs = itertools.groupby(enumerate(arcs), lambda item: isinstance(item[1], Corner))
    return [dict(run) for is_corner, run in runs if not is_corner]


def with_multiplier_folds(arcs: list[Arc], found: list[SpecialPoint]) -> list[SpecialPoint]:
    """Correct the folds `found` on a branch of limit cycles to where a multiplier passes 1.

    In a canard explosion the parameter is constant to rounding, so that its turns mean nothing, and
    only the multiplier shows the fold.
    """
    found = [s for s in found if s.kind is not FOLD or np.abs(s.point.multipliers - 1).min() < 1e-3]
    known = {s.arc + k for s in found if s.kind in (FOLD, BRANCH_POINT) for k in (-1, 0, 1)}
    for run in _smooth_runs(arcs):
        rest = (arc for i, arc in run.items() if i not in known)
        if any(arc.a.polynomial.sum() * arc.b.polynomial.sum() < 0 for arc in rest):
            more = (one for one in _on_smooth(run, FOLD_OF_CYCLES) if one.arc not in known)
            found += [SpecialPoint(one.arc, one.distance, FOLD, one.point) for one in more]
    return sorted(found, key=lambda one: one[:2])


def _end_of_tori(trail: BranchData) -> Iterator[Found]:
    """The 1:1 or 1:2 resonance just beyond the last point of a curve of torus bifurcations.

    It is where the squared imaginary part of the critical pair extrapolates to zero.
    """
    end, back = trail.end, 1e-5
    try:
        behind = end.path.point(end.w - back * end.tangent, end.tangent)
        here, there = (on_the_circle(point.multipliers) for point in (end, behind))
        ahead = back * here.imag**2 / (there.imag**2 - here.imag**2)
        if not 0 <= ahead < back:
            raise Rejected(Status.REAL_PAIR)
    except Rejected as failure:
        warn(f"The resonance at the end of the curve was not located: {failure.cause.message}.")
        return
    point = dataclasses.replace(end, w=end.w + ahead * end.tangent, uncertainty=here.imag**2)
    yield Found(len(trail.arcs), 0, RESONANCES[1 if here.real > 0 else -1].name, point)


def codimension_two(trail: BranchData, kind: str) -> list[Found]:
    """The points of codimension two, in the order met. No test is compared across a border."""
    found = list(_end_of_tori(trail)) if Status.REAL_PAIR in (trail.status, trail.cause) else []
    for arcs in _smooth_runs(trail.arcs):
        for degeneracy in ON_CURVES[kind]:
            try:
                found += _on_smooth(arcs, degeneracy)
            except (Rejected, NoJet) as failure:
                _give_up(degeneracy.name, list(arcs.values()), failure.cause)
    return sorted(found, key=lambda one: one[:2])
