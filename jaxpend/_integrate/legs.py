"""Integrate without derivatives in resumable calls (legs), each continuing exactly from the last.

A leg has room for a fixed number of output times, so one program serves any number of them. It ends
in a bookmark: the state of the integrator, packed into one vector.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._core.settings import Settings
from .._core.types import Flag, Forced, Integer, Scalar, State, Vector
from .batch import integrate
from .control import Node, across_block
from .modes import Modes, modes_of
from .problem import Problem, Start, entry
from .regime import Regime
from .stepper import Stepper

_HEADER = 5  # The count of numbers before the state in a bookmark. The first is the status.


def bookmark_size(system: Forced, d: int) -> int:
    """Return the length of the packed integrator state, for a system with `d` coordinates."""
    modes = modes_of(system, d)
    return _HEADER + d + (modes.watched + Regime.size(modes) if modes else 0)


class Leg(NamedTuple):
    """The times of one resumable call of the integrator.

    Attributes:
        t0, shift, periods: The start and the output times, as `solve` takes them.
        direction: 1 forward in time and −1 backward.
        used: The number of leading entries of `periods` that are in use.
        is_first: Whether to begin at the initial state, and not at a bookmark.
    """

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


def bookmark_of(node: Node) -> Array:
    """Pack a node into one vector, from which `reopen` restores it."""
    place = jnp.array([node.code, node.steps, node.piece, node.s, node.step], float)
    rest = map(jnp.ravel, jax.tree.leaves(node.regime))
    return jnp.concatenate([place, jnp.asarray(node.y), *rest])


def reopen(stepper: Stepper, bookmark: Vector, is_first: Flag) -> Node:
    """Return the node that is packed in `bookmark`, or the initial node if `is_first`."""
    first = stepper.first()
    code, steps, *shared = bookmark[:_HEADER]
    piece, s, step = (across_block(a, stepper.axis) for a in shared)
    y, regime = bookmark[_HEADER : (end := _HEADER + len(first.y))], None
    if first.regime is not None:
        regime = ravel_pytree(first.regime)[1](jnp.asarray(bookmark[end:]))
    node = Node(piece, s, tuple(y) if isinstance(first.y, tuple) else y, step, steps, code, regime)
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b.astype(a.dtype)), first, node)


@dataclasses.dataclass(frozen=True)
class _Resume:
    """The task that computes the states of one leg, and the bookmark for the next."""

    def can_share_steps(self, differs: _Goal) -> bool:
        return not any(differs[1:])

    def shapes(self, y: jax.ShapeDtypeStruct, goal: _Goal, modes: Modes | None) -> list:
        shapes = (len(goal.piece), *y.shape), goal.bookmark.shape
        return [jax.ShapeDtypeStruct(shape, float) for shape in shapes]

    def __call__(self, stepper: Stepper, goal: _Goal) -> list[Array]:
        def visit(k: Array, carry: tuple[Node, Array]) -> tuple[Node, Array]:
            s = None if goal.s is None else entry(goal.s, k)
            y, node = stepper.advance(carry[0], entry(goal.piece, k), s)
            return node, lax.dynamic_update_index_in_dim(
                carry[1], y, k, 0, allow_negative_indices=False
            )

        room = jnp.zeros((len(goal.piece), stepper.start.size))
        first = reopen(stepper, goal.bookmark, goal.is_first)
        node, states = lax.fori_loop(0, goal.used, visit, (first, room))
        return [states, bookmark_of(node)]


def run_leg(
    system: Forced, x: State, bookmark: Vector, leg: Leg, settings: Settings, is_whole: bool = False
) -> list[Array]:
    """Return the states at the output times of `leg` and the next bookmark, without derivatives.

    Args:
        is_whole: Whether all times are whole periods, which is quicker.
    """
    start = Start.of(system, x, leg.t0, leg.shift, leg.direction)
    piece, s = start.locate(start.direction * leg.periods)
    is_whole = is_whole and not system.jumps.size
    goal = _Goal(bookmark, piece, None if is_whole else s, leg.used, leg.is_first)
    return integrate(_Resume(), Problem(), start, settings, goal)
