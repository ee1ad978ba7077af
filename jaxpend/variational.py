"""The Jacobians of the stroboscopic and Poincaré maps, from explicit variational equations.

They are the check on `jax.jacfwd` of `jaxpend.strobe` and `jaxpend.poincare`, so they share no
derivative code with those: only the integrator, with its events, and the search for the crossing.
"""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._core.checks import prepare
from ._core.inputs import as_integer, as_scalar
from ._core.settings import Options, Settings, with_options
from ._core.status import first_failure, nan_where, report
from ._core.system import System
from ._core.types import Input, Integer, Matrix, Scalar, State, Vector
from ._integrate.modes import Mode, modes_of
from ._integrate.problem import Problem, Transition, entry, reset
from ._integrate.solve import solve_with_log
from ._integrate.start import Start
from ._maps.crossing import Surface
from ._maps.poincare import Crossing, aside, cross
from ._maps.points import for_each_point
from ._maps.section import Section, as_surface
from ._maps.time_scale import prepare_flow

__all__ = ["poincare", "strobe"]


@dataclasses.dataclass(frozen=True)
class _Variational(Problem):
    """The ODE x' = f with its variational equation Φ' = Df Φ.

    If `with_time`, time is a variable s with s' = 1, and Φ has a further column for ∂x/∂s₀.
    """

    with_time: bool

    @property
    def has_tangents(self) -> bool:
        return True

    def _split(self, y: Vector, start: Start) -> tuple[Array, Matrix, Any]:
        """Return x, Φ, and the row of Φ that belongs to the time s, which stays (0, …, 0, 1)."""
        d = start.size
        return jnp.asarray(y[:d]), y[d:].reshape(d, -1), np.eye(d + 1)[d, : d + self.with_time]

    def initial(self, start: Start) -> Vector:
        return jnp.append(start.x, np.eye(start.size, start.size + self.with_time))

    def field(self, t: Scalar, y: Vector, start: Start, mode: Mode | None) -> Array:
        x, phi, clock = self._split(y, start)
        f = functools.partial(super().field, start=start, mode=mode)
        df_dt, df_dx = jax.jacfwd(f, argnums=(0, 1))(t, x)
        return jnp.append(f(t, x), df_dx @ phi + (jnp.outer(df_dt, clock) if self.with_time else 0))

    def jump(self, s: Scalar, y: Vector, start: Start, event: Transition) -> Array:
        """Apply an event: Φ becomes S Φ, with S the saltation matrix of the reset R at h = 0.

        S = DR + (f⁺ − DR f⁻ − ∂R/∂t) ∇hᵀ / (∇h · f⁻ + ∂h/∂t).
        """
        (x, phi, clock), (t, pace) = self._split(y, start), start.clock(event.piece, s)
        system, modes, field = start.system, start.modes, super().field

        def r(t: Array, x: Array) -> Array:
            return reset(system, t, x + event.push[1:], event.fired)

        def h(t: Array, x: Array) -> Array:
            return entry(modes.guards(t, x, system, event.before), event.trigger)

        (dr_dt, dr_dx), (dh_dt, dh_dx) = (jax.jacfwd(g, (0, 1))(t, x) for g in (r, h))
        before = field(t, x, start, event.before)
        after = field(t + pace * event.push[0], r(t, x), start, event.after)
        speed = dh_dx @ before + dh_dt
        kick = (after - dr_dx @ before - dr_dt) / jnp.where(speed == 0, np.inf, speed)
        saltation = dr_dx + jnp.outer(kick, dh_dx)
        return jnp.append(r(t, x), saltation @ phi + jnp.outer(dr_dt + kick * dh_dt, clock))


def _integrate(
    x: State,
    system: System,
    t0: Scalar,
    periods: Array,
    settings: Settings,
    with_time: bool = False,
) -> tuple[Array, Array, Array]:
    y, code, _ = solve_with_log(system, x, t0, periods, settings, problem=_Variational(with_time))
    return y[: len(x)], y[len(x) :].reshape(len(x), -1), code


def _poincare(
    x: State,
    system: System,
    n: Integer,
    t0: Scalar,
    surface: Surface,
    direction: Array,
    settings: Settings,
) -> tuple[Crossing, Array]:
    crossing, d = cross(x, system, n, t0, surface, direction, settings), len(x)
    periods = (crossing.t - t0) / system.period + aside(system, crossing.t, crossing.x, settings)

    def end(periods: Array) -> tuple[Array, tuple]:
        y, *rest = _integrate(x, system, t0, periods, settings, True)
        return y, tuple(rest)

    # f is the field at the crossing, in the mode in which the solution arrives.
    _, f, (phi, code) = jax.jvp(end, (periods,), (jnp.ones(()) / system.period,), has_aux=True)
    if system.jumps.size and not modes_of(system, d):
        # ∂f/∂t misses the jumps, but the same column follows from the others.
        phi = phi.at[:, d].set(f - phi[:, :d] @ system.field(t0, x))
    # The flight time τ solves h(φ(τ; x, t0)) = 0.
    normal = jax.grad(surface.height)(crossing.x)
    dtau = -(normal @ phi) / (normal @ f)
    derivative = jnp.vstack([phi, jnp.eye(d + 1)[d]]) + jnp.outer(jnp.append(f, 1.0), dtau)
    code = first_failure((crossing.code != 0, crossing.code), (True, code))
    y, t, derivative = nan_where(code != 0, (crossing.x, crossing.t, derivative))
    return Crossing(code, y, t), derivative


@with_options
def strobe(
    system: System,
    x: Input,
    m: Integer = 1,
    t0: Scalar = 0.0,
    **options: Unpack[Options],
) -> tuple[Array, Array]:
    """The `m`-th iterate s^m(x) of the stroboscopic map, and its Jacobian Ds^m(x).

    It integrates the d + d² equations of the state and its variation. The arguments are those of
    `jaxpend.strobe`.
    """
    system, x = prepare(system, x, batch=True)
    args = as_scalar(t0, "t0"), as_integer(m, "m"), Settings.checked(**options)
    image, derivative, code = for_each_point(_integrate, x, system, *args, name="strobe")
    report("variational.strobe", code)
    return image, derivative


@with_options
def poincare(
    system: System,
    x: Input,
    n: Integer = 1,
    t0: Scalar = 0.0,
    section: Section | None = None,
    **options: Unpack[Options],
) -> tuple[Crossing, Array]:
    """The `n`-th return (x*, t*) to a Poincaré section, and its derivative D in (x, t0).

    D has the shape (d + 1, d + 1). For the section x[0] = 0, the derivative of the Poincaré map
    within it is `D[1:, 1:]`. The arguments are those of `jaxpend.poincare`.
    """
    system, x = prepare_flow(system, x, batch=True)
    args = as_integer(n, "n", 1), as_scalar(t0, "t0"), *as_surface(section, system, x.shape[-1])
    settings = Settings.checked(**options)
    crossing, derivative = for_each_point(_poincare, x, system, *args, settings, name="poincare")
    report("variational.poincare", crossing.code)
    return crossing, derivative
