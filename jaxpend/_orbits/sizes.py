"""The typical size of each coordinate at each node of an orbit, inferred from the field there.

The nodes are the states at which the segments of multiple shooting start. Newton's steps and errors
are judged relative to these sizes. Each node has its own, so that a coordinate that ranges over
many decades, as a population may, keeps its digits where it is small.
"""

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

# A motion below this fraction (3e-24) of the problem's `scale` counts as rest. As Newton's method
# nears a state of rest at 0, the motion and its rounding error shrink together, so `Local.at_rest`
# may never be true. The power 1.5 is a margin below rounding: a deep trough still counts as motion.
AT_REST = EPS**1.5


def around(cycle: ShootingProblem, nodes: Nodes) -> Local:
    """The local rates, sizes of motion and rounding errors of the field at each node."""

    system = cycle.system

    def at(x: State, shift: Scalar, _: Scalar) -> Local:
        return local(system, x, cycle.t0 + shift * system.period, frequency(system, cycle.m))

    return each_segment(at, cycle, nodes)


class Sizes(NamedTuple):
    """The typical size of each coordinate at each of the `nodes`.

    Attributes:
        nodes: The states at which the sizes were inferred, which may lag behind Newton's iterate.
        typical: The size of the local motion where `is_moving`. Elsewhere it is the problem's
            `scale`, or less if a displacement that large would swamp the coordinates that move.
        is_moving: For each node and coordinate, whether the motion is above both its rounding error
            and `AT_REST` times the problem's `scale`.
        field: The local rates, sizes of motion and rounding errors of the field at the nodes.
    """

    nodes: Nodes
    typical: Nodes
    is_moving: Numbers
    field: Local

    @classmethod
    def at(cls, cycle: ShootingProblem, nodes: Nodes, here: Local | None = None) -> "Sizes":
        """Infer the sizes at `nodes`. `here` is `around(cycle, nodes)`, if that is at hand."""
        here = around(cycle, nodes) if here is None else here
        is_moving = ~here.at_rest & (here.motion > AT_REST * cycle.scale)
        typical = jax.vmap(balanced_sizes, (0, 0, None))(here, is_moving, cycle.scale)
        return lax.stop_gradient(cls(nodes, typical, is_moving, here))

    @classmethod
    def roughly(cls, cycle: ShootingProblem, nodes: Nodes) -> "Sizes":
        """Take `cycle.scale` as the size at every node, without evaluating the field.

        This serves where the sizes need only balance the coordinates, as in the derivatives of an
        orbit that is known. All count as moving, and the rates, linear ranges and gains are 0.
        """
        typical = jnp.broadcast_to(cycle.scale, nodes.shape)
        # The coordinates are coupled, so each is given the largest relative rounding error of any.
        grain = EPS * jnp.max(jnp.abs(nodes) / typical) * typical
        unknown, gain = jnp.zeros(nodes.shape), jnp.zeros((*nodes.shape, nodes.shape[1]))
        field = Local(unknown, typical, grain, typical, unknown, gain)
        return lax.stop_gradient(cls(nodes, typical, typical > 0, field))

    def revised(self, cycle: ShootingProblem, nodes: Nodes) -> "Sizes":
        """The sizes at new `nodes`, inferred again if a coordinate has moved a quarter of its size.

        After a shorter move they are still about right, which spares the Jacobians of the field.
        """
        has_left = jnp.any(jnp.abs(nodes - self.nodes) > self.typical / 4)
        return seldom(has_left, functools.partial(Sizes.at, cycle), nodes, self)
