"""Detect and locate the end of a path within an arc.

A path ends at a limit of its parameter, where it closes, at a branch point if a monitor says so, or
on request at a fold.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple

from .._core.status import Status
from .._numerics.chebyshev import evaluate, real_roots
from .arc import Arc, Model
from .control import TURN
from .monitors import BRANCH_POINT, FOLD
from .point import P, Rejected

_RESOLVED = 100  # An arc shorter than so many errors of its points is too noisy for a model.
_NEAR_ZERO = 0.3  # With no slope to go by, a test function below this may be about to vanish.
_NOISE_MARGIN = 10  # A test's change over an arc gives a slope only above so many times its noise.
# A zero that this slope predicts within so many arcs is sought: 1, and a margin for a slope that
# steepens, as it does just after an extremum of the test.
_AHEAD = 3
_AT_START = 1e-6  # A path that starts on a limit does not end there, within this distance in s.


class Goal(NamedTuple):
    """Where a path is to go, and in what steps.

    Attributes:
        to: The target for the leading parameter.
        limits: The values of that parameter at which the path ends, with each one's status.
        max_step: The largest change of that parameter in one step.
    """

    to: float
    limits: dict[float, Status]
    stop_at_fold: bool
    max_step: float


class _End(NamedTuple):
    s: float
    status: Status
    value: float | None = None
    is_singular: bool = False


def _point_of(model: Model[P], end: _End) -> P:
    if end.value is not None:
        return model.point_at(end.s, end.value)
    point = model.point(end.s, iterate=False)
    if not end.is_singular:
        return point
    # Two paths cross here, so only the model knows the tangent of this one.
    return point.as_singular(model.direction(end.s), evaluate(model.tests, end.s))


class Endings(Generic[P]):
    """Finds the end of the path from `start`, given its arcs one after another."""

    def __init__(self, start: P, goal: Goal) -> None:
        self._start, self._goal, problem = start, goal, start.path.problem
        self._copies, self._change = problem.copies(start), problem.change
        self._last: Arc | None = None  # The previous arc.

    def on(self, arc: Arc[P], is_first: bool) -> tuple[P, Status] | None:
        """The last point and the status of the path, if it ends on this arc.

        Args:
            is_first: Whether it is the first arc. That begins at the start, but perhaps on another
                mesh, and so only within the error of the start.

        Raises:
            Rejected: If the arc has jumped to another path, or its end cannot be located.
        """
        ending, self._last = self._ending(arc, is_first), arc
        return ending

    def _nears_branch_point(self, arc: Arc) -> bool:
        """Whether the test function of branch points was heading for a zero within this arc.

        A step onto the other branch, just beyond a pitchfork or a transcritical point, leaves the
        sign of that test unchanged, and so would go unseen.
        """
        here, last = arc.a.test(BRANCH_POINT), self._last
        if last is None:
            return arc.a.path.problem.is_smooth and abs(here) < _NEAR_ZERO
        change = last.b.test(BRANCH_POINT) - last.a.test(BRANCH_POINT)
        if not here * change < 0:
            return False
        last_run, run = (abs(one.b.value - one.a.value) for one in (last, arc))
        noise = _NOISE_MARGIN * float(BRANCH_POINT.noise(last.b))
        is_clear = last.b.value == arc.a.value and abs(change) > noise
        return is_clear and abs(here) * last_run < _AHEAD * abs(change) * run

    def _may_close(self, arc: Arc) -> bool:
        if not self._copies.is_in_reach(arc):
            return False
        is_alike = self._change(arc.a, self._start) < 1
        return bool(is_alike and self._copies.may_lie_ahead(arc) and len(self._copies.beside(arc)))

    def _ending(self, arc: Arc[P], is_first: bool) -> tuple[P, Status] | None:
        limits, closes = self._goal.limits, not is_first and self._may_close(arc)
        first, second = arc.a.value, arc.b.value
        passed = any((first - limit) * (second - limit) <= 0 for limit in limits)
        # Every branch turns where it is born, and no model is exact there.
        turns = arc.changes_sign(FOLD) and not arc.a.is_singular
        # A determinant changes sign at a branch point, but also after a jump across a narrow gap.
        # A model tells them apart, unless the arc is hardly longer than the error of its points.
        is_long = arc.length > _RESOLVED * min(arc.a.error, arc.b.error) and not arc.a.is_singular
        forks = bool(is_long) and arc.changes_sign(BRANCH_POINT)
        if not (turns or closes or passed or forks or (is_long and self._nears_branch_point(arc))):
            return None
        # Near a turn, whether a limit is reached at all depends on the last digits.
        reach = arc.length * arc.a.path.scale[-1] * TURN
        is_near = any(abs(first - limit) < reach for limit in limits)
        is_delicate = closes or (turns and (self._goal.stop_at_fold or is_near))
        models = arc.models() if is_delicate else arc.coarse_models()
        if not all(m.coarse_suffices or m.is_accurate for m in models) or arc.changes_path:
            raise Rejected()
        for model in models:
            at_limits = self._at_limits(model, is_first and model is models[0])
            if ends := [*at_limits, *self._ends(model, turns, closes, forks)]:
                end = min(ends, key=lambda end: end.s)
                return _point_of(model, end), end.status
        return None

    def _at_limits(self, model: Model, is_first: bool) -> Iterator[_End]:
        """The places on one model at which the path passes a limit, but for setting off from it."""
        for value, status in self._goal.limits.items():
            if is_first and value == self._start.value:
                places = [s for s in model.passes(model.arc.a.value) if s > -1 + _AT_START]
            else:
                places = model.passes(value)
            yield from (_End(s, status, value) for s in places)

    def _ends(self, model: Model, turns: bool, closes: bool, forks: bool) -> Iterator[_End]:
        """The other places on one model at which the path would end."""
        for s in real_roots(model.test(BRANCH_POINT)) if forks else ():
            statuses = (m.at_branch_point(model, s) for m in self._start.path.problem.monitors)
            yield from (_End(s, status, is_singular=True) for status in statuses if status)
        if self._goal.stop_at_fold and turns:
            yield from (_End(s, Status.FOLD) for s in real_roots(model.test(FOLD)))
        for s in self._copies.passages(model) if closes else ():
            yield _End(s, Status.CLOSED, is_singular=self._start.is_singular)
