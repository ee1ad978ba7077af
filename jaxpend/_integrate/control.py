"""Step-size control, for one point or for a block of points that share their steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.status import Status, first_failure
from .._core.types import Coordinates, Integer, Numbers, Scalar
from .error import Step, relative_error
from .hidden import has_jumped
from .modes import hidden_jump
from .problem import Problem, Start, entry

FIRST_STEP = 1 / 16
_MIN_STEP = 5e-16  # A few roundings of s, which runs from 0 to 1.


class Node(NamedTuple):
    """A point between two steps, from which the integration can go on as if it had not stopped."""

    piece: Array
    s: Array
    y: Coordinates
    step: Array
    steps: Array  # How many steps of this piece this point has been a reason for.
    code: Array
    regime: Any = None  # Of a solution with events.


def across_block(value: Array, axis: str | None) -> Array:
    """The maximum over the points that share their steps."""
    return value if axis is None else lax.pmax(value, axis)


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Keeps the error of each step below `rtol` times the size of each coordinate in that step.

    A step that is cut short at an output time must not affect later ones. So the state holds,
    beside the current node, the last one before such a step, and the next solve resumes there.

    Attributes:
        atol: Like `norm` it is unused, since `Generic` gives implicit solvers their tolerances.
        halt: The flag that Ctrl-C raises.
        problem: It may lend a size to coordinates that have none yet.
        node: Where the solve starts.
        stop: The output time, or infinity if the solve runs to the end of its piece. It is `None`
            if every solve does, and then there is nothing to resume.
        axis: The name of the `vmap` axis along which points share their steps.
        repeatable: Whether even a rejected step counts as cut short. If not, the output times can
            change the steps, but the next solve learns how long a step really is.
    """

    rtol: Any  # Diffrax has a float here.
    atol: float
    norm: Callable
    max_steps: Integer
    halt: Numbers
    node: Node
    stop: Array | None
    problem: Problem = eqx.field(static=True)
    longest: float = eqx.field(static=True)
    axis: str | None = eqx.field(static=True)
    repeatable: bool = eqx.field(static=True)
    has_series: bool = eqx.field(static=True)

    def wrap(self, direction: Integer) -> "Controller":
        return self

    def _next(self, node: Node) -> Array:
        """Equal steps to the end of the piece leave no sliver, and are seldom rejected."""
        left = 1 - node.s
        count = jnp.maximum(1, jnp.ceil(left / jnp.minimum(node.step, self.longest)))
        s = node.s + left / count
        return s if self.stop is None else jnp.minimum(s, self.stop)

    def _hidden_jumps(self, step: Step, accept: Array, args: tuple) -> list[tuple[Array, Status]]:
        start, _, mode = args
        if not (self.problem.has_tangents and hidden_jump(start.system, start.size)):
            return []
        return [(accept & has_jumped(step, start, mode and mode[0], self.rtol), Status.HIDDEN_JUMP)]

    def init(self, *_: object) -> tuple[Array, tuple]:
        pace = None if isinstance(self.node.y, tuple) else jnp.full_like(self.node.y, -1)
        kept = None if self.stop is None else (self.node, jnp.array(False))
        state = self.node._replace(y=None), kept, pace
        return self._next(self.node), state

    def adapt_step_size(  # type: ignore[override]
        self,
        s0: Array,
        s1: Array,
        y0: Coordinates,
        y1: Coordinates,
        args: tuple[Start, Integer, PyTree],
        y_error: Coordinates,
        order: Scalar,
        state: tuple,
    ) -> tuple:
        node, kept, pace = state
        lend = functools.partial(self.problem.lend, start=args[0])
        trial = Step(node.piece, s0, s1, y0, y1, y_error)
        error, new_pace = relative_error(trial, self.rtol, pace, lend)
        error = jnp.where(node.code != 0, 0, jnp.where(jnp.isnan(error), jnp.inf, error))
        worst = across_block(error, self.axis)
        accept = worst <= 1
        # Beyond its radius a series says nothing of the speed.
        pace = choose(accept | (not self.has_series), new_pace, pace)
        # A few digits suffice, and a power in single precision takes half the time.
        ratio = jnp.power(worst.astype(np.float32), jnp.float32(-1 / order)).astype(float)
        step = (s1 - s0) * jnp.clip(0.9 * ratio, 0.1, 4)
        too_short = (step < _MIN_STEP) & (step < s1 - s0)

        # Only the points that hold a block back can fail, and the others then go on without them.
        to_blame = (node.code == 0) & (error >= 1e-3 * worst)
        steps = node.steps + (to_blame & accept)
        code = first_failure(
            (node.code != 0, node.code),
            (_is_raised(self.halt, s1), Status.INTERRUPTED),
            (to_blame & too_short, Status.BLOW_UP),
            (steps > self.max_steps, Status.MAX_STEPS),
            *self._hidden_jumps(trial, accept, args),
        )
        step = jnp.where(too_short, FIRST_STEP, step)
        node = Node(node.piece, jnp.where(accept, s1, s0), None, step, steps, code)

        goes_on = across_block((code == 0).astype(int), self.axis) > 0
        if self.stop is not None:
            resume, was_cut = kept
            was_cut |= (s1 >= self.stop) & (accept | self.repeatable)
            now = node._replace(y=choose(accept, y1, y0))
            kept, goes_on = (choose(was_cut, resume, now), was_cut), goes_on & (node.s < self.stop)
        result = diffrax.RESULTS.where(
            goes_on, diffrax.RESULTS.successful, diffrax.RESULTS.event_occurred
        )
        return accept, node.s, self._next(node), False, (node, kept, pace), result


def choose(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _is_raised(flag: Numbers, s: Array) -> Array:
    """The index varies, so that the compiler reads the flag in every step."""
    return entry(flag, (s > 0.5).astype(int)) > 0
