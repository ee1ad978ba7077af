"""The shooting equations of a periodic orbit, and their Jacobian.

This is single or multiple shooting (Keller, 1968). The period is cut into segments of equal
duration, and the unknowns are the nodes: the states at their starts. The residuals are the gaps
between the end of each segment and the next node. A free cycle is a periodic orbit of an autonomous
system, whose period is a parameter of that system.
"""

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
from .._core.scales import Local, Survey, balanced_sizes, frequency, infer_scales, local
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

AT_REST = EPS**1.5  # A motion below this fraction of its scale counts as rest.


class ShootingProblem(NamedTuple):
    """The periodic boundary-value problem x(t0 + mT) = x(t0) + 2π · winding.

    The unknowns are the nodes, of shape (segments, d): the states at equally spaced times.

    Attributes:
        scale: The typical size of each coordinate. Where the state moves, a node has its own.
        lead: The periods from `t0` to the first node, if there are events; see `node_shift.py`.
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
        """The number of nontrivial multipliers: d, or d − 1 for an autonomous system."""
        return len(self.winding) - is_free(self.system)

    def shifts(self, count: int) -> Any:
        """The time of each of `count` nodes, in periods after `t0`."""
        shifts = np.arange(count) * (self.m / count) if count > 1 else np.zeros(1)
        return shifts if self.lead is None else shifts + self.lead

    def on_host(self) -> "ShootingProblem":
        """A copy with NumPy arrays, because each eager operation on JAX's costs a compilation."""
        cycle = jax.tree.map(np.asarray, self)
        return cycle._replace(settings=dataclasses.replace(cycle.settings, halt=flag()))

    def survey(self, x: State, shift: Scalar = 0.0, is_thorough: bool = True) -> Survey:
        """Infer the typical sizes around the state `x`, at the time `shift` periods after `t0`."""
        system, t = self.system, self.t0 + shift * self.system.period
        return infer_scales(system, x, t, frequency(system, self.m), is_thorough)


class Shot(NamedTuple):
    """The segments of an orbit, integrated with their derivatives.

    Attributes:
        equations: The gaps between the segments, with their Jacobian in the nodes and their error.
        by_values: The derivatives of the gaps in the free parameters.
        sizes: The typical sizes at each node.
        accuracy: The relative error of the Jacobians.
        velocities: For an autonomous system, dx/dt at the end of each segment times the system's
            period; otherwise None.
        sign, log_det: The sign and the log of the modulus of the product of the multipliers, if
            there are at most two.
        integral: The weighted integral of f ∧ g over the orbit, if `shoot` was given a `power`,
            with its gradient in the nodes and the free parameters.
        signature: A number that changes with the kinds and the count of the events.
        turn: The least time in which the state would have turned back from a surface that it met.
        kinked: 1 if the state has rested on a kink, so that the derivatives are one-sided.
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
        """The status of the orbit, from the status `code` of Newton's method that ended here."""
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
        """The Jacobian of each segment, made dimensionless. The product keeps its eigenvalues."""
        return self.equations.jacobian.in_units(*units_of(self.sizes)).blocks

    @property
    def transverse_blocks(self) -> Array:
        """The dimensionless Jacobians of the segments, without the trivial multiplier.

        For an autonomous system each maps the plane normal to the flow at one node to the next.
        """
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
    """The units of the unknowns and of the gaps. A gap has the `sizes` of the node it ends at."""
    return Units(sizes.ravel(), jnp.roll(sizes, -1, axis=0).ravel())


def solve_gaps(apply: Callable, f: Array, scale: Array) -> Vector:
    """Solve `apply(z) = f`, where `apply` is the Jacobian of the gaps at nodes of this `scale`."""
    count, d = scale.shape
    # Moving every node along one coordinate at once shows that column of every block.
    columns = jax.vmap(apply, out_axes=1)(np.tile(np.eye(d), count) * scale.ravel())
    unknowns, rows = units_of(scale)
    blocks = (columns / rows[:, None]).reshape(count, d, d) + np.eye(d)
    return unknowns * Cyclic(blocks).solve(f / rows)


def _gaps(cycle: ShootingProblem, nodes: Nodes, ends: Array) -> Vector:
    targets = jnp.concatenate([nodes[1:], nodes[:1] + 2 * np.pi * cycle.winding])
    return (ends - targets).ravel()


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


def gaps(z: Vector, cycle: ShootingProblem) -> Vector:
    """The shooting residual, without its Jacobian, for the flattened nodes `z`."""
    nodes = z.reshape(-1, len(cycle.winding))
    return _gaps(cycle, nodes, ends_of(cycle, nodes))


def _with_integrals(cycle: ShootingProblem, system: Forced, power: Scalar | None) -> Extended:
    """Extend the system by the integrals that are needed along an orbit.

    The first is that of the divergence, for Liouville's formula, where that holds and is of use.
    Given the weight `power`, the second is that of f ∧ g with the work of the impacts.
    """
    first = Partial(_zero if cycle.has_events or cycle.multiplier_count > 2 else _divergence)
    if power is None:
        return Extended(system, first)
    return Extended(system, Partial(_with_power, first, power), 2, Partial(_of_impacts, power))


def _zero(system: Forced, t: Scalar, x: State) -> Array:
    return jnp.zeros(())


def _divergence(system: Forced, t: Scalar, x: State) -> Array:
    # One `jvp` for each coordinate lets the zeros of the unit vectors fold away.
    columns = [jax.jvp(lambda x: system.field(t, x), (x,), (e,))[1] for e in np.eye(len(x))]
    return sum((column[i] for i, column in enumerate(columns)), jnp.zeros(()))


def _with_power(first: Callable, weight: Array, system: Varied, t: Scalar, x: State) -> Array:
    power = cast(PerturbedHamiltonian, system.moved).power(t, x)
    return jnp.stack([first(system, t, x), weight * power])


def _of_impacts(weight: Array, system: Varied, t: Scalar, x: State) -> Array:
    """What each impact adds to the two integrals: nothing, and its weighted work."""
    work = cast(PerturbedHamiltonian, system.moved).work(t, x)
    return jnp.stack([jnp.zeros_like(work), jnp.where(weight, weight * work, 0)], axis=1)


def clearance_of(log: Log | None, periods: Scalar) -> Scalar:
    """The time in periods from `periods`, at which `log` was taken, to the nearest event."""
    return np.inf if log is None else jnp.minimum(periods - log.last, log.ahead)


def _with_events(shot: Shot, log: Log, length: Scalar) -> Shot:
    """Add the event log to a `Shot`, and take its determinant from the segments' Jacobians.

    A determinant that a segment contracts to below its error is 0, as it is after sticking.
    """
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


def _tightened(settings: Settings, sizes: Sizes) -> tuple[Settings, Nodes]:
    """Tighten the tolerance to resolve motions of these `sizes` far from the origin.

    Returns:
        The new settings, and the error at each node that its distance from the origin adds.
    """
    # The integrator's tolerance is relative to the distance from the origin.
    distance = jnp.abs(sizes.nodes)
    share = 1 / jnp.maximum(jnp.max(distance / sizes.typical) / 30, 1)
    tol = jnp.fmin(settings.tol, jnp.maximum(share * settings.tol, EPS))
    return dataclasses.replace(settings, tol=tol), tol * distance + 10 * sizes.field.grain


def shoot(
    cycle: ShootingProblem,
    nodes: Nodes,
    sizes: Sizes,
    by_values: bool = False,
    power: Scalar | None = None,
) -> Shot:
    """Integrate each segment from its node, with its Jacobian by `jax.jacfwd`.

    Args:
        by_values: Whether to differentiate in the free parameters of a `Varied` system too.
        power: If given, f ∧ g times this weight is integrated too, for `Shot.integral`.
    """
    count, d = nodes.shape
    settings, position_error = _tightened(cycle.settings, sizes)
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
    node_error = cycle.settings.noise * sizes.typical + position_error
    noise = times(jnp.abs(blocks), node_error) + jnp.roll(node_error, -1, axis=0)
    if velocities is not None:  # An error on a slow stretch is a delay, which no forcing undoes.
        delays = [velocities * cycle.m / count, *(times(slopes[:, :d], a) for a in values)]
        noise += cycle.settings.noise * sum(map(jnp.abs, delays))
    accuracy = cycle.settings.noise + jnp.max(
        position_error / jnp.fmax(sizes.field.linear_range, sizes.typical)
    )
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


def by_period(cycle: ShootingProblem, velocities: Nodes) -> Vector:
    """The derivative of the gaps in the period, for an autonomous system."""
    return velocities.ravel() * (cycle.m / len(velocities) / cycle.system.period)


def phase_row(cycle: ShootingProblem, nodes: Nodes, unit: Vector) -> Vector:
    """The gradient of the phase condition: the flow at the nodes, over `unit`, with norm 1.

    Every shift in time of an autonomous system's cycle is a cycle too. The one whose nodes differ
    from a guess at right angles to this row is the nearest.
    """
    times = cycle.t0 + cycle.shifts(len(nodes)) * cycle.system.period
    flow = jax.vmap(cycle.system.field)(times, nodes).ravel() / unit
    flow /= jnp.abs(flow).max()
    return flow / jnp.sqrt(jnp.sum(flow * flow))


def subdivide(cycle: ShootingProblem, nodes: Nodes, factor: int) -> Array:
    """The nodes of the same orbit with `factor` times as many segments."""

    def inner(x: State, shift: Scalar, length: Scalar) -> Array:
        periods = np.arange(factor) / factor * length
        return solve(cycle.system, x, cycle.t0, periods, cycle.settings, shift)[0]

    return each_segment(inner, cycle, nodes).reshape(-1, nodes.shape[1])
