"""Check a computed trajectory by its defect (residual) in the user's differential equation.

On a few short time intervals, called panels, the difference quotient of the solution must equal
the mean of the field by Simpson's rule. The field is evaluated by JAX directly, with no Taylor
tape, frozen switch or solver, so a fault in any of those shows as a defect.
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

_PANELS = 6  # A spot check: each panel adds three output times to the integration.
_MIN_WIDTHS = 128  # The time span is at least this many panels wide, so that they lie well apart.
# The positions of the panels, as fractions of the span. The arbitrary offsets avoid any symmetry.
_PLACES = (np.arange(_PANELS) + 0.15 + np.arange(1, _PANELS + 1) * 0.618034 % 0.7) / _PANELS
_NODES = np.array([0, 0.5, 1])
_SIMPSON, _SECOND_DIFFERENCE = np.array([1, 4, 1]) / 6, np.array([1.0, -2, 1])
_LONGEST = 2.0**20  # In periods. Later times have too few digits for a panel.
_SHORTEST = 1e-200  # In periods. A shorter span is not checked, lest its panels underflow.
_SAFETY = 100  # The factor by which a defect must exceed the error of the difference quotient.
_FIELD_SAFETY = 10  # The same for the field's rounding, and its variation near the trajectory.
_TINY = 1e-270  # A state below this has lost its digits to underflow.
_DRIFT = 1e4  # In tolerances. A sliding state may be this far off its surface.
# A defect is confirmed if more than this fraction of the panels beside it have one too.
_MOST = 0.7


@program("none")
def _field(system: Forced, points: Array) -> Array:
    """The vector field at each row (t, x) of `points`."""
    return jax.vmap(lambda z: system.field(z[0], z[1:]))(points)


@program("none")
def _rounding(system: Forced, points: Array) -> Array:
    """How far the field's rounding error can move the state in a period, at each row (t, x).

    The error is passed from one coordinate to the next through up to three couplings.
    """

    def at(z: Array) -> Array:
        def propagate(_: Array, error: States) -> States:
            return system.period * with_rounding(system.field, z[0], z[1:], error)[1]

        return lax.fori_loop(0, min(len(z) - 1, 3), propagate, 0 * z[1:])

    return jax.vmap(at)(points)


@functools.lru_cache(maxsize=64)
def _times(span: float, noise: float) -> np.ndarray:
    """The start, middle and end of each panel, in periods.

    The width of a panel balances the integration error against the curvature of the solution.
    """
    reach = min(abs(span), _LONGEST)
    width = 2.0 ** math.floor(math.log2(min(noise ** (1 / 3), reach / _MIN_WIDTHS)))
    return math.copysign(width, span) * (np.floor(_PLACES * reach / width)[:, None] + _NODES)


class _Panels(NamedTuple):
    """The defect test for one trajectory, whose initial time is `start` modulo the period."""

    system: Forced
    period: float
    start: float
    settings: Settings

    @np.errstate(all="ignore")
    def defects(self, times: np.ndarray, states: States) -> np.ndarray:
        """Whether the defect exceeds its error bound, for each panel and each coordinate."""
        (system, period, start, settings), noise = self, float(self.settings.noise)
        states, widths = states.reshape(*times.shape, -1), period * (times[:, 2:] - times[:, :1])
        points = np.concatenate([(start + period * np.fmod(times, 1))[..., None], states], axis=-1)
        rates, slopes = self._at(_field, points), (states[:, 2] - states[:, 0]) / widths
        sizes = np.abs(states[:, 1]) + period * np.fmax(np.abs(rates[:, 1]), 0) + _TINY
        # A solver of low order is less accurate between its steps than at them.
        slope_error = sizes * (
            noise / np.abs(widths) + noise**0.5 / period * (settings.solver is not None)
        )
        excess = (
            np.abs(slopes - _SIMPSON @ rates)
            - np.abs(_SECOND_DIFFERENCE @ rates)
            - _SAFETY * slope_error
        )
        is_suspect = ~(excess <= 0) & np.isfinite(slopes)
        if not is_suspect.any():
            return is_suspect
        if (modes := modes_of(system, states.shape[-1])) and modes.switches.holds.any():
            is_suspect &= np.abs(slopes) > slope_error  # Rounding moves a stuck state off v == 0.
        reach = _DRIFT * noise * np.column_stack([np.abs(points[:, 1, 0]) + period, sizes])
        bound = self._spread(points, rates, reach) + self._at(_rounding, points)[:, 1] / abs(widths)
        bound *= _FIELD_SAFETY
        return is_suspect & ((excess > bound) | np.isnan(bound))

    def _at(self, function: Callable, points: np.ndarray) -> np.ndarray:
        rows = function(self.system, points.reshape(-1, points.shape[-1]))
        return np.asarray(rows).reshape(*points.shape[:-1], -1)

    def _spread(self, points: np.ndarray, rates: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """How much the field may vary within the distance `reach` of the states of each panel.

        It varies much where it is stiff, and where the state slides between two of its values. The
        result is NaN where the field is undefined, and infinite on the edge of its domain.
        """
        directions = np.random.default_rng(0).uniform(-1, 1, points.shape)
        offsets = (directions + np.sign(directions)) * reach[:, None]
        beside = np.stack([self._at(_field, points + sign * offsets) for sign in (1, -1)])
        variation = np.abs(beside - rates).max(axis=0)
        has_no_value = np.isnan([rates, *beside]).all(axis=(0, 2))
        return np.where(has_no_value, np.nan, np.nan_to_num(variation, nan=np.inf).max(axis=1))


def _has_defect(
    defects: Callable[[np.ndarray], np.ndarray], times: np.ndarray, first: np.ndarray
) -> bool:
    """Whether a defect flagged in `first` is confirmed by most of the panels just beside it.

    An impact or an unresolved ripple can spoil a lone panel. The new ones differ in width, so that
    a ripple does not affect them all alike.

    Args:
        defects: Integrates to the times of new panels, and flags their defects.
    """
    for panel in np.flatnonzero(first.any(axis=1)):
        begin, _, end = times[panel]
        offsets = np.arange(_PANELS)[:, None] + _NODES * np.resize([1, 0.5, 0.75], (_PANELS, 1))
        if (defects(begin + (end - begin) / 2 * offsets).sum(axis=0) > _PANELS * _MOST).any():
            return True
    return False


def checked_states(
    system: Forced,
    xs: States,
    t0: Scalar,
    periods: np.ndarray,
    settings: Settings,
    shift: Scalar = 0.0,
    may_interpret: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate a few states as `states_at` does, and check the trajectory of the first.

    If that has a defect, all the states are NaN and all the statuses are `MISMATCH`.
    """
    run = functools.partial(
        states_at, settings=settings, shift=shift, in_blocks=False, may_interpret=may_interpret
    )
    span, period = float(periods[-1]), float(system.period)
    if not _SHORTEST < abs(span) < math.inf:
        return run(system, xs, t0, periods)
    panels = _Panels(system, period, math.fmod(t0, period) + float(shift) % 1 * period, settings)
    times = _times(span, float(settings.noise))
    both = np.concatenate([times.ravel(), periods])
    order = np.abs(both).argsort(kind="stable")
    states, code = run(system, xs, t0, both[order])
    states = states[:, order.argsort()]

    def defects_at(times: np.ndarray) -> np.ndarray:
        return panels.defects(times, run(system, xs[:1], t0, times.ravel())[0])

    if _has_defect(defects_at, times, panels.defects(times, states[0, : times.size])):
        states[:], code = np.nan, np.full_like(code, Status.MISMATCH)
    return states[:, times.size :], code
