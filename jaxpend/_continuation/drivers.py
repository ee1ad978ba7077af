"""Continuation of orbits and of their bifurcations."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._core.inputs import as_count, as_real, as_scalar, require_known
from .._core.limits import MAX_BOUND, MAX_UNKNOWNS, require_at_most
from .._core.periodicity import require_periodic
from .._core.status import warn
from .._core.types import Vector
from .._jax.interrupt import interruptible
from .._orbits.orbit import Orbit, require_orbit
from .._orbits.shooting import VANISHED
from .bifurcation import Bifurcation
from .branch import Branch
from .control import swing
from .curve import Curve
from .detect import bifurcations
from .follow import MAX_POINTS, Trail, follow
from .kinds import KINDS, Kind, named
from .path import Path, Point, Rejected
from .units import Range

_STEP_OFF = 5e-3  # The longest first step from a bifurcation onto the branch that is born there.


def _goal(
    orbit: Orbit, parameter: str, to: float, bounds: Sequence[float] | None
) -> tuple[float, float, list[float]]:
    """The checked start, target and bounds."""
    system = orbit.system
    require_known([parameter], system.params)
    value = float(
        as_scalar(system.params[parameter], f"A parameter to continue, like {parameter!r},")
    )
    to = float(as_scalar(to, "to"))
    pair = as_real((-math.inf, math.inf) if bounds is None else bounds, "bounds")
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(f"bounds must be (lo, hi) with lo < hi, got {bounds!r}.")
    for what, number in (("The target to", to), (f"The start {parameter}", value)):
        if not pair[0] <= number <= pair[1]:
            raise ValueError(
                f"{what} = {number:.10g} lies outside the bounds {bounds!r}. Widen them."
            )
    on_the_way = np.array([to, value + 0.381966 * (to - value)])
    require_periodic(system, orbit.x, {parameter: on_the_way})
    return value, to, pair.tolist()


def _suited(nodes: np.ndarray, path: Path, to: float) -> Path:
    """`path` in units that suit its start, by how fast the orbit changes with the parameter."""
    *others, leading = path.ranges
    w = np.append(nodes, [r.start for r in path.ranges]) / path.scale
    first = path.point(w, path.leading, iterate=False)
    by_others, by_leading = first.jacobian[:, :-1], first.jacobian[:, -1]
    slope = np.abs(np.linalg.lstsq(by_others, by_leading)[0]) * path.scale[:-1] / path.scale[-1]
    sizes, slope = first.sizes, slope[: first.sizes.size].reshape(first.sizes.shape)
    if not sizes.all():
        here, _, _, span, bends = jax.device_get(path.cycle.survey(nodes[0]))
        reach = slope * leading.most
        # A linear system at rest has no size but that of the motion to come.
        is_to_come = ~bends & (reach > 1e7 * here.grain)
        sizes = np.where(sizes > 0, sizes, np.where(is_to_come, reach, span))
    with np.errstate(divide="ignore"):
        effective = float(np.min(sizes / slope))
    return path.with_units(sizes, [*others, Range.toward(float(leading.start), to, effective)])


def _start(
    orbit: Orbit, name: str, to: float, others: dict[str, Range], kind: Kind | None = None
) -> Point:
    nodes, value = np.asarray(orbit.nodes), float(orbit.system.params[name])
    remedy = "Find the orbit again with fewer segments: continuation adds those that it needs"
    require_at_most(nodes.size, MAX_UNKNOWNS, "segments × dimension", remedy)
    sizes = np.broadcast_to(orbit.scale, nodes.shape)
    is_left_of_the_guess = np.abs(nodes) < 100 * VANISHED * sizes
    nodes = np.where(is_left_of_the_guess, 0, nodes)
    path = Path.of(orbit.cycle, sizes, others | {name: Range.toward(value, to)}, kind)
    try:
        path, nodes = path.clear_start(nodes)
        return _suited(nodes, path, to).start(nodes, math.copysign(1, to - value))
    except Rejected as rejection:
        raise ValueError(
            f"No single path in {name} leads through this orbit: "
            f"{rejection.cause.message}. At a branch point use switch_branch."
        ) from None


def _follow(
    name: str, start: Point, to: float, bounds: list[float], max_points: int, **options: Any
) -> Trail:
    trail = follow(
        start, to, bounds, max_points=as_count(max_points, "max_points", 1, MAX_BOUND), **options
    )
    names, (cycle, nodes) = start.path.names, start.split()
    values = np.array([arc.b.z[-len(names) :] for arc in trail.arcs] or [start.z[-len(names) :]])
    require_periodic(cycle.system, nodes, dict(zip(names, values.T, strict=True)))
    if not trail.is_complete:
        warn(f"{name} ended early: {trail.message}.")
    return trail


@interruptible
def continue_orbit(
    orbit: Orbit,
    parameter: str,
    to: float,
    bounds: Sequence[float] | None = None,
    *,
    max_points: int = MAX_POINTS,
    progress: bool = True,
) -> Branch:
    """Follow `orbit` in a parameter, through folds, and locate its bifurcations.

    The branch sets off toward `to`. It ends exactly there, at a bound, where it closes, or with a
    `status` that says why it could not go on. It keeps the orbit's `t0`, `tol` and `solver`, and
    adds segments where the orbit becomes very unstable.

    Args:
        bounds: `(lo, hi)` for the parameter, in case the branch turns back.
        max_points: The most steps.
    """
    require_orbit(orbit, "continue_orbit")
    _, to, bounds = _goal(orbit, parameter, to, bounds)
    start = _start(orbit, parameter, to, {})
    trail = _follow("continue_orbit", start, to, bounds, max_points, progress=progress)
    return Branch(trail, bifurcations(trail.arcs))


def _require_kind(bifurcation: Bifurcation, name: str, kinds: list[str]) -> None:
    if not isinstance(bifurcation, Bifurcation):
        raise TypeError(f"{name} needs one of branch.bifurcations, got {bifurcation!r}.")
    if bifurcation.kind not in kinds:
        raise ValueError(f"{name} needs a {' or '.join(kinds)}, got a {bifurcation.kind}.")


def _fork(bifurcation: Bifurcation, range_: Range) -> tuple[Point, np.ndarray]:
    """The bifurcation as a point of the new path, and the direction across the old one."""
    old = bifurcation._point
    cycle, nodes = named(bifurcation.kind).offspring(*old.split())
    heading = bifurcation._heading * old.path.scale
    heading = np.append(np.resize(heading[:-1], nodes.size), heading[-1])
    path = Path.of(cycle, np.resize(old.path.sizes, nodes.shape), {bifurcation.parameter: range_})
    point = path.point(np.append(nodes, old.value) / path.scale, path.leading, iterate=False)
    plane = np.linalg.svd(point.jacobian)[2][-2:]  # It holds the tangents of both branches.
    a, b = plane @ (heading / path.scale)
    across = (a * plane[1] - b * plane[0]) / math.hypot(a, b)
    return point, across * np.sign(across[np.argmax(np.abs(across))])


def _new_branch(bifurcation: Bifurcation, to: float) -> tuple[Point, Vector, float]:
    """The start of the new branch, its tangent, and a length over which it is nearly straight."""
    step, value = _STEP_OFF, bifurcation.value
    range_ = Range.toward(value, to, float(bifurcation._point.path.scale[-1]))
    while step > 1e-7:
        fork, across = _fork(bifurcation, range_)
        try:
            a, b = (fork.path.point(fork.w + step * way, way) for way in (across, -across))
        except Rejected:
            step /= 8
            continue
        secant = a.w - b.w
        bend = abs(a.w[-1] + b.w[-1] - 2 * fork.w[-1]) / np.linalg.norm(secant)
        if swing(fork, a) > 0.03:
            step /= 4
        elif bend > 0.03:  # A narrow parabola, which a larger unit for the parameter opens up.
            range_ = Range.fixed(value, range_.unit(value) * bend / 0.01)
        else:
            return fork, secant / np.linalg.norm(secant), step
    raise ValueError(f"No single branch is born at {bifurcation}: it is degenerate.")


@interruptible
def switch_branch(
    bifurcation: Bifurcation,
    to: float,
    bounds: Sequence[float] | None = None,
    *,
    other_side: bool = False,
    max_points: int = MAX_POINTS,
    progress: bool = True,
) -> Branch:
    """The branch that is born at a period doubling, with twice the period, or at a branch point.

    It sets off on whichever side of the bifurcation it exists, and toward `to` if on both.

    Args:
        other_side: Take the other half of the new branch, such as a pitchfork's mirror image.
            The other arguments are those of `continue_orbit`.
    """
    _require_kind(bifurcation, "switch_branch", [k.name for k in KINDS if k.has_offspring])
    value, to, bounds = _goal(bifurcation.orbit, bifurcation.parameter, to, bounds)
    fork, tangent, step = _new_branch(bifurcation, to)
    is_away = tangent[-1] * math.copysign(1, to - value) < -0.01
    tangent = -tangent if is_away != other_side else tangent
    start = dataclasses.replace(fork, tangent=tangent, error=math.inf)  # Its tests have no sign.
    trail = _follow(
        "switch_branch", start, to, bounds, max_points, progress=progress, step=2 * step
    )
    trail.start = start.with_error(
        float(np.max(bifurcation.orbit.errors / start.path.scale[: len(start.multipliers)]))
    )
    return Branch(trail, bifurcations(trail.arcs))


@interruptible
def continue_bifurcation(
    bifurcation: Bifurcation,
    parameter: str,
    to: float,
    bounds: Sequence[float] | None = None,
    *,
    max_points: int = MAX_POINTS,
    progress: bool = True,
) -> Curve:
    """Follow a fold, period doubling or torus point as a second parameter changes.

    The parameter of its branch is free, and `to` and `bounds` apply to the second one. The curve
    passes cusps and turning points. The other arguments are those of `continue_orbit`.
    """
    _require_kind(bifurcation, "continue_bifurcation", [k.name for k in KINDS if k.has_curve])
    if parameter == bifurcation.parameter:
        raise ValueError(f"The second parameter must differ from the branch's own, {parameter!r}.")
    _, to, bounds = _goal(bifurcation.orbit, parameter, to, bounds)
    own = {bifurcation.parameter: Range.fixed(bifurcation.value, bifurcation._point.path.scale[-1])}
    start = _start(bifurcation.orbit, parameter, to, own, named(bifurcation.kind))
    return Curve(_follow("continue_bifurcation", start, to, bounds, max_points, progress=progress))
