"""List the events along a solution, with their times and the states before and after."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.settings import Settings
from .._core.status import Status
from .._core.types import Flag, Forced, Scalar, State, Vector
from .._jax.packing import Layout
from .._jax.programs import program
from .batch import integrate
from .chunks import checkpoint_of, checkpoint_size, restore
from .control import Node
from .hybrid import HybridStepper, Leap
from .modes import Mode, Modes
from .problem import Problem
from .start import Start

_EVENTS_PER_CALL = 64  # The most events that one compiled call returns.
_NEARBY = 0.01  # Two fields are compared this far from an event, relative to the motion in a piece.
_SAME = 1e-11  # Fields with a smaller relative difference differ only by rounding.


class Instant(NamedTuple):
    """The events at one time along a solution.

    Attributes:
        periods: The time since the start, in forcing periods.
        before, after: The states just before and just after.
        slid, slides: The number of surfaces on which the state slides or sticks, before and after.
        fired: 0 without an impact, 1 after one, or 2 if that impact acts in either direction.
        matters: Nonzero unless the field is the same in the old mode and the new.
    """

    periods: Scalar
    before: State
    after: State
    slid: Scalar
    slides: Scalar
    fired: Scalar
    matters: Scalar


def _layout(d: int) -> Layout:
    return Layout(**dict.fromkeys(Instant._fields, ()) | {"before": (d,), "after": (d,)})


def _matters(start: Start, before: Node, mode: Mode) -> Array:
    """Whether the field in `mode` differs from that before the event.

    They are compared at a nearby point, because at a kink itself the two agree. Its direction,
    (cos 1, cos 2, …), is arbitrary and avoids any symmetry.
    """
    x, modes = before.y[: start.size], jnp.stack([before.regime.mode, mode])

    def rate(mode: Mode, s: Array, x: Array) -> Array:
        return Problem().rate(s, x, start, before.piece, mode)

    reach = jnp.abs(x) + jnp.abs(rate(modes[0], before.s, x))
    nearby = x + _NEARBY * np.cos(1 + np.arange(len(x))) * reach
    a, b = jax.vmap(rate, (0, None, None))(modes, before.s + _NEARBY, nearby)
    return ~jnp.all(jnp.abs(a - b) <= _SAME * (jnp.abs(a) + jnp.abs(b)))


def _describe(start: Start, leap: Leap) -> Vector:
    before, after = leap.before, leap.after
    instant = Instant(
        start.elapsed(before.piece, before.s),
        before.y[: start.size],
        after.y[: start.size],
        start.modes.held(before.regime.mode),
        start.modes.held(after.regime.mode),
        after.regime.fired,
        _matters(start, before, after.regime.met),
    )
    return _layout(start.size).pack(instant._asdict())


@dataclasses.dataclass(frozen=True)
class _List:
    """The task that returns some events, their count, whether it has finished, and a checkpoint."""

    def can_share_steps(self, differs: tuple) -> bool:
        return False

    def shapes(self, y: jax.ShapeDtypeStruct, goal: tuple, modes: Modes | None) -> list:
        shapes = (
            ((_EVENTS_PER_CALL, _layout(y.size).size), float),
            ((), int),
            ((), bool),
            (goal[0].shape, float),
        )
        return [jax.ShapeDtypeStruct(*shape) for shape in shapes]

    def __call__(self, stepper: HybridStepper, goal: tuple) -> list:
        checkpoint, is_first, piece, s = goal

        def onward(state: tuple) -> tuple:
            rows, count, _, node = state
            leap = stepper.leap(node, piece, s)
            rows = lax.dynamic_update_index_in_dim(rows, _describe(stepper.start, leap), count, 0)
            count += leap.after.regime.previous != node.regime.previous
            return rows, count, leap.has_arrived | (leap.after.code != 0), leap.resume

        room = jnp.zeros((_EVENTS_PER_CALL, _layout(stepper.start.size).size))
        start = room, 0, False, restore(stepper, checkpoint, is_first)
        *found, node = lax.while_loop(lambda s: (s[1] < _EVENTS_PER_CALL) & ~s[2], onward, start)
        return [*found, checkpoint_of(node)]


@program("some")
def _list(
    start: tuple, periods: Scalar, settings: Settings, checkpoint: Vector, first: Flag
) -> list:
    begun = Start.of(*start)
    goal = checkpoint, first, *begun.locate(jnp.asarray(periods))
    return integrate(_List(), Problem(), begun, settings, goal)  # type: ignore[arg-type]


def instants(
    system: Forced, x: State, t0: Scalar, periods: float, settings: Settings, shift: float
) -> Iterator[Instant]:
    """Yield the events in the `periods` forcing periods after the time t0 + shift · T.

    The integration runs forward in time from `x`, and raises `ArithmeticError` if it fails.
    """
    start = system, x, np.asarray(t0, float), np.asarray(shift, float)
    checkpoint, is_first, is_done = np.zeros(checkpoint_size(system, len(x))), True, False
    while not is_done:
        found = _list(start, np.asarray(periods, float), settings, checkpoint, np.bool_(is_first))
        (rows, count, is_done, checkpoint), is_first = jax.device_get(found), False
        if checkpoint[0]:
            raise ArithmeticError(Status(int(checkpoint[0])).message)
        yield from (Instant(*row) for row in _layout(len(x)).rows(rows[:count]))
