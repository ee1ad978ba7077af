"""The compiled loop of pseudo-arclength continuation: predictor, corrector and step control.

The corrector also evaluates the test functions. The loop can instead correct a list of given
guesses, so that one program makes every point of a path.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autonomous import PERIOD, is_free
from .._core.types import Flag, Matrix, Numbers, Scalar, Vector
from .._integrate.problem import entry
from .._jax.kernel import on_this_device
from .._jax.packing import Frame, Layout
from .._jax.programs import program
from .._jax.tracing import while_loop
from .._orbits.problem import ShootingProblem
from .adaptation import is_well_posed, needs_rescaling, needs_segments, wanted_scale
from .control import (
    MAX_ERROR_RATIO,
    MAX_FREE_STEP,
    MAX_STEP,
    MIN_STEP,
    StepState,
    error_ratio,
    has_same_events,
    next_step_state,
    parameter_jumps,
    passes_equilibrium,
)
from .equations import Equations, correct
from .kinds import Kind
from .solution import Solution, layout_of
from .units import Range

LISTED = 16  # The most guesses in one call.


class Request(NamedTuple):
    """The input of one call of `march`: take steps from `start`, or correct the `guesses`.

    Attributes:
        scale, energy: As in `Equations`.
        ranges: The fields of a `Range`, each for all free parameters.
        wanted: The number of points to compute.
        budget: The most iterations of each correction.
        margin: The loop returns when an event comes nearer to a node than so many periods.
        is_listed: 1 to correct the `guesses`, in the hyperplanes with these `normals`; else 0.
        start, step_state: A packed `Solution`, and its packed `StepState`.
        limits: The values of the leading parameter at which the loop returns, padded with NaN.
    """

    scale: Vector
    energy: Scalar
    ranges: Matrix
    wanted: Scalar
    budget: Scalar
    margin: Scalar
    is_listed: Scalar
    guesses: Matrix
    normals: Matrix
    start: Vector
    step_state: Vector
    limits: Vector


class Shape(NamedTuple):
    """The dimensions of a path, and how its arrays are packed.

    Attributes:
        d: The dimension of the state.
        free: The number of free parameters.
    """

    segments: int
    d: int
    free: int

    @property
    def n(self) -> int:
        return self.segments * self.d + self.free

    @property
    def solution(self) -> Layout:
        return layout_of(*self)

    @property
    def step_state(self) -> Layout:
        return StepState.layout(self.n, self.d)

    @property
    def request(self) -> Layout:
        return _request_layout(self)

    @property
    def capacity(self) -> int:
        """The most points that one call returns."""
        return max(1, min(2**18 // self.solution.size, 64))


@functools.cache
def _request_layout(shape: Shape) -> Layout:
    return Layout(
        **dict.fromkeys(["energy", "wanted", "budget", "margin", "is_listed"], ()),
        **dict.fromkeys(["guesses", "normals"], (LISTED, shape.n)),
        scale=(shape.n,),
        ranges=(len(Range._fields), shape.free),
        start=(shape.solution.size,),
        step_state=(shape.step_state.size,),
        limits=(3,),
    )


def _pauses(a: Solution, b: Solution, wanted: Vector, request: Request, free: bool) -> Flag:
    """Whether to return to the driver: the path may have ended, or need other equations."""
    limits = request.limits / request.scale[-1]
    has_passed = jnp.any((a.w[-1] - limits) * (b.w[-1] - limits) <= 0)
    is_plain = (request.energy > 0) & is_well_posed(b)
    is_unsuited = needs_rescaling(wanted / request.scale) | needs_segments(b, free)
    return has_passed | is_plain | is_unsuited | (b.clearance < request.margin)


@program("some")
def march(packed: Vector, halt: Numbers, *, shape: Shape, frame: Frame, kind: Kind | None) -> Array:
    """Compute the points that a `Request` asks for.

    Each row of the result is a packed `Solution` and then its `StepState`. The last row has the
    count of new points in place of a solution, and the step state to go on with.

    Args:
        packed: A `Request`, and then the numbers of the cycle, for its `frame`.
        halt: The flag by which Ctrl-C stops the integrator.
    """

    def loop(packed: Vector, halt: Numbers) -> list[Array]:
        cycle = frame.filled(packed[shape.request.size :])
        cycle = cycle._replace(settings=dataclasses.replace(cycle.settings, halt=halt))
        return [_march(cycle, Request(**shape.request.unpack(packed)), shape, kind)]

    return on_this_device(loop, (packed, halt), 1)[0]


def _march(cycle: ShootingProblem, request: Request, shape: Shape, kind: Kind | None) -> Array:
    equations = Equations(cycle, kind, request.scale, request.energy)
    is_listed, free = request.is_listed > 0, is_free(cycle.system)
    most = MAX_FREE_STEP if PERIOD in cycle.system.masks else MAX_STEP

    def trial(carry: tuple) -> tuple:
        count, rows, here, memory, _ = carry
        a = Solution(**shape.solution.unpack(here))
        last = StepState(**shape.step_state.unpack(memory))
        last = last.limited(a, request.limits / request.scale[-1])
        guess = jnp.where(is_listed, entry(request.guesses, count), last.guess(a))
        normal = jnp.where(is_listed, entry(request.normals, count), a.tangent)
        there = shape.solution.pack(vars(correct(equations, guess, normal, request.budget)))
        b = Solution(**shape.solution.unpack(there))

        ratio = error_ratio(a, b, last, request.scale)
        is_good = (
            (b.code == 0)
            & (ratio <= MAX_ERROR_RATIO)
            & ~parameter_jumps(a, b)
            & has_same_events(a, b)
        )
        if free and not cycle.has_events:
            is_good &= ~passes_equilibrium(a, b, request.scale)
        is_good |= is_listed
        wanted = wanted_scale(a, b, request.scale, Range(*request.ranges))
        onward = shape.step_state.pack(
            next_step_state(a, b, last, ratio, request.scale, wanted, most)._asdict()
        )
        cause = jnp.where(b.code != 0, b.code, last.cause)
        again = shape.step_state.pack(last._replace(step=last.step / 2, cause=cause)._asdict())

        row = jnp.concatenate([there, onward])
        rows = lax.dynamic_update_index_in_dim(rows, row, count, 0, allow_negative_indices=False)
        goes_on = jnp.where(
            is_good, ~_pauses(a, b, wanted, request, free), last.step / 2 >= MIN_STEP
        )
        goes_on = (count + is_good < request.wanted) & jnp.where(is_listed, b.code == 0, goes_on)
        here, memory = jnp.where(is_good, there, here), jnp.where(is_good, onward, again)
        return count + is_good, rows, here, memory, goes_on

    room = jnp.zeros((shape.capacity + 1, shape.solution.size + shape.step_state.size))
    start = np.int64(0), room, request.start, request.step_state, np.True_
    count, rows, _, memory, _ = while_loop(lambda carry: carry[-1], trial, start)
    last = jnp.append(jnp.full(shape.solution.size, count), memory)
    return lax.dynamic_update_index_in_dim(rows, last, shape.capacity, 0)
