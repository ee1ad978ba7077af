"""Computing chunks, on the local devices or on a Dask cluster."""

import dataclasses
import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from .._core.optional import require_extra
from .._core.parallel import in_parallel, sharded
from .._core.system import System
from .function import at_point
from .grid import Grid
from .store import Chunk

_UNPACKING = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Job:
    """A function that is compiled again if what it computes changes, as when a global does."""

    function: Callable
    fingerprint: str

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: Any) -> bool:  # The function need be neither hashable nor comparable.
        return self.function is other.function and self.fingerprint == other.fingerprint


@functools.lru_cache(maxsize=32)
def _program(job: Job) -> Callable:
    return sharded(jax.vmap(functools.partial(at_point, job.function), (0, None)))


def locally(
    job: Job, system: System, grid: Grid, chunks: Iterable[int]
) -> Iterator[tuple[int, Chunk]]:
    """The index and the rows of each of the `chunks`."""
    program = _program(job)
    return in_parallel(
        lambda index: (index, jax.device_get(program(grid.points(index), system))), chunks
    )


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> tuple[Callable, Any]:
    """One copy of the functions for each worker, which therefore compiles once."""
    job, blank = pickle.loads(packed)
    return _program(job), jax.tree.structure(blank)


def _on_worker(
    packed: bytes, numbers: list, index: int, points: dict[str, Any]
) -> tuple[int, Chunk]:
    with jax.enable_x64(True):
        with _UNPACKING:
            program, structure = _unpack(packed)
        return index, jax.device_get(program(points, structure.unflatten(numbers)))


def on_cluster(
    client: Any, job: Job, system: System, grid: Grid, chunks: Iterable[int]
) -> Iterator[tuple[int, Chunk]]:
    """As `locally`. Dask schedules the chunks, and repeats those of a worker that dies."""
    # The system's numbers travel apart from its functions, so that new ones compile nothing.
    packed = require_extra("cloudpickle").dumps((job, jax.tree.map(lambda _: 0, system)))
    numbers = jax.device_get(jax.tree.leaves(system))
    futures = (
        client.submit(_on_worker, packed, numbers, index, grid.points(index), pure=False)
        for index in chunks
    )
    running = require_extra("distributed").as_completed(loop=client.loop)

    def top_up() -> None:
        """Only a few chunks ahead of the workers, so that memory does not grow with the grid."""
        room = 4 * max(sum(client.nthreads().values()), 1) - running.count()
        running.update(list(itertools.islice(futures, max(room, 0))))

    try:
        top_up()
        for future in running:
            yield future.result()
            top_up()
    finally:
        client.cancel(list(running.futures))
