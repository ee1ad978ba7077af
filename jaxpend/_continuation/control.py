"""The predictor and the step-size control: whether to accept a step, and the length of the next.

The step is scaled so that measures of its difficulty keep nominal values, as in Allgower and Georg
(1990). The measures here are the turn of the tangent, the change of the test functions and those of
the problem's monitors, and not the contraction of the corrector.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from .._core.types import Flag, Numbers, Scalar, Vector
from .point import Point

FIRST_STEP, MIN_STEP = 0.02, 1e-9  # In the path's units. Below the second, a path has stalled.
TURN = 0.2  # The angle, in radians, by which the tangent should turn in a step.
_CHANGE = 0.3  # The nominal value of `Problem.change` in a step.
_MAX_DIFFICULTY = 2  # A step that does more than twice its nominal change is taken again.
_MAX_GROWTH = 2  # A step is at most so many times as long as the last.
_SHORT_OF_CAP = 0.95  # A step aims at this share of `max_step`, as the corrector may add to it.
# A step toward a limit aims at this multiple of the distance to it, plus 1/32 of the uncut step.
# Both are margins, so that the limit is still passed after the correction.
_PAST, _PARTS = 1.05, 32
# The parameter has jumped if its change misses the trapezoidal rule of the two tangents by more
# than this share of the larger slope's prediction, plus so many error bounds as a margin.
_SLOPE_MISMATCH, _ERROR_BOUNDS = 0.4, 10


class StepState(NamedTuple):
    """The state of the step-size control at a point of a path.

    Attributes:
        step: The length of the next step.
        taken: The length of the step that led here.
        cause: The status of the last correction that failed, or 0.
        wanted: The scale of each unknown that would be best here.
    """

    step: Scalar
    taken: Scalar
    cause: Scalar
    wanted: Vector


def norm(vector: Numbers) -> Scalar:
    return jnp.sqrt(jnp.sum(vector * vector))


def limited(step: Scalar, point: Point, limits: Vector, cap: Scalar) -> Scalar:
    """Cut a step so that the parameter only just passes its `limits`, and changes by `cap` at most.

    A step that ended on a limit, or just before it, would leave a tiny arc to follow.
    """
    slope = point.tangent[-1]
    distances = (limits - point.w[-1]) / slope
    past_limit = _PAST * jnp.where(distances > 0, distances, jnp.inf).min() + step / _PARTS
    return jnp.minimum(jnp.minimum(step, past_limit), _SHORT_OF_CAP * cap / jnp.abs(slope))


def predict(before: Point, point: Point, step: Scalar) -> Vector:
    """Extrapolate the path by a parabola, or along its tangent if no point came `before`."""
    curvature = (point.tangent - before.tangent) / norm(point.w - before.w)
    return point.w + step * point.tangent + step**2 / 2 * jnp.nan_to_num(curvature)


def difficulty(before: Point, a: Point, b: Point) -> Scalar:
    """The difficulty of the step from `a` to `b`, as a multiple of its nominal value.

    The turn of the tangents against the chord is large after a jump to another branch. Limiting the
    problem's `change` keeps the test functions sampled densely enough to see their zeros.
    """
    problem, chord = a.path.problem, (b.w - a.w) / norm(b.w - a.w)
    turn = 2 * jnp.maximum(norm(a.tangent - chord), norm(b.tangent - chord))
    others = (monitor.difficulty(before, a, b) for monitor in problem.monitors)
    return jnp.maximum(
        turn / TURN, functools.reduce(jnp.fmax, others, problem.change(a, b) / _CHANGE)
    )


def _parameter_jumps(a: Point, b: Point) -> Flag:
    """Whether the change of the parameter, however small, disagrees with the two tangents.

    This reveals a jump between the two flanks of a resonance that is narrow compared with the
    parameter's unit.
    """
    length = norm(b.w - a.w)
    first, second = length * a.tangent[-1], length * b.tangent[-1]
    noise = _ERROR_BOUNDS * (a.errors[-1] + b.errors[-1]) + length * (a.noise + b.noise)
    allowed = _SLOPE_MISMATCH * jnp.maximum(jnp.abs(first), jnp.abs(second)) + noise
    return jnp.abs(b.w[-1] - a.w[-1] - (first + second) / 2) > allowed


def is_acceptable(a: Point, b: Point, ratio: Scalar, cap: Scalar) -> Flag:
    """Whether to keep a step of the difficulty `ratio`, if the parameter may change by `cap`."""
    is_short = (ratio <= _MAX_DIFFICULTY) & (jnp.abs(b.w[-1] - a.w[-1]) <= cap)
    return (b.code == 0) & is_short & ~_parameter_jumps(a, b)


def next_step(step: Scalar, ratio: Scalar, point: Point, wanted: Vector) -> Scalar:
    """The step from `point`, after one of this length and of the difficulty `ratio`.

    The longest step is raised where the `wanted` units exceed the present ones.
    """
    longest = point.path.problem.longest_step * jnp.fmax(1, jnp.max(wanted / point.path.scale))
    return jnp.minimum(step / jnp.maximum(ratio, 1 / _MAX_GROWTH), longest)
