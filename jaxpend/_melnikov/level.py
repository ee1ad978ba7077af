"""Find the resonant orbit of a planar Hamiltonian: the energy level c with period T_c = mT/n.

T is the forcing period. The orbits of a family cross the line `family.base + s · family.direction`.
The search steps along that line until it brackets T_c, and then uses the Illinois variant of regula
falsi (Dowell and Jarratt, 1971), safeguarded by bisection.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Settings
from .._core.types import Integer, Scalar, State
from .._integrate.control import choose
from .._jax.programs import program
from .._jax.tracing import is_concrete, is_eager
from .family import Family, find_family
from .period import close_loop
from .rescaled import Rescaled

_MAX_TRIALS = 400  # In each direction; a separatrix is reached to rounding error in about 150.
_FIRST_STEP = 1e-3  # In typical sizes. A step doubles within the family, and else falls to a third.
_FARTHEST = 1e20  # The reach in first steps. Around a degenerate centre the unit is tiny.
_EDGE = 1e-14  # With no bracket yet, a relative step this short has met the edge of the family.
_ROUNDING = 2e-16  # About the relative spacing of float64: closer numbers cannot be told apart.
# Within a family the action ∮ p dq changes by T_c ΔH, up to these shares: of T_c ΔH, for the
# trapezoidal rule; of the action, for its integration; and of T_c H, for the rounding of H.
_RULE_ERROR, _ACTION_ERROR, _ENERGY_ERROR = 0.02, 1e-7, 1e-14
_BULGE = 0.05  # That rule may also err by at most this share of the distance to the target period.
_MAX_LOG_RATIO = 0.25  # Between periods further apart than this, that rule cannot be trusted.
# The periods must vary by this many times their noise, or the family may be isochronous, and its
# level an accident of that noise. The rounding `grain` needs only a thousandth of that margin.
_TWIST_SAFETY, _GRAIN_DISCOUNT = 1e5, 1e3
# An extremum of the period may lie beyond three samples by this many times their range: as the
# steps double, a third for a parabola and 2 for a corner, times a margin. They are then taken again
# in this many steps.
_PEAK_SAFETY, _PEAK_STEPS = 8, 4
_MAX_STREAK = 3  # If the same end of a bracket moves this often in a row, the bracket is halved.
# In messages: periods this close, relatively, are equal, and a coordinate this small is zero.
_SAME_PERIOD, _SHOWN_AS_ZERO = 1e-6, 1e-12


class _Orbit(NamedTuple):
    """The orbit of a family that passes through the point `s` of the family's line."""

    s: Array
    period: Array
    action: Array
    energy: Array


class _Search(NamedTuple):
    before: _Orbit  # The orbit that the walk met before `here`, or NaN.
    here: _Orbit  # The last orbit known to be in the family and short of the target.
    beyond: _Orbit  # The nearest orbit past the target period, or NaN.
    step: Array
    past_peak: Array  # The position up to which the step must not grow, or NaN.
    streak: Array  # How often in a row `here` has moved in a bracket; negative for `beyond`.
    trials: Array
    periods: Array  # The shortest and the longest period seen.


class Level(NamedTuple):
    """The outcome of the search along a family for the resonant orbit.

    Attributes:
        x: A point of that orbit, in the user's units.
        s: The position of `x` on the family's line.
        periods: The shortest and the longest period seen in the family.
    """

    x: Array
    s: Array
    found: Array
    periods: Array


def _same_family(a: _Orbit, b: _Orbit, target: Scalar, settings: Settings) -> Array:
    """Whether two orbits are near neighbours in one family, where d(action) = T_c dH.

    Across a separatrix the action jumps. Otherwise it gives the mean period between the two, whose
    departure from a straight line must be small beside their distance from the `target`.
    """
    period, rise = (a.period + b.period) / 2, b.energy - a.energy
    distance = jnp.maximum(jnp.abs(a.period - target), jnp.abs(b.period - target))
    allowed = (
        jnp.minimum(_RULE_ERROR * period, _BULGE * distance) * jnp.abs(rise)
        + (_ACTION_ERROR + settings.noise) * jnp.abs(a.action)
        + _ENERGY_ERROR * a.period * jnp.abs(a.energy)
    )
    is_near = jnp.abs(jnp.log(b.period / a.period)) < _MAX_LOG_RATIO
    return is_near & (jnp.abs(b.action - a.action - period * rise) <= allowed)


def _is_resonant(orbit: _Orbit, target: Scalar) -> Array:
    return jnp.abs(orbit.period - target) <= _ROUNDING * target


def _is_past(new: _Orbit, here: _Orbit, target: Scalar) -> Array:
    """Whether the period meets `target` on the way from `here` to `new`."""
    return ((new.period - target) * (here.period - target) < 0) | _is_resonant(here, target)


def _onward(state: _Search, new: _Orbit, target: Scalar, blur: Scalar) -> _Search:
    """Take `new` as the next orbit of the walk, unless the target may have been stepped over.

    That is so if the period came near the target and turned back. Its extremum is then sampled
    again, in shorter steps. Periods that differ by less than the share `blur` count as equal.
    """
    before, here = state.before, state.here
    a, b, c = (jnp.abs(orbit.period - target) for orbit in (before, here, new))
    spread = jnp.maximum(a, c) - b
    has_turned = (a >= b) & (c > b) & (_PEAK_SAFETY * spread > b) & (spread > blur * target)
    again = state._replace(here=before, step=(new.s - before.s) / _PEAK_STEPS, past_peak=new.s)
    is_held = (state.past_peak - new.s) * state.step > 0
    step = jnp.where(is_held | (state.trials == 0), 1, 2) * state.step
    return choose(has_turned, again, state._replace(before=here, here=new, step=step))


def _narrowed(state: _Search, new: _Orbit, target: Scalar) -> _Search:
    """Make `new` an end of the bracket, and choose the next point by the Illinois method."""
    is_past = _is_past(new, state.here, target)
    here, beyond = choose(is_past, (state.here, new), (new, state.beyond))
    streak = jnp.where(is_past, jnp.minimum(state.streak, 0) - 1, jnp.maximum(state.streak, 0) + 1)
    # The end that has stayed twice in a row counts half.
    a = (target - here.period) * jnp.where(streak < -1, 0.5, 1)
    b = (beyond.period - target) * jnp.where(streak > 1, 0.5, 1)
    share = jnp.where(jnp.abs(streak) < _MAX_STREAK, a / (a + b), 0.5)
    return state._replace(here=here, beyond=beyond, step=share * (beyond.s - here.s), streak=streak)


def _walk(
    measure: Callable[[Array, Array], _Orbit],
    target: Scalar,
    family: Family,
    sign: Array,
    blur: Scalar,
    settings: Settings,
) -> tuple[Array, Array]:
    """Go along the family until the period passes `target`, and then close in.

    Returns:
        The position of the resonant orbit, or NaN; and the shortest and the longest period seen.
    """
    size = 1 + jnp.abs(family.base).max()
    scale = _FIRST_STEP * size

    def has_arrived(state: _Search) -> Array:
        # Even if the start is resonant, a second orbit must show that the period varies.
        here, beyond = state.here, state.beyond
        is_closed = jnp.abs(beyond.s - here.s) <= 2 * _ROUNDING * (jnp.abs(here.s) + scale)
        is_met = _is_resonant(here, target) | _is_resonant(beyond, target)
        return is_closed | (is_met & jnp.isfinite(beyond.s))

    def is_open(state: _Search) -> Array:
        s = jnp.abs(state.here.s)
        can_move = (jnp.abs(state.step) > _EDGE * (s + scale)) & (s < _FARTHEST * scale)
        goes_on = jnp.where(jnp.isnan(state.beyond.s), can_move, ~has_arrived(state))
        in_family = jnp.isfinite(state.here.period) & goes_on
        return (state.trials == 0) | (in_family & (state.trials < _MAX_TRIALS))

    def trial(state: _Search) -> _Search:
        is_first, here, is_bracketed = state.trials == 0, state.here, jnp.isfinite(state.beyond.s)
        # A trial may escape past a separatrix. It ends once it takes too long for a neighbour.
        longest = jnp.where(is_first | is_bracketed, jnp.inf, np.exp(_MAX_LOG_RATIO) * here.period)
        new = measure(jnp.where(is_first, family.start, here.s + state.step), longest)
        # The far side of the centre has the same orbits again.
        is_mirrored = family.has_centre & (new.s * here.s <= 0)
        is_next = _same_family(here, new, target, settings) & ~is_mirrored
        belongs = is_first | jnp.where(is_bracketed, jnp.isfinite(new.period), is_next)
        taken = choose(
            is_bracketed | _is_past(new, here, target),
            _narrowed(state, new, target),
            _onward(state, new, target, blur),
        )._replace(periods=_widened(state.periods, new.period, new.period))
        state = choose(belongs, taken, state._replace(step=state.step / 3))
        return state._replace(trials=state.trials + 1)

    # At a loose tolerance the first step is longer, so that a twist still shows above the `blur`.
    step = sign * size * jnp.maximum(_FIRST_STEP, jnp.sqrt(blur))
    nothing, zero = _Orbit(*jnp.full(4, jnp.nan)), jnp.zeros((), int)
    first = _Search(nothing, nothing, nothing, step, nothing.s, zero, zero, jnp.full(2, jnp.nan))
    end = lax.while_loop(is_open, trial, first)
    is_nearer = jnp.abs(end.beyond.period - target) < jnp.abs(end.here.period - target)
    best = choose(is_nearer, end.beyond, end.here)
    # A bracket also closes on a jump of the period, at a separatrix that a long step passed over.
    is_root = has_arrived(end) & _same_family(end.here, end.beyond, target, settings)
    return jnp.where(is_root | _is_resonant(best, target), best.s, jnp.nan), end.periods


def _widened(periods: Array, shortest: Array, longest: Array) -> Array:
    return jnp.stack([jnp.fmin(periods[0], shortest), jnp.fmax(periods[1], longest)])


@program("some", interprets=True)
def _search(system: Rescaled, family: Family, m: Integer, n: Integer, settings: Settings) -> Level:
    """Search a family for the orbit of period mT/n: first toward greater s, then toward lesser."""
    target = m * system.period / n
    # The relative difference of two periods that integration and rounding could explain.
    blur = settings.allowance(_TWIST_SAFETY) + _TWIST_SAFETY / _GRAIN_DISCOUNT * system.grain

    def measure(s: Array, longest: Array) -> _Orbit:
        x = family.base + s * family.direction
        end, period, code = close_loop(system, x, settings, longest)
        return _Orbit(s, jnp.where(code == 0, period, jnp.nan), end[2], system.hamiltonian(x))

    def one_way(carry: tuple) -> tuple:
        sign, _, periods = carry
        s, seen = _walk(measure, target, family, sign, blur, settings)
        return sign - 2, s, _widened(periods, *seen)

    nan = jnp.array(jnp.nan)
    _, s, periods = lax.while_loop(
        lambda carry: (carry[0] >= -1) & jnp.isnan(carry[1]),
        one_way,
        (1.0, nan, jnp.stack([nan, nan])),
    )
    has_twist = periods[1] - periods[0] > blur * periods[0]
    x = system.outward(family.base + s * family.direction)
    return Level(x, s, jnp.isfinite(s) & has_twist, periods)


def find_level(
    system: PerturbedHamiltonian, m: Integer, n: Integer, near: State | None, settings: Settings
) -> tuple[Rescaled, Family, Level]:
    """The rescaled system, the family and its resonant level, without derivatives.

    If that level is known not to exist, this raises.
    """
    if not is_eager():
        system, near, settings = lax.stop_gradient((system, near, settings))
    rescaled, family = find_family(system, near, n / (m * system.period), settings)
    level = _search(rescaled, family, m, n, settings)
    if is_concrete(level) and not level.found:
        message = _failure_message(m, n, near, *jax.device_get((rescaled, family, level)))
        if system.directions.size:
            message += (
                " The search leaves out the impacts: if they act at eps = 0, use search_orbits."
            )
        raise ValueError(message)
    return rescaled, family, level


def _failure_message(
    m: Integer, n: Integer, near: State | None, system: Rescaled, family: Family, level: Level
) -> str:
    """The error message for a family that has no orbit of period mT/n."""

    def point(x: State) -> str:
        return "({:.4g}, {:.4g})".format(*np.where(np.abs(x) < _SHOWN_AS_ZERO * system.unit, 0, x))

    period = float(system.period)
    lo, hi = level.periods
    if np.isnan(lo):
        if near is None:
            return "H has no centre near the origin. Pass near=, a point of a periodic orbit."
        return f"The unperturbed orbit through near={point(near)} is not periodic. Choose another."
    where = (
        f"around {point(system.outward(family.base))}"
        if near is None
        else f"of the family through {point(near)}"
    )
    wanted = f"mT/n = {m * period / n:.4g} (m={m}, n={n}, T={period:.4g})"
    if hi - lo < _SAME_PERIOD * lo:
        return f"Every orbit {where} has the period {lo:.4g}, so that {wanted} singles out none."
    if lo <= m * period / n <= hi:
        return (
            f"The periods {where} run from {lo:.7g} to {hi:.7g}, but they jump across {wanted}, "
            "or vary too little to single out an orbit. Lower tol, or pass near=, a point of the "
            "wanted orbit."
        )
    change = (
        "Raise m or the forcing period" if m * period / n < lo else "Lower m or the forcing period"
    )
    return (
        f"No orbit {where} has period {wanted}: the periods there run from {lo:.4g} to {hi:.4g}, "
        f"as far as they can be resolved. {change}, or pass near= for another family of orbits."
    )
