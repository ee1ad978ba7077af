"""The extreme values and the Fourier coefficients of periodic orbits, segment by segment.

Outside JAX's transformations the segments of any number of orbits go through one program.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.status import report
from .._core.types import Integer, Nodes, Numbers, Scalar, State
from .._integrate.start import Start
from .._jax.interrupt import flag
from .._jax.packing import Packed
from .._jax.parallel import pad
from .._jax.programs import program
from .._jax.tracing import is_eager, library
from .._maps.extremes import extremes
from .._maps.harmonics import fourier_integral
from .node_shift import at_t0, carry
from .problem import ShootingProblem

_ROWS = 32  # Segments in one call.
_LEAD = 0.381966  # A shift of the nodes, in periods, to where no symmetry puts an event.


class Loop(NamedTuple):
    """A periodic orbit, as its shooting problem and its nodes."""

    cycle: ShootingProblem
    nodes: Nodes


def _extremes(
    cycle: ShootingProblem, x: State, shift: Scalar, length: Scalar, with_derivatives: bool = False
) -> tuple[Array, Array]:
    start = Start.of(cycle.system, x, cycle.t0, shift)
    return extremes(start, length, cycle.settings, with_derivatives)


def _fourier(
    cycle: ShootingProblem, x: State, shift: Scalar, length: Scalar, origin: State, k: Scalar
) -> tuple[Array, Array]:
    system, t0, m, _, settings, *_ = cycle
    return fourier_integral(system, x, t0, length, settings, shift, k / m, origin)


def _with_halt(cycle: ShootingProblem, halt: Numbers) -> ShootingProblem:
    """The problem with another interrupt flag, through which Ctrl-C reaches the solver."""
    return cycle._replace(settings=dataclasses.replace(cycle.settings, halt=halt))


@program("some", interprets=True)
def _in_turn(
    cycles: Packed, rest: tuple, count: Integer, halt: Numbers, *, measure: Callable
) -> tuple:
    """Apply `measure` to the first `count` segments, whose problems are the rows of `cycles`."""

    def one(k: Integer) -> tuple:
        return measure(
            _with_halt(cycles.frame.filled(cycles.numbers[k]), halt), *(a[k] for a in rest)
        )

    def enter(k: Integer, results: tuple) -> tuple:
        return tuple(a.at[k].set(row) for a, row in zip(results, one(k), strict=True))

    room = tuple(jnp.zeros((_ROWS, *a.shape), a.dtype) for a in jax.eval_shape(one, 0))
    return lax.fori_loop(0, count, enter, room)


def _bare(cycle: ShootingProblem) -> ShootingProblem:
    """The problem without its interrupt flag, scale and lead, which no measurement needs."""
    return _with_halt(cycle, np.zeros(2))._replace(scale=None, lead=None)


def _of_segments(measure: Callable, loops: Sequence[Loop], *columns: Numbers) -> list[tuple]:
    """Apply `measure` to every segment of every orbit, outside JAX's transformations.

    Args:
        columns: Further arguments of `measure`, with an entry for each orbit.

    Returns:
        For each orbit, the results and their statuses, with a row for each segment.
    """
    counts = [len(nodes) for _, nodes in loops]
    parts = [
        (nodes, c.shifts(len(nodes)), c.m / len(nodes) + 0 * nodes[:, 0]) for c, nodes in loops
    ]
    rest = [*map(np.concatenate, zip(*parts)), *(np.repeat(a, counts, 0) for a in columns)]
    cycles, owners = [_bare(cycle) for cycle, _ in loops], np.repeat(range(len(loops)), counts)
    found = []
    for first in range(0, len(owners), _ROWS):
        chosen, *rows = (pad(a[first : first + _ROWS], _ROWS) for a in (owners, *rest))
        table, count = (
            Packed.of(*(cycles[k] for k in chosen)),
            np.int64(min(len(owners) - first, _ROWS)),
        )
        results = _in_turn(table, tuple(rows), count, flag(), measure=measure)
        found.append([np.asarray(a)[:count] for a in results])
    ends = np.cumsum(counts)[:-1]
    return list(zip(*(np.split(np.concatenate(a), ends) for a in zip(*found))))


def _traced(measure: Callable, loop: Loop, *rest: object) -> tuple:
    """Apply `measure` to every segment of one orbit, under JAX's transformations."""
    cycle, count = loop.cycle, len(loop.nodes)

    def segment(x: State, shift: Scalar) -> tuple:
        return measure(_bare(cycle), x, shift, cycle.m / count, *rest)

    return jax.vmap(segment)(loop.nodes, jnp.asarray(cycle.shifts(count)))


def _clear_of_events(loop: Loop) -> Loop:
    """Move the nodes of an orbit with events to where its extremes can be computed.

    An extreme at an event has derivatives only if no node lies there. An angle that winds has its
    extremes at t0, so then the first node is at t0.
    """
    cycle, nodes = loop
    if not cycle.has_events:
        return loop
    if is_eager():
        is_led = cycle.lead is not None and cycle.winding.any()
        return Loop(cycle._replace(lead=None), at_t0(cycle, nodes)[0]) if is_led else loop
    lead = jnp.where(cycle.winding.any(), 0, _LEAD * jnp.minimum(cycle.m / len(nodes), 1))
    return Loop(cycle._replace(lead=lead), carry(cycle, nodes, lead)[0])


def _overall(values: Numbers, code: Numbers) -> tuple[Numbers, Numbers]:
    """Combine the extremes and the statuses of the segments into those of the whole orbit."""
    xp = library(values)
    return xp.stack([values[:, 0].min(axis=0), values[:, 1].max(axis=0)]), code.max()


def ranges(loops: Sequence[Loop]) -> tuple[Numbers, Numbers]:
    """For each orbit, the minima and the maxima of its coordinates in two rows; and a status."""
    loops = list(map(_clear_of_events, loops))
    if is_eager():
        found = _of_segments(_extremes, loops)
    else:
        found = [_traced(_extremes, loop, True) for loop in loops]
    values, codes = zip(*(_overall(*segments) for segments in found))
    return library(values).stack(values), library(codes).stack(codes)


def reported_ranges(name: str, loops: Sequence[Loop]) -> np.ndarray:
    """The minima and maxima of concrete orbits. A failure gives a warning from the call `name`."""
    values, code = ranges(loops)
    report(name, code)
    return np.asarray(values)


def _coefficients(loop: Loop, integrals: Numbers, origin: State) -> Numbers:
    """The Fourier coefficients of an orbit, less the steady rotation of any angle that winds.

    Args:
        integrals: The Fourier integrals of x − `origin` over the orbit, a row for each harmonic.
    """
    cycle, xp, k = loop.cycle, library((loop, integrals)), np.arange(len(integrals))[:, None]
    begin = (cycle.t0 / cycle.system.period + cycle.shifts(1)[0]) / cycle.m
    ramp = 2j * xp.exp(-2j * np.pi * k * begin) / np.maximum(k, 1)
    ramp = cycle.winding * xp.where(k, ramp, 2 * np.pi * (begin + 0.5))
    return np.where(k, 2, 1) * integrals / cycle.m + (k == 0) * origin - ramp


def harmonics(loop: Loop, count: int) -> tuple[Numbers, Numbers]:
    """The Fourier coefficients of an orbit, for the harmonics 0 to `count`, and a status."""
    k = np.arange(count + 1.0)
    if is_eager():
        origin = loop.nodes[0]
        found = _of_segments(_fourier, [loop] * len(k), np.tile(origin, (len(k), 1)), k)
        integrals, codes = map(np.stack, zip(*found))
    else:
        origin = lax.stop_gradient(loop.nodes[0])
        integrals, codes = jax.vmap(lambda k: _traced(_fourier, loop, origin, k))(k)
    return _coefficients(loop, integrals.sum(axis=1), origin), codes.max()
