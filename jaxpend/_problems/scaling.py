"""The units of the shooting nodes and of the parameter, as they adapt along a path of orbits."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from .._continuation.control import norm
from .._continuation.path import Path
from .._core.types import Matrix, Nodes, Scalar, State, Vector

if TYPE_CHECKING:
    from .point import OrbitPoint

_UNIT_PER_SIZE = 2  # The unit of a coordinate, as a multiple of its typical size.
_MAX_INFLATION = 16  # Drift enlarges a unit at most so much in one step.
_SHARP = 4  # The unit of the parameter is at most this many widths of a resonance.
_TINY = 1e-16  # Keeps a divisor from zero where the parameters stand still, as at a fold.


def node_units(sizes: Nodes) -> Vector:
    """The units of nodes of these typical `sizes`. Arclength does not depend on their count."""
    return _UNIT_PER_SIZE * math.sqrt(len(sizes)) * sizes.ravel()


def sizes_of(path: Path) -> Nodes:
    """The typical sizes at the nodes, as the units of a path imply them."""
    units = path.scale[: path.size].reshape(-1, len(path.problem.cycle.winding))
    return units / (_UNIT_PER_SIZE * math.sqrt(len(units)))


def relative_velocity_change(change: State, a: "OrbitPoint", b: "OrbitPoint") -> State:
    """A change of velocity over the typical speed of two orbits; 0 for a coordinate at rest."""
    pace = jnp.maximum(a.pace, b.pace)
    return jnp.abs(change) / jnp.where(pace > 0, pace, jnp.inf)


def wanted_scale(
    before: "OrbitPoint", point: "OrbitPoint", jacobians: tuple[Matrix, Matrix]
) -> Vector:
    """The best unit for each unknown at `point`, given the previous point and both Jacobians."""
    n, scale, plain = point.sizes.size, point.path.scale, point.path.parameter_units(point.z)
    nodes = jnp.maximum(node_units(point.sizes), _drift(before, point))
    finest = _width_of_resonance(before, point, jacobians, jnp.max(nodes / scale[:n]))
    # A unit shrinks only as far as the change to come, or the path would never reach an orbit
    # that vanishes.
    ahead = jnp.minimum(_change_ahead(before, point, jacobians), 1)
    floor = scale[:n] * jnp.where(point.sizes.ravel() > 0, ahead, 1)
    leading = jnp.fmin(plain[-1:], finest * scale[-1])
    return jnp.concatenate([jnp.maximum(nodes, floor), plain[:-1], leading])


def _drift(before: "OrbitPoint", point: "OrbitPoint") -> Vector:
    """How far the nodes move before the velocity, multipliers or parameters change by order 1.

    Where a small vibration rides on a moving offset, that is far more than the size of the motion.
    """
    n, step = point.sizes.size, jnp.abs(point.w - before.w)
    motion = relative_velocity_change(point.speed - before.speed, before, point).max()
    multipliers = point.path.problem.change(before, point)
    progress = jnp.fmax(jnp.fmax(motion, multipliers), step[n:].max() + _TINY)
    drift = jnp.minimum(step[:n] / progress, _MAX_INFLATION) * point.path.scale[:n]

    def propagate(_: Array, drift: Nodes) -> Nodes:
        """Pass the drift on to coupled coordinates: an offset's zero velocity needs a unit too."""
        return jnp.maximum(drift, (point.gain * drift[:, None]).max(axis=-1))

    links = point.sizes.shape[1] - 1
    return lax.fori_loop(
        0, links, propagate, drift.reshape(point.sizes.shape), unroll=links == 1
    ).ravel()


def _change_ahead(
    before: "OrbitPoint", point: "OrbitPoint", jacobians: tuple[Matrix, Matrix]
) -> Vector:
    """The expected change of the nodes over a unit of the parameters; less past a resonance."""
    n = point.sizes.size
    step = norm(point.w[n:] - before.w[n:]) + _TINY
    then, now = (jnp.abs(jacobian[:, :n]).max() for jacobian in jacobians)
    # Look ahead no further than twice the distance in which the Jacobian grows by its own size.
    reach = jnp.where(now > then, jnp.minimum(2 * step * now / (now - then), 1), 1)
    last, slope = (p.tangent[:n] / (norm(p.tangent[n:]) + _TINY) for p in (before, point))
    return jnp.maximum(jnp.abs(slope) * reach, jnp.abs(slope - last) / step * reach**2 / 2)


def _width_of_resonance(
    before: "OrbitPoint", point: "OrbitPoint", jacobians: tuple[Matrix, Matrix], size: Scalar
) -> Scalar:
    """The largest unit of the leading parameter that resolves a resonance, in its present unit.

    The width is a change of the parameter that outweighs the state, of this `size`, and alters the
    Jacobian. In a sharp resonance it is tiny, and with a coarser unit the two flanks would seem to
    meet.
    """
    n, (old, new) = point.sizes.size, jacobians
    by_state, by_value = (jnp.abs(a).max() for a in (new[:, :n], new[:, -1]))
    change = jnp.abs(new - old)[:, :n].max()
    outweighs = size * (by_state + change / norm(point.w - before.w)) / by_value
    width = _SHARP * jnp.maximum(outweighs, jnp.abs(point.w[-1] - before.w[-1]) * by_state / change)
    return jnp.where(size * change * by_value > 0, width, jnp.inf)
