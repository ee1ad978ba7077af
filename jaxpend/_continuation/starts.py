"""The first point of a path: at a given orbit, or by branch switching at a bifurcation.

The new branch is sought at right angles to the old one, within the null space of the Jacobian
(Keller, 1977). The algebraic branching equation is not solved, so no second derivative is needed.
"""

import dataclasses
import math

import jax
import numpy as np

from .._core.limits import MAX_UNKNOWNS, require_at_most
from .._core.system import value_of
from .._orbits.orbit import Orbit
from .._orbits.sizes import AT_REST
from .bifurcation import Bifurcation
from .control import multiplier_change
from .kinds import Kind, named
from .path import Path, Point, Rejected
from .units import Range

_STEP_OFF = 5e-3  # The longest first step from a bifurcation onto the branch that is born there.


def _with_initial_units(nodes: np.ndarray, path: Path, to: float) -> Path:
    """Rescale `path` for its start, by how fast the orbit changes with the parameter."""
    *others, leading = path.ranges
    w = np.append(nodes, [r.start for r in path.ranges]) / path.scale
    first = path.point(w, path.leading, iterate=False)
    by_others, by_leading = first.jacobian[:, :-1], first.jacobian[:, -1]
    slope = np.abs(np.linalg.lstsq(by_others, by_leading)[0]) * path.scale[:-1] / path.scale[-1]
    sizes, slope = first.sizes, slope[: first.sizes.size].reshape(first.sizes.shape)
    if not sizes.all():
        here, _, _, span, bends = jax.device_get(path.cycle.survey(nodes[0]))
        reach = slope * leading.most
        # A linear system at rest has no size of its own, so take that of the response to come.
        is_to_come = ~bends & (reach > 1e7 * here.grain)
        sizes = np.where(sizes > 0, sizes, np.where(is_to_come, reach, span))
    with np.errstate(divide="ignore"):
        effective = float(np.min(sizes / slope))
    return path.with_units(sizes, [*others, Range.toward(float(leading.start), to, effective)])


def first_point(
    orbit: Orbit, name: str, to: float, others: dict[str, Range], kind: Kind | None = None
) -> Point:
    """The point at `orbit` of a path in the parameter `name`, heading toward `to`.

    Args:
        others: Any further free parameter, with the rule for its unit.
        kind: The bifurcation to follow, if there is such a parameter.
    """
    nodes, value = np.asarray(orbit.nodes), float(value_of(orbit.system, name))
    remedy = "Find the orbit again with fewer segments: continuation adds those that it needs"
    require_at_most(nodes.size, MAX_UNKNOWNS, "segments × dimension", remedy)
    sizes = np.broadcast_to(orbit.scale, nodes.shape)
    is_remnant_of_guess = np.abs(nodes) < 100 * AT_REST * sizes
    nodes = np.where(is_remnant_of_guess, 0, nodes)
    path = Path.of(orbit.cycle, sizes, others | {name: Range.toward(value, to)}, kind)
    try:
        path, nodes = path.clear_start(nodes)
        return _with_initial_units(nodes, path, to).start(nodes, math.copysign(1, to - value))
    except Rejected as rejection:
        raise ValueError(
            f"No single path in {name} leads through this orbit: "
            f"{rejection.cause.message}. At a branch point use switch_branch."
        ) from None


def _fork(bifurcation: Bifurcation, range_: Range) -> tuple[Point, np.ndarray]:
    """The bifurcation as a point of the new path, and the null vector normal to the old branch."""
    old = bifurcation._point
    cycle, nodes = named(bifurcation.kind).on_new_branch(*old.split())
    heading = bifurcation._heading * old.path.scale
    size = old.sizes.size
    heading = np.append(np.resize(heading[:size], nodes.size), heading[size:])
    path = Path.of(cycle, np.resize(old.path.sizes, nodes.shape), {bifurcation.parameter: range_})
    point = path.point(np.append(nodes, old.z[size:]) / path.scale, path.leading, iterate=False)
    plane = np.linalg.svd(point.jacobian)[2][-2:]  # It holds the tangents of both branches.
    a, b = plane @ (heading / path.scale)
    across = (a * plane[1] - b * plane[0]) / math.hypot(a, b)
    return point, across * np.sign(across[np.argmax(np.abs(across))])


def start_of_new_branch(bifurcation: Bifurcation, to: float) -> tuple[Point, float]:
    """Switch branches: the start of the branch born at `bifurcation`, and a first step length.

    The start has an infinite error, so that no test function has a sign there.
    """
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
        if multiplier_change(fork, a) > 0.03:
            step /= 4
        elif bend > 0.03:  # A narrow parabola, which a larger unit for the parameter opens up.
            range_ = Range.fixed(value, range_.unit(value) * bend / 0.01)
        else:
            tangent = secant / np.linalg.norm(secant)
            return dataclasses.replace(fork, tangent=tangent, error=math.inf), 2 * step
    raise ValueError(f"No single branch is born at {bifurcation}: it is degenerate.")
