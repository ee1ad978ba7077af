"""Integrate without derivatives in resumable calls, each continuing exactly from the last.

A chunk has room for a fixed number of output times, so one program serves any number of them. It
ends in a checkpoint: the state of the integrator, packed into one vector.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._core.settings import Settings
from .._core.types import Flag, Forced, Integer, Scalar, State, Vector
from .._jax.parallel import pad
from .batch import integrate
from .control import Node, across_block
from .modes import Modes, modes_of
from .problem import Problem, Rough, entry
from .regime import EventState
from .start import Start
from .stepper import Stepper

_HEADER = 5  # The count of numbers before the state in a checkpoint. The first is the status.


def checkpoint_size(system: Forced, d: int) -> int:
    """Return the length of the packed integrator state, for a system with `d` coordinates."""
    modes = modes_of(system, d)
    return _HEADER + d + (modes.watched + EventState.size(modes) if modes else 0)


class OutputChunk(NamedTuple):
    """The times of one resumable call of the integrator.

    Attributes:
        periods: The output times, as `solve` takes them, and then padding.
        header: In one vector, as each array costs a transfer: `t0` and `shift`, as `solve` takes
            them; the direction in time, 1 or −1; the number of `periods` in use; and 1 to begin at
            the initial state, or 0 to begin at a checkpoint.
    """

    periods: np.ndarray
    header: Vector

    @classmethod
    def split(
        cls, t0: Scalar, shift: Scalar, periods: np.ndarray, length: int
    ) -> Iterator[tuple[slice, "OutputChunk"]]:
        """Yield the chunks of `length` times, each with the part of `periods` that it holds."""
        direction = -1 if periods[-1] < 0 else 1
        for first in range(0, len(periods), length):
            part = periods[first : first + length].astype(float)
            header = np.array([t0, shift, direction, len(part), first == 0], float)
            yield slice(first, first + len(part)), cls(pad(part, length), header)


class _Goal(NamedTuple):
    checkpoint: Vector
    piece: Array
    s: Array | None
    used: Integer
    is_first: Flag


def checkpoint_of(node: Node) -> Array:
    """Pack a node into one vector, from which `restore` restores it."""
    place = jnp.array([node.code, node.steps, node.piece, node.s, node.step], float)
    rest = map(jnp.ravel, jax.tree.leaves(node.regime))
    return jnp.concatenate([place, jnp.asarray(node.y), *rest])


def restore(stepper: Stepper, checkpoint: Vector, is_first: Flag) -> Node:
    """Return the node that is packed in `checkpoint`, or the initial node if `is_first`."""
    first = stepper.first()
    code, steps, *shared = checkpoint[:_HEADER]
    piece, s, step = (across_block(a, stepper.axis) for a in shared)
    y, regime = checkpoint[_HEADER : (end := _HEADER + len(first.y))], None
    if first.regime is not None:
        regime = ravel_pytree(first.regime)[1](jnp.asarray(checkpoint[end:]))
    node = Node(piece, s, tuple(y) if isinstance(first.y, tuple) else y, step, steps, code, regime)
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b.astype(a.dtype)), first, node)


@dataclasses.dataclass(frozen=True)
class _Resume:
    """The task that computes the states of one chunk, and the checkpoint for the next."""

    def can_share_steps(self, differs: _Goal) -> bool:
        return not any(differs[1:])

    def shapes(self, y: jax.ShapeDtypeStruct, goal: _Goal, modes: Modes | None) -> list:
        shapes = (len(goal.piece), *y.shape), goal.checkpoint.shape
        return [jax.ShapeDtypeStruct(shape, float) for shape in shapes]

    def __call__(self, stepper: Stepper, goal: _Goal) -> list[Array]:
        def visit(k: Array, carry: tuple[Node, Array]) -> tuple[Node, Array]:
            s = None if goal.s is None else entry(goal.s, k)
            y, node = stepper.advance(carry[0], entry(goal.piece, k), s)
            return node, lax.dynamic_update_index_in_dim(
                carry[1], y, k, 0, allow_negative_indices=False
            )

        room = jnp.zeros((len(goal.piece), stepper.start.size))
        first = restore(stepper, goal.checkpoint, goal.is_first)
        node, states = lax.fori_loop(0, goal.used, visit, (first, room))
        return [states, checkpoint_of(node)]


def run_chunk(
    system: Forced,
    x: State,
    checkpoint: Vector,
    chunk: OutputChunk,
    settings: Settings,
    is_whole: bool = False,
    is_rough: bool = False,
) -> list[Array]:
    """Return the states at the times of `chunk` and the next checkpoint, without derivatives.

    Args:
        is_whole: Whether all times are whole periods, which is quicker.
        is_rough: Whether the tolerance is loose, so that a lower order may save compilation.
    """
    t0, shift, direction, used, is_first = jnp.asarray(chunk.header)
    start = Start.of(system, x, t0, shift, direction)
    piece, s = start.locate(start.direction * chunk.periods)
    is_whole = is_whole and not system.jumps.size
    goal = _Goal(checkpoint, piece, None if is_whole else s, used.astype(int), is_first > 0)
    return integrate(_Resume(), Rough() if is_rough else Problem(), start, settings, goal)
