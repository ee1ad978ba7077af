"""States along trajectories, outside JAX's transformations.

The number of times is data here, and up to a few hundred so is the number of points. So all the
drivers of one equation share one compiled integrator, and large batches another.
"""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.settings import Settings
from .._core.types import Forced, Integer, Matrix, Scalar, States
from .._integrate.legs import Leg, bookmark_size, run_leg
from .._integrate.problem import extra_coordinates
from .._jax.parallel import UNIT, aligned, chunk_size, map_rows, pad, sharded
from .._jax.programs import program

_ROWS = 16  # Points in one call, where they go one after another.
_LEG, _LEG_OF_BLOCKS = 256, 64  # The most output times in one call.
_BRIEF = 2**14  # So many periods in all take less time than it is worth to compile blocks.

Rows = tuple[States, Matrix]  # Initial states and bookmarks.


@program("some")
def _in_turn(rows: Rows, count: Integer, shared: tuple[Forced, Leg, Settings]) -> list[Array]:
    (xs, bookmarks), (system, leg, settings) = rows, shared

    def one(k: Array, results: list[Array]) -> list[Array]:
        new = run_leg(system, xs[k], bookmarks[k], leg, settings)
        return [lax.dynamic_update_index_in_dim(a, row, k, 0) for a, row in zip(results, new)]

    room = jnp.zeros((len(xs), len(leg.periods), xs.shape[1] + extra_coordinates(system)))
    return lax.fori_loop(0, count, one, [room, bookmarks])


@program("full")
def _in_blocks(rows: Rows, shared: tuple[Forced, Leg, Settings], *, is_whole: bool) -> list[Array]:
    def one(row: Rows, shared: tuple[Forced, Leg, Settings]) -> list[Array]:
        return run_leg(shared[0], *row, *shared[1:], is_whole)

    return sharded(jax.vmap(one, (0, None)), rows, shared)


def wants_blocks(points: int, periods: float) -> bool:
    """Whether so many points, over so many periods or output times, should share their steps."""
    return points > 2 * UNIT or (points >= _ROWS and points * periods > _BRIEF)


def _legs(t0: Scalar, shift: Scalar, periods: np.ndarray, length: int) -> Iterator[Leg]:
    t0, shift, direction = np.array([t0, shift, -1 if periods[-1] < 0 else 1], float)
    for first in range(0, len(periods), length):
        part = periods[first : first + length].astype(float)
        yield Leg(
            t0, shift, direction, pad(part, length), np.int64(len(part)), np.bool_(first == 0)
        )


def states_at(
    system: Forced,
    xs: States,
    t0: Scalar,
    periods: np.ndarray,
    settings: Settings,
    shift: Scalar = 0.0,
    *,
    in_blocks: bool | None = None,
    name: str = "",
    progress: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """As `solve`, for each row of `xs`: states of shape (points, times, d), and a status each."""
    d, work = xs.shape[1] + extra_coordinates(system), max(abs(periods[-1]), len(periods))
    in_blocks = wants_blocks(len(xs), work) if in_blocks is None else in_blocks
    length = _LEG_OF_BLOCKS if in_blocks else int(np.clip(2048 // d, 16, _LEG))
    size = (
        (chunk_size(len(xs), length, length * d) if len(xs) > 2 * UNIT else len(xs))
        if in_blocks
        else _ROWS
    )
    run: Callable = functools.partial(_in_blocks, is_whole=periods.dtype.kind == "i")

    def follow(xs: States) -> tuple[np.ndarray, np.ndarray]:
        count, done, rows = len(xs), 0, pad(xs, size)
        states = aligned((count, len(periods), d), xs.dtype)
        bookmarks: Matrix = np.zeros((size, bookmark_size(system, d)))
        for leg in _legs(t0, shift, periods, length):
            shared = system, leg, settings
            if in_blocks:
                found, bookmarks = run((rows, bookmarks), shared)
            else:
                found, bookmarks = _in_turn((rows, bookmarks), np.int64(count), shared)
            used = int(leg.used)
            states[:, done : (done := done + used)] = np.asarray(found)[:count, :used]
        return states, np.asarray(bookmarks)[:count, 0].astype(int)

    if not len(xs):
        return np.zeros((0, len(periods), d)), np.zeros(0, int)
    if len(xs) <= size:
        return follow(xs)
    return map_rows(follow, xs, size, name, progress, in_threads=len(xs) * work > 2000)
