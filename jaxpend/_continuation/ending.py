"""Detect and locate the end of a path within an arc.

A path ends at a limit of its parameter, where it closes, where it collapses onto an orbit of a
shorter period, or on request at a fold.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.autonomous import is_free
from .._core.status import Status
from .._core.types import Flag, Matrix, Scalar
from .._numerics.chebyshev import derivative, evaluate, real_roots
from .arc import Arc, Model
from .control import TURN, multiplier_change
from .copies import Copies, distance_to_shorter_period
from .kinds import BRANCH_POINT, FOLD
from .path import Point, Rejected

# An orbit has a shorter period if it equals its shifted copy to within so many error bounds, plus
# a floor for where the bound is next to zero.
_ERROR_BOUNDS, _ERROR_FLOOR = 10, 1e-9
_COLLAPSE = 1e-3  # A collapse shrinks the distance to that copy below this fraction of what it was.
_RESOLVED = 100  # An arc shorter than so many errors of its points is too noisy for a model.


class _End(NamedTuple):
    s: float
    status: Status
    value: float | None = None


def passing(arc: Arc, copies: Copies) -> Matrix:
    """The offsets from the start of the arc to those `copies` of an orbit that lie near the arc."""
    if abs(arc.a.value - copies.values[-1]) > 1.1 * arc.length * arc.a.path.scale[-1]:
        return np.zeros((0, len(arc.a.w)))
    offsets = copies.offsets(arc.a)
    along = offsets @ arc.chord
    aside = np.linalg.norm(offsets - along[:, None] * arc.chord, axis=1)
    return offsets[
        (np.abs(along - arc.length / 2) <= 0.501 * arc.length) & (aside < arc.length / 2)
    ]


def _closings(model: Model, copies: Copies) -> Iterator[_End]:
    """The places on the model's arc where the path returns to one of the `copies` of its start."""
    for offset in passing(arc := model.arc, copies):
        along = float(offset @ arc.chord) - 1e-9  # So that setting off is not coming back.
        s = min(2 * (along + 1e-9) / arc.length - 1, 1)
        if not 0 < along <= arc.length:
            continue
        miss = arc.a.w + offset - model.position(s)
        for _ in range(4 * is_free(arc.a.path.cycle.system)):  # The phase drifts along the arc.
            s += 2 * float(miss @ arc.chord) / arc.length
            miss = copies.offsets(model.point(s, iterate=False))[0]
        if np.abs(miss).max() < 1e-6:
            yield _End(s, Status.CLOSED)


def _collapses(model: Model) -> Iterator[_End]:
    """The places on the model's arc where the orbit collapses onto one of a shorter period.

    That is a period doubling of the shorter orbit, which in twice its period is a branch point.
    """
    for s in real_roots(model.test(BRANCH_POINT)):
        points = model.point(s, iterate=False), model.arc.a, model.arc.b
        here, *ends = (distance_to_shorter_period(p, is_free(p.path.cycle.system)) for p in points)
        if here < _COLLAPSE * max(ends) > 1e-10:
            yield _End(s, Status.COLLAPSED)


def _jumps_to_shorter_period(before: float, after: float, error: Scalar) -> Flag:
    """Whether a step has landed on an orbit of a shorter period, from one that is far from it.

    Args:
        before, after: The `distance_to_shorter_period` at both ends of the step.
        error: The error bound of the new point.
    """
    return after < _ERROR_FLOOR + _ERROR_BOUNDS * error < _COLLAPSE * before


def _as_fork(model: Model, s: float) -> Point:
    """The branch point at `s`, with an infinite error so that no test function has a sign.

    Two branches cross there, so the tangent comes from the model.
    """
    point, slope = model.point(s, iterate=False), evaluate(derivative(model.shift), s)
    tests = evaluate(model.tests, s)
    return dataclasses.replace(
        point, tangent=slope / np.linalg.norm(slope), tests=tests, error=math.inf
    )


@dataclasses.dataclass
class Endings:
    """Finds the end of the path from `start`, given its arcs one after another.

    Attributes:
        limits: The values of the leading parameter at which the path ends, with each one's status.
    """

    start: Point
    limits: dict[float, Status]
    stop_at_fold: bool

    def __post_init__(self) -> None:
        self._copies = Copies.of(self.start)
        self._is_free = is_free(self.start.path.cycle.system)
        self._last: Arc | None = None  # The previous arc.
        self._apart = distance_to_shorter_period(self.start)

    def _nears_fork(self, arc: Arc) -> bool:
        """Whether the test function of branch points was heading for a zero within this arc.

        A step from a side branch of a pitchfork onto the symmetric branch beyond it leaves the sign
        of that test unchanged, and so would go unseen.
        """
        here, last = float(arc.a.tests[BRANCH_POINT.index]), self._last
        if last is None:
            return bool(arc.a.path.cycle.lead is None and abs(here) < 0.3)
        before, now = (abs(one.b.value - one.a.value) for one in (last, arc))
        change = float(last.b.tests[BRANCH_POINT.index] - last.a.tests[BRANCH_POINT.index])
        is_clear = last.b.value == arc.a.value and abs(change) > 10 * float(last.b.noise)
        return is_clear and here * change < 0 and abs(here) * before < 1.5 * abs(change) * now

    def _may_close(self, arc: Arc) -> bool:
        is_alike = arc.a is not self.start and multiplier_change(arc.a, self.start) < 1
        if self._is_free and is_alike:  # Copies cost an integration, so compare parameters first.
            size = arc.a.sizes.size
            ahead = self._copies.values / arc.a.path.scale[size:] - arc.a.w[size:]
            is_alike = ahead @ arc.chord[size:] > 0
        return bool(is_alike and len(passing(arc, self._copies)))

    def on(self, arc: Arc) -> tuple[Point, Status] | None:
        """The last point and the status of the path, if it ends on this arc.

        Raises:
            Rejected: If the arc has jumped to another path, or its end cannot be located.
        """
        apart = distance_to_shorter_period(arc.b)
        if _jumps_to_shorter_period(self._apart, apart, arc.b.error):
            raise Rejected()
        ending = self._ending(arc)
        self._last, self._apart = arc, apart
        return ending

    def _ending(self, arc: Arc) -> tuple[Point, Status] | None:
        limits, turns, closes = self.limits, arc.changes_sign(FOLD), self._may_close(arc)
        passed = any((arc.a.value - limit) * (arc.b.value - limit) <= 0 for limit in limits)
        # A determinant changes sign at a branch point, but also after a jump across a narrow gap.
        # A model tells them apart, unless the arc is hardly longer than the error of its points.
        is_first = bool(arc.a.error == math.inf)
        is_long = arc.length > _RESOLVED * min(arc.a.error, arc.b.error) and not is_first
        forks = is_long and arc.changes_sign(BRANCH_POINT)
        turns = turns and not is_first  # Every branch turns where it is born; no model is exact.
        if not (turns or closes or passed or forks or (is_long and self._nears_fork(arc))):
            return None
        # Near a turn, whether a limit is reached at all depends on the last digits.
        reach = arc.length * arc.a.path.scale[-1] * TURN
        is_near = any(abs(arc.a.value - limit) < reach for limit in limits)
        is_delicate = closes or (turns and (self.stop_at_fold or is_near))
        models = arc.models() if is_delicate else arc.coarse_models()
        if not all(model.is_accurate or model.coarse_suffices for model in models):
            raise Rejected()
        may_collapse = forks and (arc.a.path.cycle.m % 2 == 0 or self._is_free)
        for model in models:
            ends = [_End(s, why, v) for v, why in limits.items() for s in model.passes(v)]
            ends += _collapses(model) if may_collapse and not arc.a.path.kind else []
            if self.stop_at_fold and turns:
                ends += [_End(s, Status.FOLD) for s in real_roots(model.test(FOLD))]
            ends += _closings(model, self._copies) if closes else []
            for end in sorted(ends, key=lambda end: end.s):
                is_start = model.arc.a is self.start and end.s <= -1 + 1e-6
                if not is_start or end.value != self.start.value:
                    return self._point(model, end), end.status
        return None

    def _point(self, model: Model, end: _End) -> Point:
        if end.value is not None:
            return model.point_at(end.s, end.value)
        is_back_at_fork = end.status == Status.CLOSED and self.start.error == math.inf
        if end.status == Status.COLLAPSED or is_back_at_fork:
            return _as_fork(model, end.s)
        return model.point(end.s, iterate=False)
