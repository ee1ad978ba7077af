"""Where the trajectory of an autonomous system comes back near its start.

Distances are relative to how far each coordinate has ranged so far, so no typical size enters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autonomous import with_period
from .._core.scales import local
from .._core.settings import Settings
from .._core.status import Status, first_failure
from .._core.system import System, is_angle, wrap
from .._core.types import Code, Flag, Scalar, State, States, Turns
from .._integrate.solve import solve_with_log
from .._jax.rounding import with_rounding
from .._maps.clock import quickest
from .shooting import clearance_of

_SAMPLES = 2048
_PIECES = 16  # A window is cut into so many, and `max_steps` bounds each.
_MAX_WIDENINGS = 24
_SHARPEST = 2e-3  # The samples tell no nearer returns apart.
_GONE = 1e-9  # A motion that has shrunk to this much of what it was has come to rest.


class Window(NamedTuple):
    """A stretch of a trajectory, at equal steps of time. Its `length` is negative if backward.

    Attributes:
        floor: A motion of a coordinate below this is rounding.
        clearance: How far each sample is from an event, in time.
        loops: How many each coordinate makes.
        code: `EQUILIBRIUM` if it has come to rest. After a failure the states are NaN.
    """

    length: Scalar
    states: States
    floor: State
    clearance: Array
    loops: State
    code: Code

    @property
    def extent(self) -> State:
        return jnp.nanmax(self.states, axis=0) - jnp.nanmin(self.states, axis=0)

    @property
    def late(self) -> State:
        """The same in its last quarter."""
        return jnp.ptp(self.states[-_SAMPLES // 4 :], axis=0)


class Return(NamedTuple):
    """From `x` a trajectory comes back to about there, after a `period` and `winding` turns.

    Attributes:
        delay: How long after the start of the window it is at `x`, so as to be clear of events.
        distance: How far off it is then, as a share of the `extent` of the loop; or infinity.
    """

    x: State
    period: Scalar
    winding: Turns
    distance: Scalar
    extent: State
    delay: Scalar


def _loops(system: System, states: States, floor: State) -> State:
    """Those of each coordinate: it turns back twice in each, or is an angle that winds."""
    steps = jnp.diff(states, axis=0)
    is_clear = jnp.abs(steps) > floor
    turns = jnp.sum((steps[1:] * jnp.sign(steps[:-1]) < 0) & (is_clear[1:] | is_clear[:-1]), axis=0)
    wound = is_angle(system, len(floor)) * jnp.abs(jnp.nansum(steps, axis=0)) / (2 * np.pi)
    return turns / 2 + wound


def _sampled(system: System, x: State, skip: Scalar, length: Scalar, settings: Settings) -> Window:
    timed = with_period(system, jnp.abs(length) / _PIECES)
    periods = jnp.sign(length) * _PIECES * (skip + np.linspace(0, 1, _SAMPLES + 1))
    states, codes, log = solve_with_log(timed, x, 0.0, periods, settings)
    grain = local(timed, x, 0.0, 1 / timed.period).grain
    floor = 1e4 * grain + 1e3 * settings.noise * jnp.nanmax(jnp.abs(states), axis=0)
    clearance = jnp.broadcast_to(clearance_of(log, periods) * timed.period, periods.shape)
    window = Window(length, states, floor, clearance, _loops(system, states, floor), codes[-1])
    has_stopped = (window.late <= floor + _GONE * window.extent).all()
    if log is None:  # A slow creep shows in the field long before it does in the state.
        speeds = jnp.abs(jax.vmap(timed.field, (None, 0))(0.0, states[::32]))
        _, blur = with_rounding(timed.field, np.zeros(()), states[-1], floor)
        has_stopped &= (speeds[-1] <= blur + 1e3 * _GONE * speeds.max(axis=0)).all()
    return window._replace(code=first_failure((has_stopped, Status.EQUILIBRIUM), (True, codes[-1])))


def first_length(system: System, x: State) -> Array:
    """That of a window with a loop at most."""
    time = quickest(system, x)
    return jnp.where(time < jnp.inf, 8 * time, 1)


def watch(
    system: System, x: State, length: Scalar, loops: Scalar, settings: Settings, skip: Scalar = 0.0
) -> Window:
    """The trajectory from `x` over `length`, or over as much more as it takes to make `loops`.

    Args:
        skip: So many windows are left out before it.
    """

    def is_short(state: tuple) -> Flag:
        count, _, window = state
        may_grow = (window.code == 0) & (count < _MAX_WIDENINGS)
        return (count == 0) | may_grow & (window.loops.max() < loops)

    def widen(state: tuple) -> tuple:
        count, length, _ = state
        window = _sampled(system, x, skip, length, settings)
        factor = jnp.clip(1.2 * loops / (window.loops.max() + 0.1), 1.3, 6)
        return count + 1, factor * length, window

    states, zero = jnp.zeros((_SAMPLES + 1, len(x))), jnp.zeros(())
    blank = Window(zero, states, states[0], states[:, 0], states[0], jnp.zeros((), int))
    return lax.while_loop(is_short, widen, (0, zero + length, blank))[2]


def loop_time(system: System, x: State, settings: Settings) -> Array:
    """The mean time of the first few loops from `x`; or if there are none, a time in which
    something happens. It has no derivatives."""
    system, x, settings = lax.stop_gradient((system, x, settings))
    window = watch(system, x, first := first_length(system, x), 8.0, settings)
    return jnp.where(window.loops.max() >= 8, window.length / window.loops.max(), first / 2)


def _anchor(window: Window) -> Array:
    """The index of the first sample that is well clear of events."""
    early = window.clearance[: _SAMPLES // 4]
    early = jnp.minimum(early, np.arange(len(early)) * jnp.abs(window.length) / _SAMPLES)
    is_smooth = jnp.isinf(window.clearance).all()
    return jnp.where(is_smooth, 0, jnp.argmax(early >= 0.8 * jnp.nanmax(early)))


def near_return(system: System, window: Window, period: Scalar = np.nan) -> Return:
    """The best one in the window: near and soon, or else about a `period` later."""
    first, index = _anchor(window), np.arange(_SAMPLES)
    x = window.states[first]
    offsets = jnp.where(np.arange(_SAMPLES + 1)[:, None] < first, 0, window.states - x)
    extent = (lax.cummax(offsets) - lax.cummin(offsets))[1:]
    extent = jnp.where(is_angle(system, len(x)), jnp.minimum(extent, 2 * np.pi), extent)
    # A coordinate that only decays never returns, however near the cycle is.
    weights = jnp.where((extent > window.floor) & (window.loops > 0), 1 / extent, 0)

    # The nearest point of each chord, among those that head as the first one does.
    starts, chords = wrap(system, offsets[:-1]) * weights, jnp.diff(offsets, axis=0) * weights
    share = jnp.clip(-jnp.sum(starts * chords, axis=1) / jnp.sum(chords**2, axis=1), 0, 1)
    squares = jnp.sum((starts + share[:, None] * chords) ** 2, axis=1)
    distance = jnp.sqrt(squares / jnp.sum(weights > 0, axis=1))
    is_alike = jnp.sum(chords * offsets[first + 1] * weights, axis=1) > 0
    is_back = is_alike & (distance < lax.cummax(jnp.nan_to_num(distance)) / 2)
    distance = jnp.where(is_back, distance, jnp.inf)
    is_dip = is_back & (distance <= jnp.roll(distance, 1)) & (distance <= jnp.roll(distance, -1))

    times = (index + share - first) * jnp.abs(window.length) / _SAMPLES
    soon = (distance + _SHARPEST) * (index - first) ** 1.5
    about = distance + jnp.abs(jnp.log(times / period))
    score = jnp.where(is_dip, jnp.where(period > 0, about, soon), jnp.inf)
    best = jnp.argmin(score)
    turns = is_angle(system, len(x)) * jnp.round(offsets[best] / (2 * np.pi))
    winding = jnp.nan_to_num(jnp.sign(window.length) * turns).astype(int)
    found = jnp.where(score[best] < jnp.inf, distance[best], jnp.inf)
    delay = first * window.length / _SAMPLES
    return Return(x, times[best], winding, found, extent[best] * (weights[best] > 0), delay)
