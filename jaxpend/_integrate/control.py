"""Step-size control, for one point or for a block of points that share their steps.

This is the elementary controller h ← 0.9 h · error^(−1/order) (Hairer, Nørsett and Wanner 1993,
section II.4), but with a purely relative error and with the step shortened to divide evenly what
remains of the piece. The pieces of time, and the scaled time s, are defined in `start.py`.
"""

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
from .problem import Problem, entry
from .start import Start

FIRST_STEP = 1 / 16  # In s, which runs from 0 to 1. It is a mere guess, which the control corrects.
_MIN_STEP = 5e-16  # A few rounding errors of s. A solution that needs a shorter step has blown up.
_SAFETY = 0.9  # The next step aims below the tolerance, so that it is seldom rejected.
_MIN_FACTOR, _MAX_FACTOR = 0.1, 4  # The bounds on the ratio of one step size to the last.
_LIMITING = 1e-3  # A point with this fraction of its block's largest error limits the step.


class Node(NamedTuple):
    """The integrator's state between two steps, from which it resumes as if it had not stopped.

    Attributes:
        piece, s: The index of the piece of time, and the scaled time in [0, 1] within it.
        step: The proposed length of the next step, in s.
        steps: The number of steps in this piece whose length this point has limited.
        code: The `Status`, as an integer.
        regime: The `EventState` of a solution with events, or None.
    """

    piece: Array
    s: Array
    y: Coordinates
    step: Array
    steps: Array
    code: Array
    regime: Any = None


def across_block(value: Array, axis: str | None) -> Array:
    """Return the maximum of `value` over the points that share their steps."""
    return value if axis is None else lax.pmax(value, axis)


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Keeps the error of each step below `rtol` times the size of each coordinate in that step.

    A step that is cut short at an output time must not affect later ones. So the state holds,
    beside the current node, the last one before such a step, and the next solve resumes there.

    Attributes:
        atol, norm: Unused, since `Generic` gives implicit solvers their tolerances.
        halt: The flag that Ctrl-C raises.
        problem: Supplies, through `error_scales`, a size for coordinates that have none yet.
        node: The node at which the solve starts.
        stop: The output time, or infinity if the solve runs to the end of its piece. It is `None`
            if every solve does, and then there is nothing to resume.
        longest: The longest step, as a fraction of a piece.
        axis: The name of the `vmap` axis along which points share their steps.
        repeatable: Whether even a rejected step counts as cut short. If not, the output times can
            change the steps, but the next solve learns how long a step really is.
        has_series: Whether the solver is the Taylor method.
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
        """Return the s at which the next step ends.

        The rest of the piece is divided into equal steps, which leave no tiny last step and are
        seldom rejected.
        """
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
        last_speed = None if isinstance(self.node.y, tuple) else jnp.full_like(self.node.y, -1)
        kept = None if self.stop is None else (self.node, jnp.array(False))
        state = self.node._replace(y=None), kept, last_speed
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
        node, kept, last_speed = state
        error_scales = functools.partial(self.problem.error_scales, start=args[0])
        trial = Step(node.piece, s0, s1, y0, y1, y_error)
        error, new_speed = relative_error(trial, self.rtol, last_speed, error_scales)
        # A few digits suffice. Also XLA cannot then write the errors of a block over one of their
        # operands, which would keep LLVM from vectorising the loop that computes them.
        error = error.astype(np.float32)
        error = jnp.where(node.code != 0, 0, jnp.where(jnp.isnan(error), jnp.inf, error))
        worst = across_block(error, self.axis)
        accept = worst <= 1
        # A rejected Taylor step may exceed the radius of convergence, so its speed is not kept.
        last_speed = choose(accept | (not self.has_series), new_speed, last_speed)
        ratio = jnp.power(worst, jnp.float32(-1 / order)).astype(float)
        step = (s1 - s0) * jnp.clip(_SAFETY * ratio, _MIN_FACTOR, _MAX_FACTOR)
        too_short = (step < _MIN_STEP) & (step < s1 - s0)

        # Only the points that limit the step can fail, and the others then go on without them.
        is_limiting = (node.code == 0) & (error >= _LIMITING * worst)
        steps = node.steps + (is_limiting & accept)
        code = first_failure(
            (node.code != 0, node.code),
            (_is_raised(self.halt, s1), Status.INTERRUPTED),
            (is_limiting & too_short, Status.BLOW_UP),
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
        return accept, node.s, self._next(node), False, (node, kept, last_speed), result


def choose(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _is_raised(flag: Numbers, s: Array) -> Array:
    """Whether `flag` is set. The index depends on s, so that XLA rereads it in every step."""
    return entry(flag, (s > 0.5).astype(int)) > 0
