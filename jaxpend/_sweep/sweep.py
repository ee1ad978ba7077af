"""The public function."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from .._core.inputs import as_count
from .._core.optional import require_extra
from .._core.status import warn
from .._core.system import S, System
from .._core.types import Input
from .._jax.parallel import progress_bar
from .folder import Folder
from .function import FAILED, Chunk, Job, Outputs, failures, holds_nan, survey
from .grid import Grid, as_axes
from .identity import attributes, fixed_numbers, require_same_function, software
from .memory import Memory
from .names import require_distinct
from .period import check_ends
from .recompute import require_same_results
from .space import bytes_per_point, require_room_for_chunk
from .store import Store
from .workers import Batch, compute

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

_CHUNK_POINTS, _CHUNK_BYTES = 4096, 2**26


def sweep(
    function: Callable[[S], Mapping[str, Input] | Input],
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

    Args:
        function: Any JAX function of a system that returns a dict of arrays.
        client: A `distributed.Client`, to compute the chunks on its workers.
        store: A path at which each finished chunk is saved with Zarr. The same call again computes
            only what is missing. A result too large for memory is then returned lazily. One sweep
            at a time may write it.
        chunk: The most points in one chunk; by default up to 4096.
        check_function: Whether to refuse a store that was begun with another function or other
            equations. After an upgrade of JAX or jaxpend, this computes some points again.
    """
    require_extra("xarray")
    if not isinstance(system, System) or not callable(function):
        raise TypeError(f"Expected sweep(function, system, grid), got {function!r} and {system!r}.")
    if client is not None and not isinstance(client, require_extra("distributed").Client):
        raise TypeError(f"client must be a distributed.Client, got {client!r}.")
    axes = as_axes(grid, system)
    job = survey(function, system, list(axes))
    check_ends(job, axes)
    total = math.prod(map(len, axes.values()))
    each = max(1, sum(bytes_per_point(job.outputs)))
    fits = total * each < 0.8 * require_extra("psutil").virtual_memory().available
    if store is None and not fits:
        raise ValueError(
            f"The result would take {total * each / 2**30:.3g} GiB, more than the free memory. "
            'Pass store="sweep.zarr" to write it to disk, or use a coarser grid.'
        )
    default = min(max(total // 16, 128), _CHUNK_POINTS, max(_CHUNK_BYTES // each, 1))
    plan = Grid.in_chunks(axes, default if chunk is None else as_count(chunk, "chunk", 1))
    require_room_for_chunk(plan, job.outputs)
    require_distinct(plan, job.outputs)

    if store is None:
        memory = Memory(plan, job.outputs, fixed_numbers(system, axes))
        return _fill(memory, job, client, progress).dataset(lazy=False)
    folder = Folder(store)
    try:
        saved = Store(folder, plan, job.outputs, attributes(job, axes))
        if check_function:
            _check_function(folder, saved, job, client)
        saved.repair_axes()
        return _fill(saved, job, client, progress).dataset(lazy=not fits)
    finally:
        folder.unlock()


def _check_function(folder: Folder, store: Store, job: Job, client: "Client | None") -> None:
    """By the fingerprints where they can tell, and otherwise by the numbers."""
    is_comparable = store.found.get("software") == software()
    if is_comparable:
        require_same_function(folder, store.found, job)
    if not is_comparable or job.calls_back:
        require_same_results(store, job, client)


def _how_to_tell(outputs: Outputs) -> str:
    names = ", ".join(repr(k) for k, a in outputs.items() if k != FAILED and not holds_nan(a))
    if not names:
        return "whose results hold NaN"
    return f"where {names} cannot be NaN: mask them with result.where(~result.{FAILED})"


def _fill(
    sink: Memory | Store, job: Job, client: "Client | None", progress: bool
) -> Memory | Store:
    """Compute the chunks that `sink` lacks, and warn of the points that failed in any chunk."""
    grid, total, failed = sink.grid, math.prod(sink.grid.shape), 0
    with progress_bar(total, "sweep", progress) as bar:

        def count(chunk: Chunk) -> None:
            nonlocal failed
            mask = failures(chunk, len(grid.shape))
            failed += int(mask.sum())
            bar.update(mask.size)

        def missing() -> Iterator[Batch]:
            for index in range(len(grid)):
                if (chunk := sink.read(index)) is None:
                    sink.reserve()
                    yield Batch(index, grid.points(index), job.system)
                else:
                    count(chunk)

        for index, rows, _ in compute(job, client, missing()):
            chunk = {name: grid.trim(index, values) for name, values in rows.items()}
            sink.write(index, chunk)
            count(chunk)
    if failed:
        warn(f"sweep failed at {failed} of {total} points, {_how_to_tell(job.outputs)}.")
    return sink
