"""The one path follower: pseudo-arclength continuation with step control."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.status import Status
from .._jax.parallel import progress_bar
from .._numerics.chebyshev import real_roots
from .arc import Arc
from .path import Point, Rejected, in_paces, reformulated, swing, wanted_scale

MAX_POINTS = 2000
_FIRST_STEP, _MIN_STEP, _MAX_STEP = 0.02, 1e-9, 0.15  # In the units of the path.
_RUNAWAY = 4  # How much the forcing period may grow behind the start of a path without bounds.
_TURN = 0.2  # The angle, in radians, by which the tangent should turn in a step.
_SWING = 0.3  # The same for the change of the multipliers; see `_strain`.
_SURPRISE = 0.1  # The same for the unforeseen change of the motion.


@dataclasses.dataclass
class Trail:
    """The arcs of a path so far, and why it ended. `cause` is what stopped a path that stalled."""

    start: Point
    arcs: list[Arc] = dataclasses.field(default_factory=list)
    status: Status = Status.MAX_POINTS
    cause: Status | None = None

    @property
    def end(self) -> Point:
        return self.arcs[-1].b if self.arcs else self.start

    @property
    def is_complete(self) -> bool:
        return self.status in (Status.SUCCESS, Status.BOUND, Status.CLOSED)

    @property
    def message(self) -> str:
        what = "reached the target" if self.status == Status.SUCCESS else self.status.message
        why = f" ({self.cause.message})" if self.cause not in (None, self.status) else ""
        return f"{what} at {self.end.path.form.names[-1]} = {self.end.value:.10g}{why}"


class _Ending(NamedTuple):
    s: float
    status: Status
    value: float | None = None


def _surprise(arc: Arc, last: Arc) -> float:
    """By how much the motion differs from what the `last` step foretold, unless it was dying down.

    The units may be far larger than the motion, and then only this tells of a resonance ahead.
    """
    if len(last.a.w) != len(arc.a.w):
        return 0.0
    stretch = arc.length / math.hypot(*(last.b.z - last.a.z) / arc.a.path.scale)
    change, foretold = arc.b.speed - arc.a.speed, stretch * (last.b.speed - last.a.speed)
    miss = in_paces(np.minimum(np.abs(change), np.abs(change - foretold)), arc.a, arc.b)
    return float((miss * (last.b.pace > 0.95 * last.a.pace)).max())


def _strain(arc: Arc, last: Arc | None) -> float:
    """How demanding a step was; 1 is as intended.

    It counts the turn of the tangent against the chord, which is large after a jump to another
    branch, and the movement of the multipliers, so that the tests are sampled densely enough.
    """
    turn = max(math.acos(min(1, p.tangent @ arc.chord)) for p in (arc.a, arc.b))
    surprise = _surprise(arc, last) if last else 0
    return max(2 * turn / _TURN, swing(arc.a, arc.b) / _SWING, math.sqrt(surprise / _SURPRISE))


def _is_broken(arc: Arc) -> bool:
    """Whether the parameter has moved otherwise than the tangents say, however little.

    So it does in a jump between the two flanks of a resonance that is narrow beside its unit.
    """
    a, b = arc.length * arc.a.tangent[-1], arc.length * arc.b.tangent[-1]
    noise = 10 * (arc.a.errors[-1] + arc.b.errors[-1]) + arc.length * (arc.a.noise + arc.b.noise)
    return bool(abs(arc.b.w[-1] - arc.a.w[-1] - (a + b) / 2) > 0.4 * max(abs(a), abs(b)) + noise)


def changes_sign(arc: Arc, test: int) -> bool:
    """Whether a test passes zero, or enters or leaves its noise."""
    a, b = (np.sign(p.tests[test]) * (abs(p.tests[test]) > p.noise) for p in (arc.a, arc.b))
    return bool(a != b)


def _closes(arc: Arc, start: Point) -> bool:
    """Whether the arc may pass through the start of the path again."""
    if arc.a is start or abs(arc.a.value - start.value) > 1.1 * arc.length * arc.a.path.scale[-1]:
        return False
    before, after = _offset(arc.a, start), _offset(arc.b, start)
    is_near = np.linalg.norm(before) < 1.1 * arc.length
    return bool(is_near and before @ arc.chord > 0 >= after @ arc.chord)


def _offset(point: Point, start: Point) -> np.ndarray:
    """From `point` to `start`, by the first node and the parameters, with angles modulo 2π."""
    path, count = point.path, len(point.path.form.names)
    if len(start.w) != len(point.w):  # The segments have changed, so there is no telling.
        return np.full(len(point.w), np.nan)
    gap, d = start.z - point.z, len(path.cycle.winding)
    angles = np.append(
        np.isin(np.arange(len(gap) - count) % d, path.cycle.system.angles), [0] * count
    )
    return (gap - 2 * np.pi * angles * np.round(gap / (2 * np.pi))) / path.scale


def _ending(
    arc: Arc, start: Point, limits: dict[float, Status], stop_at_fold: bool
) -> tuple[Point, Status] | None:
    """Where on this arc the path ends, if it does."""
    turns, closes = changes_sign(arc, 0), _closes(arc, start)
    passed = any((arc.a.value - limit) * (arc.b.value - limit) <= 0 for limit in limits)
    # A determinant changes sign at a branch point, but also after a jump across a narrow gap.
    # A model tells them apart, unless the arc is hardly longer than the error of its points.
    may_have_jumped = changes_sign(arc, 1) and arc.length > 100 * min(arc.a.error, arc.b.error)
    if not (turns or closes or passed or may_have_jumped):
        return None
    # Near a turn, whether a limit is reached at all depends on the last digits.
    reach = arc.length * arc.a.path.scale[-1] * _TURN
    is_delicate = turns and (stop_at_fold or any(abs(arc.a.value - v) < reach for v in limits))
    models = arc.models() if is_delicate or closes else arc.sketch()
    if not all(model.is_accurate or model.is_sketch for model in models):
        raise Rejected()
    for model in models:
        ends = [
            _Ending(s, status, value)
            for value, status in limits.items()
            for s in model.passes(value)
        ]
        if stop_at_fold and turns:
            ends += [_Ending(s, Status.FOLD) for s in real_roots(model.tests[:, 0])]
        if closes:
            offset = _offset(model.arc.a, start)
            s = 2 * (offset @ model.arc.chord) / model.arc.length - 1
            if abs(s) <= 1 and np.abs(model.position(s) - model.arc.a.w - offset).max() < 1e-6:
                ends.append(_Ending(s, Status.CLOSED))
        for s, status, value in sorted(ends, key=lambda end: end.s):
            if model.arc.a is not start or s > -1 + 1e-6 or value != start.value:
                end = model.point(s, iterate=False) if value is None else model.point_at(s, value)
                return end, status
    return None


def _runs_away(point: Point, start: Point, to: float) -> bool:
    """Toward a frequency of zero a path never ends, and each step costs more than the last."""
    if (point.value - start.value) * (to - start.value) >= 0:
        return False
    now, first = (p.path.form.split(p.path.cycle, p.z)[0].system.period for p in (point, start))
    return bool(now > _RUNAWAY * first)


def follow(
    start: Point,
    to: float,
    bounds: Sequence[float] = (),
    *,
    step: float = _FIRST_STEP,
    stop_at_fold: bool = False,
    max_points: int = MAX_POINTS,
    progress: bool = False,
) -> Trail:
    """Follow the path from `start` along its tangent, until the leading parameter is `to`."""
    trail, point = Trail(start), start
    limits = {**dict.fromkeys(filter(math.isfinite, bounds), Status.BOUND), to: Status.SUCCESS}
    if start.value == to:
        return dataclasses.replace(trail, status=Status.SUCCESS)
    bend = np.zeros(len(start.w))  # The curvature, for a predictor of second order.
    wanted = None
    with progress_bar(None, "continuation", progress) as bar:
        while len(trail.arcs) < max_points:
            try:
                if (better := reformulated(point, wanted)) is not point:
                    point, bend, wanted = better, np.zeros(len(better.w)), None
                guess = point.w + step * point.tangent + step**2 / 2 * bend
                arc = Arc(point, point.path.point(guess, point.tangent))
                strain = _strain(arc, trail.arcs[-1] if trail.arcs else None)
                if strain > 2 or _is_broken(arc):
                    raise Rejected()
                ending = _ending(arc, start, limits, stop_at_fold)
            except Rejected as rejection:
                step /= 2
                if rejection.cause != Status.MIN_STEP:
                    trail.cause = rejection.cause
                if step < _MIN_STEP:
                    return dataclasses.replace(trail, status=Status.MIN_STEP)
                continue
            if ending:
                is_new = np.abs(ending[0].w - point.w).max() > 1e-11 or not trail.arcs
                trail.arcs.append(Arc(point if is_new else trail.arcs.pop().a, ending[0]))
                return dataclasses.replace(trail, status=ending[1], cause=None)
            trail.arcs.append(arc)
            if len(limits) == 1 and _runs_away(arc.b, start, to):
                return dataclasses.replace(trail, status=Status.RUNAWAY, cause=None)
            bend, point = (arc.b.tangent - point.tangent) / arc.length, arc.b
            wanted = wanted_scale(arc.a, arc.b)
            longest = _MAX_STEP * max(1, np.max(wanted / point.path.scale))
            step = min(step / max(strain, 0.5), longest)
            bar.update()
    return dataclasses.replace(trail, cause=None)
