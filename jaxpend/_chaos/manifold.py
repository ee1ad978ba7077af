"""The stable and unstable manifolds of a planar saddle."""

import dataclasses
from typing import Any

import numpy as np

from .._core.inputs import as_count, as_positive
from .._core.parallel import pad
from .._core.status import warn
from .._integrate.solve import solve
from .._maps.points import for_each_point
from .._orbits.orbit import Orbit, require_orbit
from .._orbits.shooting import Cycle

_BATCH = 64
_MAX_MULTIPLIER = 1e9  # Beyond it, one step of the map spans more digits than there are.
_FINEST = 1e-11  # Of the parameter θ.


def _laps(x: Any, cycle: Cycle, laps: Any) -> Any:
    """The map whose fixed point the orbit is, `laps` times."""
    image, _ = solve(cycle.system, x, cycle.t0, laps * cycle.m, cycle.settings)
    return image - 2 * np.pi * laps * cycle.winding


@dataclasses.dataclass(frozen=True)
class _Side:
    """One branch. Level k of it is the k-th image of the segment x + offset · growth^(θ − 1)."""

    orbit: Orbit
    offset: np.ndarray
    growth: float
    laps: int

    def image(self, points: np.ndarray, times: int) -> np.ndarray:
        laps = np.int64(times * self.laps)
        parts = np.split(points, range(_BATCH, len(points), _BATCH))
        images = [
            for_each_point(_laps, pad(p, _BATCH), self.orbit.cycle, laps, name="manifold")
            for p in parts
        ]
        return np.concatenate(images)[: len(points)]

    def at(self, theta: np.ndarray, level: int) -> np.ndarray:
        seeds = np.asarray(self.orbit.x) + np.outer(self.growth ** (theta - 1), self.offset)
        return self.image(seeds, level)


def _arclength(points: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def _too_coarse(points: np.ndarray, spacing: float, angle: float) -> np.ndarray:
    """The segments that are too long, end in a failure, or meet a neighbour at too sharp a turn."""
    steps = np.diff(points, axis=0) @ [1, 1j]
    sharp = np.pad(np.abs(np.angle(steps[1:] * steps[:-1].conj())) > angle, 1)
    return ~(np.abs(steps) <= spacing) | (
        (sharp[:-1] | sharp[1:]) & (np.abs(steps) > 1e-3 * spacing)
    )


def _grow(
    side: _Side, length: float, spacing: float, angle: float, max_points: int
) -> tuple[np.ndarray, str]:
    """The points of a branch, and why it is shorter than `length`, if it is."""
    theta = np.linspace(0, 1, 4)
    curve, points, level = np.asarray(side.orbit.x)[None], side.at(theta, 0), 0
    reached, longest = 0.0, 0.0
    while True:
        points, level = side.image(points, 1), level + 1
        reached += np.linalg.norm(points[0] - curve[-1])
        while True:
            # Chords are shorter than arcs, so what lies beyond the length now always will.
            keep = np.count_nonzero(reached + _arclength(points) < length) + 1
            theta, points = theta[:keep], points[:keep]
            gaps = np.flatnonzero(_too_coarse(points, spacing, angle) & (np.diff(theta) > _FINEST))
            if not len(gaps) or len(curve) + len(points) + len(gaps) > max_points:
                break
            middle = (theta[gaps] + theta[gaps + 1]) / 2
            theta, points = (
                np.insert(theta, gaps + 1, middle),
                np.insert(points, gaps + 1, side.at(middle, level), 0),
            )

        broken = ~(np.diff(_arclength(points)) <= spacing) & np.isfinite(points[:-1]).all(axis=1)
        good = (
            points[: np.argmax(broken) + 1]
            if broken.any()
            else points[np.isfinite(points).all(axis=1)]
        )
        curve, gained = np.vstack([curve, good[level > 1 :]]), _arclength(good)[-1]
        reached, longest = reached + gained, max(longest, gained)
        if len(gaps) or len(curve) >= max_points:
            return curve[:max_points], f"it needs more than max_points = {max_points} points"
        if len(good) < len(points):
            return curve, "it blows up, or is stretched beyond the resolution of float64"
        if reached >= length:
            curve[-1] += (curve[-2] - curve[-1]) * min(
                1, (reached - length) / np.linalg.norm(curve[-2] - curve[-1])
            )
            return curve, ""
        if gained < 1e-9 * longest:  # It ends in an attractor.
            return curve, ""


def manifold(
    orbit: Orbit,
    which: str,
    length: float,
    *,
    spacing: float = 0.01,
    angle: float = 0.1,
    max_points: int = 100_000,
) -> tuple[np.ndarray, np.ndarray]:
    """The two branches of a planar saddle's manifold at `orbit.t0`, as arrays of points from `orbit.x`.

    Angles are not wrapped. A branch that runs into an attractor ends there. One that is cut short
    for another reason keeps its points, and a warning says why.

    Args:
        which: `"stable"` or `"unstable"`.
        length: The arclength of each branch.
        spacing: The greatest distance between neighbouring points.
        angle: The greatest turn at a point, in radians, down to a thousandth of `spacing`.
        max_points: The most points in each branch.
    """
    require_orbit(orbit, "manifold")
    if which not in ("stable", "unstable"):
        raise ValueError(f'which must be "stable" or "unstable", got {which!r}.')
    if len(orbit.x) != 2 or orbit.kind != "saddle":
        raise ValueError(f"manifold needs a planar saddle, got {orbit}.")
    sizes = [
        float(as_positive(v, k))
        for k, v in dict(length=length, spacing=spacing, angle=angle).items()
    ]
    max_points = as_count(max_points, "max_points", 2)

    outward, inward = np.asarray(orbit.multipliers).real
    multiplier, other = (outward, inward) if which == "unstable" else (inward, outward)
    # A negative multiplier swaps the branches, so the map is taken twice.
    laps = (1 if which == "unstable" else -1) * (1 if multiplier > 0 else 2)
    if not (growth := multiplier**laps) <= _MAX_MULTIPLIER:
        raise ValueError(
            f"The {which} manifold stretches by {growth:.3g} in a period; the limit is {_MAX_MULTIPLIER:g}."
        )
    columns = (np.asarray(orbit.monodromy) - other * np.eye(2)).T  # Multiples of the eigenvector.
    vector = max(columns, key=np.linalg.norm)
    offset = (
        vector
        / np.linalg.norm(vector)
        * min(1e-6 * growth**0.25 * (1 + np.abs(orbit.x).max()), min(sizes[:2]) / 4)
    )

    branches = [
        _grow(_Side(orbit, sign * offset, growth, laps), *sizes, max_points=max_points)
        for sign in (1, -1)
    ]  # type: ignore[misc]
    if reasons := sorted({reason for _, reason in branches if reason}):
        warn(f"The {which} manifold is shorter than asked: {'; '.join(reasons)}.")
    return branches[0][0], branches[1][0]
