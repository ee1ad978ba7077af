"""Step-size control: whether to accept a continuation step, and how long the next one should be.

The step is scaled so that measures of its difficulty keep nominal values, as in Allgower and Georg
(1990). The measures here are the turn of the tangent, the change of the Floquet multipliers and
the error of the predicted velocity, and not the contraction of the corrector.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from .._core.types import Flag, Numbers, Scalar, State, Vector
from .._jax.packing import Layout
from .._jax.tracing import library
from .solution import Solution

FIRST_STEP, MIN_STEP, MAX_STEP = 0.02, 1e-9, 0.15  # In the units of the path.
MAX_FREE_STEP = 0.4  # A limit cycle has no narrow resonances to step over.
TURN = 0.2  # The angle, in radians, by which the tangent should turn in a step.
_MULTIPLIER_CHANGE = 0.3  # The nominal value of `multiplier_change` in a step.
_PREDICTOR_ERROR = 0.1  # The nominal value of `_predictor_error` in a step.
MAX_ERROR_RATIO = 2  # A step that does more than twice its nominal change is taken again.
_DECAY = 0.95  # A motion that shrinks to this fraction in one step, or below, is dying down.


class StepState(NamedTuple):
    """The state of the step-size control at a point of a path.

    Attributes:
        step: The length of the next step.
        taken: The length of the step that led here.
        cause: The status of the last correction that failed, or 0.
        curvature: The derivative of the tangent in arclength, for a predictor of second order.
        wanted: The scale of each unknown that would be best here.
        displacement: The change of the unknowns since the last point, in the user's units.
        velocity_change: The change of the field at the first node since the last point.
        sustained: 1 for each coordinate whose motion was not dying down, else 0.
    """

    step: Scalar
    taken: Scalar
    cause: Scalar
    curvature: Vector
    wanted: Vector
    displacement: Vector
    velocity_change: State
    sustained: State

    @staticmethod
    @functools.cache
    def layout(n: int, d: int) -> Layout:
        vectors = dict.fromkeys(["curvature", "wanted", "displacement"], (n,))
        return Layout(step=(), taken=(), cause=(), **vectors, velocity_change=(d,), sustained=(d,))

    def limited(self, point: Solution, limits: Vector) -> "StepState":
        """This state with its step cut to go only just past the nearest parameter limit ahead."""
        distances = (limits - point.w[-1]) / point.tangent[-1]
        nearest = jnp.where(distances > 0, distances, jnp.inf).min()
        return self._replace(step=jnp.minimum(self.step, 1.05 * nearest + self.step / 32))

    def guess(self, point: Solution) -> Vector:
        """The second-order predictor of the next point."""
        return point.w + self.step * point.tangent + self.step**2 / 2 * self.curvature


def norm(vector: Numbers) -> Scalar:
    return jnp.sqrt(jnp.sum(vector * vector))


def multiplier_change(a: Solution, b: Solution) -> Scalar:
    """How much the multipliers of two orbits differ, by their characteristic polynomials.

    The arcsinh makes the change absolute for small coefficients, and relative for large ones.
    """
    xp = library(a.polynomial)
    return abs(xp.arcsinh(b.polynomial) - xp.arcsinh(a.polynomial)).max()


def has_same_events(a: Solution, b: Solution) -> Flag:
    """Whether two orbits have the same events."""
    return (a.signature - b.signature) ** 2 < 1e-14


def passes_equilibrium(a: Solution, b: Solution, scale: Vector) -> Flag:
    """Whether a free cycle has shrunk abruptly, or through an equilibrium and out again."""
    before, after = (point.speed / scale[: len(a.speed)] for point in (a, b))
    return jnp.sum(before * after) < jnp.sum(before * before) / 4


def relative_velocity_change(change: State, a: Solution, b: Solution) -> State:
    """A change of velocity over the typical speed of two orbits; 0 for a coordinate at rest."""
    pace = jnp.maximum(a.pace, b.pace)
    return jnp.abs(change) / jnp.where(pace > 0, pace, jnp.inf)


def _predictor_error(a: Solution, b: Solution, last: StepState, scale: Vector) -> Scalar:
    """The relative change of velocity that the `last` step did not predict.

    Coordinates whose motion was dying down do not count. The units of the path may be far larger
    than the motion, and then only this error warns of a resonance ahead.
    """
    change, predicted = (
        b.speed - a.speed,
        norm(b.w - a.w) / norm(last.displacement / scale) * last.velocity_change,
    )
    miss = relative_velocity_change(jnp.fmin(jnp.abs(change), jnp.abs(change - predicted)), a, b)
    return jnp.max(miss * last.sustained)


def error_ratio(a: Solution, b: Solution, last: StepState, scale: Vector) -> Scalar:
    """The difficulty of the step from `a` to `b`, as a multiple of its nominal value.

    It counts the turn of the tangent against the chord, which is large after a jump to another
    branch, and the movement of the multipliers, so that the tests are sampled densely enough.
    """
    chord = (b.w - a.w) / norm(b.w - a.w)
    turn = jnp.maximum(norm(a.tangent - chord), norm(b.tangent - chord))
    predictor_ratio = jnp.sqrt(_predictor_error(a, b, last, scale) / _PREDICTOR_ERROR)
    return jnp.maximum(
        2 * turn / TURN, jnp.fmax(multiplier_change(a, b) / _MULTIPLIER_CHANGE, predictor_ratio)
    )


def parameter_jumps(a: Solution, b: Solution) -> Flag:
    """Whether the change of the parameter, however small, disagrees with the two tangents.

    This reveals a jump between the two flanks of a resonance that is narrow compared with the
    parameter's unit.
    """
    length = norm(b.w - a.w)
    first, second = length * a.tangent[-1], length * b.tangent[-1]
    noise = 10 * (a.errors[-1] + b.errors[-1]) + length * (a.noise + b.noise)
    allowed = 0.4 * jnp.maximum(jnp.abs(first), jnp.abs(second)) + noise
    return jnp.abs(b.w[-1] - a.w[-1] - (first + second) / 2) > allowed


def next_step_state(
    a: Solution,
    b: Solution,
    last: StepState,
    ratio: Scalar,
    scale: Vector,
    wanted: Vector,
    most: float,
) -> StepState:
    """The state of the step-size control at `b`, once the step from `a` is accepted.

    Args:
        ratio: The `error_ratio` of that step.
        wanted: The scale of each unknown that would be best at `b`.
        most: The longest step, which is raised where `wanted` exceeds `scale`.
    """
    longest = most * jnp.fmax(1, jnp.max(wanted / scale))
    return StepState(
        step=jnp.minimum(last.step / jnp.maximum(ratio, 0.5), longest),
        taken=last.step,
        cause=last.cause,
        curvature=(b.tangent - a.tangent) / norm(b.w - a.w),
        wanted=wanted,
        displacement=(b.w - a.w) * scale,
        velocity_change=b.speed - a.speed,
        sustained=b.pace > _DECAY * a.pace,
    )
