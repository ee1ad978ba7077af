"""Adapt the shooting mesh along a path: add segments, and keep the nodes away from events."""

import dataclasses

import numpy as np

from .._continuation.path import Path
from .._core.types import Flag, Nodes, Scalar, Vector
from .._maps.states import states_at
from .._orbits.node_shift import best_node_shift, carry
from .._orbits.problem import ShootingProblem
from .point import OrbitPoint, split

MARGIN = 0.01  # The time, in periods, to keep between a node and an event where possible.
MAX_SEGMENTS = 64  # No mesh this fine is refined, which bounds the cost of a step.
MAX_GROWTH = 1e3  # A segment that stretches errors more than this may be cut in four.
_GROWTH_PER_SEGMENT = 10.0  # An orbit is very unstable if a multiplier exceeds this per segment.
_DIFFERENCE = 1e-8  # The step of the difference that carries a tangent: about the root of rounding.


def needs_segments(point: OrbitPoint, max_shear: float) -> Flag:
    """Whether the orbit is so unstable that its shooting segments must be subdivided.

    Large derivatives that come from an event near grazing need no more segments. Nor do those from
    shear, up to `max_shear`.
    """
    count, modulus_squared = len(point.sizes), point.real[0] ** 2 + point.imaginary[0] ** 2
    is_unstable = modulus_squared >= _GROWTH_PER_SEGMENT ** (2 * min(count, MAX_SEGMENTS))
    # Near a grazing the growth goes as 1 / turn, so there their product stays far below the limit.
    is_steep = (point.growth > MAX_GROWTH) & (point.growth * point.turn > MAX_GROWTH / 10)
    return is_steep & (is_unstable | (point.growth > max_shear)) & (count < MAX_SEGMENTS)


def may_stay_single(point: OrbitPoint) -> bool:
    """Whether the orbit has one segment, and one would still do if it were traversed twice."""
    squares = point.multipliers**2
    twice = dataclasses.replace(
        point, growth=point.growth**2, real=squares.real, imaginary=squares.imag
    )
    return len(point.sizes) == 1 and not needs_segments(twice, point.path.problem.max_shear)


def _quartered(cycle: ShootingProblem, nodes: Nodes) -> Nodes:
    length, (system, t0, _, _, settings, *_) = cycle.m / len(nodes), cycle
    periods = np.arange(4) / 4 * length
    parts = [
        states_at(system, x[None], t0, periods, settings, shift, may_interpret=True)[0][0]
        for shift, x in zip(cycle.shifts(len(nodes)), nodes, strict=True)
    ]
    return np.vstack(parts)


def with_segments(point: OrbitPoint) -> OrbitPoint:
    """Restate `point` on a path with four times as many shooting segments."""
    path, n, d = point.path, point.sizes.size, len(point.speed)
    finer = _quartered(*point.split())
    largest = path.scale[:n].reshape(-1, d).max(axis=0)
    scale = np.append(np.tile(2 * largest, len(finer)), path.scale[n:])  # Units go as √segments.
    first = 4 * point.tangent[:d] * path.scale[:d] / scale[:d]
    if path.problem.has_phase:  # The new phase condition changes the part along the flow.
        flow = point.speed / scale[:d]
        first -= (first @ flow) / (flow @ flow) * flow
    normal = np.concatenate([first, np.zeros(finer.size - d), point.tangent[n:]])
    new = dataclasses.replace(path, scale=scale)
    return new.point(np.append(finer, point.z[n:]) / scale, normal)


def _clear_of_events(path: Path, w: Vector) -> tuple[Path, Scalar, Nodes]:
    """Shift the nodes in phase, away from events: the new path, the shift in periods, the nodes."""
    periods, moved, clearance = best_node_shift(*split(path, w))
    cycle = path.problem.cycle._replace(lead=np.asarray(path.problem.cycle.lead + periods))
    margin = min(float(clearance) / 4, MARGIN)  # Leave room, or the next step would shift again.
    problem = dataclasses.replace(path.problem, cycle=cycle, margin=margin)
    return path.with_problem(problem), periods, moved


def clear_start(path: Path, nodes: Nodes) -> tuple[Path, np.ndarray]:
    """The path and its first orbit's nodes, shifted in phase if an event is near a node."""
    w = path.at_start(nodes)
    if path.problem.is_smooth or path.point(w, path.leading, iterate=False).clearance > MARGIN:
        return path, np.asarray(nodes)
    new, _, moved = _clear_of_events(path, w)
    return new, np.asarray(moved)


def with_shifted_phase(point: OrbitPoint) -> OrbitPoint:
    """Restate `point` on a path whose nodes are shifted in phase, away from events."""
    path = point.path
    new, periods, _ = _clear_of_events(path, point.w)

    def carried(w: Vector) -> Vector:
        nodes = carry(*split(path, w), periods)[0]
        return np.append(np.ravel(nodes) / path.scale[: path.size], w[path.size :])

    tangent = (w := carried(point.w)) - carried(point.w - _DIFFERENCE * point.tangent)
    return new.point(w, tangent / np.linalg.norm(tangent))
