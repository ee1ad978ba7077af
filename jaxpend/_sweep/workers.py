"""Compute batches of points, on the local devices or on a Dask cluster."""

import functools
import itertools
import pickle
import threading
import uuid
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
from jaxtyping import PyTree

from .._core.optional import require_extra
from .._core.system import System
from .._jax.parallel import in_parallel
from .function import Job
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


def compute(
    job: Job | Pointwise, client: "Client | None", batches: Iterable[Batch]
) -> Iterator[tuple[PyTree, Chunk, Notes]]:
    """The label, the results and the notes of each batch, in any order."""
    if client is not None:
        done = _on_cluster(client, job, batches)
    else:
        each = in_parallel if isinstance(job, Job) else map
        done = each(lambda batch: (batch, job.compute(batch.system, batch.points)), batches)
    for batch, (rows, notes) in done:
        if isinstance(job, Job):
            check_computed(job, batch.points, rows, notes)
        yield batch.label, rows, notes


def _pack(job: Job | Pointwise) -> bytes:
    """The job, and the digests that a worker's copy of it must have."""
    # No trace holds a worker's globals as they were, so each sweep has them checked anew.
    serial = None if isinstance(job, Job) else uuid.uuid4()
    # What a system declares travels with it, and includes numbers that a copy may lack.
    equation = {part: digest for part, digest in job.equation.items() if part != "declared"}
    return require_extra("cloudpickle").dumps((job, job.code, equation, serial))


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Job | Pointwise:
    """Load a job on a worker. Raise unless it computes what it does for the client."""
    job, code, equation, _ = pickle.loads(packed)
    other_equations = "other equations" if differing(job.equation, equation) else None
    if other := other_equations or other_function(job.code, code):
        raise ValueError(
            f"A Dask worker would compute {other} than this process. Workers import modules "
            "themselves, and do not see a global that was changed here: make it a parameter of "
            "the system, or set it with client.run. They also need the same versions of your "
            "modules, JAX and jaxpend."
        )
    return job


def _on_worker(packed: bytes, numbers: list, points: Points) -> tuple[Chunk, Notes]:
    with jax.enable_x64(True):
        with _UNPACKING:
            job = _unpack(packed)
        return job.compute(jax.tree.unflatten(jax.tree.structure(job.system), numbers), points)


def _on_cluster(
    client: "Client", job: Job | Pointwise, batches: Iterable[Batch]
) -> Iterator[tuple[Batch, tuple[Chunk, Notes]]]:
    """Compute the batches through Dask, which repeats those of a worker that dies."""
    packed = _pack(job)
    running = require_extra("distributed").as_completed(loop=client.loop)
    waiting = iter(batches)
    sent: dict[Future, Batch] = {}

    def top_up() -> None:
        """Submit a few batches ahead of the workers, so memory does not grow with the grid."""
        room = _BATCHES_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(sent)
        for batch in itertools.islice(waiting, max(room, 0)):
            numbers = jax.device_get(jax.tree.leaves(batch.system))
            future = client.submit(_on_worker, packed, numbers, batch.points, pure=False)
            sent[future] = batch
            running.add(future)

    try:
        top_up()
        for future in running:
            yield sent.pop(future), future.result()
            top_up()
    finally:
        client.cancel(list(sent))
