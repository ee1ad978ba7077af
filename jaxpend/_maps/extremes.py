"""The least and the greatest value of each coordinate along a trajectory.

It is sampled several times in each step and on both sides of each event. Where the cubic between
two samples might beat the record, the next sample aims at its turn. The derivatives are those of
the state at a time that the turn, or the event, takes along.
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
from .._integrate.problem import Problem, Start, entry
from .._integrate.solve import solve
from .._integrate.stepper import Stepper
from .._jax.tangents import in_forward_mode
from .._numerics.derivatives import implicit
from .._numerics.hermite import turns

_SAMPLES_PER_STEP = 6
_SIDES = np.array([[-1.0], [1.0]])  # The least values, and then the greatest.
_RUN_UP = 1e-3  # Derivatives set off this share of a sample's distance before the extreme.
_NO_TIME = 1e-15


class _Record(NamedTuple):
    """An extreme so far. Nothing happens in the `run_up` before it, which is measured like `s`."""

    value: Array
    piece: Array
    s: Array
    run_up: Array
    trigger: Array  # The guard of the event there, or −1.
    mode: Any = None  # Just before.


class _Sample(NamedTuple):
    piece: Array
    s: Array
    x: Array
    mode: Any


class _Walk(NamedTuple):
    left: _Sample
    node: Node  # Where the integration goes on from.
    since: Array  # The s of the last event, or 0.
    gap: Array  # From `left` to the next sample.
    records: _Record
    samples: Array  # In this piece.
    code: Array


def _sample(stepper: Stepper, node: Node) -> _Sample:
    x = jnp.asarray(node.y)[: stepper.start.size]
    return _Sample(node.piece, node.s, x, node.regime and node.regime.mode)


def _rate(start: Start, at: _Sample) -> Array:
    return Problem().rate(at.s, at.x, start, at.piece, at.mode)


def _stride(stepper: Stepper, node: Node) -> Array:
    return jnp.minimum(node.step, stepper.method.longest) / _SAMPLES_PER_STEP


def _onward(stepper: Stepper, walk: _Walk, s: Array) -> tuple[_Sample, _Sample, Node, Array]:
    """Both sides of `s`, or of an earlier event; the node to go on from; and that event's guard."""
    a, wraps = walk.left, s >= 1
    target = a.piece + wraps, jnp.where(wraps, 0, s)
    if not isinstance(stepper, HybridStepper):
        here, node = stepper.reach(walk.node, *target)
        x = jnp.asarray(here.y)
        return _Sample(a.piece, s, x, None), _Sample(*target, x, None), node, jnp.array(-1.0)
    before, after, node, _ = stepper.leap(walk.node, *target)
    has_left = (node.regime.previous == after.regime.previous) & (node.piece == after.piece)
    beyond = choose(has_left, after, before)
    return _sample(stepper, before), _sample(stepper, beyond), node, before.regime.trigger


def _beaten(records: _Record, new: _Record) -> _Record:
    is_new = _SIDES * (new.value - records.value) > 0

    def pick(new: Array, old: Array) -> Array:
        return jnp.where(is_new.reshape(is_new.shape + (1,) * (old.ndim - 2)), new, old)

    return jax.tree.map(pick, new, records)


def _promising(stepper: Stepper, a: _Sample, b: _Sample, records: Array) -> Array:
    """The first turn between two samples, from 0 to 1, that may be a new record."""
    da, db = (_rate(stepper.start, end) * (b.s - a.s) for end in (a, b))
    theta, x = turns(a.x, b.x, da, db)
    size = jnp.abs(da) + jnp.abs(db)
    noise = 1e-3 * stepper.settings.noise * size + 4 * np.finfo(float).eps * jnp.abs(a.x)
    gain = _SIDES[..., None] * x - jnp.maximum(_SIDES * a.x, _SIDES * b.x)[:, None]
    may_win = _SIDES[..., None] * (x - records[:, None]) + gain > 0  # The cubic is not exact.
    is_new = ((gain > noise) & may_win).any(axis=0) & (theta > 0) & (theta < 1)
    return jnp.where(is_new, theta, 1).min()


def _step(stepper: Stepper, end: tuple[Array, Array], walk: _Walk) -> _Walk:
    """Take one sample, and either move up to it or aim for a nearer one."""
    a, last = walk.left, jnp.where(walk.left.piece < end[0], 1, end[1])
    s = jnp.minimum(a.s + jnp.maximum(walk.gap, _NO_TIME), last)
    b, after, node, trigger = _onward(stepper, walk, s)
    gap, stride = b.s - a.s, _stride(stepper, node)
    run_up = jnp.clip((b.s - walk.since) / 2, 0, _RUN_UP * stride)
    records = walk.records
    for x in (b.x, after.x):
        records = _beaten(records, _Record(x, b.piece, b.s, run_up, trigger, b.mode))

    turn = _promising(stepper, a, b, records.value)
    is_coarse = gap > 2 * stride  # The steps have shrunk, so the ends say nothing of the middle.
    accept = ((turn == 1) & ~is_coarse) | (gap < 4 * _NO_TIME)
    since = jnp.where((trigger >= 0) | (after.piece > b.piece), after.s, walk.since)
    nearer = jnp.where(is_coarse, gap / 2, jnp.minimum(turn * gap, gap - 2 * _NO_TIME))
    samples = jnp.where(accept & (after.piece > b.piece), 0, walk.samples + 1)
    is_endless = samples // (4 * _SAMPLES_PER_STEP) > stepper.settings.max_steps
    code = first_failure((node.code != 0, node.code), (is_endless, Status.MAX_STEPS))
    again = walk._replace(gap=nearer, records=records, samples=samples, code=code)
    return choose(accept, again._replace(left=after, node=node, since=since, gap=stride), again)


@dataclasses.dataclass(frozen=True)
class _Extremes:
    """The fields of the records up to a (piece, s), and the status."""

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
        records = _Record(jnp.broadcast_to(a.x, shape), *rest)

        def is_under_way(walk: _Walk) -> Array:
            piece, s, *_ = walk.left
            is_short = (piece < goal[0]) | ((piece == goal[0]) & (s < goal[1] - _NO_TIME))
            return is_short & (walk.code == 0)

        first = _Walk(a, node, zero, _stride(stepper, node), records, a.piece, node.code)
        last = lax.while_loop(is_under_way, functools.partial(_step, stepper, goal), first)
        return [*jax.tree.leaves(last.records), last.code]


def _glide(start: Start, at: _Sample, h: Array) -> _Sample:
    """One Runge–Kutta step in the same mode, so short that it is exact."""
    rates = [_rate(start, at)]
    for share in (0.5, 0.5, 1):
        rates.append(_rate(start, at._replace(s=at.s + share * h, x=at.x + share * h * rates[-1])))
    mean = (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6
    return at._replace(s=at.s + h, x=at.x + h * mean)


class _Approach(NamedTuple):
    """To the extreme of a coordinate, from an `anchor` just before it.

    Attributes:
        is_pinned: False at an end of the trajectory, at a declared jump, or at rest.
    """

    start: Start
    anchor: _Sample
    record: _Record
    coordinate: Array
    is_pinned: Array

    def pin(self, h: Array) -> Array:
        """Zero at the event, or else at the turn."""
        there, trigger = _glide(self.start, self.anchor, h), self.record.trigger
        slope = entry(_rate(self.start, there), self.coordinate)
        if there.mode is None:
            return slope
        guards = self.start.guards(there.piece, there.s, there.x, there.mode)
        return jnp.where(trigger >= 0, entry(guards, jnp.maximum(trigger, 0).astype(int)), slope)

    def value(self, h: Array) -> Array:
        """Before an impact or after it, whichever the record is."""
        there, system = _glide(self.start, self.anchor, h), self.start.system
        t = self.start.clock(there.piece, there.s)[0]
        values = jnp.vstack([there.x, system.resets(t, there.x)])[:, self.coordinate]
        return values[jnp.nanargmin(jnp.abs(values - self.record.value))]


def _equation(h: Array, approach: _Approach) -> Array:
    pin = in_forward_mode(lambda both: both[1].pin(both[0]), (h[0], approach))
    return jnp.where(approach.is_pinned, pin, h)


def _value(h: Array, approach: _Approach) -> Array:
    return in_forward_mode(lambda both: both[1].value(both[0]), (h[0], approach))


def _with_derivatives(
    start: Start, settings: Settings, code: Array, record: _Record, index: Array
) -> Array:
    piece, s = record.piece, record.s - record.run_up
    x = solve(start.system, start.x, start.t0, start.elapsed(piece, s), settings, start.shift)[0]
    approach = _Approach(start, _Sample(piece, s, x, record.mode), record, index, jnp.array(True))
    miss, slope = jax.jvp(lax.stop_gradient(approach).pin, (record.run_up,), (np.ones(()),))
    approach = approach._replace(is_pinned=jnp.abs(miss) < 1e-5 * jnp.abs(slope))
    return implicit(_equation, record.run_up[None], approach, code != 0, _value, record.value)[1]


def extremes(
    start: Start, periods: Scalar, settings: Settings, with_derivatives: bool
) -> tuple[Array, Array]:
    """The least values and the greatest over so many periods, in two rows, and the status."""
    fixed = lax.stop_gradient((start, settings, start.locate(jnp.asarray(periods))))
    *fields, code = integrate(_Extremes(), Problem(), *fixed)
    records = _Record(*fields)
    if not with_derivatives:
        return nan_where(code != 0, records.value), code
    each = jax.vmap(functools.partial(_with_derivatives, start, settings, code))
    return jax.vmap(each, (0, None))(records, jnp.arange(start.size)), code
