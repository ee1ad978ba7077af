"""Check that a store is of this function: where digests cannot tell, recompute a few points."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.system import System, with_params
from .._core.types import Numbers
from .._jax.parallel import pad
from .agreement import NUDGE, accuracy_of, disagreement
from .function import Job
from .grid import Grid, Points, describe, scattered
from .identity import has_same_software, other_computation
from .period import suspects
from .pointwise import Pointwise
from .results import FAILED, Chunk, holds_nan
from .store import Store
from .workers import Batch, compute

if TYPE_CHECKING:
    from distributed import Client

_UNCHECKED = ", or pass check_function=False to resume it all the same"
_CHUNKS, _NUDGES = 16, 4  # The chunks to sample, and the reruns with moved parameters.
# The points to compare, a budget that keeps resuming cheap. A traced function gets those of one
# chunk, and any other one in so many of the finished points, each within its bounds.
_MIN_POINTS, _MAX_POINTS = 32, 256
_POINTS_PER_CALL, _MIN_CALLS, _MAX_CALLS = 10, 3, 16


def check_store(store: Store, job: Job | Pointwise, client: "Client | None") -> None:
    """Refuse a store of another function: by digests where they can tell, or else by results."""
    if other := other_computation(store.found, job):
        raise store.refusal(f"holds a sweep of {other}", _UNCHECKED)
    grid, finished = store.grid, store.finished()
    if isinstance(job, Pointwise):
        share = grid.points_per_chunk * len(finished) // _POINTS_PER_CALL
        count = min(max(share, _MIN_CALLS), _MAX_CALLS)
    elif job.calls_back or not has_same_software(store.found):
        if points := list(suspects(job, grid, finished)):  # An earlier version did not check these.
            _runs(job, client, [(_joined(points), job.system)], grid.points_per_chunk)
        count = min(max(grid.points_per_chunk, _MIN_POINTS), _MAX_POINTS)
    else:
        return
    sample = _sample(store, finished, count) if finished else None
    if sample and (difference := _difference(job, client, grid, *sample)):
        reason = "holds a sweep of another function, or of a system with other equations"
        raise store.refusal(f"{reason}: {difference}", _UNCHECKED)


def _joined(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _sample(store: Store, finished: list[int], count: int) -> tuple[Points, Chunk] | None:
    """About `count` points from all over the intact chunks, and their stored results."""
    grid, parts = store.grid, {}
    each = math.ceil(count / min(len(finished), _CHUNKS))
    for index in (finished[i] for i in scattered(len(finished))):
        if (chunk := store.read(index)) is None:
            continue
        points = {name: grid.trim(index, v) for name, v in grid.points(index).items()}
        axis = next(iter(points.values()))
        # The last point comes first, as a changed threshold shows at the ends of the grid.
        chosen = [axis.size - 1 - i for i in itertools.islice(scattered(axis.size), each)]
        where = np.unravel_index(sorted(chosen), axis.shape)
        parts[index] = tuple({k: v[where] for k, v in part.items()} for part in (points, chunk))
        if len(parts) * each >= count:
            break
    return _joined([parts[index] for index in sorted(parts)]) if parts else None


def _difference(
    job: Job | Pointwise, client: "Client | None", grid: Grid, points: Points, expected: Chunk
) -> str | None:
    """Say where the job does not give the `expected` results at these points, if anywhere."""
    accuracy = accuracy_of(job.traced if isinstance(job, Job) else None)
    runs, margin = _runs(job, client, [(points, job.system)], grid.points_per_chunk)
    if not any(disagreement(old, [runs[0][k]] * 2, accuracy).any() for k, old in expected.items()):
        return None  # The nudges can only excuse a difference.
    nudged = list(_nudged(points, job.system, grid.axes))
    runs += _runs(job, client, nudged, grid.points_per_chunk)[0]
    for name, old in expected.items():
        wrong = disagreement(old, [run[name] for run in runs], accuracy)
        if name != FAILED and not holds_nan(old):
            # A boolean or an integer may differ at a near tie, or where both runs failed.
            wrong &= (margin > accuracy) & ~(expected[FAILED] & runs[0][FAILED])
        if wrong.any():
            i = np.argmax(wrong)
            where = describe({key: values[i] for key, values in points.items()})
            then, now = (np.array2string(a[i], precision=12) for a in (old, runs[0][name]))
            return f"at {where} it has {name} = {then}, and this call gives {now}"
    return None


def _nudged(points: Points, system: System, axes: Points) -> Iterator[tuple[Points, System]]:
    """Yield slightly moved parameters. Fixed whole numbers stay: they may be counts or flags."""
    random = np.random.default_rng(0)

    def moved(value: Numbers, size: Numbers) -> np.ndarray:
        return np.add(value, NUDGE * random.uniform(0.5, 2, np.shape(value)) * size)

    for _ in range(_NUDGES):
        swept = {k: moved(v, np.where(v, v, np.abs(axes[k]).max())) for k, v in points.items()}
        fixed = {k: moved(v, np.where(v % 1, v, 0)) for k, v in system.params.items()}
        yield swept, with_params(system, fixed)


def _runs(
    job: Job | Pointwise, client: "Client | None", trials: list[tuple[Points, System]], size: int
) -> tuple[list[Chunk], np.ndarray]:
    """The results of each trial, and the margins of the comparisons in the first.

    The batches have the `size` of a chunk, so that the sweep's own program computes them.
    """
    count = len(next(iter(trials[0][0].values())))
    starts = range(0, count, size)
    batches = (
        Batch((trial, i), {k: pad(v[i : i + size], size) for k, v in values.items()}, system)
        for trial, (values, system) in enumerate(trials)
        for i in starts
    )
    done = {
        label: jax.tree.map(lambda a: a[:count].copy(), (rows, notes.margin))
        for label, rows, notes in compute(job, client, batches)
    }
    joined = [_joined([done[trial, i] for i in starts]) for trial in range(len(trials))]
    runs = jax.tree.map(lambda a: a[:count], joined)
    return [rows for rows, _ in runs], runs[0][1]
