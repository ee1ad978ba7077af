"""Infer the typical size of each coordinate from the field. All numerics are scaled by these sizes.

Every estimate is dimensionally consistent, so rescaling time or a coordinate only rescales the
answer. There are two estimates, which `docs/units.md` describes too:

- the motion: how far a coordinate moves in its own response time. It is small where a population
  is small, and it ignores the distance from the origin;
- the span: the distance over which the field stops being linear, for a state that does not move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.programs import program
from .._jax.rounding import EPS, with_rounding
from .._jax.tracing import library, seldom
from .system import is_angle
from .types import Dynamics, Flag, Forced, Integer, Jacobian, Numbers, Scalar, State, States, Times

_PHASES = np.array([0.1372, 0.3819, 0.7731])  # Sample times, as fractions of the period.
# The relative displacement of the state at each phase. They differ, so that one sees nonlinearity.
_OFFSETS = np.array([1, -0.618, 0.382])[:, None]
_REST_ROUNDINGS = 1e4  # A motion below this many rounding errors counts as rest.
_SMALLEST, _LARGEST = 2.0**-200, 2.0**200


class Local(NamedTuple):
    """The time scales and the length scales of the field near one state, for each coordinate.

    Attributes:
        rate: The inverse of the response time: the slowest rate plus √Σₖ|Jᵢₖ Jₖᵢ|, for the
            Jacobian J, and more if the field is stiffer nearby.
        motion: How far the coordinate moves in its response time.
        grain: The rounding error of the coordinate, plus what that of the field adds in that time.
        size: The motion, raised toward the distance from the origin by a factor of at most four.
        linear_range: The displacement within which the Jacobian is about constant, or infinity.
        gain: How far coordinate i moves in its response time for a unit of coordinate k, at (i, k).
    """

    rate: State
    motion: State
    grain: State
    size: State
    linear_range: State
    gain: Jacobian

    @property
    def at_rest(self) -> Numbers:
        """Whether each coordinate's motion is lost in rounding, or is not finite."""
        return ~(self.motion > _REST_ROUNDINGS * self.grain) | jnp.isinf(self.motion)


def _jacobians(system: Dynamics, ts: Times, xs: States) -> Array:
    return jax.vmap(jax.jacfwd(system.field, 1))(ts, xs)


def _loop_gains(jacobians: Array) -> Array:
    """The products J_ik J_ki, whose unit is a rate squared whatever the coordinates' units are."""
    return jacobians * jacobians.swapaxes(-1, -2)


def _squared_rates(loops: Array) -> Array:
    """Σₖ|Jᵢₖ Jₖᵢ| for each coordinate i, at the sample where it is largest."""
    return jnp.abs(loops).sum(axis=-1).max(axis=0)


def _coupling(jacobians: Array) -> Array:
    """The largest finite |J_ik| over the samples, with zeros on the diagonal."""
    entries = jnp.where(jnp.isfinite(jacobians), jnp.abs(jacobians), 0).max(axis=0)
    return entries * (1 - np.eye(len(entries)))


def _propagated(sizes: States, gain: Jacobian) -> Array:
    """Each row of `sizes`, raised where one coordinate drives another through `gain`."""

    def one_link(k: Integer, sizes: States) -> Array:
        passed = jnp.max(gain * sizes[:, None, :], axis=-1)
        # Later rounds only fill gaps, because around a long loop the gains may multiply up.
        return jnp.where(passed > jnp.where(k < 2, 1, 1e3) * sizes, passed, sizes)

    links = len(gain) - 1
    return lax.fori_loop(0, links, one_link, sizes, unroll=0 < links < 3)


def _linear_range(change: Array, reach: Array, rate: State) -> Array:
    """The displacement within which the Jacobian is about constant, for each coordinate.

    It is extrapolated from the `change` of the Jacobians over a displacement by `reach`.
    """
    effect = (jnp.abs(change).max(axis=0) * reach).max(axis=1) / rate
    nonlinearity = jnp.where(reach > 0, effect / reach, 0).max()
    return jnp.where(reach > 0, reach / jnp.fmin(10 * nonlinearity, 1), 0)


def local(system: Dynamics, x: State, t: Scalar, slowest: Scalar) -> Local:
    """Estimate the scales of the field at the state `x`, near time `t`.

    Args:
        slowest: A lower bound on the rate of every coordinate.
    """
    system, x, t, slowest = lax.stop_gradient((system, x, t, slowest))
    ts = t + _PHASES * system.period
    speeds, errors = jax.vmap(lambda t: with_rounding(system.field, t, x))(ts)
    drives = jnp.stack([jnp.abs(speeds).max(axis=0), errors.max(axis=0)])

    def refine(state: tuple) -> tuple:
        """Update the rates: first at `x`, then where the motion leads, which may be stiffer."""
        count, rate, at_x, sizes, *_ = state
        reach = jnp.maximum(sizes[0], _REST_ROUNDINGS * sizes[1])
        jacobians = _jacobians(system, ts, x + _OFFSETS * reach)
        seen = jnp.sqrt(_squared_rates(_loop_gains(jacobians)))
        at_x = jnp.where(count == 0, jacobians, at_x)
        is_stiffer = ~(seen <= 4 * rate) & ~jnp.isnan(at_x).all(axis=(0, 2))
        first = slowest + jnp.where(seen < jnp.inf, seen, 0)
        rate = jnp.where(count == 0, first, jnp.where(is_stiffer, 2 * rate, rate))
        sizes = _propagated(drives / rate, _coupling(at_x) / rate[:, None])
        linear_range = _linear_range(jacobians - at_x, reach, rate)
        return count + 1, rate, at_x, sizes, linear_range, (count == 0) | is_stiffer.any()

    zeros = jnp.zeros_like(drives)
    _, rate, at_x, (motion, grain), linear_range, _ = lax.while_loop(
        lambda state: state[-1] & (state[0] < 64) & jnp.isfinite(drives).all(),
        refine,
        (0, slowest + zeros[0], jnp.zeros((len(ts), len(x), len(x))), zeros, zeros[0], True),
    )
    size = jnp.maximum(motion, jnp.minimum(jnp.abs(x), 4 * motion))
    size = jnp.where(is_angle(system, len(x)), jnp.minimum(size, np.pi), size)
    if system.scale is not None:
        size = motion = jnp.add(system.scale, zeros[0])
    gain = _coupling(at_x) / rate[:, None]
    return Local(rate, motion, grain + EPS * jnp.abs(x), size, linear_range, gain)


def balanced_sizes(here: Local, is_moving: Numbers, otherwise: State) -> Array:
    """The typical size of each coordinate, where only some are moving.

    A moving coordinate has the size of its motion. One at rest gets `otherwise`, or less if a
    displacement that large would drive the moving ones beyond their sizes.
    """
    finest = jnp.where(is_moving, 1 / here.size, 0)
    felt = _propagated(finest[None], here.gain.T)[0]
    return jnp.where(is_moving, here.size, 1 / jnp.fmax(felt, 1 / otherwise))


def _threshold(is_beyond: Callable[[Array], Array], start: Array) -> Array:
    """The least distance at which `is_beyond` holds, or 0 if none above `start` is found.

    A geometric scan upward from `start` brackets it, and bisection of the logarithm refines it.
    """

    def closer(state: tuple) -> tuple:
        r, factor = state
        is_past = is_beyond(r * factor)
        return jnp.where(is_past, r, r * factor), jnp.where(is_past, jnp.sqrt(factor), factor)

    r, _ = lax.while_loop(
        lambda state: (state[1] > 1 + 1e-9) & (state[0] < _LARGEST), closer, (start, 16.0)
    )
    return jnp.where((r > start) & (r < _LARGEST), r, 0)


def _nonlinear_distances(
    system: Dynamics, x: State, ts: Times, squared_rate: State, grain: State
) -> Array:
    """How far each coordinate must move to change a rate by about itself; 0 if no move does."""
    here = _loop_gains(_jacobians(system, ts, jnp.tile(x, (len(ts), 1))))

    def distance(direction: Array, fraction: Scalar) -> Array:
        def is_nonlinear(r: Array) -> Array:
            change = _squared_rates(
                _loop_gains(_jacobians(system, ts, x + _OFFSETS * r * direction)) - here
            )
            return ~jnp.all(change <= fraction * squared_rate)

        return _threshold(is_nonlinear, jnp.fmax(grain @ direction, _SMALLEST))

    both = jax.vmap(distance, (None, 0))
    strong, weak = lax.map(
        lambda direction: both(direction, np.array([0.5, 0.005])), np.eye(len(x))
    ).T
    return jnp.where((strong > 0) & (strong < 300 * weak), strong, 10 * weak)


def _completed(sizes: States, gain: Jacobian, otherwise: State) -> Array:
    """`sizes` with its zeros filled in, so that the coordinates drive one another evenly."""

    def fill(_: Integer, sizes: States) -> Array:
        driven = jnp.max(gain * sizes, axis=1)
        felt = jnp.max(gain / jnp.where(sizes > 0, sizes, jnp.inf)[:, None], axis=0)
        driving = jnp.where(felt > 0, 1 / felt, 0)
        both = jnp.sqrt(driven) * jnp.sqrt(driving)
        new = jnp.where(sizes > 0, sizes, jnp.where(both > 0, both, driven + driving))
        # A group that is not coupled to the others takes its size from one member. If that has
        # none, its equations are linear and at rest, and any size serves.
        rank = jnp.where(sizes > 0, 0, 1 + (otherwise > 0))
        is_next = (jnp.arange(len(sizes)) == jnp.argmax(rank)) & (rank > 0) & (new == sizes).all()
        return jnp.where(is_next, jnp.where(otherwise > 0, otherwise, 1), new)

    return lax.fori_loop(0, len(sizes), fill, sizes)


def span(
    system: Dynamics, x: State, t: Scalar, slowest: Scalar, here: Local
) -> tuple[Array, Array]:
    """The distance over which the field is nearly linear in each coordinate, and a flag.

    The flag says whether the field is nonlinear at all. If it is linear, any size serves.
    """
    system, x, t, slowest = lax.stop_gradient((system, x, t, slowest))
    if system.scale is not None:
        return jnp.asarray(here.size), jnp.array(True)
    ts = t + _PHASES * system.period
    bends = _nonlinear_distances(system, x, ts, (here.rate - 0.97 * slowest) ** 2, here.grain)
    bends = jnp.where(is_angle(system, len(x)), 1, bends)
    around = x + np.vstack([0 * _OFFSETS, _OFFSETS]) * bends
    gain = _coupling(_jacobians(system, jnp.tile(ts, 2), around)) / here.rate[:, None]
    sizes = _completed(bends, gain, jnp.where(here.at_rest, jnp.abs(x), here.size))
    return jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1), bends.any()


class Survey(NamedTuple):
    """All the scales that are inferred at one state.

    Attributes:
        here: The rates and the motion there.
        typical: The size of the motion of each coordinate, or its span if it is at rest.
        surroundings: The size of the phase portrait: the span, or the motion if that is larger.
        span: The distance over which the field is nearly linear in each coordinate.
        bends: Whether the field is nonlinear at all. If not, any span serves.
    """

    here: Local
    typical: State
    surroundings: State
    span: State
    bends: Flag


@program("some")
def survey(system: Dynamics, x: State, t: Scalar, slowest: Scalar, is_thorough: Flag) -> Survey:
    """Infer all scales at `x`. Unless `is_thorough`, only `here` and `typical` hold: quicker."""
    here = local(system, x, t, slowest)
    spans, bends = seldom(
        is_thorough | (here.at_rest.any() & jnp.isfinite(x).all()),
        lambda x: span(system, x, t, slowest, here),
        lax.stop_gradient(x),
        (jnp.ones(len(x)), jnp.array(False)),
    )
    size = jnp.maximum(spans, jnp.where(here.at_rest, 0, here.size))
    size = jnp.where(is_angle(system, len(x)) & (system.scale is None), 1, size)
    return Survey(here, jnp.where(here.at_rest, spans, here.size), size, spans, bends)


def infer_scales(
    system: Dynamics, x: State, t: Scalar, slowest: Scalar, is_thorough: bool = True
) -> Survey:
    """Infer all scales at `x` by `survey`, with fixed types so that callers share one program."""
    xp = library((t, slowest))
    return survey(
        system, x, xp.asarray(t, float), xp.asarray(slowest, float), np.bool_(is_thorough)
    )


def typical(system: Dynamics, x: State, t: Scalar, slowest: Scalar) -> State:
    """The typical size of each coordinate at `x`: its motion, or its span if it is at rest."""
    return infer_scales(system, x, t, slowest, is_thorough=False).typical


def surroundings(system: Dynamics, x: State, t: Scalar, slowest: Scalar) -> State:
    """The size of the phase portrait around `x`: the larger of the span and the motion."""
    return infer_scales(system, x, t, slowest).surroundings


def frequency(system: Forced, periods: Scalar = 1) -> Scalar:
    """The angular frequency 2π / (`periods` · T): the slowest rate of a motion of that period."""
    return 2 * np.pi / (periods * system.period)
