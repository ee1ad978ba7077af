"""An integration in legs, each of which goes on exactly where the last one stopped.

A leg has room for a fixed number of output times, so one program serves any number of them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.settings import Settings
from .._core.types import Flag, Forced, Integer, Scalar, State, Vector
from .batch import integrate
from .control import Node, across_block
from .problem import Problem, Start
from .stepper import Stepper

BOOKMARK = 5  # The numbers that a bookmark holds before the state. The first is the status.


class Leg(NamedTuple):
    """The arguments of `solve`, with only the first `used` of the `periods` in use."""

    t0: Scalar
    shift: Scalar
    direction: Scalar
    periods: np.ndarray
    used: Integer
    is_first: Flag


class _Goal(NamedTuple):
    bookmark: Vector
    piece: Array
    s: Array | None
    used: Integer
    is_first: Flag


def _reopen(stepper: Stepper, goal: _Goal) -> Node:
    first = stepper.first()
    code, steps, *shared = goal.bookmark[:BOOKMARK]
    piece, s, step = (across_block(a, stepper.axis) for a in shared)
    y = goal.bookmark[BOOKMARK:]
    node = Node(piece, s, tuple(y) if isinstance(first.y, tuple) else y, step, steps, code)
    return jax.tree.map(lambda a, b: jnp.where(goal.is_first, a, b.astype(a.dtype)), first, node)


@dataclasses.dataclass(frozen=True)
class _Resume:
    """The states of one leg, and the bookmark for the next."""

    def can_share_steps(self, differs: _Goal) -> bool:
        return not any(differs[1:])

    def shapes(self, y: jax.ShapeDtypeStruct, goal: _Goal) -> list[jax.ShapeDtypeStruct]:
        shapes = (len(goal.piece), *y.shape), goal.bookmark.shape
        return [jax.ShapeDtypeStruct(shape, float) for shape in shapes]

    def __call__(self, stepper: Stepper, goal: _Goal) -> list[Array]:
        def entry(a: Array, k: Array) -> Array:
            return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)

        def visit(k: Array, carry: tuple[Node, Array]) -> tuple[Node, Array]:
            s = None if goal.s is None else entry(goal.s, k)
            y, node = stepper.advance(carry[0], entry(goal.piece, k), s)
            return node, lax.dynamic_update_index_in_dim(
                carry[1], y, k, 0, allow_negative_indices=False
            )

        room = jnp.zeros((len(goal.piece), len(goal.bookmark) - BOOKMARK))
        node, states = lax.fori_loop(0, goal.used, visit, (_reopen(stepper, goal), room))
        place = jnp.array([node.code, node.steps, node.piece, node.s, node.step], float)
        return [states, jnp.concatenate([place, jnp.asarray(node.y)])]


def run_leg(
    system: Forced, x: State, bookmark: Vector, leg: Leg, settings: Settings, is_whole: bool = False
) -> list[Array]:
    """The states and the next bookmark, without derivatives.

    Args:
        is_whole: Whether all times are whole periods, which is quicker.
    """
    start = Start.of(system, x, leg.t0, leg.shift, leg.direction)
    piece, s = start.locate(start.direction * leg.periods)
    is_whole = is_whole and not system.jumps.size
    goal = _Goal(bookmark, piece, None if is_whole else s, leg.used, leg.is_first)
    return integrate(_Resume(), Problem(), start, settings, goal)
