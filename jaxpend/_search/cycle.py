"""`find_cycle`: a periodic orbit of an autonomous system, isolated or in a conservative family."""

import functools
from typing import Any, Unpack

import numpy as np

from .._core.autonomous import Autonomous, with_period
from .._core.checks import prepare_free
from .._core.inputs import as_positive, is_hopeless
from .._core.limits import MAX_UNKNOWNS, require_at_most
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, report, warn
from .._core.types import Input, Nodes, Scalar, State
from .._jax.tracing import is_eager
from .._numerics.newton import MAX_ITERATIONS
from .._orbits.check import checked, never_started
from .._orbits.cycle_search import free_problem, search_cycle
from .._orbits.find import as_guess, as_iterations
from .._orbits.orbit import Orbit
from .member import member_with_period, preserves_volume

_IN_A_FAMILY = (
    "If the system conserves its energy and nothing else, give a period= near that of the orbit "
    'through x, and follow its family by continue_orbit in "frequency".'
)


def _isolated_or_member(
    system: Autonomous, x: State | Nodes, period: Scalar, settings: Settings, **options: Any
) -> Orbit:
    """The isolated cycle or the member of a family, whichever exists. The likelier is tried first.

    Args:
        options: Those of `search_cycle`.
    """
    member = functools.partial(member_with_period, system, np.asarray(x), float(period), settings)
    if (is_likely := preserves_volume(system, x)) and (found := member()):
        return found
    orbit = search_cycle(system, x, period, settings, **options)
    is_final = is_likely or orbit.status in (Status.SUCCESS, Status.INTERRUPTED)
    return orbit if is_final else member() or orbit


@with_options
def find_cycle(
    system: Autonomous,
    x: Input,
    period: Scalar | None = None,
    *,
    segments: int | None = None,
    max_iterations: int = MAX_ITERATIONS,
    **options: Unpack[Options],
) -> Orbit:
    """The isolated cycle near `x`, stable or not; or else the one on which `x` settles.

    The guess is a near return of the trajectory from `x`. Newton's method then solves for a point
    of the cycle and its period, which is the least one. The result is an `Orbit`, whose
    `multipliers` leave out the trivial 1. An equilibrium is never an answer.

    The orbits of a conservative system come in families. Given a `period`, and outside JAX's
    transformations, the result is the member that has exactly that period.

    Args:
        x: A state; or with `period` and `segments`, one for each segment.
        period: A guess, to choose among the returns; or the period of a family's member.
        segments: For multiple shooting. By default it is 1, and outside JAX's transformations
            more for a very unstable cycle. The other options are those of `find_orbit`.
    """
    x, count = as_guess(x, 1 if segments is None else segments, "jax.vmap")
    system, x = prepare_free(system, x, batch=True)
    if x.ndim == 2 and period is None:
        raise ValueError("A state for each segment needs a period too. Give a guess for it.")
    period = np.full((), np.nan) if period is None else as_positive(period, "period")
    settings, room = Settings.checked(**options), as_iterations(max_iterations, x.size)
    require_at_most(count * (d := x.shape[-1]), MAX_UNKNOWNS, "segments × dimension", "Lower them")
    if is_hopeless(x):
        unknown = with_period(system, np.full((), np.nan))
        orbit = never_started(free_problem(unknown, d, settings), count, room)
    else:
        solve = _isolated_or_member if is_eager() and np.isfinite(period) else search_cycle
        orbit = solve(system, x, period, settings, room=room, segments=segments)
    orbit = checked(orbit)
    if is_eager() and orbit.status == Status.SINGULAR:
        warn(f"find_cycle failed: {orbit.message}. {_IN_A_FAMILY}")
    elif is_eager() and orbit.status == Status.NO_CYCLE and np.isnan(period):
        warn(f"find_cycle failed: {orbit.message}, or give its period.")
    else:
        report("find_cycle", orbit.code)
    return orbit
