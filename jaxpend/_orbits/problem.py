"""The periodic boundary-value problem, and its division into the segments of multiple shooting."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._core.autonomous import is_free
from .._core.scales import Survey, frequency, infer_scales
from .._core.settings import Settings
from .._core.types import Integer, Nodes, Scalar, State, Turns
from .._integrate.modes import modes_of
from .._integrate.solve import solve
from .._jax.interrupt import flag
from .conserved import Conserved, while_conserved


class ShootingProblem(NamedTuple):
    """The periodic boundary-value problem x(t0 + mT) = x(t0) + 2π · winding.

    The unknowns are the nodes, of shape (segments, d): the states at equally spaced times.

    Attributes:
        scale: The typical size of each coordinate. Where the state moves, a node has its own.
        lead: The periods from `t0` to the first node, if there are events; see `node_shift.py`.
        conserved: The linear conserved quantities that keep their values, if there are any.
    """

    system: Any
    t0: Scalar
    m: Integer
    winding: Turns
    settings: Settings
    scale: Any = None
    lead: Any = None
    conserved: Conserved | None = None

    @property
    def has_events(self) -> bool:
        """Whether the system has any switches or impacts, met by this orbit or not."""
        return modes_of(self.system, len(self.winding)) is not None

    @property
    def conserved_count(self) -> int:
        return 0 if self.conserved is None else self.conserved.leading.shape[-2]

    @property
    def multiplier_count(self) -> int:
        """The number of nontrivial multipliers. A free phase or a conserved quantity takes one."""
        return self.winding.shape[-1] - is_free(self.system) - self.conserved_count

    def shifts(self, count: int) -> Any:
        """The time of each of `count` nodes, in periods after `t0`."""
        shifts = np.arange(count) * (self.m / count) if count > 1 else np.zeros(1)
        return shifts if self.lead is None else shifts + self.lead

    def projected(self, states: Nodes) -> Nodes:
        """The nearest `states` at which any conserved quantities have their values."""
        if (conserved := self.conserved) is None:
            return states
        found = conserved.projected(conserved.coefficients(self.system), states, self.scale)
        return while_conserved(found, conserved, self.system)

    def on_host(self) -> "ShootingProblem":
        """A copy with NumPy arrays, because each eager operation on JAX's costs a compilation."""
        cycle = jax.tree.map(np.asarray, self)
        return cycle._replace(settings=dataclasses.replace(cycle.settings, halt=flag()))

    def survey(self, x: State, shift: Scalar = 0.0, is_thorough: bool = True) -> Survey:
        """Infer the typical sizes around the state `x`, at the time `shift` periods after `t0`."""
        system, t = self.system, self.t0 + shift * self.system.period
        return infer_scales(system, x, t, frequency(system, self.m), is_thorough)


def each_segment(function: Callable, cycle: ShootingProblem, nodes: Nodes) -> PyTree:
    """Evaluate `function(node, shift, length)` for each segment, with both times in periods."""
    count = len(nodes)
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(nodes[0], cycle.shifts(1)[0], cycle.m))
    return jax.vmap(function, (0, 0, None))(nodes, cycle.shifts(count), cycle.m / count)


def ends_of(cycle: ShootingProblem, nodes: Nodes) -> Array:
    """The state at the end of each segment."""

    def end(x: State, shift: Scalar, length: Scalar) -> Array:
        return solve(cycle.system, x, cycle.t0, length, cycle.settings, shift)[0]

    return each_segment(end, cycle, nodes)


def subdivide(cycle: ShootingProblem, nodes: Nodes, factor: int) -> Array:
    """The nodes of the same orbit with `factor` times as many segments."""

    def inner(x: State, shift: Scalar, length: Scalar) -> Array:
        periods = np.arange(factor) / factor * length
        return solve(cycle.system, x, cycle.t0, periods, cycle.settings, shift)[0]

    return each_segment(inner, cycle, nodes).reshape(-1, nodes.shape[1])
