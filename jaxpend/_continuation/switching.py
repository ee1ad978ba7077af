"""Branch switching: the first point of the other path through a branch point.

The new path is sought at right angles to the old one, within the null space of the Jacobian
(Keller, 1977). The algebraic branching equation is not solved, so no second derivative is needed.
"""

import math

import numpy as np

from .._core.status import Status
from .._core.types import Vector
from .path import Path
from .point import P, Rejected
from .units import Range

_LONGEST, _SHORTEST = 5e-3, 1e-7  # The range of the first step onto the new path.
_MAX_CHANGE = 0.03  # In that step `Problem.change` must be so small that no test can pass zero.
_BEND, _MAX_BEND = 0.01, 0.03  # The wanted and the largest slope of the parameter over that step.
_FURTHEST = 0.1  # At a small angle a short step across leads far along. No further than a step may.
_STRAIGHT = 1.5  # A tangent's slope over its chord's is 1 on a straight line, and 2 on a parabola.
_AFTER_FAILURE, _AFTER_CHANGE = 8, 4  # The step shrinks so much if it fails, or changes too much.


def _across(jacobian: np.ndarray, heading: Vector) -> np.ndarray:
    """The unit vector normal to `heading` in the plane that holds the tangents of both paths."""
    plane = np.linalg.svd(jacobian)[2][-2:]
    a, b = plane @ heading
    across = (a * plane[1] - b * plane[0]) / math.hypot(a, b)
    return across * np.sign(across[np.argmax(np.abs(across))])


def _is_on_a_ray(centre: P, point: P, across: Vector) -> bool:
    """Whether the path through `point` runs straight away from the `centre`, and not far.

    The old path meets the same hyperplanes, but only as it bends. So it rises across its heading
    at least twice as fast as the chord from the centre does.
    """
    chord = point.w - centre.w
    length = np.linalg.norm(chord)
    rise = (point.tangent @ across) * length / (chord @ across)
    return bool(length < _FURTHEST and rise < _STRAIGHT)


def switch(path: Path[P], z: Vector, heading: Vector) -> tuple[P, float]:
    """The singular start of the other path through the branch point `z`, and a first step length.

    Args:
        heading: The direction of the old path, to well within the angle between the two. Like `z`,
            it is in the user's units.

    Raises:
        Rejected: If no single path is born there.
    """
    step = _LONGEST
    while step > _SHORTEST:
        centre, jacobian = path.linearized(z / path.scale, path.leading)
        across = _across(jacobian, heading / path.scale)
        try:
            a, b = (path.point(centre.w + step * way, way) for way in (across, -across))
        except Rejected:
            step /= _AFTER_FAILURE
            continue
        bend = abs(a.w[-1] + b.w[-1] - 2 * centre.w[-1]) / np.linalg.norm(a.w - b.w)
        if path.problem.change(centre, a) > _MAX_CHANGE:
            step /= _AFTER_CHANGE
        elif bend > _MAX_BEND:  # A narrow parabola, which a larger unit for the parameter opens up.
            *others, leading = path.ranges
            wider = Range.fixed(centre.value, leading.unit(centre.value) * bend / _BEND)
            path = path.with_units(path.scale[: path.size], [*others, wider])
        elif not all(_is_on_a_ray(centre, point, across) for point in (a, b)):
            step /= _AFTER_CHANGE
        else:
            return centre.as_singular(a.w - b.w, centre.tests), 2 * step
    raise Rejected(Status.DEGENERATE)
