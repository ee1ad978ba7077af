"""The minimum and the maximum of each coordinate along a trajectory.

The trajectory is sampled several times in each step and on both sides of each event. Where the
cubic Hermite interpolant between two samples might exceed the extreme found so far, the next sample
is taken at its stationary point. Derivatives follow from the implicit function theorem: the time of
the extreme moves with the stationary point, or with the event.

A time is a pair (piece, s): the integrator cuts time into pieces, and s runs from 0 to 1 in each.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.settings import Settings
from .._core.status import Status, first_failure, nan_where
from .._core.types import Scalar
from .._integrate.batch import integrate
from .._integrate.control import Node, choose
from .._integrate.hybrid import HybridStepper
from .._integrate.modes import Modes
from .._integrate.problem import Problem, entry, nearest_impact
from .._integrate.solve import solve
from .._integrate.start import Start
from .._integrate.stepper import Stepper
from .._jax.tangents import in_forward_mode
from .._numerics.derivatives import implicit
from .._numerics.hermite import turns

_SAMPLES_PER_STEP = 6  # The solver's steps are too long for one cubic to follow a whole one.
_MAX_SAMPLES_PER_STEP = 4 * _SAMPLES_PER_STEP  # The budget, with a margin for rejected samples.
_SIDES = np.array([[-1.0], [1.0]])  # The least values, and then the greatest.
_RUN_UP = 1e-3  # The anchor for derivatives precedes the extreme by this much of a sample spacing.
_MIN_GAP = 1e-15  # The least step in s between two samples: a few of its rounding errors.
_MIN_GAIN = 1e-3  # An extreme is refined until the gain is this fraction of the solver's error.
_PINNED = 1e-5  # In s. An extreme this near to a stationary point or an event moves with it.


class _Extremum(NamedTuple):
    """The extreme value so far, and its time. No event lies in the interval `run_up` before it."""

    value: Array
    piece: Array
    s: Array
    run_up: Array  # In units of s.
    trigger: Array  # The index of the guard of the event at that time, or −1.
    mode: Any = None  # The mode of the switches just before that time.


class _Sample(NamedTuple):
    piece: Array
    s: Array
    x: Array
    mode: Any


class _Search(NamedTuple):
    """The loop state of the search for extremes."""

    left: _Sample  # The last accepted sample.
    node: Node  # Where the integration goes on from.
    since: Array  # The s of the last event, or 0.
    gap: Array  # The step in s from `left` to the next sample.
    records: _Extremum
    samples: Array  # The number of samples taken in this piece.
    code: Array


def _sample(stepper: Stepper, node: Node) -> _Sample:
    x = jnp.asarray(node.y)[: stepper.start.size]
    return _Sample(node.piece, node.s, x, node.regime and node.regime.mode)


def _rate(start: Start, at: _Sample) -> Array:
    """dx/ds at a sample."""
    return Problem().rate(at.s, at.x, start, at.piece, at.mode)


def _sample_spacing(stepper: Stepper, node: Node) -> Array:
    """The regular step in s between samples: a fixed fraction of the solver's step."""
    return jnp.minimum(node.step, stepper.method.longest) / _SAMPLES_PER_STEP


def _advance(stepper: Stepper, walk: _Search, s: Array) -> tuple[_Sample, _Sample, Node, Array]:
    """Integrate up to `s`, or to an event before it.

    Returns:
        The samples just before and just after that time, the solver's state to go on from, and the
        index of the event's guard, or −1.
    """
    a, wraps = walk.left, s >= 1
    target = a.piece + wraps, jnp.where(wraps, 0, s)
    if not isinstance(stepper, HybridStepper):
        here, node = stepper.reach(walk.node, *target)
        x = jnp.asarray(here.y)
        return _Sample(a.piece, s, x, None), _Sample(*target, x, None), node, jnp.array(-1.0)
    before, after, node, *_ = stepper.leap(walk.node, *target)
    has_left = (node.regime.previous == after.regime.previous) & (node.piece == after.piece)
    beyond = choose(has_left, after, before)
    return _sample(stepper, before), _sample(stepper, beyond), node, before.regime.trigger


def _updated(records: _Extremum, new: _Extremum) -> _Extremum:
    """The `records`, with each entry replaced by the one in `new` if that is more extreme."""
    is_new = _SIDES * (new.value - records.value) > 0

    def pick(new: Array, old: Array) -> Array:
        return jnp.where(is_new.reshape(is_new.shape + (1,) * (old.ndim - 2)), new, old)

    return jax.tree.map(pick, new, records)


def _first_candidate(stepper: Stepper, a: _Sample, b: _Sample, records: Array) -> Array:
    """The first stationary point of the Hermite cubics that may give a new extreme value.

    It is a fraction of the way from `a` to `b`, and 1 if there is none.
    """
    da, db = (_rate(stepper.start, end) * (b.s - a.s) for end in (a, b))
    theta, x = turns(a.x, b.x, da, db)
    size = jnp.abs(da) + jnp.abs(db)
    noise = _MIN_GAIN * stepper.settings.noise * size + 4 * np.finfo(float).eps * jnp.abs(a.x)
    gain = _SIDES[..., None] * x - jnp.maximum(_SIDES * a.x, _SIDES * b.x)[:, None]
    may_win = _SIDES[..., None] * (x - records[:, None]) + gain > 0  # The cubic is not exact.
    is_new = ((gain > noise) & may_win).any(axis=0) & (theta > 0) & (theta < 1)
    return jnp.where(is_new, theta, 1).min()


def _step(stepper: Stepper, end: tuple[Array, Array], walk: _Search) -> _Search:
    """Take one sample, and either accept it or choose an earlier time to try next."""
    a, last = walk.left, jnp.where(walk.left.piece < end[0], 1, end[1])
    s = jnp.minimum(a.s + jnp.maximum(walk.gap, _MIN_GAP), last)
    b, after, node, trigger = _advance(stepper, walk, s)
    gap, spacing = b.s - a.s, _sample_spacing(stepper, node)
    run_up = jnp.clip((b.s - walk.since) / 2, 0, _RUN_UP * spacing)
    records = walk.records
    for x in (b.x, after.x):
        records = _updated(records, _Extremum(x, b.piece, b.s, run_up, trigger, b.mode))

    stationary = _first_candidate(stepper, a, b, records.value)
    is_coarse = gap > 2 * spacing  # The solver's steps have shrunk, so the cubic is not trusted.
    accept = ((stationary == 1) & ~is_coarse) | (gap < 4 * _MIN_GAP)
    since = jnp.where((trigger >= 0) | (after.piece > b.piece), after.s, walk.since)
    nearer = jnp.where(is_coarse, gap / 2, jnp.minimum(stationary * gap, gap - 2 * _MIN_GAP))
    samples = jnp.where(accept & (after.piece > b.piece), 0, walk.samples + 1)
    is_endless = samples // _MAX_SAMPLES_PER_STEP > stepper.settings.max_steps
    code = first_failure((node.code != 0, node.code), (is_endless, Status.MAX_STEPS))
    again = walk._replace(gap=nearer, records=records, samples=samples, code=code)
    return choose(accept, again._replace(left=after, node=node, since=since, gap=spacing), again)


@dataclasses.dataclass(frozen=True)
class _Extremes:
    """An integrator task: the fields of `_Extremum` up to a time (piece, s), and the status."""

    def can_share_steps(self, differs: tuple) -> bool:
        return False

    def shapes(self, y: jax.ShapeDtypeStruct, goal: tuple, modes: Modes | None) -> list:
        both = (2, y.size)
        shapes: list = [(both, float), (both, int), *[(both, float)] * 3]
        shapes += [((*both, *modes.shape), float)] if modes else []
        return [jax.ShapeDtypeStruct(*shape) for shape in (*shapes, ((), int))]

    def __call__(self, stepper: Stepper, goal: tuple[Array, Array]) -> list[Array]:
        stepper = dataclasses.replace(stepper, repeatable=False)
        a, zero = _sample(stepper, node := stepper.first()), jnp.zeros(())
        shape = (2, len(a.x))
        rest = (a.piece, zero, zero, zero - 1, a.mode)
        rest = jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape), rest)
        records = _Extremum(jnp.broadcast_to(a.x, shape), *rest)

        def is_under_way(walk: _Search) -> Array:
            piece, s, *_ = walk.left
            is_short = (piece < goal[0]) | ((piece == goal[0]) & (s < goal[1] - _MIN_GAP))
            return is_short & (walk.code == 0)

        first = _Search(a, node, zero, _sample_spacing(stepper, node), records, a.piece, node.code)
        last = lax.while_loop(is_under_way, functools.partial(_step, stepper, goal), first)
        return [*jax.tree.leaves(last.records), last.code]


def _rk4_step(start: Start, at: _Sample, h: Array) -> _Sample:
    """One classical Runge–Kutta step in a fixed mode, so short that its error is negligible."""
    rates = [_rate(start, at)]
    for share in (0.5, 0.5, 1):
        rates.append(_rate(start, at._replace(s=at.s + share * h, x=at.x + share * h * rates[-1])))
    mean = (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6
    return at._replace(s=at.s + h, x=at.x + h * mean)


class _Approach(NamedTuple):
    """The local problem for the extreme of one coordinate, from an `anchor` just before it.

    Attributes:
        is_pinned: Whether `pin` determines the time of the extreme. It does not at an end of the
            trajectory, at a declared jump, or at rest.
    """

    start: Start
    anchor: _Sample
    record: _Extremum
    coordinate: Array
    is_pinned: Array

    def pin(self, h: Array) -> Array:
        """The event's guard, or else the coordinate's slope, a step `h` after the anchor.

        It vanishes at the extreme.
        """
        there, trigger = _rk4_step(self.start, self.anchor, h), self.record.trigger
        slope = entry(_rate(self.start, there), self.coordinate)
        if there.mode is None:
            return slope
        guards = self.start.guards(there.piece, there.s, there.x, there.mode)
        return jnp.where(trigger >= 0, entry(guards, jnp.maximum(trigger, 0).astype(int)), slope)

    def value(self, h: Array) -> Array:
        """The coordinate a step `h` after the anchor, on the side of any impact that is extreme."""
        there, system = _rk4_step(self.start, self.anchor, h), self.start.system
        t, states = self.start.clock(there.piece, there.s)[0], [there.x]
        if system.directions.size:
            states.append(system.resets(t, there.x)[nearest_impact(system, t, there.x)[0]])
        values = jnp.stack(states)[:, self.coordinate]
        return values[jnp.nanargmin(jnp.abs(values - self.record.value))]


def _equation(h: Array, approach: _Approach) -> Array:
    pin = in_forward_mode(lambda both: both[1].pin(both[0]), (h[0], approach))
    return jnp.where(approach.is_pinned, pin, h)


def _value(h: Array, approach: _Approach) -> Array:
    return in_forward_mode(lambda both: both[1].value(both[0]), (h[0], approach))


def _with_derivatives(
    start: Start, settings: Settings, code: Array, record: _Extremum, index: Array
) -> Array:
    """The extreme value of the coordinate `index`, made differentiable."""
    piece, s = record.piece, record.s - record.run_up
    x = solve(start.system, start.x, start.t0, start.elapsed(piece, s), settings, start.shift)[0]
    approach = _Approach(start, _Sample(piece, s, x, record.mode), record, index, jnp.array(True))
    miss, slope = jax.jvp(lax.stop_gradient(approach).pin, (record.run_up,), (np.ones(()),))
    approach = approach._replace(is_pinned=jnp.abs(miss) < _PINNED * jnp.abs(slope))
    return implicit(_equation, record.run_up[None], approach, code != 0, _value, record.value)[1]


def extremes(
    start: Start, periods: Scalar, settings: Settings, with_derivatives: bool
) -> tuple[Array, Array]:
    """The minima and the maxima of the coordinates over `periods`, in two rows, and the status."""
    fixed = lax.stop_gradient((start, settings, start.locate(jnp.asarray(periods))))
    *fields, code = integrate(_Extremes(), Problem(), *fixed)
    records = _Extremum(*fields)
    if not with_derivatives:
        return nan_where(code != 0, records.value), code
    each = jax.vmap(functools.partial(_with_derivatives, start, settings, code))
    return jax.vmap(each, (0, None))(records, jnp.arange(start.size)), code
