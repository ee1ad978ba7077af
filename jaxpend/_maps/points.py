"""One computation for each state of an array with any leading axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .._jax.compile import jit
from .._jax.parallel import UNIT, chunk_size, map_rows, sharded
from .._jax.tracing import is_eager


@functools.lru_cache(maxsize=256)
def _programs(function: Callable, static: tuple) -> tuple[Callable, Callable, Callable]:
    def one(x: Any, shared: tuple) -> Any:
        return function(x, *shared, *static)

    many = jax.vmap(one, (0, None))
    return jit(one), jit(many), sharded(many)


def for_each_point(
    function: Callable,
    x: Any,
    *shared: Any,
    static: tuple = (),
    name: str,
    progress: bool = True,
    work: int = 1,
) -> Any:
    """`function(state, *shared, *static)`, compiled, with the leading axes of `x` in front.

    Outside JAX's transformations a large batch goes to all cores or devices, in chunks.

    Args:
        work: Roughly how many periods each point takes. It must not change between calls that
            should share a program, because it sets the size of the chunks.
    """
    one, many, spread = _programs(function, static)
    if x.ndim == 1:
        return one(x, shared)
    batch, rows = x.shape[:-1], x.reshape(-1, x.shape[-1])
    if not is_eager() or len(rows) <= 2 * UNIT:
        result = many(rows, shared)
        if len(batch) == 1:
            return result
    else:
        size = chunk_size(len(rows), work)
        result = map_rows(lambda chunk: spread(chunk, shared), rows, size, name, progress)
    shaped = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), result)
    return jax.device_put(shaped, may_alias=True) if is_eager() else shaped
