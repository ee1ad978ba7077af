"""Pseudo-arclength continuation (Keller, 1977), with a predictor of second order.

This is the driver of the compiled loop in `march.py`. It inspects each step, adapts the equations,
crosses borders and decides where the path ends.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np

from .._core.autonomous import is_free, is_unfolded
from .._core.status import Status
from .._jax.parallel import progress_bar
from .adaptation import MAX_SEGMENTS
from .arc import Arc
from .audit import audited
from .border import Corner, corner, merge_last_arcs
from .branch_data import BranchData
from .control import FIRST_STEP, MIN_STEP, StepState
from .copies import distance_to_shorter_period
from .ending import Endings
from .path import Point, Rejected, reformulated, with_segments
from .termination import is_conservative, termination_status

MAX_POINTS = 2000
_RUNAWAY = 4  # How much the forcing period may grow behind the start of a path without bounds.
_RESTART_ERROR = 1e-6  # The largest error of a point from which a stalled path may restart.
_QUICK_CALL = 0.1  # Calls that take fewer seconds than this are asked for more points.


def _at_limit(gap: Corner, value: float) -> Point:
    """The orbit at `value` within a corner; the orbit at the border if that cannot be resolved."""
    path = gap.a.path
    for end in (gap.b, gap.a):
        with contextlib.suppress(Rejected):
            w = end.w + (value / path.scale[-1] - end.w[-1]) * end.tangent / end.tangent[-1]
            return path.point(w, np.sign(end.tangent[-1]) * path.leading)
    return gap.point


def _runs_away(point: Point, start: Point, to: float) -> bool:
    """Whether the path has turned away from its target, and its period has changed too much.

    Toward a frequency of zero a path never ends, and each step costs more than the last.
    """
    is_behind = (point.value - start.value) * (to - start.value) < 0
    system, ratio = start.path.cycle.system, point.period / start.period
    if is_unfolded(system):
        return bool(is_behind and not 1 / _RUNAWAY <= ratio <= _RUNAWAY)
    return bool(is_behind and ratio > _RUNAWAY and not is_free(system))


@dataclasses.dataclass
class _Follower:
    """A continuation in progress. It checks each step of the compiled loop, and redoes bad ones."""

    trail: BranchData
    point: Point
    step_state: StepState
    to: float
    endings: Endings

    def advance(self, count: int) -> Status | None:
        """Take up to `count` steps, and say why the path ends if it does."""
        try:
            self.point, self.step_state = reformulated(self.point, self.step_state)
            steps, last = self.point.path.steps(
                self.point, self.step_state, count, list(self.endings.limits)
            )
            for point, step_state in steps:
                self.step_state = self.step_state._replace(
                    step=step_state.taken, cause=step_state.cause
                )
                if (status := self._take(point)) is not None:
                    return status
                self.point, self.step_state = point, step_state
            self.step_state = last
        except Rejected as rejection:
            cause = self.step_state.cause if rejection.cause == Status.MIN_STEP else rejection.cause
            self.step_state = self.step_state._replace(step=self.step_state.step / 2, cause=cause)
        if self.step_state.step >= MIN_STEP:
            return None
        status = Status.MIN_STEP if self.point.path.cycle.lead is None else self._turn_corner()
        if status != Status.MIN_STEP:
            return status
        return termination_status(self.trail.arcs, has_stalled=True) or self._retry_with_segments()

    def _retry_with_segments(self) -> Status | None:
        """Restart a stalled branch of free cycles from its last accurate point, on more segments.

        A cycle may repel strongly on one stretch, as a canard does, and show nothing of that over a
        whole segment. Returns `None` on a restart, and else `MIN_STEP`.
        """
        arcs, path = self.trail.arcs, self.point.path
        if not is_free(path.cycle.system) or path.shape.segments >= MAX_SEGMENTS:
            return Status.MIN_STEP
        for k, arc in reversed(list(enumerate(arcs))):
            if isinstance(arc, Corner):
                break
            if arc.length > FIRST_STEP / 4 and max(arc.a.error, arc.a.uncertainty) < _RESTART_ERROR:
                with contextlib.suppress(Rejected):
                    point = arc.a
                    while point.path.shape.segments <= path.shape.segments:
                        point = with_segments(point)
                    self.point, self.step_state = point, point.path.step_state(arc.length / 2)
                    del arcs[k:]
                    return None
        return Status.MIN_STEP

    def _turn_corner(self) -> Status | None:
        """Cross the border at which the path has stalled, or return why the path ends there."""
        arcs = self.trail.arcs
        if (arcs and isinstance(arcs[-1], Corner)) or (gap := corner(self.point)) is None:
            return Status.MIN_STEP
        merge_last_arcs(arcs, gap.a)
        if arcs and distance_to_shorter_period(gap.a) < 1e-4 * distance_to_shorter_period(
            arcs[len(arcs) // 2].a
        ):
            return Status.COLLAPSED
        arcs.append(gap)
        for limit, status in self.endings.limits.items():
            if (self.point.value - limit) * (gap.b.value - limit) <= 0 < len(arcs) - 1:
                arcs[-1] = Corner(gap.a, _at_limit(gap, limit), gap.kind, gap.point)
                return status
        if gap.b is gap.a:
            return Status.BORDER
        if self.endings.stop_at_fold and gap.a.tangent[-1] * gap.b.tangent[-1] < 0:
            return Status.FOLD
        self.point, self.step_state = gap.b, gap.b.path.step_state(FIRST_STEP / 16)
        return None

    def _take(self, point: Point) -> Status | None:
        """Append the arc to `point`, and return the path's status if it ends on that arc."""
        arc, arcs, start = Arc(self.point, point), self.trail.arcs, self.trail.start
        if not is_conservative(point):
            return Status.NOT_CONSERVATIVE
        if ending := self.endings.on(arc):
            is_new = np.abs(ending[0].w - arc.a.w).max() > 1e-11 or not arcs
            arcs.append(Arc(arc.a if is_new else arcs.pop().a, ending[0]))
            return ending[1]
        arcs.append(arc)
        if (status := termination_status(arcs)) is not None:
            return status
        return (
            Status.RUNAWAY
            if len(self.endings.limits) == 1 and _runs_away(point, start, self.to)
            else None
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
) -> BranchData:
    """Follow the path from `start` along its tangent, until the leading parameter is `to`."""
    trail, count = BranchData(start), 8
    if start.value == to:
        return dataclasses.replace(trail, status=Status.SUCCESS)
    limits = {**dict.fromkeys(filter(math.isfinite, bounds), Status.BOUND), to: Status.SUCCESS}
    follower = _Follower(
        trail, start, start.path.step_state(step), to, Endings(start, limits, stop_at_fold)
    )
    with progress_bar(None, "continuation", progress) as bar:
        while (done := len(trail.arcs)) < max_points:
            before = time.perf_counter()
            if (status := follower.advance(min(count, max_points - done))) is not None:
                code = int(follower.step_state.cause) * (status == Status.MIN_STEP)
                return audited(
                    dataclasses.replace(trail, status=status, cause=Status(code) or None)
                )
            count = (
                min(4 * count, 64) if time.perf_counter() - before < _QUICK_CALL else -(-count // 2)
            )
            bar.update(len(trail.arcs) - done)
    return audited(trail)
