"""Finding where a trajectory crosses a surface g(x) = 0.

Diffrax's events miss two crossings within a step, and locate them on an interpolant. Here g is
sampled several times per step at full accuracy, and at each extremum that might hide a crossing.
An event has a sample on each side. To jump across the surface is not to cross it.
"""

import dataclasses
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
from .._integrate.hybrid import HybridStepper, Leap
from .._integrate.modes import Modes
from .._integrate.problem import Extended, Problem, Start
from .._integrate.stepper import Stepper
from .._numerics.hermite import turns

_SAMPLES_PER_STEP = 4
_NO_TIME = 1e-16


class Surface(Protocol):
    """A pytree that describes a section."""

    def height(self, x: State) -> Array:
        """Zero on the section."""

    def orientation(self, x: State) -> Scalar:
        """1 where a rising height is an upward crossing, −1 where downward, 0 to ignore it."""


class _Sample(NamedTuple):
    time: Array  # In periods from the start, as are the rates.
    x: Array
    velocity: State
    g: Array
    slope: Array
    noise: Scalar  # Within this of zero, g has no sign.
    node: Node


class _March(NamedTuple):
    left: _Sample
    gap: Array  # From `left` to the next sample.
    side: Array  # The sign of g after `left`; 0 until the trajectory has left the section.
    direction: Array
    remaining: Array
    samples: Array
    code: Array


def _sample(stepper: Stepper, surface: Surface, time: Array, here: Node, node: Node) -> _Sample:
    """At `here`. The next sample sets off from `node`."""
    start, y = stepper.start, stepper.state(here)
    system, x, mode = start.system, y[:-1], here.regime and here.regime.mode
    phase = time % 1 if mode is None else time - here.piece // (system.jumps.size + 1)
    field = stepper.problem.field(start.time + phase * system.period, y, start, mode)
    velocity = system.period * field[:-1]
    g, normal = jax.value_and_grad(surface.height)(x)
    slope = jnp.sum(normal * velocity)
    # The error of the state, and that of the time, which is known to a fraction of a period.
    noise = stepper.settings.noise * (jnp.sum(jnp.abs(normal * x)) + jnp.abs(slope))
    return _Sample(time, x, velocity, g, slope, noise, node)


def _first_turn(a: _Sample, b: _Sample) -> Array:
    """Where, from 0 to 1, the Hermite cubic first has an extremum that neither end stands for."""
    theta, g = turns(a.g, b.g, a.slope * (b.time - a.time), b.slope * (b.time - a.time))
    is_new = [jnp.abs(g - end.g) > 0.1 * jnp.abs(end.g) + end.noise for end in (a, b)]
    return jnp.min(jnp.where((theta > 0) & (theta < 1) & is_new[0] & is_new[1], theta, 1))


def _stride(stepper: Stepper, node: Node) -> Array:
    length = jnp.max(jnp.diff(stepper.start.knots)) if stepper.start.system.jumps.size else 1
    return length * jnp.minimum(node.step, stepper.method.longest) / _SAMPLES_PER_STEP


def _past_event(
    stepper: Stepper,
    surface: Surface,
    leap: Leap,
    before: _Sample,
    side: Array,
    direction: Array,
    counts: Array,
    state: _March,
) -> tuple[_Sample, Array, Array]:
    """The sample to go on from, its side, and whether a crossing counts.

    To bounce off the section crosses it both ways. The last crossing is returned as the state from
    which an integration would go on in the same way: before an impact, unless that has either
    direction.
    """
    has_left = leap.resume.regime.previous == leap.after.regime.previous
    after = _sample(
        stepper, surface, before.time, leap.after._replace(code=jnp.array(0)), leap.resume
    )
    was_on, is_on = (
        jnp.abs(a.g) <= a.noise + before.noise + 1e-10 * jnp.abs(a.slope) for a in (before, after)
    )
    fired = jnp.where(has_left, leap.after.regime.fired, 0)
    new = jnp.where(is_on, jnp.sign(after.slope), jnp.sign(after.g)) * jnp.abs(side)
    bounces = (fired > 0) & was_on & is_on & (new * side < 0)
    counts |= bounces & (new * surface.orientation(before.x) == direction)
    stays = ~has_left | (counts & (state.remaining == 1) & ~((fired == 2) & is_on))
    sample = choose(stays, before, after)
    return sample, jnp.where(fired > 0, new, side), counts


def _march(stepper: Stepper, surface: Surface, state: _March) -> _March:
    """Take one sample, and either move up to it or aim for a nearer one."""
    a, gap, side = state.left, state.gap, state.side
    target, leap = stepper.start.locate(a.time + gap), None
    if isinstance(stepper, HybridStepper):
        leap = stepper.leap(a.node, *target)
        here, node = leap.before._replace(code=jnp.array(0)), leap.resume
        gap = jnp.maximum(stepper.start.elapsed(here.piece, here.s) - a.time, _NO_TIME)
    else:
        here, node = stepper.reach(a.node, *target)
    b = _sample(stepper, surface, a.time + gap, here, node)
    stride, to_section = _stride(stepper, node), -b.g / b.slope
    is_at_once = leap is not None and gap < 1e3 * _NO_TIME
    # At a turning point on the section, only the curvature tells the size of the motion.
    curvature = jnp.where(is_at_once, 0, jnp.abs(b.slope - a.slope) / gap)
    b = b._replace(noise=b.noise + stepper.settings.noise * curvature * (8 * stride) ** 2)

    is_on = (jnp.abs(b.g) <= b.noise) | (jnp.abs(to_section) <= 1e-9 * stride)
    turn = _first_turn(a, b)
    overshot = (side * b.g < 0) & ~is_on
    is_inside = (to_section < 0) & (to_section > -gap)
    nearer = jnp.where(turn < 1, turn * gap, jnp.where(is_inside, gap + to_section, gap / 2))
    is_coarse = gap > 2 * stride  # The steps have shrunk, so the ends say nothing of the middle.
    nearer = jnp.where(is_coarse, gap / 2, nearer)  # They may have shrunk only at the very end.
    accept = ((turn == 1) & ~overshot & ~is_coarse) | is_at_once

    touches = (jnp.abs(b.g) <= 2 * b.noise) & (b.slope**2 <= 8 * b.noise * curvature)
    crosses = accept & is_on & (side * b.slope < 0)
    leaves = accept & (side == 0) & ~is_on
    side = jnp.where(crosses, -side, jnp.where(leaves, jnp.sign(b.g), side))
    heading = side * surface.orientation(b.x)
    direction = jnp.where(leaves & (state.direction == 0), heading, state.direction)
    counts = crosses & (heading == direction)

    if leap is not None:
        b, side, counts = _past_event(stepper, surface, leap, b, side, direction, counts, state)
        side, counts = jnp.where(accept, side, state.side), accept & counts
        to_section = -1.001 * b.g / b.slope  # Beyond it, so that an impact there is met.

    code = first_failure(
        (node.code != 0, node.code),
        (accept & touches & (state.side != 0), Status.TANGENCY),
        (state.samples >= stepper.settings.max_steps, Status.NO_RETURN),
    )
    further = jnp.where(
        (side * b.slope < 0) & (to_section > 0), jnp.minimum(stride, to_section), stride
    )
    return _March(
        choose(accept, b, a),
        jnp.where(accept, further, nearer),
        side,
        direction,
        state.remaining - counts,
        jnp.where(counts, 0, state.samples + 1),
        code,
    )


@dataclasses.dataclass(frozen=True)
class _Cross:
    """The state, the time in periods and the status of the n-th crossing in some direction."""

    def can_share_steps(self, differs: tuple) -> bool:
        return False

    def shapes(self, y: jax.ShapeDtypeStruct, goal: tuple, modes: Modes | None) -> list:
        shapes = [((y.size - 1,), float), ((), float), ((), int)]
        return [jax.ShapeDtypeStruct(*shape) for shape in shapes]

    def __call__(self, stepper: Stepper, goal: tuple[Surface, Array, Array]) -> list[Array]:
        surface, direction, n = goal
        stepper = dataclasses.replace(stepper, repeatable=False)
        node = stepper.first()
        start = _sample(stepper, surface, jnp.zeros(()), node, node)
        side = jnp.where(jnp.abs(start.g) > start.noise, jnp.sign(start.g), 0)
        direction = jnp.where((direction == 0) & (side != 0), 1, direction)
        end = lax.while_loop(
            lambda state: (state.remaining > 0) & (state.code == 0),
            lambda state: _march(stepper, surface, state),
            _March(start, _stride(stepper, node), side, direction, n, 0 * n, node.code),
        )
        last = end.left
        rest = -last.g / last.slope  # So short that a straight line is exact.
        return [last.x + rest * last.velocity, last.time + rest, end.code]


def _climb(surface: Surface, system: Forced, t: Scalar, x: State) -> Array:
    return jax.jvp(surface.height, (x,), (system.field(t, x),))[1]


def find_crossing(
    system: Forced,
    x: State,
    t0: Scalar,
    surface: Surface,
    direction: Scalar,
    n: Integer,
    settings: Settings,
) -> tuple[Array, Array, Array]:
    """The state, time and status of the n-th crossing, without derivatives.

    Args:
        direction: 1 or −1; or 0 for the one in which the flow leaves, upward from off the section.
    """
    system, x, t0, surface, settings = lax.stop_gradient((system, x, t0, surface, settings))
    # With g as a further coordinate, the steps resolve the section as well as the trajectory.
    start = Start.of(Extended(system, Partial(_climb, surface)), x, t0)
    goal = surface, jnp.asarray(direction, float), jnp.asarray(n, int)
    y, periods, code = integrate(_Cross(), Problem(), start, settings, goal)
    return y, t0 + periods * system.period, code
