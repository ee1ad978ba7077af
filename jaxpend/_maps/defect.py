"""The check of a trajectory against the user's function, as JAX itself evaluates that.

Over a few short panels, the slope of the solution must be Simpson's mean of the field. That
comparison uses no tape, frozen switch or solver, so a fault in any of them shows as a defect.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._core.settings import Settings
from .._core.status import Status
from .._core.types import Forced, Scalar, States
from .._integrate.modes import modes_of
from .._jax.programs import program
from .._jax.rounding import with_rounding
from .states import states_at

_PANELS = 6
_PLACES = (np.arange(_PANELS) + 0.15 + np.arange(1, _PANELS + 1) * 0.618034 % 0.7) / _PANELS
_NODES = np.array([0, 0.5, 1])
_SIMPSON, _BEND = np.array([1, 4, 1]) / 6, np.array([1.0, -2, 1])
_LONGEST = 2.0**20  # In periods. Later times have too few digits for a panel.
_SAFETY = 100
_TINY = 1e-270  # A state below this has lost its digits to underflow.
_DRIFT = 1e4  # In tolerances. A sliding state may be this far off its surface.


@program("none")
def _field(system: Forced, points: Array) -> Array:
    """At each row (t, x)."""
    return jax.vmap(lambda z: system.field(z[0], z[1:]))(points)


@program("none")
def _grain(system: Forced, points: Array) -> Array:
    """How far the rounding of the field can move the state in a period, over a few couplings."""

    def at(z: Array) -> Array:
        def hand_on(_: Array, blur: States) -> States:
            return system.period * with_rounding(system.field, z[0], z[1:], blur)[1]

        return lax.fori_loop(0, min(len(z) - 1, 3), hand_on, 0 * z[1:])

    return jax.vmap(at)(points)


@functools.lru_cache(maxsize=64)
def _times(span: float, noise: float) -> np.ndarray:
    """The three of each panel, in periods. Their width balances noise against curvature."""
    reach = min(abs(span), _LONGEST)
    width = 2.0 ** math.floor(math.log2(min(noise ** (1 / 3), reach / 128)))
    return math.copysign(width, span) * (np.floor(_PLACES * reach / width)[:, None] + _NODES)


class _Panels(NamedTuple):
    """The short intervals that check a trajectory. It sets off at `start`, less whole periods."""

    system: Forced
    period: float
    start: float
    settings: Settings

    @np.errstate(all="ignore")
    def defects(self, times: np.ndarray, states: States) -> np.ndarray:
        """Whether each panel has one, in each coordinate."""
        (system, period, start, settings), noise = self, float(self.settings.noise)
        states, widths = states.reshape(*times.shape, -1), period * (times[:, 2:] - times[:, :1])
        points = np.concatenate([(start + period * np.fmod(times, 1))[..., None], states], axis=-1)
        rates, slopes = self._at(_field, points), (states[:, 2] - states[:, 0]) / widths
        sizes = np.abs(states[:, 1]) + period * np.fmax(np.abs(rates[:, 1]), 0) + _TINY
        # A solver of low order is less accurate between its steps than at them.
        blur = sizes * (
            noise / np.abs(widths) + noise**0.5 / period * (settings.solver is not None)
        )
        excess = np.abs(slopes - _SIMPSON @ rates) - np.abs(_BEND @ rates) - _SAFETY * blur
        is_suspect = ~(excess <= 0) & np.isfinite(slopes)
        if not is_suspect.any():
            return is_suspect
        if (modes := modes_of(system, states.shape[-1])) and modes.switches.holds.any():
            is_suspect &= np.abs(slopes) > blur  # Rounding has moved what is stuck off v == 0.
        reach = _DRIFT * noise * np.column_stack([np.abs(points[:, 1, 0]) + period, sizes])
        doubt = self._spread(points, rates, reach) + self._at(_grain, points)[:, 1] / abs(widths)
        doubt *= 10
        return is_suspect & ((excess > doubt) | np.isnan(doubt))

    def _at(self, function: Callable, points: np.ndarray) -> np.ndarray:
        rows = function(self.system, points.reshape(-1, points.shape[-1]))
        return np.asarray(rows).reshape(*points.shape[:-1], -1)

    def _spread(self, points: np.ndarray, rates: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """How much the field may differ within this `reach` of the state.

        That is much where it is stiff, and where the state slides between two of its values. It is
        NaN where the field has no value at all, and infinite on the edge of its domain.
        """
        ways = np.random.default_rng(0).uniform(-1, 1, points.shape)
        offsets = (ways + np.sign(ways)) * reach[:, None]
        beside = np.stack([self._at(_field, points + sign * offsets) for sign in (1, -1)])
        doubt = np.abs(beside - rates).max(axis=0)
        has_no_value = np.isnan([rates, *beside]).all(axis=(0, 2))
        return np.where(has_no_value, np.nan, np.nan_to_num(doubt, nan=np.inf).max(axis=1))


def _has_defect(
    look: Callable[[np.ndarray], np.ndarray], times: np.ndarray, first: np.ndarray
) -> bool:
    """Whether one of the `first` defects shows in most of the panels just beside it too.

    An impact or an unresolved ripple can spoil a lone panel.
    """
    for panel in np.flatnonzero(first.any(axis=1)):
        begin, _, end = times[panel]
        offsets = np.arange(_PANELS)[:, None] + _NODES * np.resize([1, 0.5, 0.75], (_PANELS, 1))
        if (look(begin + (end - begin) / 2 * offsets).sum(axis=0) > _PANELS * 0.7).any():
            return True
    return False


def checked_states(
    system: Forced,
    xs: States,
    t0: Scalar,
    periods: np.ndarray,
    settings: Settings,
    shift: Scalar = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """`states_at` for a few states. All fail if the trajectory of the first has a defect."""
    run = functools.partial(states_at, settings=settings, shift=shift, in_blocks=False)
    span, period = float(periods[-1]), float(system.period)
    if not 1e-200 < abs(span) < math.inf:
        return run(system, xs, t0, periods)
    panels = _Panels(system, period, math.fmod(t0, period) + float(shift) % 1 * period, settings)
    times = _times(span, float(settings.noise))
    both = np.concatenate([times.ravel(), periods])
    order = np.abs(both).argsort(kind="stable")
    states, code = run(system, xs, t0, both[order])
    states = states[:, order.argsort()]

    def look(times: np.ndarray) -> np.ndarray:
        return panels.defects(times, run(system, xs[:1], t0, times.ravel())[0])

    if _has_defect(look, times, panels.defects(times, states[0, : times.size])):
        states[:], code = np.nan, np.full_like(code, Status.MISMATCH)
    return states[:, times.size :], code
