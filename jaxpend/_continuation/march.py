"""The compiled loop of pseudo-arclength continuation: predictor, corrector and step control.

The loop can instead correct a list of given guesses, so that one program makes every point of a
path. Its arrays are packed, because each transfer to or from a program has a cost of its own.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.types import Flag, Matrix, Scalar, Vector
from .._jax.packing import Layout
from .._jax.tracing import while_loop
from .control import MIN_STEP, StepState, difficulty, is_acceptable, limited, next_step, predict
from .corrector import correct
from .point import Point
from .units import Range, needs_rescaling

if TYPE_CHECKING:
    from .path import Path

LISTED = 16  # The most guesses in one call: enough for the Chebyshev points of an arc.
_MAX_POINTS, _MAX_NUMBERS = 64, 2**18  # These bound the buffer that every call returns whole.


class Request(NamedTuple):
    """The input of one call of `march`: take steps from `start`, or correct the `guesses`.

    Attributes:
        scale, ranges: As in `Path`, with a row for each `Range`.
        wanted: The number of points to compute.
        budget: The most iterations of each correction.
        is_listed: 1 to correct the `guesses`, in hyperplanes with this `normal`; else 0.
        before, start, step_state: The last two points and the `StepState`, each packed.
        limits: The values of the leading parameter at which the loop returns, padded with NaN.
        max_step: The largest change of the leading parameter in one step.
    """

    scale: Vector
    ranges: Matrix
    wanted: Scalar
    budget: Scalar
    is_listed: Scalar
    guesses: Matrix
    normal: Vector
    before: Vector
    start: Vector
    step_state: Vector
    limits: Vector
    max_step: Scalar


class Shape(NamedTuple):
    """The numbers of unknowns and of parameters among them, and the shapes of a point's fields."""

    unknowns: int
    parameters: int
    fields: tuple[tuple[str, tuple[int, ...]], ...]


class Layouts(NamedTuple):
    """How the arrays of a path are packed, and how many points fit into one call."""

    point: Layout
    step_state: Layout
    request: Layout
    capacity: int


@functools.cache
def layouts_of(shape: Shape) -> Layouts:
    n, point = shape.unknowns, Layout(**dict(shape.fields))
    step_state = Layout(step=(), taken=(), cause=(), wanted=(n,))
    request = Layout(
        **dict.fromkeys(["wanted", "budget", "is_listed", "max_step"], ()),
        **dict.fromkeys(["scale", "normal"], (n,)),
        **dict.fromkeys(["before", "start"], (point.size,)),
        guesses=(LISTED, n),
        ranges=(shape.parameters, len(Range._fields)),
        step_state=(step_state.size,),
        limits=(3,),  # The target and two bounds.
    )
    return Layouts(point, step_state, request, max(1, min(_MAX_NUMBERS // point.size, _MAX_POINTS)))


def _pauses(a: Point, b: Point, wanted: Vector, limits: Vector) -> Flag:
    """Whether to return to the driver: the path may have ended, or need other equations."""
    has_passed = jnp.any((a.w[-1] - limits) * (b.w[-1] - limits) <= 0)
    return has_passed | needs_rescaling(wanted / b.path.scale) | b.path.problem.needs_adaptation(b)


def march(path: "Path", request: Request, jacobian: Matrix, layouts: Layouts) -> list[Matrix]:
    """Compute the points that a `Request` asks for, and the Jacobian at the last of them.

    Each row of the first result is a packed point and then its `StepState`. The last row has the
    count of new points in place of a point, and the step state to go on with.

    Args:
        jacobian: The Jacobian at the point `start` of the request.
    """
    problem, is_listed = path.problem, request.is_listed > 0
    limits, cap = request.limits / path.scale[-1], request.max_step / path.scale[-1]

    def unpack(packed: Vector) -> Point:
        return problem.point_type(path, **layouts.point.unpack(packed))

    def trial(carry: tuple) -> tuple:
        count, rows, (earlier, here, jacobian, memory), _ = carry
        before, a = unpack(earlier), unpack(here)
        last = StepState(**layouts.step_state.unpack(memory))
        step = limited(last.step, a, limits, cap)
        listed = lax.dynamic_index_in_dim(
            request.guesses, count, 0, False, allow_negative_indices=False
        )
        guess = jnp.where(is_listed, listed, predict(before, a, step))
        normal = jnp.where(is_listed, request.normal, a.tangent)
        b, new_jacobian = correct(path, guess, normal, request.budget)
        b = unpack(there := layouts.point.pack(vars(b)))

        ratio = difficulty(before, a, b)
        is_good = is_listed | is_acceptable(a, b, ratio, cap)
        wanted = problem.wanted_scale(a, b, (jacobian, new_jacobian))
        onward = StepState(next_step(step, ratio, b, wanted), step, last.cause, wanted)
        again = last._replace(step=step / 2, cause=jnp.where(b.code != 0, b.code, last.cause))
        packed = [layouts.step_state.pack(state._asdict()) for state in (onward, again)]
        state = jax.tree.map(
            functools.partial(jnp.where, is_good),
            (here, there, new_jacobian, packed[0]),
            (earlier, here, jacobian, packed[1]),
        )

        row = jnp.concatenate([there, packed[0]])
        rows = lax.dynamic_update_index_in_dim(rows, row, count, 0, allow_negative_indices=False)
        goes_on = jnp.where(is_good, ~_pauses(a, b, wanted, limits), again.step >= MIN_STEP)
        goes_on = (count + is_good < request.wanted) & jnp.where(is_listed, b.code == 0, goes_on)
        return count + is_good, rows, state, goes_on

    room = jnp.zeros((layouts.capacity + 1, layouts.point.size + layouts.step_state.size))
    start = request.before, request.start, jacobian, request.step_state
    count, rows, (*_, jacobian, memory), _ = while_loop(
        lambda carry: carry[-1], trial, (np.int64(0), room, start, np.True_)
    )
    last = jnp.append(jnp.full(layouts.point.size, count), memory)
    return [lax.dynamic_update_index_in_dim(rows, last, layouts.capacity, 0), jacobian]
