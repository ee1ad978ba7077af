"""The equations of a periodic orbit, by single or multiple shooting."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._core.autonomous import PERIOD, is_free
from .._core.perturbed import PerturbedHamiltonian
from .._core.scales import Local, Survey, frequency, in_proportion, local, look_around
from .._core.settings import Settings
from .._core.status import Status
from .._core.types import Code, Forced, Integer, Nodes, Numbers, Scalar, State, Turns, Vector
from .._integrate.modes import modes_of
from .._integrate.problem import Extended, OneSided
from .._integrate.regime import Log
from .._integrate.solve import solve, solve_with_log
from .._jax.interrupt import flag
from .._jax.rounding import EPS
from .._jax.tracing import seldom
from .._numerics.linear import Cyclic, across, times
from .._numerics.newton import Linearization, Units
from .varied import Varied

VANISHED = EPS**1.5  # A motion that has shrunk to this much of its scale has come to rest.


class Cycle(NamedTuple):
    """What is asked of an orbit: to gain 2π · `winding` in `m` periods from `t0`.

    The unknowns are its nodes, of shape (segments, d): the states at equally spaced times.

    Attributes:
        scale: The typical size of each coordinate. Where the state moves, a node has its own.
        lead: The periods from `t0` to the first node, for a system with events; see `phase.py`.
    """

    system: Any
    t0: Scalar
    m: Integer
    winding: Turns
    settings: Settings
    scale: Any = None
    lead: Any = None

    @property
    def has_events(self) -> bool:
        return modes_of(self.system, len(self.winding)) is not None

    @property
    def multiplier_count(self) -> int:
        """That of the flow's own direction, which is 1 on a free cycle, does not count."""
        return len(self.winding) - is_free(self.system)

    def shifts(self, count: int) -> Any:
        """The periods from `t0` to each of so many nodes."""
        shifts = np.arange(count) * (self.m / count) if count > 1 else np.zeros(1)
        return shifts if self.lead is None else shifts + self.lead

    def on_host(self) -> "Cycle":
        """With NumPy's arrays, because each eager operation on JAX's costs a compilation."""
        cycle = jax.tree.map(np.asarray, self)
        return cycle._replace(settings=dataclasses.replace(cycle.settings, halt=flag()))

    def survey(self, x: State, shift: Scalar = 0.0, is_thorough: bool = True) -> Survey:
        """Around the state `x`, a number of periods after `t0`."""
        system, t = self.system, self.t0 + shift * self.system.period
        return look_around(system, x, t, frequency(system, self.m), is_thorough)


class Shot(NamedTuple):
    """The segments of an orbit, integrated with their derivatives.

    Attributes:
        equations: The gaps between the segments, as functions of the nodes.
        by_values: Their derivatives in the parameters.
        sizes: The typical sizes at each node.
        accuracy: The relative error of the Jacobians.
        velocities: On a free cycle, that at the end of each segment, per period.
        sign, log_det: Of the product of the multipliers, if there are at most two.
        integral: The extra integral over the whole orbit, with its gradient.
        signature, turn, kinked: As in the `Log` of the events.
        clearance: The least time, in periods, between a node and an event.
    """

    equations: Linearization
    by_values: Array
    sizes: Nodes
    accuracy: Scalar
    log_det: Array
    integral: tuple[Array, Array]
    velocities: Any = None
    sign: Scalar = 1.0
    signature: Scalar = 0.0
    turn: Scalar = np.inf
    clearance: Scalar = np.inf
    kinked: Scalar = 0.0

    def verdict(self, code: Code) -> Array:
        """The status of an orbit, given that of Newton's method at this, its last iterate."""
        has_closed = (code == 0) | (code == Status.SINGULAR.value)
        return jnp.where(has_closed & (self.kinked > 0), Status.NO_DERIVATIVE.value, code)

    @property
    def determinant(self) -> Array:
        return jnp.exp(self.log_det) * self.sign

    @property
    def blocks(self) -> Array:
        """The Jacobian of each segment."""
        return self.equations.jacobian.blocks

    @property
    def scaled_blocks(self) -> Array:
        """The same without units. Their product is similar to the monodromy."""
        return self.equations.jacobian.in_units(*units_of(self.sizes)).blocks

    @property
    def transverse_blocks(self) -> Array:
        """The same; on a free cycle, from the plane across the flow at one node to the next."""
        if self.velocities is None:
            return self.scaled_blocks
        return across(self.scaled_blocks, self.velocities / jnp.roll(self.sizes, -1, axis=0))

    @property
    def dense(self) -> Array:
        """The Jacobian of the gaps as one matrix: in the nodes, then in the parameters."""
        count, d, _ = self.blocks.shape
        diagonal = np.eye(count)[:, None, :, None] * self.blocks[:, :, None, :]
        by_nodes = diagonal.reshape(count * d, -1) - np.roll(np.eye(count * d), d, axis=1)
        return jnp.hstack([by_nodes, self.by_values])


def units_of(sizes: Nodes) -> Units:
    """For nodes of these sizes. Each gap lies at the next node."""
    return Units(sizes.ravel(), jnp.roll(sizes, -1, axis=0).ravel())


def solve_gaps(apply: Callable, f: Array, scale: Array) -> Vector:
    """Invert the linear map `apply`, which is the Jacobian of the gaps at nodes of this `scale`."""
    count, d = scale.shape
    # Moving every node along one coordinate at once shows that column of every block.
    columns = jax.vmap(apply, out_axes=1)(np.tile(np.eye(d), count) * scale.ravel())
    unknowns, rows = units_of(scale)
    blocks = (columns / rows[:, None]).reshape(count, d, d) + np.eye(d)
    return unknowns * Cyclic(blocks).solve(f / rows)


def _gaps(cycle: Cycle, nodes: Nodes, ends: Array) -> Vector:
    targets = jnp.concatenate([nodes[1:], nodes[:1] + 2 * np.pi * cycle.winding])
    return (ends - targets).ravel()


def each_segment(function: Callable, cycle: Cycle, nodes: Nodes) -> PyTree:
    """`function(x, shift, length)` for each segment, with both times in periods."""
    count = len(nodes)
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(nodes[0], cycle.shifts(1)[0], cycle.m))
    return jax.vmap(function, (0, 0, None))(nodes, cycle.shifts(count), cycle.m / count)


def ends_of(cycle: Cycle, nodes: Nodes) -> Array:
    """Where each segment ends."""

    def end(x: State, shift: Scalar, length: Scalar) -> Array:
        return solve(cycle.system, x, cycle.t0, length, cycle.settings, shift)[0]

    return each_segment(end, cycle, nodes)


def gaps(z: Vector, cycle: Cycle) -> Vector:
    """The residual alone, for the flattened nodes `z`."""
    nodes = z.reshape(-1, len(cycle.winding))
    return _gaps(cycle, nodes, ends_of(cycle, nodes))


def _with_integrals(cycle: Cycle, system: Forced, power: Scalar | None) -> Extended:
    """The first is the divergence, for Liouville's formula, where that holds and is of use."""
    first = Partial(_nothing if cycle.has_events or cycle.multiplier_count > 2 else _divergence)
    if power is None:
        return Extended(system, first)
    return Extended(system, Partial(_with_power, first, power), 2, Partial(_of_impacts, power))


def _nothing(system: Forced, t: Scalar, x: State) -> Array:
    return jnp.zeros(())


def _divergence(system: Forced, t: Scalar, x: State) -> Array:
    # One `jvp` for each coordinate lets the zeros of the unit vectors fold away.
    columns = [jax.jvp(lambda x: system.field(t, x), (x,), (e,))[1] for e in np.eye(len(x))]
    return sum((column[i] for i, column in enumerate(columns)), jnp.zeros(()))


def _with_power(first: Callable, weight: Array, system: Varied, t: Scalar, x: State) -> Array:
    power = cast(PerturbedHamiltonian, system.moved).power(t, x)
    return jnp.stack([first(system, t, x), weight * power])


def _of_impacts(weight: Array, system: Varied, t: Scalar, x: State) -> Array:
    work = cast(PerturbedHamiltonian, system.moved).work(t, x)
    return jnp.stack([jnp.zeros_like(work), jnp.where(weight, weight * work, 0)], axis=1)


def clearance_of(log: Log | None, periods: Scalar) -> Scalar:
    """How far the nearest event is from the time `periods`, at which the log was taken."""
    return np.inf if log is None else jnp.minimum(periods - log.last, log.ahead)


def _with_events(shot: Shot, log: Log, length: Scalar) -> Shot:
    """A determinant that a segment contracts to below its error is 0, as it is after sticking."""
    blocks, sign, log_det = shot.transverse_blocks, shot.sign, shot.log_det
    if 0 < (d := blocks.shape[1]) <= 2:
        factors = blocks[:, 0, 0]
        if d == 2:
            factors = factors * blocks[:, 1, 1] - blocks[:, 0, 1] * blocks[:, 1, 0]
        floor = shot.accuracy / 10 * jnp.abs(blocks).max(axis=(1, 2)) ** d
        is_lost = (jnp.abs(factors) <= floor) | (log.sticks > 0)
        sign = jnp.prod(jnp.where(is_lost, 0, jnp.sign(factors)))
        log_det = jnp.log(jnp.abs(jnp.where(is_lost, 1, factors))).sum()
    events = log.signature.sum(), log.turn.min(), jnp.min(clearance_of(log, length))
    return Shot(*shot[:4], log_det, shot.integral, shot.velocities, sign, *events, log.kinked.max())


def around(cycle: Cycle, nodes: Nodes) -> Local:
    """The field around each node."""

    system = cycle.system

    def at(x: State, shift: Scalar, _: Scalar) -> Local:
        return local(system, x, cycle.t0 + shift * system.period, frequency(system, cycle.m))

    return each_segment(at, cycle, nodes)


class Sizes(NamedTuple):
    """The typical sizes at some `nodes`.

    Attributes:
        is_moving: Whether they are those of a motion there, and not the cycle's scale.
        field: What the field is like there.
    """

    nodes: Nodes
    typical: Nodes
    is_moving: Numbers
    field: Local

    @classmethod
    def at(cls, cycle: Cycle, nodes: Nodes, here: Local | None = None) -> "Sizes":
        here = around(cycle, nodes) if here is None else here
        is_moving = ~here.at_rest & (here.motion > VANISHED * cycle.scale)
        typical = jax.vmap(in_proportion, (0, 0, None))(here, is_moving, cycle.scale)
        return lax.stop_gradient(cls(nodes, typical, is_moving, here))

    @classmethod
    def roughly(cls, cycle: Cycle, nodes: Nodes) -> "Sizes":
        """The cycle's scale at every node, for where only the proportions matter."""
        typical = jnp.broadcast_to(cycle.scale, nodes.shape)
        grain = EPS * jnp.max(jnp.abs(nodes) / typical) * typical  # The coarsest spreads to all.
        unknown, gain = jnp.zeros(nodes.shape), jnp.zeros((*nodes.shape, nodes.shape[1]))
        field = Local(unknown, typical, grain, typical, unknown, gain)
        return lax.stop_gradient(cls(nodes, typical, typical > 0, field))

    def revised(self, cycle: Cycle, nodes: Nodes) -> "Sizes":
        """Those at `nodes`, if these are too far from them."""
        has_left = jnp.any(jnp.abs(nodes - self.nodes) > self.typical / 4)
        return seldom(has_left, functools.partial(Sizes.at, cycle), nodes, self)


def _resolving(settings: Settings, sizes: Sizes) -> tuple[Settings, Nodes]:
    """Settings that resolve motions of these sizes, and the error that the distance adds."""
    # The integrator's tolerance is relative to the distance from the origin.
    distance = jnp.abs(sizes.nodes)
    share = 1 / jnp.maximum(jnp.max(distance / sizes.typical) / 30, 1)
    tol = jnp.fmin(settings.tol, jnp.maximum(share * settings.tol, EPS))
    return dataclasses.replace(settings, tol=tol), tol * distance + 10 * sizes.field.grain


def shoot(
    cycle: Cycle, nodes: Nodes, sizes: Sizes, by_values: bool = False, power: Scalar | None = None
) -> Shot:
    """Integrate each segment, with `jax.jacfwd` in its node.

    Args:
        by_values: Whether to differentiate in the values of a `Varied` system too.
        power: The weight with which to integrate its power.
    """
    count, d = nodes.shape
    settings, blur = _resolving(cycle.settings, sizes)
    # The derivative in a free period is the velocity, and needs no tangent of its own.
    has_period = by_values and PERIOD in cycle.system.masks
    cycle = cycle._replace(system=cycle.system.without_first(PERIOD)) if has_period else cycle
    values = [cycle.system.values] if by_values else []

    def segment(x: State, shift: Scalar, length: Scalar) -> tuple:
        def end(x: State, values: list, longer: list) -> tuple:
            system = (
                eqx.tree_at(lambda s: [s.values], cycle.system, values) if values else cycle.system
            )
            system = _with_integrals(cycle, system, power)
            found = solve_with_log(
                system, x, cycle.t0, sum(longer, length), settings, shift, OneSided()
            )
            return found[0], found

        # The derivative in the end time costs nothing, and is right while the state slides too.
        longer = [np.zeros(())] * is_free(cycle.system)
        (by_x, by_rest, by_time), found = jax.jacfwd(end, (0, 1, 2), has_aux=True)(
            x, values, longer
        )
        return jnp.column_stack([by_x, *by_rest]), by_time[0][:d] if longer else None, *found

    derivative, velocities, y, code, log = each_segment(segment, cycle, nodes)
    blocks, slopes = derivative[:, :d, :d], derivative[:, :, d:]
    doubt = cycle.settings.noise * sizes.typical + blur
    noise = times(jnp.abs(blocks), doubt) + jnp.roll(doubt, -1, axis=0)
    if velocities is not None:  # An error on a slow stretch is a delay, which no forcing undoes.
        delays = [velocities * cycle.m / count, *(times(slopes[:, :d], a) for a in values)]
        noise += cycle.settings.noise * sum(map(jnp.abs, delays))
    accuracy = cycle.settings.noise + jnp.max(blur / jnp.fmax(sizes.field.straight, sizes.typical))
    size = sizes.typical + 1e-7 * jnp.abs(nodes)  # No motion is too small to be isolated.
    equations = Linearization(
        _gaps(cycle, nodes, y[:, :d]), Cyclic(blocks), noise.ravel(), code.max(), size=size.ravel()
    )
    gradient = jnp.append(derivative[:, -1, :d], slopes[:, -1].sum(axis=0))
    slopes = slopes[:, :d].reshape(count * d, slopes.shape[-1])
    if has_period:
        slopes = jnp.column_stack([by_period(cycle, velocities), slopes])
    integrals = y[:, d].sum(), (y[:, -1].sum(), gradient)
    shot = Shot(equations, slopes, sizes.typical, accuracy, *integrals, velocities)
    return shot if log is None else _with_events(shot, log, cycle.m / count)


def by_period(cycle: Cycle, velocities: Nodes) -> Vector:
    """The derivative of the gaps of a free cycle in the period of its system."""
    return velocities.ravel() * (cycle.m / len(velocities) / cycle.system.period)


def phase_row(cycle: Cycle, nodes: Nodes, unit: Vector) -> Vector:
    """The direction of the flow at the nodes, as a unit vector in these units.

    Every shift in time of a free cycle is a cycle too. The one whose nodes differ from a guess at
    right angles to this row is the nearest.
    """
    times = cycle.t0 + cycle.shifts(len(nodes)) * cycle.system.period
    flow = jax.vmap(cycle.system.field)(times, nodes).ravel() / unit
    flow /= jnp.abs(flow).max()
    return flow / jnp.sqrt(jnp.sum(flow * flow))


def subdivide(cycle: Cycle, nodes: Nodes, factor: int) -> Array:
    """The nodes of the same orbit with `factor` times as many segments."""

    def inner(x: State, shift: Scalar, length: Scalar) -> Array:
        periods = np.arange(factor) / factor * length
        return solve(cycle.system, x, cycle.t0, periods, cycle.settings, shift)[0]

    return each_segment(inner, cycle, nodes).reshape(-1, nodes.shape[1])
