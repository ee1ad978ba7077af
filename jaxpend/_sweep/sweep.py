"""The public function."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._core.inputs import as_count
from .._core.optional import require_extra
from .._core.parallel import progress_bar
from .._core.status import warn
from .._core.system import System
from .grid import Grid, as_axes
from .store import Chunk, Memory, Store
from .workers import at_point, locally, on_cluster

_CHUNK_POINTS, _CHUNK_BYTES = 4096, 2**26


def _outputs(function: Callable, system: System, axes: dict[str, np.ndarray]) -> dict[str, Any]:
    """The shapes of the results. At known numbers the usual checks of the input run too."""
    for end in (0, -1):
        corner = {name: values[end] for name, values in axes.items()}
        outputs = jax.eval_shape(lambda corner=corner: at_point(function, corner, system))
    if not outputs:
        raise ValueError("The function returns an empty dict, so there is nothing to sweep.")
    for name in outputs:
        if not isinstance(name, str) or not name.isidentifier() or name in (*axes, "progress"):
            raise ValueError(
                f"The function returns {name!r}. Name its results like Python variables, and "
                "neither as a parameter of the grid nor 'progress'."
            )
    return outputs


def _attributes(system: System, axes: dict[str, np.ndarray]) -> dict[str, Any]:
    attrs = {
        f"param_{k}": np.asarray(v).tolist() for k, v in system.params.items() if k not in axes
    }
    fixed = {k: np.asarray(v).tolist() for k, v in system._numbers.items() if k == "period"}
    return attrs | fixed


def _failures(chunk: Chunk, rank: int) -> tuple[int, int]:
    """The number of points with a NaN among their results, and of all points."""
    masks = [np.isnan(a).any(axis=tuple(range(rank, a.ndim))) for a in chunk.values()]
    return np.count_nonzero(np.any(masks, axis=0)), masks[0].size


def sweep(
    function: Callable[[Any], Any],
    system: System,
    grid: Mapping[str, Any],
    client: Any = None,
    store: str | os.PathLike | None = None,
    *,
    chunk: int | None = None,
    progress: bool = True,
) -> Any:
    """`function(system)` over the product of `grid = {name: values}`, as an `xarray.Dataset`.

    The function is compiled once, and mapped over chunks of the grid on all local devices or
    cores. A point that fails is NaN, and one warning gives the count.

    Args:
        function: Any JAX function of a system that returns a dict of arrays.
        client: A `distributed.Client`, to compute the chunks on its workers.
        store: A path at which each finished chunk is saved with Zarr. The same call again computes
            only what is missing. A result too large for memory is then returned lazily.
        chunk: The most points in one chunk; by default up to 4096.
    """
    require_extra("xarray")
    if not isinstance(system, System) or not callable(function):
        raise TypeError(f"Expected sweep(function, system, grid), got {function!r} and {system!r}.")
    if client is not None and not isinstance(client, require_extra("distributed").Client):
        raise TypeError(f"client must be a distributed.Client, got {client!r}.")
    axes = as_axes(grid, system)
    outputs = _outputs(function, system, axes)
    total = math.prod(map(len, axes.values()))
    each = max(1, sum(a.size * a.dtype.itemsize for a in outputs.values()))
    fits = total * each < 0.8 * require_extra("psutil").virtual_memory().available
    if store is None and not fits:
        raise ValueError(
            f"The result would take {total * each / 2**30:.3g} GiB, more than the free memory. "
            'Pass store="sweep.zarr" to write it to disk, or use a coarser grid.'
        )
    default = min(max(total // 16, 128), _CHUNK_POINTS, max(_CHUNK_BYTES // each, 1))
    plan = Grid.in_chunks(axes, default if chunk is None else as_count(chunk, "chunk", 1))
    attrs = _attributes(system, axes)
    sink = Memory(plan, outputs, attrs) if store is None else Store(store, plan, outputs, attrs)

    failed = _fill(sink, function, system, client, progress)
    if failed:
        warn(f"sweep failed at {failed} of {total} points, whose results hold NaN.")
    return sink.dataset().load() if fits else sink.dataset()


def _fill(
    sink: Memory | Store, function: Callable, system: System, client: Any, progress: bool
) -> int:
    """Compute the chunks that `sink` lacks, and count the points that failed in all of them."""
    grid, failed = sink.grid, 0
    with progress_bar(math.prod(grid.shape), "sweep", progress) as bar:

        def count(chunk: Chunk | None) -> bool:
            nonlocal failed
            if chunk is not None:
                bad, size = _failures(chunk, len(grid.shape))
                failed += bad
                bar.update(size)
            return chunk is not None

        missing = (index for index in range(len(grid)) if not count(sink.read(index)))
        work = (function, system, grid, missing)
        for index, rows in locally(*work) if client is None else on_cluster(client, *work):
            chunk = {name: grid.trim(index, values) for name, values in rows.items()}
            sink.write(index, chunk)
            count(chunk)
    return failed
