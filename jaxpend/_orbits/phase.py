"""Shooting from a phase at which nothing happens.

Where an event falls on a node, the map has a kink or a jump there, and rounding decides whether
the monodromy counts that event twice, once or never. So the nodes move on by a `lead`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.types import Nodes, Scalar, State
from .._integrate.problem import OneSided
from .._integrate.solve import solve_with_log
from .._jax.programs import program
from .._jax.tracing import is_eager, library
from .shooting import Cycle, clearance_of, each_segment

_TRIALS = (np.arange(12) + 0.381966) / 12
_AMPLE = 0.03  # Of those with this much clearance the first is best, as it changes a guess least.


@program("some")
def _carry(cycle: Cycle, nodes: Nodes, periods: Scalar, *, with_blocks: bool) -> tuple:
    def segment(x: State, shift: Scalar, _: Scalar) -> tuple:
        def end(x: State) -> tuple:
            y, _, log = solve_with_log(
                cycle.system, x, cycle.t0, periods, cycle.settings, shift, OneSided()
            )
            return y, (y, jnp.minimum(clearance_of(log, periods), periods))

        return jax.jacfwd(end, has_aux=True)(x) if with_blocks else (None, end(x)[1])

    blocks, (ends, clearance) = each_segment(segment, cycle, nodes)
    return ends, blocks, jnp.where(jnp.isnan(ends).any(), -1, clearance.min())


def carry(cycle: Cycle, nodes: Nodes, periods: Scalar, with_blocks: bool = False) -> tuple:
    """Each node some periods on; its Jacobian; and how far in time the nearest event is then."""
    args = cycle._replace(scale=None), nodes, library(periods).asarray(periods, float)
    found = _carry(*args, with_blocks=with_blocks or is_eager())  # So they share one program.
    return jax.device_get(found) if is_eager() else found


def clearest(cycle: Cycle, nodes: Nodes) -> tuple[Scalar, Nodes, Scalar]:
    """By how many periods the nodes should move on, where to, and their clearance there."""
    if is_eager():
        trials = _TRIALS * min(cycle.m / len(nodes), 1)
        ends, _, clearances = map(np.array, zip(*(carry(cycle, nodes, t) for t in trials)))
    else:
        cycle, nodes = lax.stop_gradient((cycle, nodes))
        trials = _TRIALS * jnp.minimum(cycle.m / len(nodes), 1)
        ends, _, clearances = lax.map(functools.partial(carry, cycle, nodes), trials)
    best = clearances.clip(max=_AMPLE).argmax()
    return trials[best], ends[best], clearances[best]


def at_t0(cycle: Cycle, nodes: Nodes) -> tuple[Array, Array]:
    """The nodes of the same orbit without the lead, and the monodromy at the first of them."""
    xp, count = np if is_eager() else jnp, len(nodes)
    length = cycle.m / count
    ahead = xp.floor(cycle.lead / length) + 1
    rest = ahead * length - cycle.lead

    def leg(start: tuple[Scalar, Nodes], periods: Scalar) -> tuple:
        ends, blocks, _ = carry(cycle._replace(lead=xp.asarray(start[0])), start[1], periods, True)
        return (start[0] + periods, ends), (ends, blocks)

    if is_eager():
        middle, (ends, arrivals) = leg((cycle.lead, nodes), rest)
        departures = leg(middle, length - rest)[1][1]
    else:
        _, ((ends, _), (arrivals, departures)) = lax.scan(
            leg, (cycle.lead, nodes), jnp.stack([rest, length - rest])
        )
    laps, order = xp.divmod(np.arange(count) - ahead.astype(int), count)
    blocks = xp.roll(arrivals[order], -1, axis=0) @ departures[order]
    monodromy = functools.reduce(lambda total, block: block @ total, blocks)
    return ends[order] + 2 * np.pi * laps[:, None] * cycle.winding, monodromy
