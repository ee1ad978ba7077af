"""Run work in chunks, spread over the local devices or cores, with a progress bar."""

import collections
import contextvars
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import PyTree

from . import placement
from .compile import cores
from .progress import progress_bar

A = TypeVar("A", bound=jax.Array | np.ndarray)


def sharded(function: Callable[[PyTree, PyTree], PyTree], rows: PyTree, shared: PyTree) -> PyTree:
    """`function(rows, shared)`, with the rows divided among the local devices."""
    devices = placement.devices()
    if len(devices) == 1:
        return function(rows, shared)
    split, whole = PartitionSpec("rows"), PartitionSpec()
    mesh = jax.sharding.Mesh(np.array(devices), "rows")
    size = len(jax.tree.leaves(rows)[0])
    padded = jax.tree.map(lambda a: pad(a, size + -size % len(devices)), rows)
    result = jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )(padded, shared)
    return jax.tree.map(lambda a: a[:size], result)


def pad(rows: A, size: int) -> A:
    """`rows` with its last row repeated until there are `size`."""
    if size == len(rows):
        return rows
    return rows.__array_namespace__().concat([rows, rows[-1:].repeat(size - len(rows), 0)])


def in_batches(
    function: Callable[[np.ndarray], ArrayLike], rows: np.ndarray, size: int
) -> np.ndarray:
    """`function(rows)`, by calls on exactly `size` rows, which share one compiled program."""
    parts = [function(pad(rows[i : i + size], size)) for i in range(0, len(rows), size)]
    return np.concatenate(parts)[: len(rows)]


def in_parallel(work: Callable, items: Iterable) -> Iterator:
    """`map(work, items)`, on all cores if JAX runs on a single CPU device.

    XLA runs a loop on one core, but it runs the calls of several threads side by side.
    """
    alone = not placement.is_cpu() or len(placement.devices()) > 1
    workers = 1 if alone else cores()
    if workers == 1:
        yield from map(work, items)
        return
    pending: collections.deque[Future] = collections.deque()
    pool = ThreadPoolExecutor(workers)
    work = functools.partial(_on, jax.default_device.value, work)
    try:
        for item in items:
            pending.append(pool.submit(contextvars.copy_context().run, work, item))
            if len(pending) > 2 * workers:  # Results wait in memory, so stay only a little ahead.
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _on(device: jax.Device | None, work: Callable, item: object) -> object:
    """`work(item)` with this default device, which a new thread does not inherit."""
    with jax.default_device(device):
        return work(item)


def map_rows(
    function: Callable[..., PyTree],
    rows: jax.Array | np.ndarray,
    size: int,
    name: str,
    progress: bool,
    in_threads: bool = True,
) -> PyTree:
    """`function(rows)`, computed in chunks of up to `size` rows and assembled in NumPy arrays."""

    def work(start: int) -> tuple[int, PyTree]:
        return start, jax.device_get(function(rows[start : start + size]))

    if len(rows) <= size:
        return jax.tree.map(lambda a: np.asarray(a)[: len(rows)], function(rows))
    result = None
    with progress_bar(len(rows), name, progress) as bar:
        for start, part in (in_parallel if in_threads else map)(work, range(0, len(rows), size)):
            if result is None:
                result = jax.tree.map(lambda a: aligned((len(rows), *a.shape[1:]), a.dtype), part)
            count = min(size, len(rows) - start)
            for whole, piece in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[start : start + count] = piece[:count]
            bar.update(count)
    return result


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array aligned to 64 bytes, which JAX can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


_CHUNK_WORK = 2**20  # Forcing periods in one call: about a quarter of a second.
# In points. Sizes are multiples of `UNIT`, since each new size is compiled. A GPU needs larger
# chunks than a CPU to be kept busy.
UNIT, _MAX_CHUNK, _MAX_CHUNK_OF_GPU = 128, 2**15, 2**20
_MAX_FLOATS = 2**25  # The most numbers that one chunk returns on one device: 256 MB.


def chunk_size(count: int, work: int, floats: int) -> int:
    """The points in a chunk: a multiple of `UNIT` that divides `count` as evenly as possible.

    A single CPU device gets at least one chunk for each core, if there are points enough.

    Args:
        work: The forcing periods over which each point is integrated.
        floats: The numbers that each point returns.
    """
    devices, on_cpu = len(placement.devices()), placement.is_cpu()
    wanted = min(_CHUNK_WORK // work, _MAX_CHUNK) if on_cpu else _MAX_CHUNK_OF_GPU
    largest = devices * UNIT * max(min(wanted, _MAX_FLOATS // floats) // UNIT, 1)
    chunks = max(math.ceil(count / largest), cores() if on_cpu and devices == 1 else 1)
    return UNIT * math.ceil(count / (chunks * UNIT))
