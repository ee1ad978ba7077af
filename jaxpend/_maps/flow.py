"""The flow and the stroboscopic map."""

from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autonomous import Autonomous
from .._core.checks import require_forced
from .._core.inputs import as_count, as_finite, as_integer, as_real, as_scalar
from .._core.limits import MAX_COUNT, require_at_most, require_memory
from .._core.settings import Options, Settings, with_options
from .._core.status import report
from .._core.system import System
from .._core.types import Input, Integer, Scalar, State, States, Times
from .._integrate.solve import solve
from .._jax.tracing import is_concrete, is_eager
from .clock import prepare_flow
from .points import for_each_point
from .states import states_at, wants_blocks


def _at_periods(x: State, system: System, t0: Scalar, periods: Array, settings: Settings) -> tuple:
    y, code = solve(system, x, t0, periods, settings)
    return y, code.max()


def _run(
    name: str,
    system: System,
    x: Input,
    t0: Scalar,
    span: Callable[[System], Times | Scalar],
    settings: Settings,
    progress: bool,
    duration: Scalar | None = None,
) -> Array:
    """`span` gives the number of periods for the checked system. With the `duration` of the
    integration, the system may be autonomous."""
    if duration is None:
        require_forced(system)
    system, x = prepare_flow(system, x, 0.0 if duration is None else duration, batch=True)
    periods = span(system)
    rows = x.reshape(-1, x.shape[-1])
    if is_eager() and (np.ndim(periods) or not wants_blocks(len(rows), abs(float(periods)))):
        args = system, rows, t0, np.ravel(periods), settings
        y, code = states_at(*args, name=name, progress=progress)
        y = y.reshape(*x.shape[:-1], *np.shape(periods), x.shape[-1])
        y = jax.device_put(y, may_alias=True)
    else:
        shared = system, t0, periods, settings
        y, code = for_each_point(_at_periods, x, *shared, name=name, progress=progress)
    report(name, code)
    return y


def _require_span(system: System, t0: Scalar, t1: Scalar) -> None:
    is_forced = isinstance(system, System) and not isinstance(system, Autonomous)
    if is_forced and is_concrete((t0, t1, period := system.period)):
        remedy = "Check the unit of time"
        require_at_most(float((t1 - t0) / period), MAX_COUNT, "The number of periods", remedy)


def require_room(x: States, count: int, name: str, remedy: str) -> None:
    """For `count` states from each of `x`: the result, a copy, and the times and statuses."""
    x = np.atleast_1d(x) if is_concrete(x) else jnp.atleast_1d(x)
    floats = count * (2 * x.size + x.size // max(x.shape[-1], 1) + 4)
    require_memory(floats, f"{name}, with {count:.6g} states from each point,", remedy)


@with_options
def flow(
    system: System,
    x: Input,
    t0: Scalar,
    t1: Scalar,
    *,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """The state at `t1` of the solution that is at `x` at time `t0`, forward or backward.

    Where the integration fails the state is NaN, and a `ConvergenceWarning` gives the cause.

    Args:
        x: States, along the last axis; any leading axes are kept.
        progress: Whether long work shows a progress bar.
        options: `tol`, `solver` and `max_steps`; see `Options`.
    """
    t0, t1 = as_scalar(t0, "t0"), as_scalar(t1, "t1")
    _require_span(system, t0, t1)
    settings = Settings.checked(**options)
    return _run("flow", system, x, t0, lambda s: (t1 - t0) / s.period, settings, progress, t1 - t0)


@with_options
def trajectory(
    system: System,
    x: Input,
    ts: Input,
    *,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """The states at the times `ts`, from `x` at `ts[0]`, with shape `(..., len(ts), d)`.

    Each state has the full accuracy of the solver, and the steps do not depend on `ts`.

    Args:
        ts: Increasing or decreasing times. The other arguments are those of `flow`.
    """
    ts = as_finite(ts, "ts")
    if ts.ndim != 1 or not ts.size:
        raise ValueError(f"ts must be a vector of at least one time, got shape {ts.shape}.")
    if is_concrete(ts) and (np.diff(ts) < 0).any() and (np.diff(ts) > 0).any():
        raise ValueError("ts must be increasing or decreasing, but it is neither. Sort it.")
    _require_span(system, ts[0], ts[-1])
    require_room(as_real(x, "x"), len(ts), "trajectory", "Take fewer times or points at once")
    t0, settings = as_scalar(ts[0], "ts[0]"), Settings.checked(**options)
    rest = settings, progress, ts[-1] - t0
    return _run("trajectory", system, x, t0, lambda s: (ts - t0) / s.period, *rest)


@with_options
def strobe(
    system: System,
    x: Input,
    m: Integer = 1,
    t0: Scalar = 0.0,
    *,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """s^m(x), the state `m` forcing periods after `t0`. A negative `m` inverts the map.

    The other arguments are those of `flow`.
    """
    t0, m = as_scalar(t0, "t0"), as_integer(m, "m")
    settings = Settings.checked(**options)
    return _run("strobe", system, x, t0, lambda _: m, settings, progress)


@with_options
def iterate(
    system: System,
    x: Input,
    count: int,
    t0: Scalar = 0.0,
    skip: Integer = 0,
    *,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """s^skip(x) and its next `count` images, with shape `(..., count + 1, d)`.

    Angles are not wrapped. A point that fails keeps its images up to the failure. The other
    arguments are those of `flow`.
    """
    count, skip = as_count(count, "count"), as_integer(skip, "skip", 0)
    remedy = "Lower count, leave out a transient with skip=, or take fewer points at once"
    require_room(as_real(x, "x"), count + 1, "iterate", remedy)
    periods = skip + (np if is_concrete(skip) else jnp).arange(count + 1)
    t0, settings = as_scalar(t0, "t0"), Settings.checked(**options)
    return _run("iterate", system, x, t0, lambda _: periods, settings, progress)
