"""Find the resonant orbit of a planar Hamiltonian: the energy level c with period T_c = mT/n.

The search steps along a family of orbits until it brackets that period, and then uses regula falsi.
"""

from collections.abc import Callable
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare_planar
from .._core.inputs import as_finite, as_resonance
from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Options, Settings, with_options
from .._core.status import Result, Status, first_failure
from .._core.system import System
from .._core.types import Input, Integer, Scalar, State
from .._jax.programs import program
from .._jax.tracing import is_concrete, is_eager
from .._numerics.derivatives import implicit, isolated
from .equilibria import gradient
from .family import Family, find_family
from .period import close_loop, period_of
from .rescaled import Rescaled

_MAX_TRIALS = 400  # In each direction; a separatrix is reached to rounding error in about 150.
_FIRST_STEP = 1e-3  # In typical sizes. A step doubles within the family, and else falls to a third.
_FARTHEST = 1e20  # The reach in first steps: a degenerate centre has units far below its orbits.
_EDGE = 1e-13  # With no bracket yet, a relative step this short has met the edge of the family.
_ROUNDING = 2e-16  # About the relative spacing of float64: closer numbers cannot be told apart.
# Within a family Δ(action) = T ΔH, up to these shares: of T ΔH, for the trapezoidal rule; of the
# action, for its integration; and of T H, for the rounding of H.
_RULE_ERROR, _ACTION_ERROR, _ENERGY_ERROR = 0.02, 1e-7, 1e-14
_MAX_LOG_RATIO = 0.25  # Between periods further apart than this, that rule cannot be trusted.
# The periods must vary by this many times their noise, or the family may be isochronous, and its
# level an accident of that noise. The rounding `grain` needs only a thousandth of that margin.
_TWIST_SAFETY, _GRAIN_DISCOUNT = 1e5, 1e3
# In messages: periods this close, relatively, are equal, and a coordinate this small is zero.
_SAME_PERIOD, _SHOWN_AS_ZERO = 1e-6, 1e-12


class Resonance(Result):
    """The unperturbed orbit with T_c = mT/n.

    Attributes:
        x: A point of the orbit: straight above the centre, if its family has one.
        energy: The value c of H on the orbit.
        twist: dT_c/dc, the derivative of the period in the energy.
    """

    x: Array
    energy: Array
    twist: Array

    def __repr__(self) -> str:
        return f"Resonance(x={self.x}, energy={self.energy}, twist={self.twist})"


class _Orbit(NamedTuple):
    """The orbit of a family that passes through the point `s` of the family's line."""

    s: Array
    period: Array
    action: Array
    energy: Array


class _Search(NamedTuple):
    here: _Orbit  # The last orbit known to be in the family and short of the target.
    beyond: _Orbit  # The nearest orbit past the target period, or NaN.
    step: Array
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


def _same_family(a: _Orbit, b: _Orbit) -> Array:
    """Whether two nearby orbits lie in one family, where d(action) = T dH.

    Across a separatrix the action jumps.
    """
    expected = (a.period + b.period) / 2 * (b.energy - a.energy)
    allowed = (
        _RULE_ERROR * jnp.abs(expected)
        + _ACTION_ERROR * jnp.abs(a.action)
        + _ENERGY_ERROR * a.period * jnp.abs(a.energy)
    )
    is_near = jnp.abs(jnp.log(b.period / a.period)) < _MAX_LOG_RATIO
    return is_near & (jnp.abs(b.action - a.action - expected) <= allowed)


def _is_resonant(orbit: _Orbit, target: Scalar) -> Array:
    return jnp.abs(orbit.period - target) <= _ROUNDING * target


def _walk(
    measure: Callable[[Array], _Orbit], target: Scalar, family: Family, sign: Array
) -> _Search:
    """Go along the family until the period passes `target`, then close in by false position."""
    scale = _FIRST_STEP * (1 + jnp.abs(family.base).max())

    def is_open(state: _Search) -> Array:
        here = state.here
        # Even if the start is resonant, a second orbit must show that the period varies.
        arrived = _is_resonant(here, target) & jnp.isfinite(state.beyond.s)
        resolution = jnp.where(jnp.isnan(state.beyond.s), _EDGE, _ROUNDING) * (
            jnp.abs(here.s) + scale
        )
        can_move = (jnp.abs(state.step) > resolution) & (jnp.abs(here.s) < _FARTHEST * scale)
        in_family = jnp.isfinite(here.period) & can_move & ~arrived
        return (state.trials == 0) | (in_family & (state.trials < _MAX_TRIALS))

    def trial(state: _Search) -> _Search:
        is_first, here = state.trials == 0, state.here
        new = measure(jnp.where(is_first, family.start, here.s + state.step))
        # The far side of the centre has the same orbits again.
        belongs = is_first | (
            _same_family(here, new) & ~(family.has_centre & (new.s * here.s <= 0))
        )
        has_crossed = (new.period - target) * (here.period - target) < 0
        passed = belongs & (has_crossed | _is_resonant(here, target))
        here = jax.tree.map(lambda a, b: jnp.where(belongs & ~passed, a, b), new, here)
        beyond = jax.tree.map(lambda a, b: jnp.where(passed, a, b), new, state.beyond)
        secant = (target - here.period) / (beyond.period - here.period) * (beyond.s - here.s)
        step = jnp.where(
            belongs, jnp.where(jnp.isnan(secant), 2 * state.step, secant), state.step / 3
        )
        seen = jnp.stack(
            [jnp.fmin(state.periods[0], new.period), jnp.fmax(state.periods[1], new.period)]
        )
        return _Search(
            here, beyond, step, state.trials + 1, jnp.where(belongs, seen, state.periods)
        )

    nothing = _Orbit(*jnp.full(4, jnp.nan))
    first = _Search(nothing, nothing, sign * scale, jnp.zeros((), int), jnp.full(2, jnp.nan))
    return lax.while_loop(is_open, trial, first)


@program("some")
def _search(system: Rescaled, family: Family, m: Integer, n: Integer, settings: Settings) -> Level:
    """Search a family for the orbit of period mT/n: first toward greater s, then toward lesser."""
    target = m * system.period / n

    def measure(s: Array) -> _Orbit:
        x = family.base + s * family.direction
        end, period, code = close_loop(system, x, settings)
        return _Orbit(s, jnp.where(code == 0, period, jnp.nan), end[2], system.hamiltonian(x))

    def one_way(carry: tuple) -> tuple:
        sign, _, periods = carry
        end = _walk(measure, target, family, sign)
        found = jnp.isfinite(end.beyond.s) | _is_resonant(end.here, target)
        is_nearer = jnp.abs(end.beyond.period - target) < jnp.abs(end.here.period - target)
        s = jnp.where(found, jnp.where(is_nearer, end.beyond.s, end.here.s), jnp.nan)
        seen = jnp.stack(
            [jnp.fmin(periods[0], end.periods[0]), jnp.fmax(periods[1], end.periods[1])]
        )
        return sign - 2, s, seen

    nan = jnp.array(jnp.nan)
    _, s, periods = lax.while_loop(
        lambda carry: (carry[0] >= -1) & jnp.isnan(carry[1]),
        one_way,
        (1.0, nan, jnp.stack([nan, nan])),
    )
    has_twist = (
        periods[1] - periods[0]
        > _TWIST_SAFETY * (settings.noise + system.grain / _GRAIN_DISCOUNT) * periods[0]
    )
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
        raise ValueError(_failure_message(m, n, near, *jax.device_get((rescaled, family, level))))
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
    change = (
        "Raise m or the forcing period" if m * period / n < lo else "Lower m or the forcing period"
    )
    return (
        f"No orbit {where} has period {wanted}: the periods there run from {lo:.4g} to {hi:.4g}, "
        f"as far as they can be resolved. {change}, or pass near= for another family of orbits."
    )


@program("some")
def _describe(
    original: PerturbedHamiltonian,
    rescaled: Rescaled,
    family: Family,
    level: Level,
    m: Integer,
    n: Integer,
    settings: Settings,
) -> Resonance:
    """Turn the level that was found into a `Resonance`, differentiable in the parameters."""

    def describe(original: PerturbedHamiltonian) -> tuple[Array, Array, Array]:
        system = Rescaled(original, rescaled.origin, rescaled.unit)
        base = _moving_base(system, family)
        s, _ = implicit(
            _mismatch, level.s[None], (system, base, family.direction, m / n, settings), failed
        )
        x = base + s * family.direction
        _, (dt, dc) = jax.jvp(
            lambda x: (period_of(x, system, settings)[0], system.hamiltonian(x)),
            (x,),
            (family.direction,),
        )
        return (x := system.outward(x)), original.hamiltonian(x), dt / dc / system.area

    failed = ~level.found
    return Resonance(
        first_failure((failed, Status.NO_RESONANCE)), *isolated(describe, original, failed)
    )


def _mismatch(s: Array, args: tuple) -> Array:
    system, base, direction, ratio, settings = args
    return (period_of(base + s * direction, system, settings)[0] - ratio * system.period)[None]


def _centring(x: Array, args: tuple) -> Array:
    """The equation for the base of a family: ∇H = 0 if it `moves`, and else x = base."""
    system, base, moves = args
    return jnp.where(moves, gradient(x, system), x - base)


def _moving_base(system: Rescaled, family: Family) -> Array:
    """The base of the family as a function of the parameters. A degenerate centre stays put."""
    is_regular = jnp.linalg.det(jax.jacfwd(gradient)(family.base, lax.stop_gradient(system))) > 0
    args = system, family.base, family.has_centre & is_regular
    return implicit(_centring, family.base, args, jnp.array(False))[0]


def check_resonance(
    system: System, m: Integer, n: Integer, near: Input | None
) -> tuple[PerturbedHamiltonian, Integer, Integer, State | None]:
    """Check and convert the arguments that name a resonance of a planar Hamiltonian."""
    x = np.zeros(2) if near is None else as_finite(near, "near")
    system, x = prepare_planar(system, x, name="near")
    return system, *as_resonance(m, n), None if near is None else x


@with_options
def resonance(
    system: PerturbedHamiltonian,
    m: Integer,
    n: Integer = 1,
    near: Input | None = None,
    **options: Unpack[Options],
) -> Resonance:
    """The unperturbed orbit that makes `n` loops in `m` forcing periods: T_c = mT/n.

    If the period is not monotonic and several levels qualify, it is the first one outward from
    `near`, or from the centre.

    Args:
        near: Any point of the wanted family of orbits, librations or rotations. The default is
            the family around the centre nearest the origin.

    Raises:
        ValueError: If the family has no such orbit. Under `jit` the result is NaN instead.
    """
    system, m, n, near = check_resonance(system, m, n, near)
    settings = Settings.checked(**options).tighter()
    return _describe(system, *find_level(system, m, n, near, settings), m, n, settings)
