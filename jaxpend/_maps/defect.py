"""The check of a trajectory against the user's function, as JAX itself evaluates that.

Over a few short panels, the slope of the solution must be Simpson's mean of the field. Nothing here
knows of tapes, switches or solvers, so a fault in any of them shows as a defect.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .._core.settings import Settings
from .._core.status import Status
from .._core.types import Forced, Scalar, States, Times
from .._jax.programs import program
from .states import states_at

_PANELS = 6
_PLACES = (np.arange(_PANELS) + 0.15 + np.arange(1, _PANELS + 1) * 0.618034 % 0.7) / _PANELS
_NODES = np.array([0, 0.5, 1])
_SIMPSON, _BEND = np.array([1, 4, 1]) / 6, np.array([1.0, -2, 1])
_LONGEST = 2.0**20  # In periods. Later times have too few digits for a panel.
_SAFETY = 100


@program("none")
def _field(system: Forced, points: Array) -> Array:
    """At each row (t, x)."""
    return jax.vmap(lambda z: system.field(z[0], z[1:]))(points)


@functools.lru_cache(maxsize=64)
def _panels(span: float, noise: float) -> Times:
    """The three times of each, in periods. Their width balances the noise against the curvature."""
    reach = min(abs(span), _LONGEST)
    width = 2.0 ** math.floor(math.log2(min(noise ** (1 / 3), reach / 128)))
    return math.copysign(width, span) * (np.floor(_PLACES * reach / width)[:, None] + _NODES)


def _defects(
    system: Forced, start: float, times: Times, states: States, settings: Settings
) -> np.ndarray:
    """Whether each panel has one, in each coordinate. `start` is the time of the first state."""
    period, noise = float(system.period), float(settings.noise)
    widths = period * (times[:, 2:] - times[:, :1])
    points = np.concatenate([(start + period * np.fmod(times, 1))[..., None], states], axis=-1)

    def field(points: np.ndarray) -> np.ndarray:
        return np.asarray(_field(system, points.reshape(times.size, -1))).reshape(states.shape)

    rates, slopes = field(points), (states[:, 2] - states[:, 0]) / widths
    sizes = np.abs(states[:, 1]) + period * np.abs(np.nan_to_num(rates[:, 1], posinf=0, neginf=0))
    # A solver of low order is less accurate between its steps than at them.
    blur = noise / np.abs(widths) + noise**0.5 / period * (settings.solver is not None)
    excess = np.abs(slopes - _SIMPSON @ rates) - np.abs(_BEND @ rates) - _SAFETY * blur * sizes
    is_suspect = ~(excess <= 0) & np.isfinite(slopes)
    if not is_suspect.any():
        return is_suspect
    # The field may change by that much within the error of the state: where it is stiff, and where
    # the state slides between two of its values.
    reach = 10 * noise * np.column_stack([np.abs(points[:, 1, 0]) + period, sizes])[:, None]
    ways = np.random.default_rng(0).uniform(-1, 1, points.shape)
    ways += np.sign(ways)
    beside = np.stack([field(points + sign * ways * reach) for sign in (1, -1)])
    has_no_value = np.isnan([rates, *beside]).all(axis=(0, 2))
    return is_suspect & ((excess > 10 * np.abs(beside - rates).max(axis=(0, 2))) | has_no_value)


def _has_defect(look: Callable[[Times], np.ndarray], times: Times, first: np.ndarray) -> bool:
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
    system: Forced, xs: States, t0: Scalar, periods: Times, settings: Settings, shift: Scalar = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`states_at` for a few states. All fail if the trajectory of the first has a defect."""
    run = functools.partial(states_at, settings=settings, shift=shift, in_blocks=False)
    span, period = float(periods[-1]), float(system.period)
    if not 1e-200 < abs(span) < math.inf:
        return run(system, xs, t0, periods)
    start = math.fmod(t0, period) + float(shift) % 1 * period
    times = _panels(span, float(settings.noise))
    both = np.concatenate([times.ravel(), periods])
    order = np.argsort(np.abs(both), kind="stable")
    states, code = run(system, xs, t0, both[order])
    states = states[:, np.argsort(order)]

    def look(times: Times, states: np.ndarray | None = None) -> np.ndarray:
        states = run(system, xs[:1], t0, times.ravel())[0] if states is None else states
        with np.errstate(all="ignore"):
            return _defects(system, start, times, states.reshape(*times.shape, -1), settings)

    if _has_defect(look, times, look(times, states[0, : times.size])):
        states[:], code = np.nan, np.full_like(code, Status.MISMATCH)
    return states[:, times.size :], code
