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

from .._core.settings import Settings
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
_FOLD_SAFETY = 100  # A margin on the distance from 1 of the multiplier of a cycle at a fold.
_RESONANT = 1e-6  # A multiplier μ is resonant if μ^loops is within this of 1, beyond its error.
_STILL = 1e-6  # An extent below this share of a coordinate's scale may be noise, and is no unit.
_ABSENT = 1e-6  # A degree of freedom with less than this share of the energy hardly counts.
# The units are changed until each entry of z is this share of the largest, by at most this factor
# at a time, which is well above the noise of z, and at most so many times.
_BALANCED, _MAX_GROWTH, _REBALANCINGS = 1e-2, 1e8, 4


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
        y, code = solve(cycle.system, x, 0.0, periods, cycle.settings)
        return cycle.projected(y[None])[0], code

    (jacobian, velocity), code = jax.jacfwd(end, (0, 1), has_aux=True)(x, periods)
    return jacobian, velocity / cycle.system.period, code


def _periodic_z(jacobians: Array, flow: State, measure: State, unit: State) -> Array:
    """Solve the periodic adjoint equation for z at the end of each interval.

    The cyclic system alone is singular, so z is normalized by z · `measure` = 1 at the end of the
    last interval. That condition is added along the `flow` at the start of the last interval, a
    direction that is outside the range of the singular matrix.
    """
    blocks, flow, measure = jacobians * unit / unit[:, None], flow / unit, measure / unit
    backward = blocks[::-1].swapaxes(1, 2)
    flow = flow / jnp.linalg.norm(flow) / jnp.linalg.norm(measure)
    bordered = Cyclic(backward.at[0].add(-flow[:, None] * measure))
    z = bordered.solve(jnp.zeros(blocks.shape[:2]).at[0].set(-flow).ravel())
    return z.reshape(-1, len(flow))[::-1] / unit


def _balanced(jacobians: Array, flow: State, measure: State, unit: State, winds: Array) -> State:
    """Enlarge `unit` until the entries of z are alike in size, so that each keeps its digits.

    The extent of a coordinate that hardly moves, as far from a localized mode, is too small a unit:
    the error of z, divided by it, is large. An angle that `winds` keeps its unit.
    """

    def grow(state: tuple) -> tuple:
        count, unit, _ = state
        z = _periodic_z(jacobians, flow, measure, unit)
        # The terms that make up each entry, as one that merely cancels has their rounding.
        sizes = times(jnp.abs(jacobians).swapaxes(1, 2), jnp.abs(z)).max(axis=0) * unit
        growth = jnp.where(winds, 1, jnp.fmin(sizes.max() / sizes, _MAX_GROWTH))
        return count + 1, unit * growth, growth.max() * _BALANCED > 1

    return lax.while_loop(lambda s: s[2] & (s[0] < _REBALANCINGS), grow, (0, unit, True))[1]


def _classify(
    blocks: Array, flows: Array, loops: Integer, error: Scalar, settings: Settings
) -> tuple:
    """Classify an orbit by its multipliers, for the adjoint equation.

    Returns:
        Whether the orbit lies in a family; the direction of z at its start; how far the adjoint
        equation is from having a second periodic solution; and the status.
    """
    monodromy = jnp.nan_to_num(product(blocks))
    left, values, _ = jnp.linalg.svd(monodromy - np.eye(len(monodromy)))
    if len(monodromy) == 1:
        return jnp.array(False), left[:, -1], 1.0, 0
    multipliers = jnp.linalg.eigvals(jnp.nan_to_num(product(across(blocks, flows[:, None]))))
    margin = jnp.minimum(_MIN_MARGIN + _SAFETY * error * (1 + values[0]), _MAX_MARGIN)
    in_family = jnp.abs(multipliers - 1).min() < margin
    # An error splits a double multiplier by its square root. The 10 below is a margin.
    resonant = jnp.sum(jnp.abs(multipliers**loops - 1) < _RESONANT + jnp.sqrt(margin) / 10)
    # A cycle at a fold is a double root, which Newton's method locates only to √noise.
    is_neutral = jnp.abs(multipliers - 1) < jnp.sqrt(settings.allowance(_FOLD_SAFETY**2))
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

    The product of the two sizes is the same for a coordinate and for its momentum, so it can leave
    out a degree of freedom that rests. In a uniform rotation it vanishes too. So the field counts
    for each angle that winds, and z for as many momenta, which are those in which it has a mean.
    """
    squares = jnp.stack([jnp.mean(a * a, axis=0) for a in (flows / unit, z * unit)])
    winds, duration = cycle.winding != 0, cycle.m * cycle.system.period
    powers = jnp.sqrt(squares).prod(axis=0)
    drifts = jnp.abs(z.mean(axis=0)) * (unit + jnp.abs(ends).max(axis=0)) / duration * ~winds
    is_momentum = jnp.argsort(jnp.argsort(-drifts)) < winds.sum()
    shares = lax.stop_gradient(powers / jnp.maximum(powers, drifts * is_momentum).max())
    weights = jnp.where(jnp.stack([winds, is_momentum]), 1, jnp.minimum(shares / _ABSENT, 1) ** 2)
    logs = jnp.log(jnp.where(weights > 0, squares, 1)) + jnp.log(unit) * np.array([[2], [-2]])
    means = (weights * logs).sum(axis=1) / weights.sum(axis=1)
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
        *lax.stop_gradient((blocks, flows / unit)), loops, error, lax.stop_gradient(cycle.settings)
    )
    equation = jacobians[:count], flows[-2], jnp.where(in_family, kernel * unit, flows[-1])
    z = _periodic_z(*equation, _balanced(*lax.stop_gradient(equation), unit, cycle.winding != 0))
    z *= jnp.where(in_family, _energy_factor(cycle, jnp.roll(grid, -1, 0), flows, z, unit), 1)

    code = first_failure((failure != 0, failure), (codes.any(), codes.max()), (True, code))
    z = times(jacobians[count:].swapaxes(1, 2), z[following])
    if (conserved := cycle.conserved) is not None:  # Only z within their level set has a meaning.
        z -= z @ conserved.leading.T @ conserved.coefficients(cycle.system)
    return Adjoint(states[count:], z, in_family, _SAFETY * error / distance, code)
