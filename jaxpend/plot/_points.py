"""Sample orbits for drawing, and wrap angles into [−π, π)."""

from collections.abc import Sequence

import numpy as np

from .._core.types import States, Times
from .._orbits.events import Event
from .._orbits.orbit import Orbit

PER_PERIOD = 128  # The samples of an orbit in each forcing period.


def wrapped(points: States, angles: Sequence[int]) -> np.ndarray:
    """Return a copy of `points` with the coordinates `angles` wrapped into [−π, π)."""
    points = np.array(points, float)
    points[..., list(angles)] = (points[..., list(angles)] + np.pi) % (2 * np.pi) - np.pi
    return points


def wrapped_line(points: States, angles: Sequence[int]) -> np.ndarray:
    """Wrap the angles of a line into [−π, π), with a row of NaN wherever one jumps across ±π."""
    points = wrapped(points, angles)
    jumps = (np.abs(np.diff(points[:, list(angles)], axis=0)) > np.pi).any(axis=1)
    return np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def on_both_edges(points: np.ndarray, angles: Sequence[int]) -> np.ndarray:
    """Add to wrapped `points` a copy, at the opposite edge, of each that has an angle of ±π."""
    for angle in angles:
        copies = points[np.abs(points[:, angle]) > np.pi - 1e-6]
        copies[:, angle] *= -1
        points = np.vstack([points, copies])
    return points


def sample(orbit: Orbit) -> tuple[Times, np.ndarray]:
    """Times and states over one period of an orbit, `PER_PERIOD` to each forcing period."""
    ts = orbit.t0 + np.linspace(0, float(orbit.period), PER_PERIOD * orbit.m + 1)
    return ts, np.asarray(orbit.at(ts))


def outline(orbit: Orbit, events: Sequence[Event]) -> tuple[Times, np.ndarray]:
    """Return times and states over one period, including `events`, with a NaN break at impacts."""
    ts, states = sample(orbit)
    for event in events:
        sides = [event.x, np.nan * event.x, event.after] if event.kind == "impact" else [event.x]
        is_apart = np.abs(ts - event.t) > 1e-9 * float(orbit.period)
        place = np.searchsorted(ts[is_apart], event.t)
        states = np.insert(states[is_apart], place, sides, axis=0)
        ts = np.insert(ts[is_apart], place, [event.t] * len(sides))
    return ts, states


def stroboscopic_points(orbit: Orbit, t0: float) -> np.ndarray:
    """The `m` points of an orbit in the portrait at time `t0`."""
    ts = t0 + np.arange(orbit.m) * float(orbit.system.period)
    return wrapped(np.asarray(orbit.at(ts)), orbit.system.angles)
