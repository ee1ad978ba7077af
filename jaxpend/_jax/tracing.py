"""Tell concrete values from JAX's tracers, and control flow that saves compilation or work."""

import types
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike
from jaxtyping import PyTree

R = TypeVar("R")

_KNOWN = np.ndarray, np.generic, float, int

eagerly = jax.core.eval_context  # A context in which concrete numbers stay so, even under `jit`.

with eagerly():
    _EAGER = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation is under way."""
    return get_opaque_trace_state() == _EAGER


def is_concrete(tree: PyTree) -> bool:
    """Whether no leaf of `tree` is a JAX tracer, so that all its numbers are known."""
    if isinstance(tree, _KNOWN):
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def primal_of(tree: PyTree) -> PyTree | None:
    """The numbers of `tree`, if it is being differentiated and they are known, as without `jit`."""
    leaves, structure = jax.tree.flatten(tree)
    found = {k: a.to_concrete_value() for k, a in enumerate(leaves) if not is_concrete(a)}
    if not found or any(a is None for a in found.values()):
        return None
    primals = [np.asarray(found[k]) if k in found else a for k, a in enumerate(leaves)]
    return jax.tree.unflatten(structure, primals)


def library(tree: PyTree) -> types.ModuleType:
    """`numpy` if `tree` is concrete, else `jax.numpy`: each eager JAX call costs a compilation."""
    return np if is_concrete(tree) else jnp


def branch(condition: ArrayLike, if_true: Callable[[], R], if_false: Callable[[], R]) -> R:
    """`lax.cond`, except that a known condition leaves the other side uncompiled."""
    if is_concrete(condition):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def while_loop(goes_on: Callable[[R], ArrayLike], body: Callable[[R], R], start: R) -> R:
    """`lax.while_loop`, for a large body and a condition that reads one array of the state.

    XLA takes that array for a counter, and copies the body in each round of simplification to
    predict the number of trips: a fifth of its time. It gives up if the condition reads two.
    """
    return jax.lax.while_loop(
        lambda state: jnp.logical_and(goes_on(state[1]), state[0] >= 0),
        lambda state: (state[0] + 1, body(state[1])),
        (0, start),
    )[1]


def seldom(
    condition: ArrayLike, function: Callable[[jax.Array], R], x: ArrayLike, otherwise: R
) -> R:
    """`function(x)` if `condition`, else `otherwise`.

    Unlike with `lax.cond`, a batch under `vmap` skips the call if none of its members needs it.
    """

    def once(state: tuple) -> tuple:
        return False, state[1] + 1, function(state[1])  # x changes, or XLA would hoist the work.

    return while_loop(lambda state: state[0], once, (condition, x, otherwise))[2]
