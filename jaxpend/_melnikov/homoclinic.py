"""The Melnikov function of a homoclinic or heteroclinic orbit of a planar Hamiltonian.

The function is that of Melnikov (1963), as in Guckenheimer and Holmes (1983, §4.5). Each half of
the separatrix is integrated away from its saddle, and very near the saddle the linearized flow
takes its place.
"""

import functools
import operator
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare_planar
from .._core.inputs import as_finite
from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, first_failure, report
from .._core.types import Code, Input, Numbers, Scalar, State, Times
from .._integrate.solve import solve
from .._jax.programs import program
from .._jax.rounding import EPS
from .._jax.tracing import is_concrete, is_eager
from .._maps.poincare import cross
from .._numerics.derivatives import implicit
from .equilibria import gradient, settle
from .period import LocalSection, Unperturbed
from .quadrature import NODES, SampledOrbit, integrate_power, may_hide_detail
from .rescaled import Rescaled, rescale_around

# All lengths here are in typical sizes, the units of a `Rescaled` system.
_NEAR = 1e-6  # Within this of a saddle the flow is taken as linear, with an error of its square.
_LINEAR_PARTS = 10  # The linear part is at most one in so many parts of the distance to `x`.
_TAIL = 24  # The linear part is followed for this many e-foldings, from `_NEAR` down to rounding.
_OFF_LEVEL = 1e-7  # How far from the separatrix `x` may be: a point given to 8 digits passes.
_SAFETY = 10  # A margin on that distance and on rounding, in the width of the section through `x`.
_AT_REST = 1e-9  # Nearer than this to an equilibrium, `x` counts as that equilibrium.
# The times at which a saddle is sought, in the unit of `Unperturbed.near`. They are dense, because
# the computed orbit only lingers at the saddle, and then leaves it again.
_SAMPLES = np.linspace(0, 32, 4096)
# The saddle may be much slower than the field at `x` suggests. So the unit of time grows by this
# factor while it is below this multiple of the first, which makes up to three searches.
_SLOWER, _SLOWEST = 16, 1000
# Newton's method seeks the saddle from where each coordinate has slowed to this share of its own
# top speed, or, if it hardly moves at all, to this share of the top speed of the other.
_SLOW, _STILL = 1e-2, 1e-7


def _slow_point(system: Rescaled, x: State, sign: Scalar, settings: Settings) -> tuple[State, Code]:
    """The first point at which the orbit of `x` has almost come to rest, and the status."""
    first = Unperturbed.near(system, x).period

    def search(state: tuple) -> tuple:
        unit, *_ = state
        points, codes = solve(Unperturbed(system, unit, sign), x, 0.0, _SAMPLES, settings)
        speeds = jnp.abs(jax.vmap(system.unperturbed)(points))
        top = lax.cummax(speeds)
        is_slow = jnp.all(speeds < _SLOW * top + _STILL * top.max(axis=1, keepdims=True), axis=1)
        code = first_failure(
            (is_slow.any(), Status.SUCCESS),
            ((unit == first) & (codes[-1] == Status.MAX_STEPS.value), Status.MAX_STEPS),
            (True, Status.NO_SEPARATRIX),
        )
        return _SLOWER * unit, points[jnp.argmax(is_slow)], code

    _, point, code = lax.while_loop(
        lambda state: (state[2] == Status.NO_SEPARATRIX.value) & (state[0] < _SLOWEST * first),
        search,
        (first, x, first_failure((True, Status.NO_SEPARATRIX))),
    )
    return point, code


def _approach(
    system: Rescaled, x: State, sign: Scalar, settings: Settings
) -> tuple[State, State, Code]:
    """The saddle that the orbit of `x` tends to, a point on the way there, and the status.

    Args:
        sign: 1 to follow the orbit forward in time, −1 backward.
    """

    def squared_rate(y: State) -> Array:
        (a, b), (c, d) = jax.jacfwd(system.unperturbed)(y)
        return b * c - a * d

    point, code = _slow_point(system, x, sign, settings)
    saddle, found = settle(system, point)
    speed, size = jnp.linalg.norm(system.unperturbed(x)), 1 + jnp.abs(x).max()
    drop = jnp.abs(system.hamiltonian(saddle) - system.hamiltonian(x))
    is_moving = speed > _AT_REST * size * jnp.sqrt(jnp.abs(squared_rate(x)))
    arrives = is_moving & found & (squared_rate(saddle) > 0) & (drop <= _OFF_LEVEL * speed * size)
    return saddle, point, first_failure((code != 0, code), (~arrives, Status.NO_SEPARATRIX))


@program("full", interprets=True)
def _half(
    original: PerturbedHamiltonian, x: State, sign: Scalar, settings: Settings
) -> tuple[SampledOrbit, SampledOrbit, Array, Array | None]:
    """Sample half of the separatrix, from a saddle to `x`.

    Integration toward a saddle drifts off the separatrix, so this runs away from it.

    Args:
        sign: 1 for the saddle that lies ahead of `x` in time, −1 for the one behind.

    Returns:
        The part on which the flow is linearized, the rest, and the time at which the rest ends,
        which is 0 to rounding. Last, whether the first part is reversed for an adaptive
        integration, or `None` if this perturbation never needs one there.
    """
    system, tight = rescale_around(original, x), settings.tighter()
    x = system.inward(x)
    saddle, point, code = _approach(*lax.stop_gradient((system, x, sign, tight)))
    saddle, _ = implicit(gradient, saddle, system, code != 0)
    (a, b), (c, d) = jacobian = jax.jacfwd(system.unperturbed)(saddle)
    rate = jnp.sqrt(b * c - a * d)
    # The eigenvector along which the separatrix meets the saddle, on the side of `point`.
    eigenvector = (rate * jnp.eye(2) - sign * jacobian) @ (point - lax.stop_gradient(saddle))
    # Far from the origin, the cube root balances the error near² against that of grain / near.
    near = jnp.maximum(_NEAR, jnp.cbrt(system.grain) / 2)
    distance = jnp.minimum(
        near * (1 + jnp.abs(x).max()), jnp.linalg.norm(x - saddle) / _LINEAR_PARTS
    )
    offset = lax.stop_gradient(distance / jnp.linalg.norm(eigenvector)) * eigenvector

    flow = Unperturbed.near(system, x, -sign)
    gate = LocalSection.at(
        system, x, _SAFETY * (_OFF_LEVEL + _SAFETY * system.grain) * (1 + jnp.abs(x).max())
    )
    arrival = cross(saddle + offset, flow, 1, 0.0, gate, -sign, tight)
    points, codes = solve(Unperturbed(system, arrival.t, -sign), saddle + offset, 0.0, NODES, tight)
    code = first_failure((code != 0, code), (arrival.code != 0, arrival.code), (True, codes[-1]))

    # Near the saddle a rounding error acts as a time shift, so fix t = 0 by where the path ended.
    f = system.unperturbed(x)
    end = (points[-1] - x) @ f / (f @ f)
    times = end + sign * arrival.t * (1 - NODES)

    def linear(decay: Numbers) -> tuple[Array, Array]:
        points = saddle + offset * jnp.exp(-decay)[:, None]
        return times[0] + sign * decay / rate, system.outward(points)

    decay = _TAIL * (1 - NODES)
    has_kicks = may_hide_detail(*lax.stop_gradient((original, *linear(decay))))
    # An integration cannot start within rounding of the saddle. So it runs toward it, for as long
    # as the distance exceeds the growing error, which is half of the e-foldings down to rounding.
    reach = jnp.log(near / (EPS + system.grain)) / 2
    decay = jnp.where(has_kicks, lax.stop_gradient(reach) * NODES, decay)
    tail = SampledOrbit.of(original, *linear(decay), code, settings)
    rest = SampledOrbit.of(original, times, system.outward(points), code, settings)
    # After a failure the integral is NaN anyway, so spare the compilation of the adaptive method.
    rest = rest._replace(is_resolved=rest.is_resolved | (code != 0))
    is_reversed = None if has_kicks is False else jnp.logical_and(has_kicks, code == 0)
    return (
        tail._replace(is_resolved=jnp.logical_not(has_kicks) | (code != 0)),
        rest,
        end,
        is_reversed,
    )


def _integral(
    system: PerturbedHamiltonian, x: State, t0: Times, settings: Settings, sign: Scalar
) -> tuple[tuple, Array, Array]:
    """∫ f ∧ g from a saddle to `x`, as its tail and the rest; its end time; and the statuses."""
    tail, rest, end, is_reversed = _half(system, x, sign, settings)
    if is_concrete(rest.code) and np.asarray(rest.code) == Status.NO_SEPARATRIX:
        raise ValueError(
            f"x lies on no separatrix: {Status.NO_SEPARATRIX.message}. Choose a point with the "
            "energy of a saddle, to at least 8 digits, other than the saddle itself; "
            "equilibria(system, box) lists the saddles."
        )
    # Without kicks, the tail is too small for the error of its quadrature to matter.
    tail = tail._replace(is_resolved=True) if is_reversed is None else tail
    small, _ = integrate_power(system, tail, t0, settings)
    large, code = integrate_power(system, rest, t0, settings)
    return (small, large, is_reversed), end, code


def _total(small: Array, large: Array, is_reversed: Array | None) -> Array:
    return large + (small if is_reversed is None else jnp.where(is_reversed, -small, small))


@program("full")
def _join(system: PerturbedHamiltonian, x: State, t0: Times, behind: tuple, ahead: tuple) -> Array:
    """Add up the two halves of the integral, and the tiny interval of time between their ends."""
    (before, stop, _), (after, start, _) = behind, ahead
    sliver = jnp.vectorize(lambda t: system.power(t, x))(t0) * (start - stop)
    return _total(*before) + sliver - _total(*after)


@with_options
def homoclinic_melnikov(
    system: PerturbedHamiltonian,
    x: Input,
    t0: Input,
    **options: Unpack[Options],
) -> Array:
    """M(t0) = ∫ f(φ(t)) ∧ g(t + t0, φ(t)) dt over all time, along the separatrix with φ(0) = `x`.

    To first order the unstable manifold passes `x` at time t0 with eps · M more energy than the
    stable one, so they are eps · M / |f| apart. A simple zero means that they cross: chaos.

    Args:
        x: A point of a homoclinic or heteroclinic orbit between hyperbolic saddles.
        t0: Initial times, of any shape; the result has the same shape.

    Raises:
        ValueError: If `x` lies on no separatrix. Under `jit` the result is NaN instead.
    """
    system, x = prepare_planar(system, x)
    if system.directions.size:
        raise ValueError(
            "homoclinic_melnikov takes no impacts. Leave them out, and add the derivative in eps "
            "of the energy that each gives."
        )
    t0, settings = as_finite(t0, "t0"), Settings.checked(**options)
    integral, signs = functools.partial(_integral, system, x, t0, settings), np.array([-1.0, 1.0])
    if is_eager() or is_concrete(jnp.negative(signs)):
        behind, ahead = map(integral, signs)
    else:  # Within the user's `jit`, a loop is half as much to compile.
        both = lax.map(integral, signs)
        behind, ahead = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
    if is_concrete(codes := (behind[2], ahead[2])):
        report("homoclinic_melnikov", np.maximum(*codes))
    return _join(system, x, t0, behind, ahead)
