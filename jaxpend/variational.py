"""The derivatives of both maps from explicit variational equations.

They are the check on `jax.jacfwd` of `jaxpend.strobe` and `jaxpend.poincare`, so they share no
derivative code with those: only the integrator, and the search for the crossing.
"""

from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._core.checks import prepare
from ._core.inputs import as_integer, as_scalar
from ._core.settings import Options, Settings, with_options
from ._core.status import first_failure, nan_where, report
from ._core.system import System
from ._core.types import Input, Integer, Scalar, State, Vector
from ._integrate.problem import Derived
from ._integrate.solve import solve
from ._maps.crossing import Surface
from ._maps.poincare import Crossing, cross
from ._maps.points import for_each_point
from ._maps.section import Section, as_surface

__all__ = ["poincare", "strobe"]


class _Variational(Derived):
    """x' = f and Φ' = Df Φ. With time as a variable, s' = 1, Φ has a column for ∂x/∂s₀ too."""

    shape: tuple[int, ...] = eqx.field(static=True)  # Of Φ.

    def field(self, t: Scalar, y: Vector) -> Array:
        d, columns = self.shape
        x, phi = y[:d], y[d:].reshape(d, columns)
        df_dt, df_dx = jax.jacfwd(self.system.field, argnums=(0, 1))(t, x)
        rate = df_dx @ phi
        if columns > d:  # The row of Φ that belongs to s stays (0, …, 0, 1).
            rate += jnp.outer(df_dt, jnp.eye(columns)[d])
        return jnp.concatenate([self.system.field(t, x), rate.ravel()])


def _integrate(
    x: State,
    system: System,
    t0: Scalar,
    periods: Array,
    settings: Settings,
    with_time: bool = False,
) -> tuple[Array, Array, Array]:
    d = len(x)
    identity = jnp.eye(d, d + with_time)
    y, code = solve(
        _Variational(system, identity.shape), jnp.append(x, identity), t0, periods, settings
    )
    return y[:d], y[d:].reshape(identity.shape), code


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
    _, phi, code = _integrate(x, system, t0, (crossing.t - t0) / system.period, settings, True)
    f = system.field(crossing.t, crossing.x)
    if system.jumps.size:  # ∂f/∂t misses the jumps, but the same column follows from the others.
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
    """s^m(x) and Ds^m(x), from the d + d² equations. For the arguments see `jaxpend.strobe`."""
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
    """The `n`-th return (x*, t*), and its derivative D in (x, t0), of shape (d + 1, d + 1).

    For the section x[0] = 0, the derivative of the Poincaré map within it is `D[1:, 1:]`. The
    arguments are those of `jaxpend.poincare`.
    """
    system, x = prepare(system, x, batch=True)
    args = as_integer(n, "n", 1), as_scalar(t0, "t0"), *as_surface(section, system, x.shape[-1])
    settings = Settings.checked(**options)
    crossing, derivative = for_each_point(_poincare, x, system, *args, settings, name="poincare")
    report("variational.poincare", crossing.code)
    return crossing, derivative
