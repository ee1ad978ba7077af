"""When to rescale the unknowns, refine the shooting mesh or leave the energy form along a path."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.types import Flag, Nodes, Scalar, Vector
from .control import multiplier_change, norm, relative_velocity_change
from .solution import Solution
from .units import Range, units

_TOO_SMALL, _TOO_LARGE = 4, 8  # By these factors a unit may be off before it is changed.
_MAX_INFLATION = 16  # Drift enlarges a unit at most so much in one step.
_SHARP = 4  # The unit of the parameter is at most this many widths of a resonance.
_WELL_POSED = 1e-2  # From this |det(M − I)| on, plain shooting replaces the energy form.
_MAX_GROWTH = 1e3  # A segment that stretches more than this is cut in four.
MAX_SEGMENTS = 64


def needs_rescaling(ratio: Vector) -> Flag:
    """Whether the units must change, given the ratio of the best units to the present ones."""
    return ((ratio > _TOO_SMALL) | (ratio < 1 / _TOO_LARGE)).any()


def is_well_posed(point: Solution) -> Flag:
    """Whether no multiplier is so near 1 that plain shooting is ill-conditioned."""
    return abs(point.polynomial.sum()) > _WELL_POSED


def needs_segments(point: Solution, is_free: bool) -> Flag:
    """Whether the orbit is so unstable that its shooting segments must be subdivided.

    Large derivatives that come from an event near grazing need no more segments. Nor do those from
    shear, until on a free cycle they cost half the digits.
    """
    count = len(point.sizes)
    is_unstable = point.real[0] ** 2 + point.imaginary[0] ** 2 >= 100.0 ** min(count, MAX_SEGMENTS)
    is_unstable |= is_free & (point.growth > _MAX_GROWTH**2.5)
    is_steep = (point.growth > _MAX_GROWTH) & (point.growth * point.turn > _MAX_GROWTH / 10)
    return is_steep & is_unstable & (count < MAX_SEGMENTS)


def wanted_scale(before: Solution, point: Solution, scale: Vector, ranges: Range) -> Vector:
    """The best unit for each unknown at `point`, given the previous point `before`."""
    n = point.sizes.size
    plain = units(point.sizes, ranges, (point.w * scale)[n:])
    nodes = jnp.maximum(plain[:n], _drift(before, point, scale))
    finest = _width_of_resonance(before, point, jnp.max(nodes / scale[:n]))
    # A unit shrinks only as far as the change to come, or the path would never reach an orbit
    # that vanishes.
    ahead = jnp.minimum(_change_ahead(before, point), 1)
    floor = scale[:n] * jnp.where(point.sizes.ravel() > 0, ahead, 1)
    leading = jnp.fmin(plain[-1:], finest * scale[-1])
    return jnp.concatenate([jnp.maximum(nodes, floor), plain[n:-1], leading])


def _drift(before: Solution, point: Solution, scale: Vector) -> Vector:
    """How far the nodes move before the velocity, multipliers or parameters change by order 1.

    Where a small vibration rides on a moving offset, that is far more than the size of the motion.
    """
    n, step = point.sizes.size, jnp.abs(point.w - before.w)
    motion = relative_velocity_change(point.speed - before.speed, before, point).max()
    progress = jnp.fmax(jnp.fmax(motion, multiplier_change(before, point)), step[n:].max() + 1e-16)
    drift = jnp.minimum(step[:n] / progress, _MAX_INFLATION) * scale[:n]

    def propagate(_: Array, drift: Nodes) -> Nodes:
        """Pass the drift on to coupled coordinates: an offset's zero velocity needs a unit too."""
        return jnp.maximum(drift, (point.gain * drift[:, None]).max(axis=-1))

    links = point.sizes.shape[1] - 1
    return lax.fori_loop(
        0, links, propagate, drift.reshape(point.sizes.shape), unroll=links == 1
    ).ravel()


def _change_ahead(before: Solution, point: Solution) -> Vector:
    """The expected change of the nodes over a unit of the parameters; less past a resonance."""
    n = point.sizes.size
    step = norm(point.w[n:] - before.w[n:]) + 1e-16
    then, now = (jnp.abs(p.jacobian[:, :n]).max() for p in (before, point))
    way = jnp.where(now > then, jnp.minimum(2 * step * now / (now - then), 1), 1)
    last, slope = (p.tangent[:n] / (norm(p.tangent[n:]) + 1e-16) for p in (before, point))
    return jnp.maximum(jnp.abs(slope) * way, jnp.abs(slope - last) / step * way**2 / 2)


def _width_of_resonance(before: Solution, point: Solution, size: Scalar) -> Scalar:
    """The largest unit of the leading parameter that resolves a resonance, in its present unit.

    The width is a change of the parameter that outweighs the state, of this `size`, and alters the
    Jacobian. In a sharp resonance it is tiny, and with a coarser unit the two flanks would seem to
    meet.
    """
    n = point.sizes.size
    by_state, by_value = (jnp.abs(a).max() for a in (point.jacobian[:, :n], point.jacobian[:, -1]))
    change = jnp.abs(point.jacobian - before.jacobian)[:, :n].max()
    outweighs = size * (by_state + change / norm(point.w - before.w)) / by_value
    width = _SHARP * jnp.maximum(outweighs, jnp.abs(point.w[-1] - before.w[-1]) * by_state / change)
    return jnp.where(size * change * by_value > 0, width, jnp.inf)
