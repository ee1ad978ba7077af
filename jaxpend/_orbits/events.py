"""List the impacts, switches and stick–slip transitions along a periodic orbit."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._core.types import Nodes, State
from .._integrate.listing import Instant, instants
from .problem import ShootingProblem

# Each segment is searched with a delay, so that an event at a node counts once. In periods it is
# this arbitrary fraction of the square root of the error, and so far above the error of any time.
_DELAY = 0.41
_SIMULTANEOUS = 1e-10  # Transitions within this many periods of each other are one event.


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """An instant at which the field or the state is not smooth.

    Attributes:
        t: Its time.
        x: The state just before. `after` is the state just after, which only an impact changes.
        kind: `"impact"`; `"stick"` or `"slip"`, where sliding begins or ends; or else `"switch"`.
    """

    t: float
    x: State
    kind: str
    after: State

    def __repr__(self) -> str:
        return f"Event({self.kind}, t={self.t:.10g}, x=({', '.join(f'{a:.10g}' for a in self.x)}))"


def _merged(found: list[Instant]) -> Iterator[Instant]:
    """Merge each group of simultaneous transitions into one."""
    times = np.array([instant.periods for instant in found])
    for group in np.split(
        np.arange(len(found)), np.flatnonzero(np.diff(times) > _SIMULTANEOUS) + 1
    ):
        if parts := [found[i] for i in group]:
            fired, matters = np.max([(part.fired, part.matters) for part in parts], axis=0)
            last = parts[-1]
            yield parts[0]._replace(
                after=last.after, slides=last.slides, fired=fired, matters=matters
            )


def _kind(instant: Instant) -> str:
    """The `Event.kind` of a transition, or "" if it changes neither the field nor the state."""
    if instant.fired:
        return "impact"
    if instant.slid != instant.slides:
        return "stick" if instant.slides > instant.slid else "slip"
    return "switch" if instant.matters else ""


def events_of(cycle: ShootingProblem, nodes: Nodes) -> list[Event]:
    """The events of the orbit through `nodes` in [t0, t0 + mT), in order of time."""
    if not cycle.has_events:
        return []
    m, period, found = int(cycle.m), float(cycle.system.period), []
    length, delay = m / len(nodes), _DELAY * float(cycle.settings.noise) ** 0.5
    for k, x in enumerate(nodes):
        listed = instants(cycle.system, x, cycle.t0, length + delay, cycle.settings, k * length)
        found += [i._replace(periods=i.periods + k * length) for i in listed if i.periods > delay]

    def event(instant: Instant) -> Event:
        laps = instant.periods > m - _SIMULTANEOUS
        t, turns = max(instant.periods - laps * m, 0) * period, 2 * np.pi * laps * cycle.winding
        after = instant.after if instant.fired else instant.before
        return Event(float(cycle.t0 + t), instant.before - turns, _kind(instant), after - turns)

    return sorted(map(event, filter(_kind, _merged(found))), key=lambda event: event.t)
