"""The periodic solution z of the adjoint equation z' = −Df(φ)ᵀ z, along a free orbit φ.

Over any stretch of the orbit z(start) = Aᵀ z(end), with A the Jacobian of the flow, events and all.
Around a grid of such stretches that is one cyclic linear system, which no instability can spoil.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.status import Status, first_failure
from .._core.system import is_angle
from .._core.types import Code, Flag, Integer, Nodes, Scalar, State, States, Times
from .._integrate.solve import solve
from .._numerics.linear import Cyclic, across, times
from .._orbits.multipliers import product
from .._orbits.shooting import Cycle

_GRID = 31  # At least so many stretches. No symmetry puts an event at the end of one.
_RESONANT = 1e-6


class Adjoint(NamedTuple):
    """The `states` of an orbit at some times, and `z` there.

    Attributes:
        in_family: Whether the orbit is conservative. Then z is the gradient of the energy, and
            otherwise that of the phase.
        error: That of z, relative to its size.
    """

    states: States
    z: States
    in_family: Flag
    error: Scalar
    code: Code


def _states(cycle: Cycle, nodes: Nodes, periods: Times) -> tuple[Array, Array]:
    """In one pass over each segment."""
    length, order = cycle.m / len(nodes), jnp.argsort(periods)

    def segment(x: State, shift: Scalar) -> tuple[Array, Array]:
        rest = jnp.clip(periods[order] - shift, 0, length)
        return solve(cycle.system, x, 0.0, rest, cycle.settings)

    states, codes = jax.vmap(segment)(nodes, jnp.arange(len(nodes)) * length)
    own = jnp.clip(jnp.floor(periods / length).astype(int), 0, len(nodes) - 1)
    return states[own, jnp.argsort(order)], codes.max()


def _stretch(cycle: Cycle, x: State, periods: Scalar) -> tuple:
    """The Jacobian, the velocity at the end, and the status."""

    def end(x: State, periods: Scalar) -> tuple[Array, Array]:
        return solve(cycle.system, x, 0.0, periods, cycle.settings)

    (jacobian, velocity), code = jax.jacfwd(end, (0, 1), has_aux=True)(x, periods)
    return jacobian, velocity / cycle.system.period, code


def _around(blocks: Array, flow: State, measure: State) -> Array:
    """The z at the end of each stretch whose product with `measure` is 1 at the end of the last.

    The cycle alone is singular. The condition enters it along the `flow` at the start of the last
    stretch, where no change of z can reach.
    """
    backward = blocks[::-1].swapaxes(1, 2)
    flow = flow / jnp.linalg.norm(flow) / jnp.linalg.norm(measure)
    bordered = Cyclic(backward.at[0].add(-flow[:, None] * measure))
    return bordered.solve(jnp.zeros(blocks.shape[:2]).at[0].set(-flow).ravel()).reshape(
        -1, len(flow)
    )[::-1]


def _verdict(blocks: Array, flows: Array, loops: Integer, doubt: Scalar, noise: Scalar) -> tuple:
    """Whether the orbit lies in a family; the direction of z at its start; how near the adjoint
    equation is to having another periodic solution; and the status."""
    monodromy = jnp.nan_to_num(product(blocks))
    left, values, _ = jnp.linalg.svd(monodromy - np.eye(len(monodromy)))
    if len(monodromy) == 1:
        return jnp.array(False), left[:, -1], 1.0, 0
    multipliers = jnp.linalg.eigvals(jnp.nan_to_num(product(across(blocks, flows))))
    margin = jnp.minimum(1e-9 + 30 * doubt * (1 + values[0]), 1e-4)
    in_family = jnp.abs(multipliers - 1).min() < margin
    resonant = jnp.sum(jnp.abs(multipliers**loops - 1) < _RESONANT + jnp.sqrt(margin) / 10)
    # Newton's method stops this far from a double root, which is a cycle at a fold.
    is_neutral = jnp.abs(multipliers - 1) < 100 * jnp.sqrt(noise)
    is_neutral |= jnp.abs(jnp.abs(multipliers) - 1) < margin
    code = first_failure(
        (in_family & ((resonant > 1) | (values[-2] < 10 * margin)), Status.INTERNAL_RESONANCE),
        (~in_family & is_neutral.any(), Status.NOT_HYPERBOLIC),
    )
    return in_family, left[:, -1], jnp.minimum(values[-2], 1), code


def _as_energy(cycle: Cycle, ends: Nodes, flows: Nodes, z: Nodes, unit: State) -> Scalar:
    """The factor that makes z the gradient of an energy, which the field defines only up to one.

    In canonical coordinates, in any order, the entries of ∇H are those of the field. So their
    sizes get the same product, which holds in any units. The energy rises outward.
    """
    squares = jnp.stack([jnp.sum(a * a, axis=0) for a in (flows, z)])
    scaled = lax.stop_gradient(squares * jnp.stack([unit**-2, unit**2]))
    counts = scaled > 1e-16 * scaled.max(axis=1, keepdims=True)
    means = jnp.log(jnp.where(counts, squares, 1)).sum(axis=1) / counts.sum(axis=1)
    winds = cycle.winding != 0
    outward = jnp.where(winds.any(), ends * ~is_angle(cycle.system, len(unit)), ends - ends.mean(0))
    return jnp.sign(jnp.sum(z * outward)) * jnp.exp((means[0] - means[1]) / 2)


def adjoint(
    cycle: Cycle, nodes: Nodes, periods: Times, loops: Integer = 1, gap: Scalar = 0.0
) -> Adjoint:
    """At these `periods` after the first node.

    Args:
        loops: No other solution may be periodic over so many loops.
        gap: How far the orbit is from closing, relative to its size.
    """
    count = len(nodes) * (-(-_GRID // len(nodes)) | 1)
    length, periods = cycle.m / count, periods % cycle.m
    following = jnp.minimum(jnp.floor(lax.stop_gradient(periods) / length), count - 1).astype(int)
    states, failure = _states(cycle, nodes, jnp.append(np.arange(count) * length, periods))
    spans = jnp.append(jnp.full(count, length), jnp.maximum((following + 1) * length - periods, 0))
    jacobians, flows, codes = jax.vmap(_stretch, (None, 0, 0))(cycle, states, spans)

    grid, flows = states[:count], flows[:count]
    extent = jnp.ptp(grid, axis=0)
    unit = lax.stop_gradient(jnp.where(extent > 1e-6 * cycle.scale, extent, cycle.scale))
    blocks, doubt = jacobians[:count] * unit / unit[:, None], cycle.settings.noise + gap
    in_family, way, distance, code = _verdict(
        *lax.stop_gradient((blocks, flows / unit)), loops, doubt, cycle.settings.noise
    )
    z = _around(blocks, flows[-2] / unit, jnp.where(in_family, way, flows[-1] / unit)) / unit
    z *= jnp.where(in_family, _as_energy(cycle, jnp.roll(grid, -1, 0), flows, z, unit), 1)

    code = first_failure((failure != 0, failure), (codes.any(), codes.max()), (True, code))
    z = times(jacobians[count:].swapaxes(1, 2), z[following])
    return Adjoint(states[count:], z, in_family, 30 * doubt / distance, code)
