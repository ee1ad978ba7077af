"""The typical size of each coordinate at each node of an orbit, in which shooting measures."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.scales import Local, balanced_sizes, frequency, local
from .._core.types import Nodes, Numbers, Scalar, State
from .._jax.rounding import EPS
from .._jax.tracing import seldom
from .problem import ShootingProblem, each_segment

AT_REST = EPS**1.5  # A motion below this fraction of its scale counts as rest.


def around(cycle: ShootingProblem, nodes: Nodes) -> Local:
    """The local rates, sizes of motion and rounding errors of the field at each node."""

    system = cycle.system

    def at(x: State, shift: Scalar, _: Scalar) -> Local:
        return local(system, x, cycle.t0 + shift * system.period, frequency(system, cycle.m))

    return each_segment(at, cycle, nodes)


class Sizes(NamedTuple):
    """The typical size of each coordinate at each of the `nodes`.

    Attributes:
        is_moving: Whether a size is that of the local motion, and not the problem's `scale`.
        field: The local rates, sizes of motion and rounding errors of the field at the nodes.
    """

    nodes: Nodes
    typical: Nodes
    is_moving: Numbers
    field: Local

    @classmethod
    def at(cls, cycle: ShootingProblem, nodes: Nodes, here: Local | None = None) -> "Sizes":
        here = around(cycle, nodes) if here is None else here
        is_moving = ~here.at_rest & (here.motion > AT_REST * cycle.scale)
        typical = jax.vmap(balanced_sizes, (0, 0, None))(here, is_moving, cycle.scale)
        return lax.stop_gradient(cls(nodes, typical, is_moving, here))

    @classmethod
    def roughly(cls, cycle: ShootingProblem, nodes: Nodes) -> "Sizes":
        """Use `cycle.scale` at every node, for where only the proportions of the sizes matter."""
        typical = jnp.broadcast_to(cycle.scale, nodes.shape)
        grain = EPS * jnp.max(jnp.abs(nodes) / typical) * typical  # The coarsest spreads to all.
        unknown, gain = jnp.zeros(nodes.shape), jnp.zeros((*nodes.shape, nodes.shape[1]))
        field = Local(unknown, typical, grain, typical, unknown, gain)
        return lax.stop_gradient(cls(nodes, typical, typical > 0, field))

    def revised(self, cycle: ShootingProblem, nodes: Nodes) -> "Sizes":
        """The sizes at new `nodes`: inferred again if those have moved far, and else unchanged."""
        has_left = jnp.any(jnp.abs(nodes - self.nodes) > self.typical / 4)
        return seldom(has_left, functools.partial(Sizes.at, cycle), nodes, self)
