"""Map a compiled function over the states of an array with any leading axes."""

import contextlib
import functools
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from .._core.types import State, States
from .._jax.parallel import UNIT, chunk_size, map_rows, pad, sharded
from .._jax.placement import suited_to
from .._jax.programs import on_device, program
from .._jax.tracing import is_eager


@program("some")
def _one(x: State, shared: tuple, *, function: Callable, static: tuple) -> PyTree:
    return function(x, *shared, *static)


@program("full", is_batch=True)
def _many(
    rows: States, shared: tuple, *, function: Callable, static: tuple, spread: bool
) -> PyTree:
    many = jax.vmap(lambda x, shared: function(x, *shared, *static), (0, None))
    return sharded(many, rows, shared) if spread else many(rows, shared)


def for_each_point(
    function: Callable,
    x: States,
    *shared: PyTree,
    static: tuple = (),
    name: str,
    progress: bool = True,
    work: int = 1,
) -> PyTree:
    """Evaluate `function(state, *shared, *static)`, compiled, for each state of `x`.

    The results have the leading axes of `x` in front. Outside JAX's transformations a large batch
    goes to all cores or devices, in chunks.

    Args:
        work: Roughly how many periods each point takes. It must not change between calls that
            should share a program, because it sets the size of the chunks.
    """
    many = functools.partial(_many, function=function, static=static)
    if x.ndim == 1:
        return _one(x, shared, function=function, static=static)
    batch, rows = x.shape[:-1], x.reshape(-1, x.shape[-1])
    with suited_to(len(rows)) if is_eager() else contextlib.nullcontext():
        if not is_eager() or len(rows) <= 2 * UNIT:
            result = many(rows, shared, spread=False)
            if len(batch) == 1:
                return result
        else:
            # For the memory of a chunk, allow each point a result of 100 matrices of d × d numbers.
            size = chunk_size(len(rows), work, 100 * rows.shape[1] ** 2)
            result = map_rows(
                lambda a: many(pad(a, size), shared, spread=True), rows, size, name, progress
            )
    shaped = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), result)
    return on_device(shaped) if is_eager() else shaped
