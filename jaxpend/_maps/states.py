"""Integrate many initial states to many output times, outside JAX's transformations.

The number of output times is not compiled in, and up to a few hundred neither is the number of
points. So all callers with one equation share one compiled integrator, and large batches another.

One call of that integrator computes a chunk of output times. It ends in a checkpoint, the
solver's state from which the next chunk resumes. The points of a block share their steps.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.settings import Settings
from .._core.system import System, with_params
from .._core.types import Forced, Integer, Matrix, Params, Scalar, States
from .._integrate.chunks import OutputChunk, checkpoint_size, run_chunk
from .._integrate.derived import extra_coordinates
from .._jax import interpreting, placement
from .._jax.compile import cores
from .._jax.parallel import UNIT, aligned, chunk_size, map_rows, pad, sharded
from .._jax.programs import program

_ROWS = 16  # Points in one call, when they are integrated one after another.
_CHUNK, _CHUNK_OF_BLOCKS = 256, 64  # The most output times in one call, for which it has room.
_FLOATS, _MIN_CHUNK = 2048, 16  # Large states get fewer times, to bound that room, but not too few.
_BRIEF = 2000  # Work of up to this many points × periods does not repay starting threads.
_MIN_BLOCK_WORK = 2**14  # Up to this many points × periods, compiling for blocks does not pay.

Rows = tuple[
    States, Matrix, Params
]  # Initial states, checkpoints, and each point's own parameters.
Shared = tuple[Forced, OutputChunk, Settings]


def _run_row(row: Rows, shared: Shared, **options: bool) -> list[Array]:
    (x, checkpoint, params), (system, chunk, settings) = row, shared
    system = with_params(cast(System, system), params) if params else system
    return run_chunk(system, x, checkpoint, chunk, settings, **options)


@program("some", interprets=True)
def _in_turn(rows: Rows, count: Integer, shared: Shared) -> list[Array]:
    """Integrate one chunk for the first `count` rows, one after another."""
    (xs, checkpoints, _), (system, chunk, _) = rows, shared

    def one(k: Array, results: list[Array]) -> list[Array]:
        new = _run_row(jax.tree.map(lambda a: a[k], rows), shared)
        return [lax.dynamic_update_index_in_dim(a, row, k, 0) for a, row in zip(results, new)]

    room = jnp.zeros((len(xs), len(chunk.periods), xs.shape[1] + extra_coordinates(system)))
    return lax.fori_loop(0, count, one, [room, checkpoints])


@program("full", is_batch=True)
def _in_blocks(rows: Rows, shared: Shared, *, is_whole: bool, is_rough: bool) -> list[Array]:
    """Integrate one chunk for all rows, in blocks. The options are those of `run_chunk`."""
    one = functools.partial(_run_row, is_whole=is_whole, is_rough=is_rough)
    return sharded(jax.vmap(one, (0, None)), rows, shared)


def wants_blocks(points: int, periods: float) -> bool:
    """Whether a batch is enough work for its points to share their steps, in blocks.

    Args:
        periods: The number of periods or of output times for each point.
    """
    return points > 2 * UNIT or (points >= _ROWS and points * periods > _MIN_BLOCK_WORK)


def _rows_of_blocks(points: int, floats: int, has_params: bool) -> int:
    """The number of points in one call of the integrator for blocks.

    On a CPU it is fixed if each point has its own parameters, and small if cores share the points.
    """
    if has_params and placement.is_cpu():
        return UNIT * len(placement.devices()) * (2 if cores() == 1 else 1)
    return chunk_size(points, _CHUNK_OF_BLOCKS, floats) if points > 2 * UNIT else points


def states_at(
    system: Forced,
    xs: States,
    t0: Scalar,
    periods: np.ndarray,
    settings: Settings,
    shift: Scalar = 0.0,
    *,
    params: Params | None = None,
    in_blocks: bool | None = None,
    is_rough: bool = False,
    may_interpret: bool = False,
    name: str = "",
    progress: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The states `periods` after the time t0 + shift · T, from each row of `xs` at that time.

    Args:
        params: Parameters of a `System` that have a value for each row.
        in_blocks: Whether the points share their steps. By default `wants_blocks` decides.
        is_rough: Whether the tolerance is so loose that blocks may use a series of low order.
        may_interpret: Whether the last bits may differ from call to call. Not with `params`.

    Returns:
        States of shape (points, times, d), as `solve` would give, and a status for each point.
    """
    d, work = xs.shape[1] + extra_coordinates(system), max(abs(periods[-1]), len(periods))
    in_blocks = wants_blocks(len(xs), work) if in_blocks is None else in_blocks
    length = _CHUNK_OF_BLOCKS if in_blocks else min(max(_FLOATS // d, _MIN_CHUNK), _CHUNK)
    run: Callable = functools.partial(
        _in_blocks, is_whole=periods.dtype.kind == "i", is_rough=is_rough
    )

    def follow(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, padded = len(indices), pad(indices, size)
        starts = np.asarray(xs)[padded]
        own = {name: np.asarray(column)[padded] for name, column in (params or {}).items()}
        if params and not jax.debug_nans.value:
            starts[count:] = np.nan  # So that the padding takes no steps.
        states = aligned((count, len(periods), d), xs.dtype)
        checkpoints: Matrix = np.zeros((size, checkpoint_size(system, d)))
        for part, chunk in OutputChunk.split(t0, shift, periods, length):
            rows, shared = (starts, checkpoints, own), (system, chunk, settings)
            if in_blocks:
                found, checkpoints = run(rows, shared)
            else:
                with interpreting.allowed(may_interpret):
                    found, checkpoints = _in_turn(rows, np.int64(count), shared)
            states[:, part] = np.asarray(found)[:count, : part.stop - part.start]
        return states, np.asarray(checkpoints)[:count, 0].astype(int)

    if not len(xs):
        return np.zeros((0, len(periods), d)), np.zeros(0, int)
    with placement.suited_to(len(xs) if in_blocks else 1):
        size = _rows_of_blocks(len(xs), length * d, bool(params)) if in_blocks else _ROWS
        if len(indices := np.arange(len(xs))) <= size:  # Even `map_rows` shows in so brief a call.
            return follow(indices)
        return map_rows(follow, indices, size, name, progress, len(xs) * work > _BRIEF)
