"""The discrete state and the event log that a solution with events carries from step to step."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .modes import Mode, Modes


class Log(NamedTuple):
    """A summary of the events so far that `Modes.is_logged` flags. Times are in periods.

    Attributes:
        last: The time of the last event.
        ahead: An estimate of the time until the next event.
        signature: A number that changes with the kinds and the count of events, not their times.
        sides: A number from 0 to 2 that changes with the side of each surface that the state is on.
        turn: The least |g' / g''| of a guard g at its event: the time in which the state would have
            turned back from the surface. It tends to zero at grazing.
        sticks: How often the state has begun to slide or to stick.
        jumps: How often the state or its velocity has jumped. It is counted only with tangents.
        kinked: 1 if the state has rested on a kink, so that its derivative is only one-sided.
    """

    last: Array
    ahead: Array
    signature: Array
    sides: Array
    turn: Array
    sticks: Array
    jumps: Array
    kinked: Array


class EventState(NamedTuple):
    """The mode and the event bookkeeping that a `Node` holds beside the state.

    Attributes:
        offsets: Each guard minus its watched coordinate (plus, for an upper edge); infinite for a
            guard that is unused.
        trigger: The index of the guard at which a step was cut, or −1.
        turn: The time |g' / g''| of that guard g, in periods.
        held: The index of the guard of the surface on which the state has just been sliding, or −1.
        drift: The distance within which the state still counts as on that surface.
        previous: The time of the last event, in periods.
        chatter_count: The number of consecutive events at about that time.
        fired: 1 if an impact happened in the last instant, or 2 if it acts in either direction.
        step: The step size before the last event, kept because modes tend to alternate.
        met: The mode after the last event, before the time was reset for a new piece.
        is_first: 1 until the first transition, which enters the first piece.
    """

    mode: Mode
    offsets: Array
    trigger: Array
    turn: Array
    held: Array
    drift: Array
    previous: Array
    chatter_count: Array
    fired: Array
    step: Array
    met: Mode
    is_first: Array
    log: Log

    @classmethod
    def first(cls, modes: Modes, outcomes: Array) -> "EventState":
        zero, none, far = jnp.zeros(()), jnp.array(-1.0), jnp.array(np.inf)
        log = Log(*[zero] * len(Log._fields))._replace(last=-far, ahead=far, turn=far)
        offsets = jnp.zeros((2, modes.watched))
        mode = modes.plain(jnp.nan_to_num(outcomes))
        return cls(
            mode, offsets, none, far, none, zero, none, zero, zero, zero, mode, zero + 1, log
        )

    @classmethod
    def size(cls, modes: Modes) -> int:
        """Return the number of scalars in an `EventState`, four of whose fields are not scalars."""
        return 2 * math.prod(modes.shape) + 2 * modes.watched + len(cls._fields + Log._fields) - 4
