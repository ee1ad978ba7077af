"""Check that a store is of this function where hashes cannot tell: recompute a few points."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.system import System, with_params
from .._core.types import Numbers
from .._jax.parallel import pad
from .agreement import NUDGE, disagreement, loosest_tol
from .function import Job
from .grid import Points, describe
from .period import check_stored
from .pointwise import Pointwise
from .results import FAILED, Chunk, holds_nan
from .store import Store
from .workers import Batch, compute

if TYPE_CHECKING:
    from distributed import Client

_CHUNKS, _NUDGES = 16, 4  # The most chunks to sample, and the reruns with moved parameters.
# The points to compare, a budget that keeps resuming cheap. A traced function gets those of one
# chunk, and any other one in so many of the finished points, each within its bounds.
_MIN_POINTS, _MAX_POINTS = 32, 256
_POINTS_PER_CALL, _MIN_CALLS, _MAX_CALLS = 10, 3, 16
# Margins for another version's steps and rounding: results may differ by this share, or by this
# multiple of the integration's `tol` if that is more. A smaller change of the function is missed.
_ACCURACY, _TOL_MARGIN = 1e-9, 100


def require_same_results(store: Store, job: Job | Pointwise, client: "Client | None") -> None:
    """Refuse the store unless a sample of its results comes out again."""
    finished = store.finished()
    if isinstance(job, Job):
        check_stored(job, store.grid, finished)
    count, accuracy = _terms(job, store.grid.points_per_chunk, len(finished))
    if (sample := _sample(store, finished, count)) is None:
        return
    points, stored = sample
    runs, margin = _runs(job, client, [(points, job.system)], store)
    if not any(disagreement(old, [runs[0][k]] * 2, accuracy).any() for k, old in stored.items()):
        return  # The nudges can only excuse a difference.
    runs += _runs(job, client, list(_nudged(points, job.system, store.grid.axes)), store)[0]
    for name, old in stored.items():
        wrong = disagreement(old, [run[name] for run in runs], accuracy)
        if name != FAILED and not holds_nan(old):
            # A boolean or an integer may differ at a near tie, or where both runs failed.
            wrong &= (margin > accuracy) & ~(stored[FAILED] & runs[0][FAILED])
        if wrong.any():
            i = np.argmax(wrong)
            where = describe({key: values[i] for key, values in points.items()})
            then, now = (np.array2string(a[i], precision=12) for a in (old, runs[0][name]))
            raise store.refusal(
                "holds a sweep of another function, or of a system with other equations: "
                f"at {where} it has {name} = {then}, and this call gives {now}",
                ", or pass check_function=False to resume it all the same",
            )


def _terms(job: Job | Pointwise, size: int, chunks: int) -> tuple[int, float]:
    """How many points to compare, of `chunks` finished ones of `size`, and to what accuracy."""
    if isinstance(job, Pointwise):
        return int(np.clip(size * chunks // _POINTS_PER_CALL, _MIN_CALLS, _MAX_CALLS)), _ACCURACY
    return int(np.clip(size, _MIN_POINTS, _MAX_POINTS)), max(
        _ACCURACY, _TOL_MARGIN * loosest_tol(job.traced)
    )


def _spread(total: int, count: int) -> np.ndarray:
    """At most `count` indices below `total`, at steps too uneven to follow a column of a grid."""
    if total <= count:
        return np.arange(total)
    fractions = np.arange(count - 1) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique([*(fractions * total).astype(int), total - 1])


def _joined(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _sample(store: Store, finished: list[int], count: int) -> tuple[Points, Chunk] | None:
    """About `count` points from all over what is finished, and their stored results."""
    grid, parts = store.grid, []
    chosen = _spread(len(finished), min(_CHUNKS, count))
    each = math.ceil(count / max(len(chosen), 1))
    for index in (finished[i] for i in chosen):
        if (chunk := store.read(index)) is not None:
            points = {name: grid.trim(index, v) for name, v in grid.points(index).items()}
            shape = next(iter(points.values())).shape
            where = np.unravel_index(_spread(math.prod(shape), each), shape)
            parts.append([{k: v[where] for k, v in table.items()} for table in (points, chunk)])
    return tuple(_joined(parts)) if parts else None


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
    job: Job | Pointwise, client: "Client | None", trials: list[tuple[Points, System]], store: Store
) -> tuple[list[Chunk], np.ndarray]:
    """The results of each trial, and the margins of the comparisons in the first.

    The batches have the size of a chunk, so that the sweep's own program computes them.
    """
    size, count = store.grid.points_per_chunk, len(next(iter(trials[0][0].values())))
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
