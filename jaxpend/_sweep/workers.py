"""Computing chunks, on the local devices or on a Dask cluster."""

import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._core.optional import require_extra
from .._core.parallel import in_parallel, sharded
from .._core.system import System, with_params
from .grid import Grid
from .store import Chunk

_UNPACKING = threading.Lock()


def at_point(function: Callable, params: dict[str, Any], system: System) -> dict[str, jax.Array]:
    result = function(with_params(system, params))
    try:
        pairs = result.items() if isinstance(result, Mapping) else [("value", result)]
        return {name: jnp.asarray(value) for name, value in pairs}
    except (TypeError, ValueError) as error:
        raise TypeError(
            'The function must return a dict of arrays, such as {"trace": orbit.trace}, '
            f"got {jax.tree.map(type, result)}."
        ) from error


@functools.lru_cache(maxsize=32)
def _program(function: Callable) -> Callable:
    return sharded(jax.vmap(functools.partial(at_point, function), (0, None)))


def locally(
    function: Callable, system: System, grid: Grid, chunks: Iterable[int]
) -> Iterator[tuple[int, Chunk]]:
    program = _program(function)
    return in_parallel(
        lambda index: (index, jax.device_get(program(grid.points(index), system))), chunks
    )


@functools.lru_cache(maxsize=8)
def _unpack(job: bytes) -> tuple[Callable, System]:
    """One copy of the functions for each worker, which therefore compiles once."""
    function, system = pickle.loads(job)
    return _program(function), system


def _on_worker(job: bytes, index: int, points: dict[str, Any]) -> tuple[int, Chunk]:
    with _UNPACKING:
        program, system = _unpack(job)
    with jax.enable_x64(True):
        return index, jax.device_get(program(points, system))


def on_cluster(
    client: Any, function: Callable, system: System, grid: Grid, chunks: Iterable[int]
) -> Iterator[tuple[int, Chunk]]:
    """Dask schedules the chunks, and repeats those of a worker that dies."""
    job = require_extra("cloudpickle").dumps((function, jax.device_get(system)))
    futures = (client.submit(_on_worker, job, i, grid.points(i), pure=False) for i in chunks)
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
