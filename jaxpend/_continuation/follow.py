"""Pseudo-arclength continuation (Keller, 1977), with a predictor of second order.

This is the driver of the compiled loop in `march.py`. It inspects each step, adapts the units and
the discretisation, and decides where the path ends.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Generic

import numpy as np

from .._core.status import Status
from .._jax.progress import progress_bar
from .arc import Arc, Corner
from .branch_data import BranchData
from .control import FIRST_STEP, MIN_STEP
from .ending import Endings, Goal
from .path import Position
from .point import P, Rejected
from .units import in_powers_of_two, needs_rescaling

MAX_POINTS = 2000  # The default budget of steps, which stops a path that never ends.
# Each call of the compiled loop has an overhead, but its steps beyond an end are wasted. So the
# count of steps in a call grows while calls take fewer seconds than `_QUICK_CALL`, and else halves.
_FIRST_COUNT, _MAX_COUNT, _QUICK_CALL = 8, 64, 0.1
_SAME_POINT = 1e-11  # An end this near to the last point replaces it.


def _rescaled(position: Position) -> Position:
    """Restate a position in the units that are wanted there, rounded to powers of two."""
    point, control, before, _ = position
    path = dataclasses.replace(point.path, scale=in_powers_of_two(control.wanted))
    tangent = point.tangent * point.path.scale / path.scale
    point, jacobian = path.linearized(point.z / path.scale, tangent / np.linalg.norm(tangent))
    # The curvature is unknown in the new units, so the next prediction is along the tangent.
    before = dataclasses.replace(before, path=path, w=before.z / path.scale, tangent=point.tangent)
    return Position(point, control._replace(wanted=path.scale), before, jacobian)


def _adapted(position: Position) -> Position:
    """A position in better units, and with a better discretisation, if it needs those.

    A singular start is left as it is, because no corrector could restate it.
    """
    if position.point.is_singular:
        return position
    if needs_rescaling(position.control.wanted / position.point.path.scale):
        position = _rescaled(position)
    while (point := position.point.path.problem.adapted(position.point)) is not None:
        position = Position.at(point, position.control.step, position.control.cause)
    return position


def _end_at(arcs: list[Arc], last: Arc) -> None:
    """Append the `last` arc. If it is too short for a model, the one before takes its end."""
    is_smooth = bool(arcs) and arcs[-1].b is last.a and not isinstance(arcs[-1], Corner)
    if is_smooth and last.length <= _SAME_POINT:
        arcs[-1] = Arc(arcs[-1].a, last.b)
    elif last.length or not arcs:
        arcs.append(last)


class Follower(Generic[P]):
    """A continuation in progress. It checks each step of the compiled loop, and redoes bad ones.

    Attributes:
        trail: The arcs so far.
        position: Where the next step starts.
    """

    def __init__(self, start: P, goal: Goal, step: float) -> None:
        self.trail, self.goal, self.position = BranchData(start), goal, Position.at(start, step)
        self._endings, self._monitors = Endings(start, goal), start.path.problem.monitors

    @property
    def point(self) -> P:
        return self.position.point

    def restart(self, point: P, step: float) -> None:
        """Go on from `point`, with a step of this length."""
        self.position = Position.at(point, step)

    def advance(self, count: int) -> Status | None:
        """Take up to `count` steps, and say why the path ends if it does."""
        tried, cause = self.position.control.step, self.position.control.cause
        try:
            self.position = _adapted(self.position)
            limits, max_step = list(self.goal.limits), self.goal.max_step
            steps, last = self.point.path.steps(self.position, count, limits, max_step)
            for position in steps:
                tried, cause = position.control.taken, position.control.cause
                if (status := self._take(position.point)) is not None:
                    return status
                self.position = position
            self.position = last
        except Rejected as rejection:
            cause = cause if rejection.cause == Status.MIN_STEP else rejection.cause
            control = self.position.control._replace(step=tried / 2, cause=cause)
            self.position = self.position._replace(control=control)
        has_stalled = not self.position.control.step >= MIN_STEP
        return self.point.path.problem.recover(self) if has_stalled else None

    def _take(self, point: P) -> Status | None:
        """Append the arc to `point`, and return the path's status if it ends on that arc."""
        arc, arcs = Arc(self.point, point), self.trail.arcs
        for monitor in self._monitors:
            if (status := monitor.screen(arc)) is not None:
                return status
        if ending := self._endings.on(arc, is_first=not arcs):
            _end_at(arcs, Arc(arc.a, ending[0]))
            return ending[1]
        arcs.append(arc)
        for monitor in self._monitors:
            if (status := monitor.status(self)) is not None:
                return status
        return None


def follow(
    start: P,
    to: float,
    bounds: Sequence[float] = (),
    *,
    step: float = FIRST_STEP,
    max_step: float = math.inf,
    stop_at_fold: bool = False,
    max_points: int = MAX_POINTS,
    progress: bool = False,
) -> BranchData[P]:
    """Follow the path from `start` along its tangent, until the leading parameter is `to`.

    If it is `to` at the start, the path has no arc.

    Args:
        bounds: Other values of that parameter at which the path ends.
        step: The length of the first step, in the units of the path.
        max_step: The largest change of the leading parameter in one step.
    """
    if start.value == to:
        return BranchData(start, status=Status.SUCCESS)
    limits = {**dict.fromkeys(filter(math.isfinite, bounds), Status.BOUND), to: Status.SUCCESS}
    follower = Follower(start, Goal(to, limits, stop_at_fold, max_step), step)
    trail, count = follower.trail, _FIRST_COUNT
    with progress_bar(None, "continuation", progress) as bar:
        while (done := len(trail.arcs)) < max_points:
            began = time.perf_counter()
            if (status := follower.advance(min(count, max_points - done))) is not None:
                code = int(follower.position.control.cause) * (status == Status.MIN_STEP)
                trail.status, trail.cause = status, Status(code) or None
                break
            is_quick = time.perf_counter() - began < _QUICK_CALL
            count = min(4 * count, _MAX_COUNT) if is_quick else -(-count // 2)
            bar.update(len(trail.arcs) - done)
    return start.path.problem.audited(trail)
