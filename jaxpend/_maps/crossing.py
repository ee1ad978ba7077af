"""Locate the crossings of a trajectory with a section g(x) = 0.

Diffrax's events miss two crossings within a step, and locate them on an interpolant. Here g is
sampled several times per step at full accuracy, and at each extremum of its cubic Hermite
interpolant, which might hide a pair of crossings. A sign change is refined by Newton's method in
time, safeguarded by bisection. A switch or an impact has a sample on each side, and a jump of the
state across the section does not count as a crossing.
"""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .._core.settings import Settings
from .._core.status import Status, first_failure
from .._core.types import Forced, Integer, Scalar, State
from .._integrate.batch import integrate
from .._integrate.control import Node, choose
from .._integrate.derived import Extended
from .._integrate.hybrid import HybridStepper, Leap
from .._integrate.modes import Modes
from .._integrate.problem import Problem
from .._integrate.start import Start
from .._integrate.stepper import Stepper
from .._numerics.hermite import turns

_SAMPLES_PER_STEP = 4  # The solver's steps are too long for one cubic to follow g over a whole one.
_MIN_GAP = 1e-16  # The least time between two samples, in periods: about its rounding error.
_AT_ONCE = 1e3 * _MIN_GAP  # An event this soon after a sample leaves no interval to search.
_ROUNDING = 20 * _MIN_GAP  # The error of a time in periods, with a margin.
_SAMPLES_PER_TURN = 64  # More than the solver takes in one turn of the fastest motion.
_AT_EVENT = 1e-10  # In periods. An event this near in time to a crossing lies on the section.
_DISTINCT = 0.1  # An extremum within this fraction of a sample's g hides no crossing from it.
# Within this fraction of the sample spacing from the section, a sample counts as on it. The rest of
# the way is extrapolated linearly, with an error of the order of its square.
_ON_SECTION = 1e-9


class Surface(Protocol):
    """A pytree that describes a section."""

    def height(self, x: State) -> Array:
        """The function g(x), whose zero set is the section."""

    def orientation(self, x: State) -> Scalar:
        """1 where a rising g is an upward crossing, −1 where a downward one, 0 to ignore it."""


class _Sample(NamedTuple):
    """A point of the trajectory, with the section's function g and its time derivative `slope`."""

    time: Array  # In periods from the start, as are the rates.
    x: Array
    velocity: State
    g: Array
    slope: Array
    noise: Scalar  # Within this of zero, g has no sign.
    node: Node  # The solver's state from which the next sample is reached.


class _Search(NamedTuple):
    """The loop state of the search for crossings."""

    left: _Sample  # The last accepted sample.
    gap: Array  # The time from `left` to the next sample.
    side: Array  # The sign of g after `left`; 0 until the trajectory has left the section.
    direction: Array  # The direction of the crossings that count; 0 while it is undecided.
    remaining: Array  # The number of crossings still to be found.
    samples: Array  # The number of samples since the last crossing.
    code: Array


def _sample(stepper: Stepper, surface: Surface, time: Array, here: Node, node: Node) -> _Sample:
    """Evaluate g and its slope at the solver's state `here`. The next sample starts at `node`."""
    start, y = stepper.start, stepper.state(here)
    system, x, mode = start.system, y[:-1], here.regime and here.regime.mode
    phase = time % 1 if mode is None else time - here.piece // (system.jumps.size + 1)
    field = stepper.problem.field(start.time + phase * system.period, y, start, mode)
    velocity = system.period * field[:-1]
    g, normal = jax.value_and_grad(surface.height)(x)
    slope = jnp.sum(normal * velocity)
    # The error of the state, and that of the time. A motion may be far faster than the forcing, so
    # that is relative to a few of its steps, unless the rounding of the time is more.
    noise, spacing = stepper.settings.noise, _sample_spacing(stepper, node)
    delay = noise * jnp.clip(_SAMPLES_PER_TURN * spacing, _ROUNDING / noise, 1)
    noise = noise * jnp.sum(jnp.abs(normal * x)) + delay * jnp.abs(slope)
    return _Sample(time, x, velocity, g, slope, noise, node)


def _first_extremum(a: _Sample, b: _Sample) -> Array:
    """The first extremum of the Hermite cubic of g, as a fraction of the way from `a` to `b`.

    An extremum whose value is close to that at either end is ignored. If none is left, this is 1.
    """
    theta, g = turns(a.g, b.g, a.slope * (b.time - a.time), b.slope * (b.time - a.time))
    is_new = [jnp.abs(g - end.g) > _DISTINCT * jnp.abs(end.g) + end.noise for end in (a, b)]
    return jnp.min(jnp.where((theta > 0) & (theta < 1) & is_new[0] & is_new[1], theta, 1))


def _sample_spacing(stepper: Stepper, node: Node) -> Array:
    """The regular time between samples, in periods: a fixed fraction of the solver's step."""
    length = jnp.max(jnp.diff(stepper.start.knots)) if stepper.start.system.jumps.size else 1
    return length * jnp.minimum(node.step, stepper.method.longest) / _SAMPLES_PER_STEP


def _is_at_event(sample: _Sample, noise: Scalar) -> Array:
    """Whether a sample beside an event is on the section, with this further error of g."""
    return jnp.abs(sample.g) <= sample.noise + noise + _AT_EVENT * jnp.abs(sample.slope)


def _past_event(
    stepper: Stepper,
    surface: Surface,
    leap: Leap,
    before: _Sample,
    side: Array,
    direction: Array,
    counts: Array,
    state: _Search,
) -> tuple[_Sample, Array, Array]:
    """Step over a switch or an impact: the next sample, the sign of g, and if a crossing counts.

    A bounce off the section crosses it both ways. The last crossing is returned as the state from
    which an integration would go on in the same way: the state before an impact, unless that impact
    acts in both directions.
    """
    has_left = leap.resume.regime.previous == leap.after.regime.previous
    after = _sample(
        stepper, surface, before.time, leap.after._replace(code=jnp.array(0)), leap.resume
    )
    was_on, is_on = (_is_at_event(a, before.noise) for a in (before, after))
    fired = jnp.where(has_left, leap.after.regime.fired, 0)
    new = jnp.where(is_on, jnp.sign(after.slope), jnp.sign(after.g)) * jnp.abs(side)
    bounces = (fired > 0) & was_on & is_on & (new * side < 0)
    counts |= bounces & (new * surface.orientation(before.x) == direction)
    stays = ~has_left | (counts & (state.remaining == 1) & ~((fired == 2) & is_on))
    sample = choose(stays, before, after)
    return sample, jnp.where(fired > 0, new, side), counts


def _advance(stepper: Stepper, surface: Surface, within: Scalar, state: _Search) -> _Search:
    """Take one sample of g, and either accept it or choose an earlier time to try next."""
    a, gap, side = state.left, state.gap, state.side
    target, leap = stepper.start.locate(a.time + gap), None
    if isinstance(stepper, HybridStepper):
        leap = stepper.leap(a.node, *target)
        here, node = leap.before._replace(code=jnp.array(0)), leap.resume
        gap = jnp.maximum(stepper.start.elapsed(here.piece, here.s) - a.time, _MIN_GAP)
    else:
        here, node = stepper.reach(a.node, *target)
    b = _sample(stepper, surface, a.time + gap, here, node)
    spacing, to_section = _sample_spacing(stepper, node), -b.g / b.slope
    is_at_once = leap is not None and gap < _AT_ONCE
    # At a turning point on the section, only the curvature tells the size of the motion. That is
    # taken over 8 samples, which are two steps of the solver.
    curvature = jnp.where(is_at_once, 0, jnp.abs(b.slope - a.slope) / gap)
    b = b._replace(noise=b.noise + stepper.settings.noise * curvature * (8 * spacing) ** 2)

    is_on = (jnp.abs(b.g) <= b.noise) | (jnp.abs(to_section) <= _ON_SECTION * spacing)
    theta = _first_extremum(a, b)
    overshot = (side * b.g < 0) & ~is_on
    is_inside = (to_section < 0) & (to_section > -gap)
    nearer = jnp.where(theta < 1, theta * gap, jnp.where(is_inside, gap + to_section, gap / 2))
    # If the solver's steps have shrunk since `a`, the cubic is not to be trusted. The gap is halved
    # and not cut to the new spacing, since they may have shrunk only just before `b`.
    is_coarse = gap > 2 * spacing
    nearer = jnp.where(is_coarse, gap / 2, nearer)
    accept = ((theta == 1) & ~overshot & ~is_coarse) | is_at_once

    # A tangency: g, and its change slope² / (2 curvature) up to its extremum, are both near noise.
    touches = (jnp.abs(b.g) <= 2 * b.noise) & (b.slope**2 <= 8 * b.noise * curvature)
    crosses = accept & is_on & (side * b.slope < 0)
    leaves = accept & (side == 0) & ~is_on
    side = jnp.where(crosses, -side, jnp.where(leaves, jnp.sign(b.g), side))
    heading = side * surface.orientation(b.x)
    direction = jnp.where(leaves & (state.direction == 0), heading, state.direction)
    counts = crosses & (heading == direction)

    if leap is not None:
        arrival = jnp.sign(b.slope) * surface.orientation(b.x)
        b, side, counts = _past_event(stepper, surface, leap, b, side, direction, counts, state)
        # A start that an impact throws off the section returns to it in the way that it came.
        is_thrown = accept & (leap.after.regime.fired == 1) & ~_is_at_event(b, b.noise)
        direction = jnp.where(is_thrown & (direction == 0), arrival, direction)
        side, counts = jnp.where(accept, side, state.side), accept & counts
        to_section = -1.001 * b.g / b.slope  # Just past the section, to meet an impact on it.

    code = first_failure(
        (node.code != 0, node.code),
        (accept & touches & (state.side != 0), Status.TANGENCY),
        ((state.samples >= stepper.settings.max_steps) | (a.time > within), Status.NO_RETURN),
    )
    further = jnp.where(
        (side * b.slope < 0) & (to_section > 0), jnp.minimum(spacing, to_section), spacing
    )
    # A shorter trial may succeed in one step, and would not learn how long the steps are here.
    a = a._replace(node=a.node._replace(step=jnp.minimum(a.node.step, node.step)))
    return _Search(
        choose(accept, b, a),
        jnp.where(accept, further, nearer),
        side,
        direction,
        state.remaining - counts,
        jnp.where(counts, 0, state.samples + 1),
        code,
    )


@dataclasses.dataclass(frozen=True)
class _FindCrossing:
    """An integrator task: the state, time in periods and status of the n-th crossing."""

    def can_share_steps(self, differs: tuple) -> bool:
        return False

    def shapes(self, y: jax.ShapeDtypeStruct, goal: tuple, modes: Modes | None) -> list:
        shapes = [((y.size - 1,), float), ((), float), ((), int)]
        return [jax.ShapeDtypeStruct(*shape) for shape in shapes]

    def __call__(self, stepper: Stepper, goal: tuple[Surface, Array, Array, Array]) -> list[Array]:
        surface, direction, n, within = goal
        stepper = dataclasses.replace(stepper, repeatable=False)
        node = stepper.first()
        start = _sample(stepper, surface, jnp.zeros(()), node, node)
        side = jnp.where(jnp.abs(start.g) > start.noise, jnp.sign(start.g), 0)
        direction = jnp.where((direction == 0) & (side != 0), 1, direction)
        end = lax.while_loop(
            lambda state: (state.remaining > 0) & (state.code == 0),
            lambda state: _advance(stepper, surface, within, state),
            _Search(start, _sample_spacing(stepper, node), side, direction, n, 0 * n, node.code),
        )
        last = end.left
        rest = -last.g / last.slope  # So short that a straight line is exact.
        return [last.x + rest * last.velocity, last.time + rest, end.code]


def _height_rate(surface: Surface, system: Forced, t: Scalar, x: State) -> Array:
    """dg/dt along the flow, where g is the function of the section."""
    return jax.jvp(surface.height, (x,), (system.field(t, x),))[1]


def find_crossing(
    system: Forced,
    x: State,
    t0: Scalar,
    surface: Surface,
    direction: Scalar,
    n: Integer,
    settings: Settings,
    within: Scalar = math.inf,
) -> tuple[Array, Array, Array]:
    """The state, time and status of the n-th crossing of `surface`, without derivatives.

    Args:
        direction: 1 to count upward crossings, −1 downward ones. 0 means the direction in which the
            flow leaves the section, or upward for a start off it.
        within: The time after which the search may give up.
    """
    system, x, t0, surface, settings = lax.stop_gradient((system, x, t0, surface, settings))
    # With g as a further coordinate, the steps resolve the section as well as the trajectory.
    start = Start.of(Extended(system, Partial(_height_rate, surface)), x, t0)
    goal = surface, jnp.asarray(direction, float), jnp.asarray(n, int), within / system.period
    y, periods, code = integrate(_FindCrossing(), Problem(), start, settings, goal)
    return y, t0 + periods * system.period, code
