"""The one path follower: pseudo-arclength continuation with step control."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.status import Status
from .._core.system import wrap
from .._core.types import Vector
from .._jax.parallel import progress_bar
from .._numerics.chebyshev import real_roots
from .._orbits.phase import carry
from .arc import Arc
from .border import Corner, close_in, corner
from .control import FIRST_STEP, MIN_STEP, TURN, Stride
from .kinds import BRANCH_POINT, FOLD
from .path import Point, Rejected, reformulated

MAX_POINTS = 2000
_RUNAWAY = 4  # How much the forcing period may grow behind the start of a path without bounds.
_BRIEF = 0.1  # Calls that take fewer seconds than this are asked for more points.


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
        return f"{what} at {self.end.path.names[-1]} = {self.end.value:.10g}{why}"


class _Ending(NamedTuple):
    s: float
    status: Status
    value: float | None = None


def _closes(arc: Arc, start: Point) -> bool:
    """Whether the arc may pass through the start of the path again."""
    if arc.a is start or abs(arc.a.value - start.value) > 1.1 * arc.length * arc.a.path.scale[-1]:
        return False
    before = _offset(arc.a, start)
    is_near = math.hypot(*before) < 1.1 * arc.length
    return bool(is_near and before @ arc.chord > 0 >= _offset(arc.b, start) @ arc.chord)


def _offset(point: Point, start: Point) -> Vector:
    """From `point` to `start`, with angles modulo 2π."""
    if len(start.w) != len(point.w):  # The segments have changed, so there is no telling.
        return np.full(len(point.w), np.nan)
    gap, nodes, lead = start.z - point.z, point.sizes, point.path.cycle.lead
    if lead != start.path.cycle.lead:
        there = carry(*start.split(), (lead - start.path.cycle.lead) % start.path.cycle.m)[0]
        gap[: nodes.size] = there.ravel() - point.z[: nodes.size]
    gap[: nodes.size] = wrap(
        point.path.cycle.system, gap[: nodes.size].reshape(nodes.shape)
    ).ravel()
    return gap / point.path.scale


def _ending(
    arc: Arc, start: Point, limits: dict[float, Status], stop_at_fold: bool
) -> tuple[Point, Status] | None:
    """Where on this arc the path ends, if it does."""
    turns, closes = arc.changes_sign(FOLD), _closes(arc, start)
    passed = any((arc.a.value - limit) * (arc.b.value - limit) <= 0 for limit in limits)
    # A determinant changes sign at a branch point, but also after a jump across a narrow gap.
    # A model tells them apart, unless the arc is hardly longer than the error of its points.
    is_long = arc.length > 100 * min(arc.a.error, arc.b.error)
    may_have_jumped = is_long and arc.changes_sign(BRANCH_POINT)
    if not (turns or closes or passed or may_have_jumped):
        return None
    # Near a turn, whether a limit is reached at all depends on the last digits.
    reach = arc.length * arc.a.path.scale[-1] * TURN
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
            ends += [_Ending(s, Status.FOLD) for s in real_roots(model.test(FOLD))]
        if closes:
            offset = _offset(model.arc.a, start)
            s = 2 * float(offset @ model.arc.chord) / model.arc.length - 1
            if abs(s) <= 1 and np.abs(model.position(s) - model.arc.a.w - offset).max() < 1e-6:
                ends.append(_Ending(s, Status.CLOSED))
        for s, status, value in sorted(ends, key=lambda end: end.s):
            if model.arc.a is not start or s > -1 + 1e-6 or value != start.value:
                end = model.point(s, iterate=False) if value is None else model.point_at(s, value)
                return end, status
    return None


def _at_limit(gap: Corner, value: float) -> Point:
    """The orbit at a value within the gap; the one at the border, if no other can be resolved."""
    path = gap.a.path
    for end in (gap.b, gap.a):
        with contextlib.suppress(Rejected):
            w = end.w + (value / path.scale[-1] - end.w[-1]) * end.tangent / end.tangent[-1]
            return path.point(w, np.sign(end.tangent[-1]) * path.leading)
    return gap.point


def _runs_away(point: Point, start: Point, to: float) -> bool:
    """Toward a frequency of zero a path never ends, and each step costs more than the last."""
    is_behind = (point.value - start.value) * (to - start.value) < 0
    return bool(is_behind and point.period > _RUNAWAY * start.period)


@dataclasses.dataclass
class _Follower:
    """The compiled loop takes the steps. This looks at each, and sends it back if one was bad."""

    trail: Trail
    point: Point
    stride: Stride
    to: float
    limits: dict[float, Status]
    stop_at_fold: bool

    def advance(self, count: int) -> Status | None:
        """Take up to `count` steps, and say why the path ends if it does."""
        try:
            self.point, self.stride = reformulated(self.point, self.stride)
            steps, last = self.point.path.steps(self.point, self.stride, count, list(self.limits))
            for point, stride in steps:
                self.stride = self.stride._replace(step=stride.taken, cause=stride.cause)
                if (status := self._take(point)) is not None:
                    return status
                self.point, self.stride = point, stride
            self.stride = last
        except Rejected as rejection:
            cause = self.stride.cause if rejection.cause == Status.MIN_STEP else rejection.cause
            self.stride = self.stride._replace(step=self.stride.step / 2, cause=cause)
        if self.stride.step >= MIN_STEP:
            return None
        return Status.MIN_STEP if self.point.path.cycle.lead is None else self._turn_corner()

    def _turn_corner(self) -> Status | None:
        arcs = self.trail.arcs
        if (arcs and isinstance(arcs[-1], Corner)) or (gap := corner(self.point)) is None:
            return Status.MIN_STEP
        close_in(arcs, gap.a)
        arcs.append(gap)
        for limit, status in self.limits.items():
            if (self.point.value - limit) * (gap.b.value - limit) <= 0 < len(arcs) - 1:
                arcs[-1] = Corner(gap.a, _at_limit(gap, limit), gap.kind, gap.point)
                return status
        if gap.b is gap.a:
            return Status.BORDER
        if self.stop_at_fold and gap.a.tangent[-1] * gap.b.tangent[-1] < 0:
            return Status.FOLD
        self.point, self.stride = gap.b, gap.b.path.stride(FIRST_STEP / 16)
        return None

    def _take(self, point: Point) -> Status | None:
        arc, arcs, start = Arc(self.point, point), self.trail.arcs, self.trail.start
        if ending := _ending(arc, start, self.limits, self.stop_at_fold):
            is_new = np.abs(ending[0].w - arc.a.w).max() > 1e-11 or not arcs
            arcs.append(Arc(arc.a if is_new else arcs.pop().a, ending[0]))
            return ending[1]
        arcs.append(arc)
        return (
            Status.RUNAWAY if len(self.limits) == 1 and _runs_away(point, start, self.to) else None
        )


def follow(
    start: Point,
    to: float,
    bounds: Sequence[float] = (),
    *,
    step: float = FIRST_STEP,
    stop_at_fold: bool = False,
    max_points: int = MAX_POINTS,
    progress: bool = False,
) -> Trail:
    """Follow the path from `start` along its tangent, until the leading parameter is `to`."""
    trail, count = Trail(start), 8
    if start.value == to:
        return dataclasses.replace(trail, status=Status.SUCCESS)
    limits = {**dict.fromkeys(filter(math.isfinite, bounds), Status.BOUND), to: Status.SUCCESS}
    follower = _Follower(trail, start, start.path.stride(step), to, limits, stop_at_fold)
    with progress_bar(None, "continuation", progress) as bar:
        while (done := len(trail.arcs)) < max_points:
            before = time.perf_counter()
            if (status := follower.advance(min(count, max_points - done))) is not None:
                code = int(follower.stride.cause) * (status == Status.MIN_STEP)
                return dataclasses.replace(trail, status=status, cause=Status(code) or None)
            count = min(4 * count, 64) if time.perf_counter() - before < _BRIEF else -(-count // 2)
            bar.update(len(trail.arcs) - done)
    return trail
