"""Step control: whether a step along a path is good, and how long the next one should be."""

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
_MULTIPLIER_CHANGE = 0.3  # The same for the change of the multipliers; see `strain`.
_PREDICTOR_ERROR = 0.1  # The same for the unforeseen change of the motion.


class StepState(NamedTuple):
    """What step control remembers at a point.

    Attributes:
        step: The length of the next step. `taken` is that of the one that led here.
        bend: The curvature, for a predictor of second order.
        wanted: The units that would suit the path here.
        moved, sped: The change of the unknowns, in the user's units, and of the speed, since the
            last point.
        lasts: 1 for each coordinate whose motion was not dying down, else 0.
        cause: The status of the last correction that failed, or 0.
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
        """With a step that goes only a little past the first of these values of the parameter."""
        distances = (limits - point.w[-1]) / point.tangent[-1]
        nearest = jnp.where(distances > 0, distances, jnp.inf).min()
        return self._replace(step=jnp.minimum(self.step, 1.05 * nearest + self.step / 32))

    def guess(self, point: Solution) -> Vector:
        return point.w + self.step * point.tangent + self.step**2 / 2 * self.curvature


def norm(vector: Numbers) -> Scalar:
    return jnp.sqrt(jnp.sum(vector * vector))


def multiplier_change(a: Solution, b: Solution) -> Scalar:
    """How much the multipliers differ."""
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
    """A change of speed, beside the motion of these orbits. It is 0 for a coordinate at rest."""
    pace = jnp.maximum(a.pace, b.pace)
    return jnp.abs(change) / jnp.where(pace > 0, pace, jnp.inf)


def _predictor_error(a: Solution, b: Solution, last: StepState, scale: Vector) -> Scalar:
    """By how much the motion differs from what the `last` step foretold, unless it was dying down.

    The units may be far larger than the motion, and then only this tells of a resonance ahead.
    """
    change, predicted = (
        b.speed - a.speed,
        norm(b.w - a.w) / norm(last.displacement / scale) * last.velocity_change,
    )
    miss = relative_velocity_change(jnp.fmin(jnp.abs(change), jnp.abs(change - predicted)), a, b)
    return jnp.max(miss * last.sustained)


def error_ratio(a: Solution, b: Solution, last: StepState, scale: Vector) -> Scalar:
    """How demanding a step was; 1 is as intended.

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
    """Whether the parameter has moved otherwise than the tangents say, however little.

    So it does in a jump between the two flanks of a resonance that is narrow beside its unit.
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
    """The stride at `b`, once the step there is accepted."""
    longest = most * jnp.fmax(1, jnp.max(wanted / scale))
    return StepState(
        step=jnp.minimum(last.step / jnp.maximum(ratio, 0.5), longest),
        taken=last.step,
        cause=last.cause,
        curvature=(b.tangent - a.tangent) / norm(b.w - a.w),
        wanted=wanted,
        displacement=(b.w - a.w) * scale,
        velocity_change=b.speed - a.speed,
        sustained=b.pace > 0.95 * a.pace,
    )
