"""The public function."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._core.inputs import as_count
from .._core.optional import require_extra
from .._core.parallel import progress_bar
from .._core.status import warn
from .._core.system import System
from .function import FAILED, holds_nan, survey
from .grid import Grid, as_axes
from .store import Chunk, Memory, Store
from .workers import Job, locally, on_cluster

_CHUNK_POINTS, _CHUNK_BYTES = 4096, 2**26


def sweep(
    function: Callable[[Any], Any],
    system: System,
    grid: Mapping[str, Any],
    client: Any = None,
    store: str | os.PathLike | None = None,
    *,
    chunk: int | None = None,
    check_function: bool = True,
    progress: bool = True,
) -> Any:
    """`function(system)` over the product of `grid = {name: values}`, as an `xarray.Dataset`.

    The function is compiled once, and mapped over chunks of the grid on all local devices or
    cores. A point that fails is NaN, and one warning gives the count. Booleans and integers cannot
    be NaN, so with them comes the variable `failed`: true where a result is NaN or comes from one.

    Args:
        function: Any JAX function of a system that returns a dict of arrays.
        client: A `distributed.Client`, to compute the chunks on its workers.
        store: A path at which each finished chunk is saved with Zarr. The same call again computes
            only what is missing. A result too large for memory is then returned lazily.
        chunk: The most points in one chunk; by default up to 4096.
        check_function: Whether to refuse a store that was begun with another function or other
            equations. Turn it off to resume after an upgrade of JAX or jaxpend.
    """
    require_extra("xarray")
    if not isinstance(system, System) or not callable(function):
        raise TypeError(f"Expected sweep(function, system, grid), got {function!r} and {system!r}.")
    if client is not None and not isinstance(client, require_extra("distributed").Client):
        raise TypeError(f"client must be a distributed.Client, got {client!r}.")
    axes = as_axes(grid, system)
    outputs, fingerprint = survey(function, system, axes)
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
    _check_names(plan, outputs)

    attrs = _attributes(system, axes)
    sink: Memory | Store
    if store is None:
        sink = Memory(plan, outputs, attrs)
    else:
        sink = Store(store, plan, outputs, attrs | {"fingerprint": fingerprint}, check_function)
    if failed := _fill(sink, Job(function, fingerprint), system, client, progress):
        warn(f"sweep failed at {failed} of {total} points, {_how_to_tell(outputs)}.")
    return sink.dataset(lazy=not fits)


def _check_names(grid: Grid, outputs: dict[str, Any]) -> None:
    dimensions = {dim for name, a in outputs.items() for dim in grid.dims(name, a.ndim)}
    if taken := sorted(outputs.keys() & {*dimensions, "progress"}):
        raise ValueError(
            f"The function returns {taken[0]!r}. Rename it: the dimensions of the result "
            f"({', '.join(sorted(dimensions))}) and 'progress' are taken."
        )


def _attributes(system: System, axes: dict[str, np.ndarray]) -> dict[str, Any]:
    """The numbers of the system that the grid leaves as they are."""
    numbers = {f"param_{k}": v for k, v in system.params.items() if k not in axes}
    numbers |= {k: v for k, v in system._numbers.items() if k in ("period", "jumps") and v.size}
    return {name: np.asarray(value).tolist() for name, value in numbers.items()}


def _how_to_tell(outputs: dict[str, Any]) -> str:
    names = ", ".join(repr(k) for k, a in outputs.items() if k != FAILED and not holds_nan(a))
    if not names:
        return "whose results hold NaN"
    return f"where {names} cannot be NaN: mask them with result.where(~result.{FAILED})"


def _failures(chunk: Chunk, rank: int) -> np.ndarray:
    """For each point of a chunk, whether it failed."""
    if not all(map(holds_nan, chunk.values())):
        return chunk[FAILED]
    return np.any([np.isnan(a).any(tuple(range(rank, a.ndim))) for a in chunk.values()], axis=0)


def _fill(sink: Memory | Store, job: Job, system: System, client: Any, progress: bool) -> int:
    """Compute the chunks that `sink` lacks, and count the points that failed in all of them."""
    grid, failed = sink.grid, 0
    with progress_bar(math.prod(grid.shape), "sweep", progress) as bar:

        def count(chunk: Chunk) -> None:
            nonlocal failed
            mask = _failures(chunk, len(grid.shape))
            failed += int(mask.sum())
            bar.update(mask.size)

        def is_missing(index: int) -> bool:
            if (chunk := sink.read(index)) is not None:
                count(chunk)
            return chunk is None

        work = job, system, grid, filter(is_missing, range(len(grid)))
        for index, rows in locally(*work) if client is None else on_cluster(client, *work):
            chunk = {name: grid.trim(index, values) for name, values in rows.items()}
            sink.write(index, chunk)
            count(chunk)
    return failed
