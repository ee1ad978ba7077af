"""What a solution with events remembers from one step to the next."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .modes import Mode, Modes


class Log(NamedTuple):
    """About the events so far whose times depend on the state. Times are in periods.

    Attributes:
        last: When the last one happened. `ahead` is about how soon the next one will.
        signature: A number that changes with their kinds and their count, but not their times.
        turn: The least time in which the state would have turned back from a surface that it met.
        sticks: How often the state has come to slide or to stick.
        kinked: 1 if it has rested on a kink, so that its derivative holds only for one side.
    """

    last: Array
    ahead: Array
    signature: Array
    turn: Array
    sticks: Array
    kinked: Array


class Regime(NamedTuple):
    """What a node of a solution with events holds beside its state.

    Attributes:
        offsets: From the watched coordinates to the guards; infinite for a guard that is unused.
        trigger: The index of the guard at which a step was cut, or −1. `turn` is as in the log.
        held: The same for the surface on which the state has just been sliding, within `drift`.
        previous: When the last event happened, and `idle` how many came at about that time.
        fired: 1 if an impact happened in the last instant, or 2 if one of either direction did.
        step: The length of the steps before the last event. Modes tend to alternate.
        met: The mode after the last event, before the clock was set back for a new piece.
    """

    mode: Mode
    offsets: Array
    trigger: Array
    turn: Array
    held: Array
    drift: Array
    previous: Array
    idle: Array
    fired: Array
    step: Array
    met: Mode
    is_first: Array
    log: Log

    @classmethod
    def first(cls, modes: Modes, outcomes: Array) -> "Regime":
        zero, none, far = jnp.zeros(()), jnp.array(-1.0), jnp.array(np.inf)
        log, offsets = Log(-far, far, zero, far, zero, zero), jnp.zeros((2, modes.watched))
        mode = modes.plain(jnp.nan_to_num(outcomes))
        return cls(
            mode, offsets, none, far, none, zero, none, zero, zero, zero, mode, zero + 1, log
        )

    @classmethod
    def size(cls, modes: Modes) -> int:
        """How many numbers it holds."""
        return 2 * math.prod(modes.shape) + 2 * modes.watched + len(cls._fields + Log._fields) - 4
