"""`sweep`: a function of a system over a grid of parameters, in chunks that can be stored."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from .._core.inputs import as_count
from .._core.optional import require_extra
from .._core.system import S, System
from .._core.types import Input
from .._jax.placement import is_cpu
from .._jax.progress import obeying_progress, progress_bar
from .failures import Tally
from .folder import Folder
from .function import Job, survey
from .grid import Grid, Points, as_axes, bytes_per_point, require_distinct, require_room_for_chunk
from .identity import attributes, fixed_numbers
from .period import check_ends
from .pointwise import Pointwise, explore, recall
from .recompute import check_store
from .store import Memory, Store, checked_attributes
from .workers import Batch, compute

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

# By default a grid is cut into so many chunks, for the cores to share. But a chunk has enough
# points to gain from batching, and few enough points and bytes for several to fit in memory.
_CHUNKS, _MIN_CHUNK_POINTS, _MAX_CHUNK_POINTS, _MAX_CHUNK_BYTES = 16, 128, 4096, 2**26
_MAX_CHUNK_POINTS_OF_GPU = 2**17  # A GPU takes hardly longer for these than for one.
# An untraced function is slow, so its chunks are more and smaller: an interruption loses less.
_POINTWISE_CHUNKS, _MAX_CHUNK_CALLS = 256, 64
_MEMORY_SHARE = 0.8  # The result may fill this share of the free memory. The rest is for the work.


@obeying_progress
def sweep(
    function: Callable[[S], Mapping[str, Input | None] | Input | None],
    system: S,
    grid: Mapping[str, Input],
    client: "Client | None" = None,
    store: str | os.PathLike | None = None,
    *,
    chunk: int | None = None,
    check_function: bool = True,
    progress: bool = True,
) -> "Dataset":
    """`function(system)` over the product of `grid = {name: values}`, as an `xarray.Dataset`.

    The function is compiled once, and mapped over chunks of the grid on all local devices or
    cores. A point that fails is NaN, and one warning gives the count. Booleans and integers cannot
    be NaN, so with them comes the variable `failed`: true where a result is NaN or comes from one.

    A function that JAX cannot trace, such as one that calls `continue_orbit`, is called point by
    point, and its integers become floats. A point fails, and is NaN, where the function returns
    `None`, emits a `ConvergenceWarning`, or raises an `ArithmeticError`, `ValueError`, `IndexError`
    or `StopIteration`. Any other error ends the sweep.

    Args:
        function: Any function of a system that returns a dict of numbers or arrays.
        client: A `distributed.Client`, to compute the chunks on its workers.
        store: A path at which each finished chunk is saved with Zarr. The same call again computes
            only what is missing. A result too large for memory is then returned lazily. One sweep
            at a time may write it.
        chunk: The most points in one chunk; by default up to 4096, or 131 072 on a GPU, or 64 if
            the function is not traced.
        check_function: Whether to refuse a store that was begun with another function or other
            equations. After an upgrade of JAX or jaxpend, and for a function that is not traced,
            this computes some points again.
    """
    require_extra("xarray")
    if not isinstance(system, System) or not callable(function):
        raise TypeError(f"Expected sweep(function, system, grid), got {function!r} and {system!r}.")
    if client is not None and not isinstance(client, require_extra("distributed").Client):
        raise TypeError(f"client must be a distributed.Client, got {client!r}.")
    axes = as_axes(grid, system)
    folder = None if store is None else Folder(store)
    job = _read(function, system, axes, folder if check_function else None, progress)
    total = math.prod(map(len, axes.values()))
    each = max(1, sum(bytes_per_point(job.outputs)))
    fits = total * each < _MEMORY_SHARE * require_extra("psutil").virtual_memory().available
    if store is None and not fits:
        raise ValueError(
            f"The result would take {total * each / 2**30:.3g} GiB, more than the free memory. "
            'Pass store="sweep.zarr" to write it to disk, or use a coarser grid.'
        )
    default = min(_default_chunk(job, total), max(_MAX_CHUNK_BYTES // each, 1))
    plan = Grid.in_chunks(axes, default if chunk is None else as_count(chunk, "chunk", 1))
    require_room_for_chunk(plan, job.outputs)
    require_distinct(plan, job.outputs)

    if folder is None:
        memory = Memory(plan, job.outputs, fixed_numbers(system, axes))
        return _fill(memory, job, client, progress).dataset(lazy=False)
    try:
        saved = Store(folder, plan, job.outputs, attributes(job, axes))
        if check_function:
            check_store(saved, job, client)
        saved.repair_axes()
        return _fill(saved, job, client, progress).dataset(lazy=not fits)
    finally:
        folder.unlock()


def _read(
    function: Callable, system: System, axes: Points, resumed: Folder | None, progress: bool
) -> Job | Pointwise:
    """Trace the function, or else prepare to call it point by point, which shows any mistake."""
    try:
        job = survey(function, system, list(axes))
    except Exception as error:
        obstacle = error
    else:
        check_ends(job, axes)
        return job
    found = {} if resumed is None or resumed.is_vacant() else checked_attributes(resumed)
    if "pointwise" in found:
        return recall(function, system, found)
    return explore(function, system, axes, obstacle, progress)


def _default_chunk(job: Job | Pointwise, total: int) -> int:
    if isinstance(job, Pointwise):
        return min(max(total // _POINTWISE_CHUNKS, 1), _MAX_CHUNK_CALLS)
    if not is_cpu():
        return min(total, _MAX_CHUNK_POINTS_OF_GPU)
    return min(max(total // _CHUNKS, _MIN_CHUNK_POINTS), _MAX_CHUNK_POINTS)


def _fill(
    sink: Memory | Store, job: Job | Pointwise, client: "Client | None", progress: bool
) -> Memory | Store:
    """Compute the chunks that `sink` lacks, and warn of the points that failed in any chunk."""
    grid, tally = sink.grid, Tally(sink.grid)
    name = "sweep" if isinstance(job, Job) else "sweep, point by point"
    with progress_bar(math.prod(grid.shape), name, progress) as bar:

        def missing() -> Iterator[Batch]:
            for index in range(len(grid)):
                if (chunk := sink.read(index)) is None:
                    sink.reserve()
                    yield Batch(index, grid.points(index), job.system)
                else:
                    bar.update(tally.add(index, chunk))

        for index, rows, notes in compute(job, client, missing()):
            chunk = {name: grid.trim(index, values) for name, values in rows.items()}
            sink.write(index, chunk)
            bar.update(tally.add(index, chunk, notes.cause))
    tally.report(job.outputs)
    return sink
