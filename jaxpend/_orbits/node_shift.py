"""Shift the shooting nodes along an orbit, so that no switch or impact falls on one.

Where an event falls on a node, the map has a kink or a jump there, and rounding decides whether
the monodromy counts that event twice, once or never. So all nodes are advanced by a time
`ShootingProblem.lead`. The clearance of the nodes is the least time from one of them to an event.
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
from .problem import ShootingProblem, each_segment
from .shooting import clearance_of

# The shifts that are tried, as fractions of a segment or of a period, whichever is shorter. The
# offset is the golden section, which avoids the simple fractions at which symmetry puts events.
_TRIALS = (np.arange(12) + 0.381966) / 12
# A clearance that suffices, in periods. The first shift with it is best: it changes a guess least.
_AMPLE = 0.03
MIN_CLEARANCE = 1e-4  # An event this many periods from a node is surely on its own side of it.


@program("some")
def _carry(cycle: ShootingProblem, nodes: Nodes, periods: Scalar, *, with_blocks: bool) -> tuple:
    def segment(x: State, shift: Scalar, _: Scalar) -> tuple:
        def end(x: State) -> tuple:
            y, _, log = solve_with_log(
                cycle.system, x, cycle.t0, periods, cycle.settings, shift, OneSided()
            )
            return y, (y, jnp.minimum(clearance_of(log, periods), periods))

        return jax.jacfwd(end, has_aux=True)(x) if with_blocks else (None, end(x)[1])

    blocks, (ends, clearance) = each_segment(segment, cycle, nodes)
    return ends, blocks, jnp.where(jnp.isnan(ends).any(), -1, clearance.min())


def carry(
    cycle: ShootingProblem, nodes: Nodes, periods: Scalar, with_blocks: bool = False
) -> tuple:
    """Advance each node along the flow by `periods`.

    Returns:
        The new nodes; the Jacobian of the flow for each, which may be None unless `with_blocks`;
        and the least time from a new node to an event, or −1 if the integration failed.
    """
    args = cycle._replace(scale=None), nodes, library(periods).asarray(periods, float)
    found = _carry(*args, with_blocks=with_blocks or is_eager())  # So they share one program.
    return jax.device_get(found) if is_eager() else found


def best_node_shift(cycle: ShootingProblem, nodes: Nodes) -> tuple[Scalar, Nodes, Scalar]:
    """Choose a shift of the nodes that takes them far from all events.

    Returns:
        The shift in periods, the shifted nodes, and the least time from one of them to an event.
    """
    if is_eager():
        trials = _TRIALS * min(cycle.m / len(nodes), 1)
        ends, _, clearances = map(np.array, zip(*(carry(cycle, nodes, t) for t in trials)))
    else:
        cycle, nodes = lax.stop_gradient((cycle, nodes))
        trials = _TRIALS * jnp.minimum(cycle.m / len(nodes), 1)
        ends, _, clearances = lax.map(functools.partial(carry, cycle, nodes), trials)
    best = clearances.clip(max=_AMPLE).argmax()
    return trials[best], ends[best], clearances[best]


def at_t0(cycle: ShootingProblem, nodes: Nodes) -> tuple[Array, Array]:
    """Undo `cycle.lead`: the nodes of the same orbit from t0 on, and the monodromy matrix at t0."""
    xp, count = np if is_eager() else jnp, len(nodes)
    length = cycle.m / count
    ahead = xp.floor(cycle.lead / length) + 1
    rest = ahead * length - cycle.lead

    def advance(start: tuple[Scalar, Nodes], periods: Scalar) -> tuple:
        ends, blocks, _ = carry(cycle._replace(lead=xp.asarray(start[0])), start[1], periods, True)
        return (start[0] + periods, ends), (ends, blocks)

    if is_eager():
        middle, (ends, arrivals) = advance((cycle.lead, nodes), rest)
        departures = advance(middle, length - rest)[1][1]
    else:
        _, ((ends, _), (arrivals, departures)) = lax.scan(
            advance, (cycle.lead, nodes), jnp.stack([rest, length - rest])
        )
    laps, order = xp.divmod(np.arange(count) - ahead.astype(int), count)
    blocks = xp.roll(arrivals[order], -1, axis=0) @ departures[order]
    monodromy = functools.reduce(lambda total, block: block @ total, blocks)
    return ends[order] + 2 * np.pi * laps[:, None] * cycle.winding, monodromy
