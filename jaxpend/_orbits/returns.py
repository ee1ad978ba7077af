"""Close returns of a trajectory of an autonomous system, as guesses for a periodic orbit.

This is the method of close returns (Lathrop and Kostelich, 1989), but only returns to the start of
a sampled window are sought. Distances are relative to how far each coordinate has ranged so far, so
no typical size enters.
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
from .._core.system import System, is_angle, turns_in, wrap
from .._core.types import Code, Flag, Scalar, State, States, Turns
from .._integrate.solve import solve_with_log
from .._jax.rounding import with_rounding
from .._maps.time_scale import shortest_time_scale
from .shooting import clearance_of

_SAMPLES = 2048  # In a window: about 40 to a loop in the longest that the search for a cycle takes.
_PIECES = 16  # A window is integrated in this many pieces, and `max_steps` bounds each.
_FIRST_SCALES = 8  # The first window, in shortest time scales: about 2π, for one loop.
_MAX_WIDENINGS = 24  # It ends the widening of a window whose trajectory never oscillates.
# A window is widened to this margin over the loops that are wanted, by a factor within these
# bounds: the lower ensures progress, and the upper applies where no loop has been seen yet.
_LOOP_MARGIN, _LEAST, _MOST = 1.2, 1.3, 6
# A motion is numerical error below so many roundings plus so many tolerances. Both are margins.
_ROUNDINGS, _TOLS = 1e4, 1e3
_CLEAR = 0.8  # The first sample with this share of the best clearance from events is clear enough.
# A return k times as late must be closer by k to this power, so that a multiple of a period loses.
_LATENESS_POWER = 1.5
_RESOLUTION = 2e-3  # The sampling cannot tell apart returns that are closer than this.
_DECAYED = 1e-9  # A motion that has shrunk to this fraction of its range has come to rest.
_SPEED_MARGIN = 1e3  # Its speed must have shrunk as far too, to within this margin.
_SPEED_STRIDE = 32  # The top speed need only be rough, so it is sought at one sample in this many.


class Window(NamedTuple):
    """A part of a trajectory, sampled at equal steps of time.

    Attributes:
        length: Its duration, which is negative if it runs backward in time.
        floor: For each coordinate, the size below which a motion is numerical error.
        clearance: The time from each sample to the nearest event.
        loops: The number of oscillations or rotations that each coordinate makes.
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
        """The range, maximum less minimum, of each coordinate."""
        return jnp.nanmax(self.states, axis=0) - jnp.nanmin(self.states, axis=0)

    @property
    def late(self) -> State:
        """The range of each coordinate in the last quarter of the window."""
        return jnp.ptp(self.states[-_SAMPLES // 4 :], axis=0)


class Return(NamedTuple):
    """A close return: the trajectory from `x` is near `x` again after the time `period`.

    Attributes:
        winding: The whole turns that each angle gains meanwhile.
        distance: The miss, relative to `extent`; infinite if there is no return.
        extent: The range of each coordinate over the loop; 0 for one that does not oscillate.
        delay: The time from the start of the window to `x`, which is chosen clear of events.
    """

    x: State
    period: Scalar
    winding: Turns
    distance: Scalar
    extent: State
    delay: Scalar


def _loops(system: System, states: States, floor: State) -> State:
    """Count the loops of each coordinate: half its turning points, plus the turns of an angle."""
    steps = jnp.diff(states, axis=0)
    is_clear = jnp.abs(steps) > floor
    peaks = jnp.sum((steps[1:] * jnp.sign(steps[:-1]) < 0) & (is_clear[1:] | is_clear[:-1]), axis=0)
    wound = is_angle(system, len(floor)) * jnp.abs(jnp.nansum(steps, axis=0)) / (2 * np.pi)
    return peaks / 2 + wound


def _sampled(system: System, x: State, skip: Scalar, length: Scalar, settings: Settings) -> Window:
    """Sample a window of duration `length`, which starts `skip` such windows after `x`."""
    timed = with_period(system, jnp.abs(length) / _PIECES)
    periods = jnp.sign(length) * _PIECES * (skip + np.linspace(0, 1, _SAMPLES + 1))
    states, codes, log = solve_with_log(timed, x, 0.0, periods, settings)
    rounding = local(timed, x, 0.0, 1 / timed.period).grain
    floor = _ROUNDINGS * rounding + _TOLS * settings.noise * jnp.nanmax(jnp.abs(states), axis=0)
    clearance = jnp.broadcast_to(clearance_of(log, periods) * timed.period, periods.shape)
    window = Window(length, states, floor, clearance, _loops(system, states, floor), codes[-1])
    has_stopped = (window.late <= floor + _DECAYED * window.extent).all()
    if log is None:  # A slow creep shows in the field long before it does in the state.
        speeds = jnp.abs(jax.vmap(timed.field, (None, 0))(0.0, states[::_SPEED_STRIDE]))
        _, speed_error = with_rounding(timed.field, np.zeros(()), states[-1], floor)
        has_stopped &= (
            speeds[-1] <= speed_error + _SPEED_MARGIN * _DECAYED * speeds.max(axis=0)
        ).all()
    return window._replace(code=first_failure((has_stopped, Status.EQUILIBRIUM), (True, codes[-1])))


def first_length(system: System, x: State) -> Array:
    """The duration of the first window from `x`, about one loop; 1 if there is no time scale."""
    time = shortest_time_scale(system, x)
    return jnp.where(time < jnp.inf, _FIRST_SCALES * time, 1)


def watch(
    system: System, x: State, length: Scalar, loops: Scalar, settings: Settings, skip: Scalar = 0.0
) -> Window:
    """Sample the trajectory of `x` over the time `length`, or longer until it makes `loops` loops.

    Args:
        skip: The number of windows of the same duration that are left out first.
    """

    def is_short(state: tuple) -> Flag:
        count, _, window = state
        may_grow = (window.code == 0) & (count < _MAX_WIDENINGS)
        return (count == 0) | may_grow & (window.loops.max() < loops)

    def widen(state: tuple) -> tuple:
        count, length, last = state
        window = _sampled(system, x, skip, length, settings)
        is_cut_short = window.code == Status.MAX_STEPS.value
        window = window._replace(loops=jnp.maximum(window.loops, is_cut_short * last.loops))
        # The 0.1 only keeps the divisor from 0.
        factor = jnp.clip(_LOOP_MARGIN * loops / (window.loops.max() + 0.1), _LEAST, _MOST)
        return count + 1, factor * length, window

    states, zero = jnp.zeros((_SAMPLES + 1, len(x))), jnp.zeros(())
    blank = Window(zero, states, states[0], states[:, 0], states[0], jnp.zeros((), int))
    return lax.while_loop(is_short, widen, (0, zero + length, blank))[2]


def loop_time(system: System, x: State, settings: Settings) -> tuple[Array, Array, Array]:
    """The mean duration of the first eight or more loops from `x`, a state and a status.

    If the trajectory does not oscillate, the duration is a short time scale of the field. Many of
    those may not outlast its transient, so the state is then that of rest, if it comes to rest, and
    else `x`. The status is a failure if the steps ran out after some loops, but too few.
    """
    system, fixed, settings = lax.stop_gradient((system, x, settings))
    window = watch(system, fixed, first := first_length(system, fixed), 8.0, settings)
    oscillates = window.loops.max() >= 8
    code = jnp.where(oscillates, 0, window.code)
    return (
        jnp.where(oscillates, window.length / window.loops.max(), first / 2),
        jnp.where(code == Status.EQUILIBRIUM.value, window.states[-1], x),
        jnp.where((code == Status.MAX_STEPS.value) & (window.loops.max() >= 1), code, 0),
    )


def _anchor(window: Window) -> Array:
    """The index of the first sample, in the first quarter, that is well clear of events."""
    early = window.clearance[: _SAMPLES // 4]
    early = jnp.minimum(early, np.arange(len(early)) * jnp.abs(window.length) / _SAMPLES)
    is_smooth = jnp.isinf(window.clearance).all()
    return jnp.where(is_smooth, 0, jnp.argmax(early >= _CLEAR * jnp.nanmax(early)))


def near_return(
    system: System, window: Window, period: Scalar = np.nan, may_wait: Flag = False
) -> Return:
    """The best close return in a window: close and early, or close and about `period` later.

    Args:
        may_wait: Whether the closest return wins however late, if the trajectory closes there.
    """
    first, index = _anchor(window), np.arange(_SAMPLES)
    x = window.states[first]
    offsets = jnp.where(np.arange(_SAMPLES + 1)[:, None] < first, 0, window.states - x)
    extent = (lax.cummax(offsets) - lax.cummin(offsets))[1:]
    extent = jnp.where(is_angle(system, len(x)), jnp.minimum(extent, 2 * np.pi), extent)
    # A coordinate that only decays never returns, however near the cycle is.
    weights = jnp.where((extent > window.floor) & (window.loops > 0), 1 / extent, 0)

    # The nearest point of each chord between samples, among those that point as the first does.
    starts, chords = wrap(system, offsets[:-1]) * weights, jnp.diff(offsets, axis=0) * weights
    share = jnp.clip(-jnp.sum(starts * chords, axis=1) / jnp.sum(chords**2, axis=1), 0, 1)
    squares = jnp.sum((starts + share[:, None] * chords) ** 2, axis=1)
    distance = jnp.sqrt(squares / jnp.sum(weights > 0, axis=1))
    is_aligned = jnp.sum(chords * offsets[first + 1] * weights, axis=1) > 0
    # The trajectory must have left first, to at least twice the distance of the return.
    is_return = is_aligned & (distance < lax.cummax(jnp.nan_to_num(distance)) / 2)
    distance = jnp.where(is_return, distance, jnp.inf)
    is_local_minimum = (
        is_return & (distance <= jnp.roll(distance, 1)) & (distance <= jnp.roll(distance, -1))
    )

    times = (index + share - first) * jnp.abs(window.length) / _SAMPLES
    soon = (distance + _RESOLUTION) * (index - first) ** _LATENESS_POWER
    soon = jnp.where(may_wait & (distance < _RESOLUTION), distance - 1, soon)
    about = distance + jnp.abs(jnp.log(times / period))
    score = jnp.where(is_local_minimum, jnp.where(period > 0, about, soon), jnp.inf)
    best = jnp.argmin(score)
    turns = turns_in(system, offsets[best])
    winding = jnp.nan_to_num(jnp.sign(window.length) * turns).astype(int)
    found = jnp.where(score[best] < jnp.inf, distance[best], jnp.inf)
    delay = first * window.length / _SAMPLES
    return Return(x, times[best], winding, found, extent[best] * (weights[best] > 0), delay)
