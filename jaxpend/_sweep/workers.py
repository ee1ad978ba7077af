"""Compute batches of points, on the local devices or on a Dask cluster."""

import functools
import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.optional import require_extra
from .._core.system import System
from .._jax.compile import jit
from .._jax.parallel import in_parallel, sharded
from .._jax.traced import Traced
from .function import Job, survey
from .grid import Points
from .identity import differing, other_function
from .period import check_computed
from .pointwise import Pointwise
from .results import Chunk, Notes

if TYPE_CHECKING:
    from distributed import Client, Future

_UNPACKING = threading.Lock()
_BATCHES_PER_THREAD = 4  # Sent ahead, so that no worker idles while a result is being saved.


class Batch(NamedTuple):
    """Points, the system whose other numbers go with them, and a label for the caller."""

    label: PyTree
    points: Points
    system: System


Done = Iterator[tuple[Batch, tuple[Chunk, Notes]]]  # Each finished batch, with what it gave.


def compute(
    job: Job | Pointwise, client: "Client | None", batches: Iterable[Batch]
) -> Iterator[tuple[PyTree, Chunk, Notes]]:
    """The label, the results and the notes of each batch, in any order."""
    done = _locally(job, batches) if client is None else _on_cluster(client, job, batches)
    for batch, (rows, notes) in done:
        if isinstance(job, Job):
            check_computed(job, batch.points, rows, notes)
        yield batch.label, rows, notes


@functools.lru_cache(maxsize=32)
def _program(traced: Traced) -> Callable:
    return jit(functools.partial(sharded, jax.vmap(functools.partial(traced, ()), (0, None))))


def _numbers(system: System) -> list:
    return jax.device_get(jax.tree.leaves(system))


def _locally(job: Job | Pointwise, batches: Iterable[Batch]) -> Done:
    if isinstance(job, Pointwise):
        return ((batch, job.compute(batch.system, batch.points)) for batch in batches)
    program = _program(job.traced)
    return in_parallel(
        lambda batch: (batch, jax.device_get(program(batch.points, _numbers(batch.system)))),
        batches,
    )


def _disagreement(what: str) -> ValueError:
    return ValueError(
        f"A Dask worker would compute {what} than this process. Workers import modules "
        "themselves, and do not see a global that was changed here: make it a parameter of "
        "the system, or set it with client.run. They also need the same versions of your "
        "modules, JAX and jaxpend."
    )


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes, swept: tuple[str, ...]) -> Callable:
    """Compile the function on a worker. Raise unless it traces as it did for the client."""
    function, system, digest, equation = pickle.loads(packed)
    job = survey(function, system, list(swept))
    if job.digest != digest:
        is_equation = differing(job.equation, equation)
        raise _disagreement("other equations" if is_equation else "another function")
    return _program(job.traced)


def _on_worker(packed: bytes, numbers: list, points: Points) -> tuple[Chunk, Notes]:
    with jax.enable_x64(True):
        with _UNPACKING:
            program = _unpack(packed, tuple(points))
        return jax.device_get(program(points, numbers))


@functools.lru_cache(maxsize=8)
def _unpack_pointwise(packed: bytes) -> Pointwise:
    """Load an untraced job on a worker. Raise unless its code and values are the client's."""
    job, code, equation, _ = pickle.loads(packed)
    if differing(job.equation, equation):
        raise _disagreement("other equations")
    if other := other_function(job.code, code):
        raise _disagreement(other)
    return job


def _on_worker_pointwise(packed: bytes, numbers: list, points: Points) -> tuple[Chunk, Notes]:
    with jax.enable_x64(True):
        with _UNPACKING:
            job = _unpack_pointwise(packed)
        system = jax.tree.unflatten(jax.tree.structure(job.system), numbers)
        return job.compute(system, points)


def _task(job: Job | Pointwise) -> tuple[Callable, bytes]:
    """The function that a worker is to call, and its first argument."""
    dumps = require_extra("cloudpickle").dumps
    if isinstance(job, Pointwise):
        # No trace holds a worker's globals as they were, so each sweep has them checked anew.
        return _on_worker_pointwise, dumps((job, job.code, job.equation, uuid.uuid4()))
    # The system's numbers travel apart from its functions, so that new ones trace nothing.
    blank = jax.tree.map(np.zeros_like, job.system)
    return _on_worker, dumps((job.function, blank, job.digest, job.equation))


def _on_cluster(client: "Client", job: Job | Pointwise, batches: Iterable[Batch]) -> Done:
    """Compute the batches through Dask, which repeats those of a worker that dies."""
    task = _task(job)
    running = require_extra("distributed").as_completed(loop=client.loop)
    waiting = iter(batches)
    sent: dict[Future, Batch] = {}

    def top_up() -> None:
        """Submit a few batches ahead of the workers, so memory does not grow with the grid."""
        room = _BATCHES_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(sent)
        for batch in itertools.islice(waiting, max(room, 0)):
            future = client.submit(*task, _numbers(batch.system), batch.points, pure=False)
            sent[future] = batch
            running.add(future)

    try:
        top_up()
        for future in running:
            yield sent.pop(future), future.result()
            top_up()
    finally:
        client.cancel(list(sent))
