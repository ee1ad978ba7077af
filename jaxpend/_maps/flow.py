"""The flow φ(t1; t0, x) of a system, its trajectories, and the stroboscopic map s.

s takes the state at time t0 to the state one forcing period later.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Unpack

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.autonomous import Autonomous
from .._core.checks import require_forced
from .._core.inputs import as_count, as_finite, as_integer, as_real, as_scalar, is_hopeless
from .._core.limits import MAX_COUNT, require_at_most, require_memory
from .._core.periodicity import require_periodic_during
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, report
from .._core.system import System
from .._core.types import Input, Integer, Numbers, Scalar, State, States, Times
from .._integrate.solve import solve
from .._jax.programs import on_device
from .._jax.tracing import is_concrete, is_eager
from .defect import checked_states
from .points import for_each_point
from .states import states_at, wants_blocks
from .time_scale import prepare_flow

# To keep it cheap, the defect of a batch is checked for one state in this many, and four at most.
_SAMPLED = 1024


def _at_periods(x: State, system: System, t0: Scalar, periods: Array, settings: Settings) -> tuple:
    y, code = solve(system, x, t0, periods, settings)
    return y, code.max()


def _has_defects(
    system: System, rows: States, t0: Scalar, span: Scalar, settings: Settings
) -> bool:
    """Whether any of a few trajectories of a batch fails the differential equation early on.

    Only two periods are checked. The arbitrary offset 0.618 avoids the symmetric points of a grid.
    """
    count = min(-(-len(rows) // _SAMPLED), 4)
    chosen = (int((k + 0.618) / count * len(rows)) for k in range(count))
    end = np.array([min(max(span, -2), 2)])
    codes = (checked_states(system, rows[k, None], t0, end, settings)[1] for k in chosen)
    return any(code[0] == Status.MISMATCH for code in codes)


def _images(
    name: str,
    system: System,
    x: States,
    t0: Scalar,
    periods: Times | Scalar,
    progress: bool,
    settings: Settings,
) -> tuple[Array, Numbers]:
    """The states `periods` after `t0`, and their statuses.

    Outside JAX's transformations the trajectories are checked for defects.
    """
    shared = system, t0, periods, settings
    at_once = functools.partial(
        for_each_point, _at_periods, x, *shared, name=name, progress=progress
    )
    if not is_eager():
        return at_once()
    rows, times = np.asarray(x).reshape(-1, x.shape[-1]), np.ravel(periods)
    lost = functools.partial(np.full, (len(rows), len(times), rows.shape[1]), np.nan)
    if is_hopeless(rows):
        y, code = lost(), np.full(len(rows), Status.NOT_FINITE)
    elif len(rows) == 1:
        y, code = checked_states(system, rows, t0, times, settings)
    elif _has_defects(system, rows, t0, times[-1], settings):
        y, code = lost(), np.array(Status.MISMATCH)
    elif np.ndim(periods) or not wants_blocks(len(rows), abs(float(periods))):
        y, code = states_at(system, rows, t0, times, settings, name=name, progress=progress)
    else:
        return at_once()
    y = y.reshape(*x.shape[:-1], *np.shape(periods), x.shape[-1])
    return on_device(y), code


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
    """Check the input, integrate, repeat with Dopri8 after a defect, and report any failure.

    Args:
        span: Gives the output times, in periods after `t0`, for the checked system.
        duration: The time span of the integration. Only with it may the system be autonomous.
    """
    if duration is None:
        require_forced(system)
    system, x = prepare_flow(system, x, 0.0 if duration is None else duration, batch=True)
    periods = span(system)
    if is_eager():
        require_periodic_during(system, x, float(t0), float(np.ravel(periods)[-1]))
    run = functools.partial(_images, name, system, x, t0, periods, progress)
    y, code = run(settings)
    if is_eager() and settings.solver is None and Status.MISMATCH in np.asarray(code):
        y, code = run(dataclasses.replace(settings, solver=diffrax.Dopri8()))  # It uses no tape.
    report(name, code)
    return y


def _require_span(system: System, t0: Scalar, t1: Scalar) -> None:
    """Raise if the time from `t0` to `t1` has more forcing periods than can be counted."""
    is_forced = isinstance(system, System) and not isinstance(system, Autonomous)
    if is_forced and is_concrete((t0, t1, period := system.period)):
        remedy = "Check the unit of time"
        require_at_most(float((t1 - t0) / period), MAX_COUNT, "The number of periods", remedy)


def require_room(x: States, count: int, name: str, remedy: str) -> None:
    """Raise unless there is memory for `count` states along the trajectory of each of `x`.

    That counts the result, a copy of it, and the times and statuses.
    """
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
