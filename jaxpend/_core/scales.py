"""Infer the typical size of each coordinate from the field. All numerics are scaled by these sizes.

Every estimate is dimensionally consistent, so rescaling time or a coordinate only rescales the
answer. There are two estimates, which `docs/units.md` describes too:

- the motion: how far a coordinate moves in its own response time. It is small where a population
  is small, and it ignores the distance from the origin;
- the span: the distance over which the field stops being linear, for a state that does not move.

The user's model overrides both. A `scale=` of the system is the motion, the size and the span. If
there is none, an angle has a span of 1 radian and a size of at most π.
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

# The field is sampled at these fractions of the period, with the state displaced by these fractions
# of a trial distance. Both are irregular, so that no symmetry hides the forcing or a nonlinearity.
_PHASES = np.array([0.1372, 0.3819, 0.7731])
_OFFSETS = np.array([1, -0.618, 0.382])[:, None]
_REST_ROUNDINGS = 1e4  # A motion below this many rounding errors, a wide margin, counts as rest.
# Where the motion leads to a rate over `_STIFFER` times the estimate, it has overshot. The estimate
# is then doubled, which shortens the motion, for at most `_MAX_ROUNDS` rounds.
_STIFFER, _MAX_ROUNDS = 4, 64
_MAX_OFFSET = 4  # |x| counts as a size up to this many motions. Any more is a mere offset.
# Sizes pass freely along this many couplings. Around a longer loop the gains may multiply up, so
# a further coupling only fills a gap: it must raise a size by more than the factor `_GAP`.
_FREE_LINKS, _GAP = 2, 1e3
_LINEAR_MARGIN = 10  # A Jacobian is about constant while its relative change is below 1 / this.
_STRONG, _WEAK = 0.5, 0.005  # A strong and a weak relative change of a squared rate.
# The distances that cause those are in the ratio 100 if the change is linear in the distance, and
# 10 if it is quadratic. A ratio well above 100 means that the change levels off.
_QUADRATIC_RATIO, _LEVELLED_RATIO = 10, 300
# A span is judged by the field's own rate, so this share of the slowest rate is taken out again.
# The 3% that stay give a rate to compare with where the Jacobian vanishes.
_SLOWEST_SHARE = 0.97
_SMALLEST, _LARGEST = 2.0**-200, 2.0**200  # Spans are sought in 1e±60; units may lie in 1e±30.
# The scan for a span grows by this factor, and ends so precisely that its start does not matter.
_SCAN_FACTOR, _SCAN_RTOL = 16.0, 1e-9


class Local(NamedTuple):
    """The time scales and the length scales of the field near one state, for each coordinate.

    Attributes:
        rate: The inverse of the response time: the caller's `slowest` rate plus √Σₖ|Jᵢₖ Jₖᵢ|, for
            the Jacobian J, and more if the field is stiffer nearby.
        motion: How far the coordinate moves in its response time; or the system's `scale`.
        grain: The rounding error of the coordinate, plus what that of the field adds in that time.
        size: The motion, raised toward the distance from the origin by a factor of at most four.
            For an angle it is at most π. The system's `scale` replaces it, if there is one.
        linear_range: The displacement within which J is about constant, extrapolated from a trial
            as long as the motion. It is never below that trial, however much J changes. It is
            infinite only if no change is seen, and 0 where the motion and its rounding are both 0.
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
        return jnp.where(passed > jnp.where(k < _FREE_LINKS, 1, _GAP) * sizes, passed, sizes)

    links = len(gain) - 1
    return lax.fori_loop(0, links, one_link, sizes, unroll=0 < links < 3)


def _linear_range(change: Array, reach: Array, rate: State) -> Array:
    """The displacement within which the Jacobian is about constant, but at least `reach`.

    The Jacobians `change` over a displacement by `reach`. In one response time that change moves
    each coordinate by a fraction of its reach, and the largest fraction is extrapolated linearly.
    """
    effect = (jnp.abs(change).max(axis=0) * reach).max(axis=1) / rate
    nonlinearity = jnp.where(reach > 0, effect / reach, 0).max()
    return jnp.where(reach > 0, reach / jnp.fmin(_LINEAR_MARGIN * nonlinearity, 1), 0)


def local(system: Dynamics, x: State, t: Scalar, slowest: Scalar) -> Local:
    """Estimate the scales of the field at the state `x`, near time `t`.

    Args:
        slowest: A lower bound on the rate of every coordinate.
    """
    system, x, t, slowest = lax.stop_gradient((system, x, t, slowest))
    ts = t + _PHASES * system.period
    speeds, errors = jax.vmap(lambda t: with_rounding(system.field, t, x))(ts)
    # Row 0 is the speed of each coordinate, and row 1 the rounding error of that speed. Over one
    # response time they give the two rows of `distances`: the motion, and its rounding error.
    drives = jnp.stack([jnp.abs(speeds).max(axis=0), errors.max(axis=0)])

    def refine(state: tuple) -> tuple:
        """Update the rates: first at `x`, then where the motion leads, which may be stiffer."""
        count, rate, at_x, distances, *_ = state
        reach = jnp.maximum(distances[0], _REST_ROUNDINGS * distances[1])  # 0 in the first round.
        jacobians = _jacobians(system, ts, x + _OFFSETS * reach)
        seen = jnp.sqrt(_squared_rates(_loop_gains(jacobians)))
        at_x = jnp.where(count == 0, jacobians, at_x)
        # A NaN means that the trial has left the field's domain, unless x is outside it too.
        is_stiffer = ~(seen <= _STIFFER * rate) & ~jnp.isnan(at_x).all(axis=(0, 2))
        first = slowest + jnp.where(seen < jnp.inf, seen, 0)
        rate = jnp.where(count == 0, first, jnp.where(is_stiffer, 2 * rate, rate))
        distances = _propagated(drives / rate, _coupling(at_x) / rate[:, None])
        linear_range = _linear_range(jacobians - at_x, reach, rate)
        return count + 1, rate, at_x, distances, linear_range, (count == 0) | is_stiffer.any()

    zeros = jnp.zeros_like(drives)
    _, rate, at_x, (motion, grain), linear_range, _ = lax.while_loop(
        lambda state: state[-1] & (state[0] < _MAX_ROUNDS) & jnp.isfinite(drives).all(),
        refine,
        (0, slowest + zeros[0], jnp.zeros((len(ts), len(x), len(x))), zeros, zeros[0], True),
    )
    size = jnp.maximum(motion, jnp.minimum(jnp.abs(x), _MAX_OFFSET * motion))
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
    # If k drives i, then 1 / size_k ≥ gain_ik / size_i: inverse sizes pass against the couplings.
    inverse_sizes = jnp.where(is_moving, 1 / here.size, 0)
    inverse_limits = _propagated(inverse_sizes[None], here.gain.T)[0]
    return jnp.where(is_moving, here.size, 1 / jnp.fmax(inverse_limits, 1 / otherwise))


def _threshold(is_beyond: Callable[[Array], Array], start: Array) -> Array:
    """The least distance at which `is_beyond` is true, or 0 if none above `start` is found.

    A geometric scan upward from `start` brackets it, and bisection of the logarithm refines it.
    """

    def closer(state: tuple) -> tuple:
        r, factor = state
        is_past = is_beyond(r * factor)
        return jnp.where(is_past, r, r * factor), jnp.where(is_past, jnp.sqrt(factor), factor)

    r, _ = lax.while_loop(
        lambda state: (state[1] > 1 + _SCAN_RTOL) & (state[0] < _LARGEST),
        closer,
        (start, _SCAN_FACTOR),
    )
    return jnp.where((r > start) & (r < _LARGEST), r, 0)


def _nonlinear_distances(
    system: Dynamics, x: State, ts: Times, squared_rate: State, grain: State
) -> Array:
    """How far each coordinate must move, alone, to change a rate by about itself; 0 if none does.

    That is the distance `strong`, at which the products J_ik J_ki of some coordinate i change by
    half its `squared_rate`. A nonlinearity that levels off, such as a weak tanh, gets there late or
    never. Then the distance `weak`, of a hundredth of that change, is extrapolated instead, as if
    the change were quadratic in the distance.
    """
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
        lambda direction: both(direction, np.array([_STRONG, _WEAK])), np.eye(len(x))
    ).T
    return jnp.where(
        (strong > 0) & (strong < _LEVELLED_RATIO * weak), strong, _QUADRATIC_RATIO * weak
    )


def _completed(sizes: States, gain: Jacobian, otherwise: State) -> Array:
    """`sizes` with its zeros filled in, so that the coordinates drive one another evenly.

    A missing size is how far the others drive that coordinate, or how far it must move to drive one
    of them by that one's size. Where both exist, it is their geometric mean.
    """

    def fill(_: Integer, sizes: States) -> Array:
        driven = jnp.max(gain * sizes, axis=1)
        inverse = jnp.max(gain / jnp.where(sizes > 0, sizes, jnp.inf)[:, None], axis=0)
        driving = jnp.where(inverse > 0, 1 / inverse, 0)
        mean = jnp.sqrt(driven) * jnp.sqrt(driving)
        new = jnp.where(sizes > 0, sizes, jnp.where(mean > 0, mean, driven + driving))
        # A group that is not coupled to the others starts from `otherwise` of one member. If that
        # is 0, its equations are linear and at rest, and any size serves.
        rank = jnp.where(sizes > 0, 0, 1 + (otherwise > 0))
        is_next = (jnp.arange(len(sizes)) == jnp.argmax(rank)) & (rank > 0) & (new == sizes).all()
        return jnp.where(is_next, jnp.where(otherwise > 0, otherwise, 1), new)

    return lax.fori_loop(0, len(sizes), fill, sizes)


def span(
    system: Dynamics, x: State, t: Scalar, slowest: Scalar, here: Local
) -> tuple[Array, Array]:
    """The distance over which the field is nearly linear in each coordinate, and a flag.

    A coordinate that changes no rate takes its span from those that it is coupled to. The flag is
    `Survey.bends`: it is false if no coordinate has a span of its own, so that any size serves.
    """
    system, x, t, slowest = lax.stop_gradient((system, x, t, slowest))
    if system.scale is not None:
        return jnp.asarray(here.size), jnp.array(True)
    ts = t + _PHASES * system.period
    own = _nonlinear_distances(
        system, x, ts, (here.rate - _SLOWEST_SHARE * slowest) ** 2, here.grain
    )
    own = jnp.where(is_angle(system, len(x)), 1, own)
    around = x + np.vstack([0 * _OFFSETS, _OFFSETS]) * own  # A coupling may vanish at x itself.
    gain = _coupling(_jacobians(system, jnp.tile(ts, 2), around)) / here.rate[:, None]
    resting = jnp.abs(x)
    if system.directions.size:  # Only an impact moves a state at rest.
        resting = jnp.fmax(resting, jnp.abs(system.resets(t, x) - x).max(axis=0))
    sizes = _completed(own, gain, jnp.where(here.at_rest, resting, here.size))
    return jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1), own.any()


class Survey(NamedTuple):
    """All the scales that are inferred at one state.

    Attributes:
        here: The rates and the motion there.
        typical: The size of the motion of each coordinate, or its span if it is at rest.
        surroundings: The size of the phase portrait: the span, or the motion if that is larger.
            For an angle it is 1, unless the system has a `scale`.
        span: The distance over which the field is nearly linear in each coordinate.
        bends: Whether some coordinate changes the products J_ik J_ki of the Jacobian, or the system
            has an angle or a `scale`. If not, any span serves. A nonlinear term by which k drives i
            goes unseen where i does not drive k in turn.
    """

    here: Local
    typical: State
    surroundings: State
    span: State
    bends: Flag


@program("some", interprets=True)
def survey(system: Dynamics, x: State, t: Scalar, slowest: Scalar, is_thorough: Flag) -> Survey:
    """Infer all scales at `x`, near time `t`, with `slowest` as a lower bound on every rate.

    Unless `is_thorough`, the costly search for the spans is skipped where no coordinate is at rest.
    Then only `here` and `typical` are valid, and the other results are placeholders.
    """
    here = local(system, x, t, slowest)
    spans, is_nonlinear = seldom(
        is_thorough | (here.at_rest.any() & jnp.isfinite(x).all()),
        lambda x: span(system, x, t, slowest, here),
        lax.stop_gradient(x),
        (jnp.ones(len(x)), jnp.array(False)),
    )
    size = jnp.maximum(spans, jnp.where(here.at_rest, 0, here.size))
    size = jnp.where(is_angle(system, len(x)) & (system.scale is None), 1, size)
    return Survey(here, jnp.where(here.at_rest, spans, here.size), size, spans, is_nonlinear)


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
