"""The Poincaré map of a section, with derivatives by the implicit function theorem."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array

from .._core.inputs import as_integer, as_scalar
from .._core.settings import Options, Settings, with_options
from .._core.status import Result, report
from .._core.system import System
from .._core.types import Forced, Input, Integer, Scalar, State
from .._integrate.problem import nearest_impact
from .._integrate.solve import solve
from .._numerics.derivatives import implicit
from .crossing import Surface, find_crossing
from .points import for_each_point
from .section import Section, as_surface
from .time_scale import prepare_flow

_ASIDE = 1e3  # A margin: the offset from an impact is this many times the error of its time.
_WORK = 200  # A rough cost of one point, in forcing periods. It only sets the size of the chunks.


class Crossing(Result):
    """Where and when a trajectory meets a section, with `status` and `message`.

    Attributes:
        x: The state, on the section to rounding error. Angles are not wrapped.
        t: The time.
    """

    x: Array
    t: Array

    def __repr__(self) -> str:
        return f"Crossing(x={self.x}, t={self.t}, status={self.status!r})"


def aside(system: Forced, t: Scalar, x: State, settings: Settings) -> Scalar:
    """A tiny time offset, in periods, that puts a crossing on a definite side of an impact.

    It leads to just before the nearest impact, or just after one that acts in both directions. It
    is 0 if there is no impact that near.
    """
    if not system.directions.size:
        return 0.0
    (nearest, distance), offset = nearest_impact(system, t, x), _ASIDE * settings.noise
    side = jnp.where(jnp.asarray(system.directions)[nearest] == 0, 1, -1)
    return jnp.where(distance < offset / 2, side * offset, 0)


def _state_at(t: Array, args: tuple) -> Array:
    system, x, t0, _, settings, aside = args
    return solve(system, x, t0, (t[0] - t0) / system.period + aside, settings)[0]


def _height_at(t: Array, args: tuple) -> Array:
    return args[3].height(_state_at(t, args))[None]


def differentiable_crossing(
    system: Forced, x: State, t0: Scalar, surface: Surface, settings: Settings, found: tuple
) -> Crossing:
    """Make a crossing differentiable, by treating its time as the root of h(φ(t)) = 0.

    Args:
        found: The state, time and status that `find_crossing` returned.
    """
    y, t, code = found
    args = system, x, jnp.asarray(t0, float), surface, settings, aside(system, t, y, settings)
    t, y = implicit(_height_at, t[None], args, code != 0, _state_at, y)
    return Crossing(code, y, t[0])


def cross(
    x: State,
    system: Forced,
    n: Integer,
    t0: Scalar,
    surface: Surface,
    direction: Scalar,
    settings: Settings,
) -> Crossing:
    """The n-th crossing of `surface` by the trajectory of one state, with derivatives."""
    found = find_crossing(system, x, t0, surface, direction, n, settings)
    return differentiable_crossing(system, x, t0, surface, settings, found)


@with_options
def poincare(
    system: System,
    x: Input,
    n: Integer = 1,
    t0: Scalar = 0.0,
    section: Section | None = None,
    *,
    progress: bool = True,
    **options: Unpack[Options],
) -> Crossing:
    """The `n`-th return to `section` of the solution that is at `x` at time `t0`.

    A start on the section is not a return. A tangency, or a trajectory that does not come back,
    gives NaN and a status that says so.

    Args:
        section: By default x[0] = 0, modulo 2π if that coordinate is an angle.
        options: Here `max_steps` also bounds the samples, about four a step, from one return to
            the next. The other arguments are those of `flow`.
    """
    system, x = prepare_flow(system, x, batch=True)
    args = as_integer(n, "n", 1), as_scalar(t0, "t0"), *as_surface(section, system, x.shape[-1])
    settings = Settings.checked(**options)
    crossing = for_each_point(
        cross, x, system, *args, settings, name="poincare", progress=progress, work=_WORK
    )
    report("poincare", crossing.code)
    return crossing
