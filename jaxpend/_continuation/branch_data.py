"""The record of a continuation run: its arcs, and why it ended."""

import dataclasses
import functools
from typing import Generic

from .._core.status import Status
from .arc import Arc, Corner
from .point import P, Point

_NATURAL = (
    *(Status.SUCCESS, Status.BOUND, Status.CLOSED, Status.COLLAPSED),
    *(Status.EQUILIBRIUM, Status.INFINITE_PERIOD),
)


def _described(point: Point, status: Status, cause: Status | None) -> str:
    what = "reached the target" if status == Status.SUCCESS else status.message
    why = f" ({cause.cause})" if cause not in (None, status) else ""
    return f"{what} at {point.path.names[-1]} = {point.value:.10g}{why}"


@dataclasses.dataclass
class BranchData(Generic[P]):
    """The arcs of a path so far, and why it ended.

    Attributes:
        cause: The failure that stopped a path that stalled.
        back_status, back_cause: The status and the cause at `start`, if it was followed both ways.
    """

    start: P
    arcs: list[Arc[P]] = dataclasses.field(default_factory=list)
    status: Status = Status.MAX_POINTS
    cause: Status | None = None
    back_status: Status | None = None
    back_cause: Status | None = None

    @property
    def end(self) -> P:
        return self.arcs[-1].b if self.arcs else self.start

    @property
    def ends(self) -> list[tuple[P, Status]]:
        """Each last point with its status: ahead, and then behind if followed both ways."""
        behind = [] if self.back_status is None else [(self.start, self.back_status)]
        return [(self.end, self.status), *behind]

    @property
    def early_ends(self) -> list[P]:
        """The ends at which the continuation failed or was cut short."""
        return [point for point, status in self.ends if status not in _NATURAL]

    @property
    def verdict(self) -> Status:
        """The overall status: that of the forward end, unless only the backward end failed."""
        return next((status for _, status in self.ends if status not in _NATURAL), self.status)

    @property
    def is_complete(self) -> bool:
        return not self.early_ends

    @property
    def message(self) -> str:
        ahead = _described(self.end, self.status, self.cause)
        if self.back_status is None:
            return ahead
        behind = _described(self.start, self.back_status, self.back_cause)
        if self.back_status == self.status in _NATURAL:
            return f"{behind} and at {self.end.value:.10g}"
        return f"{behind}, and {ahead}"


def backward(arcs: list[Arc[P]]) -> list[Arc[P]]:
    """The arcs of a path as seen from its other end."""
    other = functools.cache(Point.turned)  # Arcs that share a point must still do so.
    return [
        Corner(other(arc.b), other(arc.a), arc.kind, other(arc.point))
        if isinstance(arc, Corner)
        else Arc(other(arc.b), other(arc.a))
        for arc in reversed(arcs)
    ]


def joined(back: BranchData[P], ahead: BranchData[P]) -> BranchData[P]:
    """Join two trails that set off from one point in opposite directions."""
    arcs = backward(back.arcs) + ahead.arcs
    start = arcs[0].a if back.arcs else ahead.start
    return BranchData(start, arcs, ahead.status, ahead.cause, back.status, back.cause)
