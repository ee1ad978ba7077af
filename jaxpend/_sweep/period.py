"""Check at each point of a grid that the period which a system declares is one of its field.

The compiled function of a sweep cannot raise. It only flags the points at which the period misfits,
in `Notes.suspect`. At such a point it is traced again with known numbers, so that its own check
raises. The field is probed at and beside the origin, in each of the state's `Job.dimensions`.
"""

from collections.abc import Iterable, Iterator

import jax
import numpy as np

from .._core.periodicity import misfits, require_periodic
from .._core.status import Status
from .failures import failures
from .function import Job, results_at
from .grid import Grid, Points, describe
from .point import period_at
from .results import Chunk, Notes


def _check_at(job: Job, points: Points, index: int) -> None:
    """Run the function's checks that need known numbers, such as that of the period."""
    point = {name: values[index % len(values)] for name, values in points.items()}
    # A grid may start at omega = 0, where it merely fails.
    if not 0 < period_at(job.system, point) < np.inf:
        return
    try:
        jax.eval_shape(lambda: results_at(job.function, point, job.system))
    except ValueError as error:
        raise ValueError(f"At {describe(point)}: {error}") from error


def check_ends(job: Job, axes: Points) -> None:
    """Check the period before any work, at the first, the second and the last value of all axes."""
    for index in (0, 1, -1):
        _check_at(job, axes, index)


def _gave_up(rows: Chunk) -> np.ndarray:
    """For each point, whether it failed or returned the status of a wrong period."""
    integers = [a.reshape(len(a), -1) for a in rows.values() if a.dtype.kind in "iu"]
    statuses = [(a == Status.WRONG_PERIOD.value).any(axis=1) for a in integers]
    return np.any([failures(rows, 1), *statuses], axis=0)


def check_computed(job: Job, points: Points, rows: Chunk, notes: Notes) -> None:
    """Raise if the function integrated a system with a wrong period at any of these points."""
    if not notes.suspect.any():
        return
    lost = notes.suspect & _gave_up(rows)
    _check_at(job, points, int(np.argmax(lost if lost.any() else notes.suspect)))
    if lost.any():  # Inside a `jit` or `scan` of the user's, the function's check cannot raise.
        for d in job.dimensions:
            require_periodic(job.system, np.zeros(d), {k: v[lost] for k, v in points.items()})


def suspects(job: Job, grid: Grid, chunks: Iterable[int]) -> Iterator[Points]:
    """In each of these chunks, the first point at which the declared period is wrong, if any.

    Whether the function integrates with that period, only computing the point can tell.
    """
    for points in map(grid.points, chunks if job.dimensions else ()):
        for d in job.dimensions:
            if (wrong := misfits(job.system, np.zeros(d), points)[0].any(axis=1)).any():
                yield {name: values[wrong][:1] for name, values in points.items()}
