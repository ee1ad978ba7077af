"""The bifurcations on a branch of orbits, and the points of codimension two on a curve."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._continuation.arc import Arc, Corner
from .._continuation.branch_data import BranchData
from .._continuation.locate import (
    Scan,
    SpecialPoint,
    special_points,
    warn_of_gap,
    without_turns,
    zeros,
)
from .._continuation.point import Rejected
from .._core.status import Status, warn
from .._problems.cycles import LimitCycles
from .._problems.point import OrbitPoint
from .._problems.scaling import sizes_of
from .degeneracies import FOLD_OF_CYCLES, ON_CURVES, RESONANCES, Degeneracy
from .kinds import BRANCH_POINT, FOLD, PERIOD_DOUBLING, TORUS, named, on_the_circle
from .multiple import multiple_crossings

_VANISHED = 1e-4  # A forcing or a speed below this share of that at an end of its arc is none.
_AT_REST = 100  # An orbit that moves by less than this margin times the noise is at rest.
_BLURRED = 0.1  # Tests have a size of about 1, so more noise than this can hide any of their zeros.
_AT_ONE = 1e-3  # At a true fold a multiplier is nearer to 1 than this.
_AT_CROSSING = 0.01  # A determinant below this share of that at an end of its arc has vanished.
_JUMP = 1e-6  # A test that stays above this share of its change over an arc jumps, and has no zero.
_BEHIND = 1e-5  # The step, in the path's units, for a difference at the end of a curve of tori.


def _is_free_to_shift(point: OrbitPoint, arc: Arc[OrbitPoint]) -> bool:
    """Whether the forcing vanishes at this point of the arc, and the orbit goes on moving."""
    if not point.forcing < _VANISHED * max(arc.a.forcing, arc.b.forcing):
        return False
    sizes = sizes_of(point.path)[0]
    here, a, b = (np.abs(one.speed * one.period / sizes).max() for one in (point, arc.a, arc.b))
    return bool(here > _VANISHED * max(a, b) + point.cycle.settings.allowance(_AT_REST))


def _forced(arcs: list[Arc], found: list[SpecialPoint]) -> list[SpecialPoint]:
    """Leave out the points at which the forcing of a moving orbit vanishes, as at eps = 0.

    Every shift in time of the orbit is then another orbit, which is not a bifurcation of it.
    """
    return [one for one in found if not _is_free_to_shift(one.point, arcs[one.arc])]


def _multiple(arcs: list[Arc], simple: list[SpecialPoint], scan: Scan) -> list[SpecialPoint]:
    """The crossings of several multipliers at once that the `simple` ones do not account for."""
    found, known = [], [(one.arc, one.point) for one in simple]
    try:
        for crossing in multiple_crossings(arcs, known, scan.touches()):
            found.append(SpecialPoint.on(arcs, *crossing))
    except Rejected as rejection:
        warn_of_gap(arcs[0].a, arcs[-1].b, rejection)
    return found


def _with_multiplier_folds(arcs: list[Arc], found: list[SpecialPoint]) -> list[SpecialPoint]:
    """Correct the folds `found` on a branch of limit cycles to where a multiplier passes 1.

    In a canard explosion the parameter is constant to rounding, so that its turns mean nothing, and
    only the multiplier shows the fold.
    """
    found = [s for s in found if s.kind is not FOLD or abs(s.point.multipliers - 1).min() < _AT_ONE]
    known = {s.arc + k for s in found if s.kind in (FOLD, BRANCH_POINT) for k in (-1, 0, 1)}
    rest = (arc for i, arc in enumerate(arcs) if i not in known)
    if not any(arc.a.polynomial.sum() * arc.b.polynomial.sum() < 0 for arc in rest):
        return found
    more = _degenerate_points(FOLD_OF_CYCLES, arcs)
    return found + [one._replace(kind=FOLD) for one in more if one.arc not in known]


def _warn_if_blurred(arcs: list[Arc], found: list[SpecialPoint]) -> None:
    """Warn where a test of the multipliers changes sign, but their error is as large as it gets."""
    known, tests = {(one.arc, one.kind) for one in found}, arcs[0].a.path.problem.tests
    for i, arc in enumerate(arcs):
        if (error := max(arc.a.uncertainty, arc.b.uncertainty)) > _BLURRED:
            for kind in (kind for kind in (PERIOD_DOUBLING, TORUS) if kind in tests):
                if arc.a.test(kind) * arc.b.test(kind) < 0 and (i, kind) not in known:
                    cause = f"the multipliers are uncertain by {error:.1g}, so lower tol"
                    warn_of_gap(arc.a, arc.b, cause)


def _on_smooth_arcs(arcs: list[Arc]) -> list[SpecialPoint]:
    problem = arcs[0].a.path.problem
    found = (scan := Scan(arcs, problem.tests)).zeros()
    _warn_if_blurred(arcs, found)
    found = _forced(arcs, found)
    found = without_turns(found + _forced(arcs, _multiple(arcs, found, scan)))
    return _with_multiplier_folds(arcs, found) if isinstance(problem, LimitCycles) else found


def bifurcations(arcs: list[Arc]) -> list[SpecialPoint]:
    """The bifurcations on the arcs of a branch, in the order met."""
    at_borders = [
        SpecialPoint(i, 0, named(arc.kind), arc.point)
        for i, arc in enumerate(arcs)
        if isinstance(arc, Corner) and arc.kind
    ]
    return sorted(special_points(arcs, _on_smooth_arcs) + at_borders, key=lambda one: one[:2])


def branch_point_at_end(trail: BranchData) -> SpecialPoint:
    """The branch point in which a path ends, where no test can pass zero."""
    return SpecialPoint(len(trail.arcs) - 1, trail.arcs[-1].length, BRANCH_POINT, trail.end)


def _is_at_crossing(point: OrbitPoint, arc: Arc) -> bool:
    """Whether the path itself is singular at `point`: another crosses it, as symmetry can force.

    Only the arc's ends say what a small determinant is. With light damping it is tiny all along.
    """
    here, a, b = (abs(float(one.determinant)) for one in (point, arc.a, arc.b))
    return here <= _AT_CROSSING * max(a, b)


def _degenerate_points(degeneracy: Degeneracy, arcs: list[Arc]) -> list[SpecialPoint]:
    """The true zeros of one test of codimension two, on consecutive smooth arcs."""

    def is_true(point: OrbitPoint, arc: Arc) -> bool:
        here, a, b = (test.value(one, arc) for one in (point, arc.a, arc.b))
        is_zero = abs(here) <= max(_JUMP * abs(b - a), test.noise(point))
        return bool(is_zero) and not _is_at_crossing(point, arc)

    skipped = int(arcs[0].a.is_singular)  # As at the tip of a tongue, where no model exists.
    if not (regular := arcs[skipped:]):
        return []
    try:
        test = degeneracy.along(regular)
        found = [one._replace(arc=one.arc + skipped) for one in zeros(regular, [test])]
        return _forced(arcs, [one for one in found if is_true(one.point, arcs[one.arc])])
    except Rejected as rejection:
        warn_of_gap(arcs[0].a, arcs[-1].b, rejection)
        return []


def _end_of_tori(trail: BranchData[OrbitPoint]) -> Iterator[SpecialPoint]:
    """The 1:1 or 1:2 resonance just beyond the last point of a curve of torus bifurcations.

    It is where the squared imaginary part of the critical pair extrapolates to zero.
    """
    end = trail.end
    try:
        behind = end.path.point(end.w - _BEHIND * end.tangent, end.tangent)
        here, there = (on_the_circle(point.multipliers) for point in (end, behind))
        if not here.imag**2 < there.imag**2 / 2:
            raise Rejected(Status.REAL_PAIR)
    except Rejected as failure:
        warn(f"The resonance at the end of the curve was not located: {failure}.")
        return
    ahead = _BEHIND * here.imag**2 / (there.imag**2 - here.imag**2)
    point = dataclasses.replace(end, w=end.w + ahead * end.tangent, uncertainty=here.imag**2)
    yield SpecialPoint(len(trail.arcs), 0, RESONANCES[1 if here.real > 0 else -1], point)


def codimension_two(trail: BranchData, kind: str) -> list[SpecialPoint]:
    """The points of codimension two on a curve of this `kind`, in the order met."""
    found = list(_end_of_tori(trail)) if Status.REAL_PAIR in (trail.status, trail.cause) else []
    for degeneracy in ON_CURVES[kind]:
        found += special_points(trail.arcs, functools.partial(_degenerate_points, degeneracy))
    return sorted(found, key=lambda one: one[:2])
