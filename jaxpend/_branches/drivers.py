"""The public functions that continue orbits and their bifurcations, and that switch branches."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._bifurcations.detect import bifurcations, branch_point_at_end
from .._bifurcations.kinds import KINDS, named
from .._continuation.branch_data import BranchData
from .._continuation.follow import MAX_POINTS, follow
from .._continuation.point import Rejected
from .._continuation.units import Range
from .._core.autonomous import FREQUENCY, is_unfolded
from .._core.inputs import as_count, as_parameter, as_positive, as_real, as_scalar
from .._core.limits import MAX_BOUND
from .._core.periodicity import require_periodic
from .._core.status import Status, warn
from .._core.system import value_of
from .._jax.interrupt import interruptible
from .._jax.progress import obeying_progress
from .._orbits.orbit import Orbit, require_orbit
from .._problems.point import OrbitPoint
from .bifurcation import Bifurcation
from .branch import Branch
from .curve import Curve
from .starts import first_point

_GOLDEN = 0.381966  # The period is checked at this irrational share of the way, to avoid symmetry.
_LEVEL = 0.01  # A new branch with less slope in the parameter, like a pitchfork, heads neither way.


def as_bounds(
    bounds: Sequence[float] | None, parameter: str, value: float, to: float
) -> list[float]:
    """The checked `[lo, hi]`, infinite by default, which must hold the start and the target."""
    pair = as_real((-math.inf, math.inf) if bounds is None else bounds, "bounds")
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise ValueError(f"bounds must be (lo, hi) with lo < hi, got {bounds!r}.")
    for what, number in (("The target to", to), (f"The start {parameter}", value)):
        if not pair[0] <= number <= pair[1]:
            raise ValueError(
                f"{what} = {number:.10g} lies outside the bounds {bounds!r}. Widen them."
            )
    return pair.tolist()


def _goal(
    orbit: Orbit, parameter: str, to: float, bounds: Sequence[float] | None
) -> tuple[float, float, list[float]]:
    """The checked start, target and bounds."""
    system = orbit.system
    hidden = {FREQUENCY: value_of(system, FREQUENCY)} if is_unfolded(system) else {}
    value = float(as_parameter(parameter, {**system.params, **hidden}))
    to = float(as_scalar(to, "to"))
    limits = as_bounds(bounds, parameter, value, to)
    on_the_way = np.array([to, value + _GOLDEN * (to - value)])
    require_periodic(system, orbit.x, {parameter: on_the_way}, orbit.winding)
    return value, to, limits


def _first_point(orbit: Orbit, name: str, *arguments: Any) -> OrbitPoint:
    try:
        return first_point(orbit, name, *arguments)
    except Rejected as rejection:
        remedy = " At a branch point use switch_branch." * (rejection.cause == Status.SINGULAR)
        raise ValueError(
            f"No single path in {name} leads through this orbit: {rejection}.{remedy}"
        ) from None


def as_step_limits(max_points: int, max_step: float | None) -> dict[str, Any]:
    """The checked limits on the number and the size of the steps, as options of `follow`."""
    if max_step is None or np.array_equal(max_step, math.inf):
        max_step = math.inf
    else:
        max_step = float(as_positive(max_step, "max_step"))
    return {
        "max_points": as_count(max_points, "max_points", 1, MAX_BOUND),
        "max_step": max_step,
    }


def follow_and_report(
    name: str, start: OrbitPoint, to: float, bounds: list[float], **options: Any
) -> BranchData:
    """Follow a path, check the declared period along it, and warn as `name` if it ends early."""
    trail = follow(start, to, bounds, **options)
    names, (cycle, nodes) = start.path.names, start.split()
    values = np.array([arc.b.z[-len(names) :] for arc in trail.arcs] or [start.z[-len(names) :]])
    require_periodic(cycle.system, nodes, dict(zip(names, values.T, strict=True)), cycle.winding)
    if not trail.is_complete:
        is_open = trail.status == Status.MAX_POINTS and not np.isfinite(bounds).all()
        warn(
            f"{name} ended early: {trail.message}.{' If it has turned away, set bounds.' * is_open}"
        )
    return trail


def as_branch(trail: BranchData) -> Branch:
    """Locate the bifurcations of `trail`, and return it as a `Branch`.

    A smooth collapse is a branch point, where `switch_branch` gives the shorter orbits.
    """
    found = bifurcations(trail.arcs)
    if trail.status == Status.COLLAPSED and trail.end.is_singular:
        found.append(branch_point_at_end(trail))
    return Branch(trail, found)


@interruptible
@obeying_progress
def continue_orbit(
    orbit: Orbit,
    parameter: str,
    to: float,
    bounds: Sequence[float] | None = None,
    *,
    max_points: int = MAX_POINTS,
    max_step: float | None = None,
    progress: bool = True,
) -> Branch:
    """Follow `orbit` in a parameter, through folds, and locate its bifurcations.

    The branch sets off toward `to`. It ends exactly there, at a bound, where it closes, where it
    collapses onto a shorter period, or with a `status` that says why it could not go on. It keeps
    the orbit's `t0`, `tol` and `solver`, and adds segments where the orbit becomes very unstable.
    A branch of free cycles also ends at an equilibrium, and where its period grows without bound.

    Args:
        parameter: One of `params`; or `"frequency"`, the angular one, in a conservative family.
        bounds: `(lo, hi)` for the parameter, in case the branch turns back.
        max_points: The largest number of continuation steps.
        max_step: The largest change of the parameter in one step, in its own units. The steps adapt
            by themselves, so this is for a denser table, or for a narrow feature with no warning.
    """
    require_orbit(orbit, "continue_orbit")
    if parameter == "frequency" and parameter not in orbit.system.params:
        parameter = FREQUENCY if is_unfolded(orbit.system) else parameter
    _, to, bounds = _goal(orbit, parameter, to, bounds)
    limits = as_step_limits(max_points, max_step)
    start = _first_point(orbit, parameter, to, {})
    trail = follow_and_report("continue_orbit", start, to, bounds, progress=progress, **limits)
    return as_branch(trail)


def _require_kind(bifurcation: Bifurcation, name: str, kinds: list[str]) -> None:
    if not isinstance(bifurcation, Bifurcation):
        raise TypeError(f"{name} needs one of branch.bifurcations, got {bifurcation!r}.")
    if bifurcation.kind not in kinds:
        raise ValueError(f"{name} needs a {' or '.join(kinds)}, got a {bifurcation.kind}.")
    require_orbit(bifurcation.orbit, name)


@interruptible
@obeying_progress
def switch_branch(
    bifurcation: Bifurcation,
    to: float,
    bounds: Sequence[float] | None = None,
    *,
    other_side: bool = False,
    max_points: int = MAX_POINTS,
    max_step: float | None = None,
    progress: bool = True,
) -> Branch:
    """The branch that is born at a period doubling, with twice the period, or at a branch point.

    The new branch is followed on whichever side of the bifurcation it exists, and toward `to` if
    it exists on both.

    Args:
        other_side: Take the other half of the new branch, such as a pitchfork's mirror image.
            The other arguments are those of `continue_orbit`.
    """
    _require_kind(bifurcation, "switch_branch", [k.name for k in KINDS if k.has_new_branch])
    value, to, bounds = _goal(bifurcation.orbit, bifurcation.parameter, to, bounds)
    limits = as_step_limits(max_points, max_step)
    try:
        start, step = bifurcation._new_branch(to)
    except Rejected:
        raise ValueError(f"No single branch is born at {bifurcation}: it is degenerate.") from None
    if (start.tangent[-1] * math.copysign(1, to - value) < -_LEVEL) != other_side:
        start = dataclasses.replace(start, tangent=-start.tangent)
    trail = follow_and_report(
        "switch_branch", start, to, bounds, progress=progress, step=step, **limits
    )
    trail.start = start.with_error(
        float(np.max(bifurcation.orbit.errors / start.path.scale[: len(start.multipliers)]))
    )
    return as_branch(trail)


@interruptible
@obeying_progress
def continue_bifurcation(
    bifurcation: Bifurcation,
    parameter: str,
    to: float,
    bounds: Sequence[float] | None = None,
    *,
    max_points: int = MAX_POINTS,
    max_step: float | None = None,
    progress: bool = True,
) -> Curve:
    """Follow a fold, period doubling or torus point as a second parameter changes.

    The parameter of its branch is free, and `to` and `bounds` apply to the second one. The curve
    passes cusps and turning points. The other arguments are those of `continue_orbit`.
    """
    _require_kind(bifurcation, "continue_bifurcation", [k.name for k in KINDS if k.has_curve])
    if parameter == bifurcation.parameter:
        raise ValueError(f"The second parameter must differ from the branch's own, {parameter!r}.")
    if bifurcation.kind == "fold" and is_unfolded(bifurcation.orbit.system):
        raise ValueError(
            "A fold of a backbone is only a turn of its frequency, which no multiplier marks. "
            f"Compute the backbone again for each value of {parameter!r}."
        )
    _, to, bounds = _goal(bifurcation.orbit, parameter, to, bounds)
    limits = as_step_limits(max_points, max_step)
    own = {bifurcation.parameter: Range.fixed(bifurcation.value, bifurcation._point.path.scale[-1])}
    start = _first_point(bifurcation.orbit, parameter, to, own, named(bifurcation.kind))
    return Curve(
        follow_and_report("continue_bifurcation", start, to, bounds, progress=progress, **limits)
    )
