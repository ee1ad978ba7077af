"""The period of an orbit of a planar Hamiltonian, as its first return time to a local section."""

from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._core.checks import prepare_planar
from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, first_failure, report
from .._core.system import is_angle, wrap
from .._core.types import Flag, Input, Scalar, State, Vector
from .._integrate.derived import Extended
from .._integrate.modes import modes_of
from .._maps.crossing import find_crossing
from .._maps.poincare import differentiable_crossing
from .._maps.points import for_each_point
from .._numerics.derivatives import isolated
from .limit import hard_impact
from .rescaled import Rescaled, rescale_around

_TIME_CONSTANTS = 16  # The unit of time, in time constants of the field: room for a loop or two.
_BESIDE = 1e-9  # The two sides of a kink are sampled this far off, in typical sizes: past rounding.
_GRAINS = 10  # A margin on `Rescaled.grain`, the rounding of a state far from the user's origin.
_WORK = 200  # The nominal cost of a point, in periods, which sizes the chunks of a batch.


class Unperturbed(eqx.Module):
    """The system at eps = 0. It has every period, so `period` only sets the unit of time."""

    system: PerturbedHamiltonian | Rescaled
    period: Scalar
    sign: Scalar = 1.0  # −1 reverses the flow.

    @property
    def jumps(self) -> np.ndarray:
        return np.zeros(0)

    @property
    def is_periodic(self) -> Flag:
        return self.system.is_periodic

    @property
    def directions(self) -> np.ndarray:
        return np.zeros(0)

    def surfaces(self, t: Scalar, x: State) -> Array:
        return jnp.zeros(0)

    def resets(self, t: Scalar, x: State) -> Array:
        return jnp.zeros((0, 2))

    def field(self, t: Scalar, x: State) -> Array:
        return jnp.multiply(self.sign, self.system.unperturbed(x))

    @classmethod
    def near(cls, system: Rescaled, x: State, sign: Scalar = 1.0) -> "Unperturbed":
        """The unperturbed system with a unit of time that suits the orbit through `x`.

        That unit does not depend on the forcing period.
        """
        size = jnp.where(is_angle(system, 2), 1, 1 + jnp.sum(jnp.abs(x)))
        speed = jnp.sum(jnp.abs(system.unperturbed(x)) / size)
        rate = jnp.max(jnp.abs(jax.jacfwd(system.unperturbed)(x))) + speed
        return cls(system, lax.stop_gradient(_TIME_CONSTANTS / rate), sign)


def has_kinks(system: PerturbedHamiltonian | Rescaled) -> bool:
    """Whether the Hamiltonian is only piecewise smooth, so that its field has switches."""
    return modes_of(Unperturbed(getattr(system, "system", system), 1.0), 2) is not None


def _heading(system: Rescaled, x: State) -> Array:
    """The direction of the flow; on a kink the bisector of its two sides, so that both cross."""
    f = system.unperturbed(x)
    if has_kinks(system):
        nudge = _BESIDE * (1 + jnp.abs(x).max()) * f / jnp.sqrt(jnp.sum(f * f))
        a, b = system.unperturbed(x - nudge), system.unperturbed(x + nudge)
        f = lax.stop_gradient(a / jnp.sqrt(jnp.sum(a * a)) + b / jnp.sqrt(jnp.sum(b * b)))
    return f


class LocalSection(eqx.Module):
    """A local Poincaré section: a short segment through `x`, normal to the flow.

    It is the only section that every orbit is sure to cross. Crossings further than `width` from
    `x` are ignored.
    """

    system: Rescaled
    x: State
    width: Scalar
    normal: State

    @classmethod
    def at(cls, system: Rescaled, x: State, width: Scalar) -> "LocalSection":
        f = _heading(system, x)
        return cls(system, x, width, f / jnp.sqrt(jnp.sum(f * f)))

    def height(self, y: Vector) -> Array:
        offsets = zip(y[:2] - self.x, is_angle(self.system, 2))
        shift = [jnp.sin(s) if angle else s for s, angle in offsets]
        return jnp.sum(self.normal * jnp.stack(shift))

    def orientation(self, y: Vector) -> Array:
        return jnp.all(jnp.abs(wrap(self.system, y[:2] - self.x)) <= self.width).astype(float)


def _gate(system: Rescaled, x: State, settings: Settings) -> LocalSection:
    """The section through `x`. A width of √noise catches the return, but no other crossing."""
    width = jnp.sqrt(settings.noise + system.grain) * (1 + jnp.abs(x).max())
    return LocalSection.at(system, x, lax.stop_gradient(width))


def _action_rate(flow: Unperturbed, t: Scalar, x: State) -> Array:
    """The integrand of the action ∮ v du; or of −∮ u dv, if v is the only angle."""
    f = flow.field(t, x)
    return -x[0] * f[1] if flow.system.angles == (1,) else x[1] * f[0]


def close_loop(
    system: Rescaled, x: State, settings: Settings, within: Scalar = np.inf
) -> tuple[Array, Array, Array]:
    """Follow the unperturbed orbit of `x` to its first return, without derivatives.

    An orbit that has not returned `within` that time counts as not periodic.

    Returns:
        The state there with the action ∮ v du appended, the period, and the status.
    """
    flow = Extended(Unperturbed.near(system, x), Partial(_action_rate))
    # An equilibrium would wait out the whole bound on the steps, so it starts as NaN.
    reach = jnp.max(jnp.abs(system.unperturbed(x))) * flow.period
    noise = settings.noise * (1 + jnp.abs(x).max()) + _GRAINS * system.grain
    at_rest = (reach <= _TIME_CONSTANTS * noise) | jnp.isinf(flow.period)
    start = jnp.where(at_rest, jnp.nan, x)
    y, period, code = find_crossing(
        flow, start, 0.0, _gate(system, x, settings), 1, 1, settings, within
    )
    never = at_rest | (code == Status.NO_RETURN.value) | (code == Status.TANGENCY.value)
    return y, period, first_failure((never, Status.NOT_PERIODIC), (True, code))


def period_of(x: State, system: Rescaled, settings: Settings) -> tuple[Array, Array]:
    """The period of the unperturbed orbit through `x`, with derivatives, and the status."""
    y, period, code = close_loop(system, x, settings)
    flow, gate = Unperturbed.near(system, x), _gate(system, x, settings)
    return differentiable_crossing(flow, x, 0.0, gate, settings, (y[:2], period, code)).t, code


def _period_anywhere(x: State, system: PerturbedHamiltonian, settings: Settings) -> tuple:
    """The period of the unperturbed orbit through `x` in the user's units, and the status."""
    rescaled = rescale_around(system, x)
    period, code = period_of(rescaled.inward(x), rescaled, settings)
    if not system.directions.size:
        return period, code
    start, span = jnp.where(code == 0, x, jnp.nan), jnp.where(code == 0, period, system.period)
    code = first_failure((code != 0, code), (True, hard_impact(system, start, span, settings)))
    return isolated(lambda a: a, period, code != 0), code


@with_options
def orbit_period(
    system: PerturbedHamiltonian,
    x: Input,
    *,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """T_c, the period of the unperturbed orbit through `x`.

    For a rotation it is the time in which the angle gains 2π. It is NaN at an equilibrium, on an
    orbit that does not close, and on one that meets an impact whose reset is not the identity at
    eps = 0. The arguments are those of `flow`.
    """
    system, x = prepare_planar(system, x, batch=True)
    settings = Settings.checked(**options).tighter()
    period, code = for_each_point(
        _period_anywhere, x, system, settings, name="orbit_period", progress=progress, work=_WORK
    )
    report("orbit_period", code)
    return period
