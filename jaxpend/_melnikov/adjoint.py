"""The periodic solution z of the adjoint equation z' = −Df(φ)ᵀ z, along an autonomous orbit φ.

Over any interval of time z(start) = Aᵀ z(end), with A the Jacobian of the flow, including the
saltation matrices of any events. Over a grid of such intervals that is one cyclic linear system.
Unlike the usual backward integration, solving it works for unstable orbits too.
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
from .._orbits.problem import ShootingProblem

_GRID = 31  # The least number of intervals. It is odd, so no symmetry puts an event on the grid.
_SAFETY = 30  # A margin from the error of the orbit to that of its multipliers and of z.
# The bounds on the `margin` within which a multiplier counts as 1, and so marks a family. Without
# the upper one, an inaccurate limit cycle would pass for a conservative orbit.
_MIN_MARGIN, _MAX_MARGIN = 1e-9, 1e-4
_RESONANT = 1e-6  # A multiplier μ is resonant if μ^loops is within this of 1, beyond its error.
_STILL = 1e-6  # An extent below this share of a coordinate's scale may be noise, and is no unit.
_ABSENT = 1e-16  # A coordinate with less than this share of the largest square holds only noise.


class Adjoint(NamedTuple):
    """The `states` of an orbit at some times, and the adjoint solution `z` there.

    Attributes:
        in_family: Whether the orbit lies in a conservative family. Then z is the gradient of the
            energy, and otherwise that of the asymptotic phase.
        error: The relative error of z.
    """

    states: States
    z: States
    in_family: Flag
    error: Scalar
    code: Code


def _states(cycle: ShootingProblem, nodes: Nodes, periods: Times) -> tuple[Array, Array]:
    """The states of the orbit at `periods`, in one pass over each segment, and the status."""
    length, order = cycle.m / len(nodes), jnp.argsort(periods)

    def segment(x: State, shift: Scalar) -> tuple[Array, Array]:
        rest = jnp.clip(periods[order] - shift, 0, length)
        return solve(cycle.system, x, 0.0, rest, cycle.settings)

    states, codes = jax.vmap(segment)(nodes, jnp.arange(len(nodes)) * length)
    own = jnp.clip(jnp.floor(periods / length).astype(int), 0, len(nodes) - 1)
    return states[own, jnp.argsort(order)], codes.max()


def _flow_jacobian(cycle: ShootingProblem, x: State, periods: Scalar) -> tuple:
    """The Jacobian of the flow from `x` over `periods`, the velocity at the end, and the status."""

    def end(x: State, periods: Scalar) -> tuple[Array, Array]:
        return solve(cycle.system, x, 0.0, periods, cycle.settings)

    (jacobian, velocity), code = jax.jacfwd(end, (0, 1), has_aux=True)(x, periods)
    return jacobian, velocity / cycle.system.period, code


def _periodic_z(blocks: Array, flow: State, measure: State) -> Array:
    """Solve the periodic adjoint equation for z at the end of each interval.

    The cyclic system alone is singular, so z is normalized by z · `measure` = 1 at the end of the
    last interval. That condition is added along the `flow` at the start of the last interval, a
    direction that is outside the range of the singular matrix.
    """
    backward = blocks[::-1].swapaxes(1, 2)
    flow = flow / jnp.linalg.norm(flow) / jnp.linalg.norm(measure)
    bordered = Cyclic(backward.at[0].add(-flow[:, None] * measure))
    return bordered.solve(jnp.zeros(blocks.shape[:2]).at[0].set(-flow).ravel()).reshape(
        -1, len(flow)
    )[::-1]


def _classify(blocks: Array, flows: Array, loops: Integer, error: Scalar, noise: Scalar) -> tuple:
    """Classify an orbit by its multipliers, for the adjoint equation.

    Returns:
        Whether the orbit lies in a family; the direction of z at its start; how far the adjoint
        equation is from having a second periodic solution; and the status.
    """
    monodromy = jnp.nan_to_num(product(blocks))
    left, values, _ = jnp.linalg.svd(monodromy - np.eye(len(monodromy)))
    if len(monodromy) == 1:
        return jnp.array(False), left[:, -1], 1.0, 0
    multipliers = jnp.linalg.eigvals(jnp.nan_to_num(product(across(blocks, flows))))
    margin = jnp.minimum(_MIN_MARGIN + _SAFETY * error * (1 + values[0]), _MAX_MARGIN)
    in_family = jnp.abs(multipliers - 1).min() < margin
    # An error splits a double multiplier by its square root. 10 and 100 below are margins.
    resonant = jnp.sum(jnp.abs(multipliers**loops - 1) < _RESONANT + jnp.sqrt(margin) / 10)
    # A cycle at a fold is a double root, which Newton's method locates only to √noise.
    is_neutral = jnp.abs(multipliers - 1) < 100 * jnp.sqrt(noise)
    is_neutral |= jnp.abs(jnp.abs(multipliers) - 1) < margin
    code = first_failure(
        (in_family & ((resonant > 1) | (values[-2] < 10 * margin)), Status.INTERNAL_RESONANCE),
        (~in_family & is_neutral.any(), Status.NOT_HYPERBOLIC),
    )
    return in_family, left[:, -1], jnp.minimum(values[-2], 1), code


def _energy_factor(
    cycle: ShootingProblem, ends: Nodes, flows: Nodes, z: Nodes, unit: State
) -> Scalar:
    """The factor that scales z to the gradient of the energy, which the field alone leaves open.

    In canonical coordinates, in any order, the entries of ∇H are those of the field up to sign. So
    the sizes of the entries of z get the same product as those of the field, which holds in any
    units. The sign makes the energy rise outward.
    """
    squares = jnp.stack([jnp.sum(a * a, axis=0) for a in (flows, z)])
    scaled = lax.stop_gradient(squares * jnp.stack([unit**-2, unit**2]))
    is_present = scaled > _ABSENT * scaled.max(axis=1, keepdims=True)
    means = jnp.log(jnp.where(is_present, squares, 1)).sum(axis=1) / is_present.sum(axis=1)
    winds = cycle.winding != 0
    outward = jnp.where(winds.any(), ends * ~is_angle(cycle.system, len(unit)), ends - ends.mean(0))
    return jnp.sign(jnp.sum(z * outward)) * jnp.exp((means[0] - means[1]) / 2)


def adjoint(
    cycle: ShootingProblem, nodes: Nodes, periods: Times, loops: Integer = 1, gap: Scalar = 0.0
) -> Adjoint:
    """The periodic solution of the adjoint equation, at the times `periods` after the first node.

    Args:
        loops: The status is a failure if another solution is periodic over this many loops.
        gap: How far the orbit is from closing, relative to its size.
    """
    count = len(nodes) * (-(-_GRID // len(nodes)) | 1)
    length, periods = cycle.m / count, periods % cycle.m
    following = jnp.minimum(jnp.floor(lax.stop_gradient(periods) / length), count - 1).astype(int)
    states, failure = _states(cycle, nodes, jnp.append(np.arange(count) * length, periods))
    spans = jnp.append(jnp.full(count, length), jnp.maximum((following + 1) * length - periods, 0))
    jacobians, flows, codes = jax.vmap(_flow_jacobian, (None, 0, 0))(cycle, states, spans)

    grid, flows = states[:count], flows[:count]
    extent = jnp.ptp(grid, axis=0)
    unit = lax.stop_gradient(jnp.where(extent > _STILL * cycle.scale, extent, cycle.scale))
    blocks, error = jacobians[:count] * unit / unit[:, None], cycle.settings.noise + gap
    in_family, kernel, distance, code = _classify(
        *lax.stop_gradient((blocks, flows / unit)), loops, error, cycle.settings.noise
    )
    z = _periodic_z(blocks, flows[-2] / unit, jnp.where(in_family, kernel, flows[-1] / unit)) / unit
    z *= jnp.where(in_family, _energy_factor(cycle, jnp.roll(grid, -1, 0), flows, z, unit), 1)

    code = first_failure((failure != 0, failure), (codes.any(), codes.max()), (True, code))
    z = times(jacobians[count:].swapaxes(1, 2), z[following])
    return Adjoint(states[count:], z, in_family, _SAFETY * error / distance, code)
