"""The shooting equations of a periodic orbit, and their Jacobian.

This is single or multiple shooting (Keller, 1968). The period is cut into segments of equal
duration, and the unknowns are the nodes: the states at their starts. The residuals are the gaps
between the end of each segment and the next node. A free cycle is a periodic orbit of an autonomous
system, whose period is a parameter of that system.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._core.autonomous import PERIOD, is_free
from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Settings
from .._core.status import Status, first_failure
from .._core.types import Code, Flag, Forced, Nodes, Scalar, State, Vector
from .._integrate.derived import Extended
from .._integrate.problem import OneSided
from .._integrate.regime import Log
from .._integrate.solve import solve_with_log
from .._jax.rounding import EPS
from .._numerics.linear import Cyclic, across, times
from .._numerics.newton import Linearization, Units
from .._numerics.spectral import cyclic_matrix
from .conserved import Conserved, Projection
from .problem import ShootingProblem, each_segment, ends_of
from .sizes import Sizes
from .varied import Varied

_LOST_MARGIN = 10  # A determinant is taken as 0 only if it is this far below its estimated error.
# The integrator's tolerance is relative to the distance from the origin. Beyond this many typical
# sizes it is tightened in proportion, or its error would swamp the motion.
_MAX_OFFSET = 30
_ROUNDINGS = 10  # A margin on the rounding error of a node.
_SIZE_FLOOR = 1e-7  # Times |x|. Far from 0, rounding must not make a small motion look singular.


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
        signature: A number that changes with the kinds and the count of the events. Without
            any it is not positive, and changes with the side of each surface on which they lie.
        turn: The least time in which the state would have turned back from a surface that it met.
        jumps: The count of the events at which the state or its velocity jumps.
        kinked: 1 if the state has rested on a kink, so that the derivatives are one-sided.
        clearance: The least time, in periods, between a node and an event.
        projection: Its record, if the ends of the segments were projected.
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
    jumps: Scalar = 0.0
    kinked: Scalar = 0.0
    projection: Projection | None = None

    def verdict(self, code: Code) -> Array:
        """The status of the orbit, from the status `code` of Newton's method that ended here."""
        has_closed = (code == 0) | (code == Status.SINGULAR.value)
        return first_failure(
            (has_closed & (self.kinked > 0), Status.NO_DERIVATIVE),
            (has_closed & self.leaks, Status.NOT_CONSERVED),
            (True, code),
        )

    @property
    def leaks(self) -> Flag:
        """Whether the segments fail to conserve a quantity that is held at its value."""
        return self.projection is not None and self.projection.leaks

    @property
    def determinant(self) -> Array:
        """The product of the multipliers, if there are at most two."""
        return jnp.exp(self.log_det) * self.sign

    @property
    def blocks(self) -> Array:
        """The Jacobian of each segment."""
        return self.equations.jacobian.blocks

    @property
    def flow_blocks(self) -> Array:
        """The Jacobian of the flow along each segment, which no projection has changed."""
        return self.blocks if self.projection is None else self.projection.blocks

    @property
    def scaled_blocks(self) -> Array:
        """The Jacobian of each segment, made dimensionless. The product keeps its eigenvalues."""
        return self.equations.jacobian.in_units(*units_of(self.sizes)).blocks

    @property
    def transverse_blocks(self) -> Array:
        """The dimensionless Jacobians of the segments, without the trivial multipliers.

        For an autonomous system each maps the plane normal to the flow at one node to the next.
        Each acts only within the level set of any conserved quantities.
        """
        sizes = jnp.roll(self.sizes, -1, axis=0)[:, None]
        normals = [] if self.projection is None else [self.projection.rows * sizes]
        normals += [] if self.velocities is None else [self.velocities[:, None] / sizes]
        return across(self.scaled_blocks, jnp.hstack(normals)) if normals else self.scaled_blocks

    @property
    def dense(self) -> Array:
        """The Jacobian of the gaps as one matrix: in the nodes, then in the parameters."""
        return jnp.hstack([cyclic_matrix(self.blocks, 1), self.by_values])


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


def _gaps(cycle: ShootingProblem, nodes: Nodes, ends: Nodes) -> Vector:
    targets = jnp.concatenate([nodes[1:], nodes[:1] + 2 * np.pi * cycle.winding])
    return (ends - targets).ravel()


def gaps(z: Vector, cycle: ShootingProblem) -> Vector:
    """The shooting residual, without its Jacobian, for the flattened nodes `z`."""
    nodes = z.reshape(-1, len(cycle.winding))
    return _gaps(cycle, nodes, cycle.projected(ends_of(cycle, nodes)))


def _projected(shot: Shot, cycle: ShootingProblem, nodes: Nodes, ends: Nodes) -> Shot:
    """`shot`, with the `ends` of its segments projected onto the values of `cycle.conserved`."""
    conserved, value, (count, d) = cast(Conserved, cycle.conserved), shot.equations, nodes.shape
    sizes, free = jnp.roll(shot.sizes, -1, axis=0), shot.by_values.shape[1]

    def moved(step: Vector) -> tuple[Array, tuple[Array, Array]]:
        """The projected ends, if the nodes and the free parameters are moved by `step`."""
        system, shifted = cycle.system, ends + times(shot.blocks, step[:d])
        if free:
            system = eqx.tree_at(lambda s: s.values, system, system.values + step[d:])
            shifted += (shot.by_values @ step[d:]).reshape(count, d)
        found = conserved.projected(rows := conserved.coefficients(system), shifted, sizes)
        return found, (found, rows)

    derivative, (projected, rows) = jax.jacfwd(moved, has_aux=True)(jnp.zeros(d + free))
    noise = value.noise.reshape(count, d)
    return shot._replace(
        equations=value._replace(
            residual=_gaps(cycle, nodes, projected), jacobian=Cyclic(derivative[..., :d])
        ),
        by_values=derivative[..., d:].reshape(count * d, free),
        projection=Projection.of(rows, shot.blocks, ends - nodes, noise, shot.sizes, shot.accuracy),
    )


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
        floor = shot.accuracy / _LOST_MARGIN * jnp.abs(blocks).max(axis=(1, 2)) ** d
        is_lost = (jnp.abs(factors) <= floor) | (log.sticks > 0)
        sign = jnp.prod(jnp.where(is_lost, 0, jnp.sign(factors)))
        log_det = jnp.log(jnp.abs(jnp.where(is_lost, 1, factors))).sum()
    return shot._replace(
        log_det=log_det,
        sign=sign,
        signature=jnp.where(log.signature.any(), log.signature.sum(), -log.sides[0]),
        turn=log.turn.min(),
        clearance=jnp.min(clearance_of(log, length)),
        jumps=log.jumps.sum(),
        kinked=log.kinked.max(),
    )


def _tightened(settings: Settings, sizes: Sizes) -> tuple[Settings, Nodes]:
    """Tighten the tolerance to resolve motions of these `sizes` far from the origin.

    Returns:
        The new settings, and the error at each node that its distance from the origin adds.
    """
    distance = jnp.abs(sizes.nodes)
    share = 1 / jnp.maximum(jnp.max(distance / sizes.typical) / _MAX_OFFSET, 1)
    tol = jnp.fmin(settings.tol, jnp.maximum(share * settings.tol, EPS))
    return dataclasses.replace(settings, tol=tol), tol * distance + _ROUNDINGS * sizes.field.grain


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
    (count, d), whole = nodes.shape, cycle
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
    # An error in the position changes the Jacobian only as far as the field is nonlinear.
    accuracy = cycle.settings.noise + jnp.max(
        position_error / jnp.fmax(sizes.field.linear_range, sizes.typical)
    )
    if velocities is not None:  # The flow is projected out, and a tiny one has few digits.
        grains = sizes.field.grain / sizes.typical
        accuracy += _ROUNDINGS * jnp.min(grains, initial=1, where=sizes.is_moving)
    size = sizes.typical + _SIZE_FLOOR * jnp.abs(nodes)
    equations = Linearization(
        _gaps(cycle, nodes, y[:, :d]), Cyclic(blocks), noise.ravel(), code.max(), size=size.ravel()
    )
    gradient = jnp.append(derivative[:, -1, :d], slopes[:, -1].sum(axis=0))
    slopes = slopes[:, :d].reshape(count * d, slopes.shape[-1])
    if has_period:
        slopes = jnp.column_stack([by_period(cycle, velocities), slopes])
    integrals = y[:, d].sum(), (y[:, -1].sum(), gradient)
    shot = Shot(equations, slopes, sizes.typical, accuracy, *integrals, velocities)
    shot = shot if cycle.conserved is None else _projected(shot, whole, nodes, y[:, :d])
    return shot if log is None else _with_events(shot, log, cycle.m / count)


def by_period(cycle: ShootingProblem, velocities: Nodes) -> Vector:
    """The derivative of the gaps in the period, for an autonomous system."""
    return velocities.ravel() * (cycle.m / len(velocities) / cycle.system.period)


def phase_row(cycle: ShootingProblem, nodes: Nodes, unit: Vector) -> Vector:
    """The gradient of the phase condition: the flow at the nodes, over `unit`, with norm 1.

    Every shift in time of an autonomous system's cycle is a cycle too. The one whose nodes differ
    from a guess at right angles to this row is the nearest.
    """
    ts = cycle.t0 + cycle.shifts(len(nodes)) * cycle.system.period
    flow = jax.vmap(cycle.system.field)(ts, nodes).ravel() / unit
    flow /= jnp.abs(flow).max()
    return flow / jnp.sqrt(jnp.sum(flow * flow))
