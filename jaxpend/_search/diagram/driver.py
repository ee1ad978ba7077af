"""`diagram`: validate the input, search for orbits, and report what could not be followed."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from ..._branches.branch import Branch
from ..._branches.drivers import as_step_limits
from ..._continuation.follow import MAX_POINTS
from ..._core.checks import prepare
from ..._core.dimension import dimension_of
from ..._core.inputs import as_box, as_count, as_finite, as_parameter, as_scalar
from ..._core.limits import MAX_SUBHARMONIC, require_memory
from ..._core.periodicity import require_periodic
from ..._core.settings import Options, Settings, with_options
from ..._core.status import warn
from ..._core.system import System
from ..._core.types import Input
from ..._jax.tracing import eagerly, is_concrete
from .atlas import Atlas
from .initial_guesses import TRANSIENT_PERIODS
from .region import values_between
from .result import Diagram, Searched
from .search import Search


def _as_bounds(bounds: Sequence[float]) -> tuple[float, float]:
    pair = as_finite(bounds, "bounds")
    if pair.shape != (2,) or pair[0] == pair[1]:
        raise ValueError(f"bounds must be two different numbers (lo, hi), got {bounds!r}.")
    return float(pair.min()), float(pair.max())


def _as_periods(m: Input) -> tuple[int, ...]:
    periods = {as_count(one, "m", 1, MAX_SUBHARMONIC) for one in np.ravel(as_finite(m, "m"))}
    if not periods:
        raise ValueError("m must hold at least one period, such as 1 or (1, 3).")
    return tuple(sorted(periods))


def _checked(system: System, x: np.ndarray, parameter: str, values: np.ndarray) -> System:
    system, _ = prepare(system, x, name="box")
    as_parameter(parameter, system.params)
    for bound in values[[0, -1]]:
        system.replace(**{parameter: bound})
    require_periodic(system, x, {parameter: values})
    return system


def _rank(branch: Branch) -> tuple:
    """The sort key of a branch: shortest period, then widest parameter range, then most stable."""
    return branch.m, -np.ptp(branch.values), -branch.stable.mean()


def _report(result: Diagram, search: Search) -> None:
    if not result.branches and not result.shortfalls:
        causes = "; ".join(status.cause for status in sorted(search.failures))
        advice = search.why_not_isolated(result.searched.box)
        warn(
            f"diagram found no orbit ({causes or 'each had a shorter period'}). "
            + (advice or "Give a box that holds the motion, or other periods m.")
        )
    elif first := result.shortfalls[:3]:
        more = "; see its shortfalls for the rest" * (len(result.shortfalls) > 3)
        warn(f"diagram is incomplete: {'; '.join(first)}{more}.")


@with_options
def diagram(
    system: System,
    parameter: str,
    bounds: Sequence[float],
    box: Input | None = None,
    m: Input = 1,
    max_m: int = 8,
    *,
    t0: float = 0.0,
    values: int = 128,
    guesses: int = 16,
    max_points: int = MAX_POINTS,
    max_step: float | None = None,
    max_branches: int = 100,
    progress: bool = True,
    **options: Unpack[Options],
) -> Diagram:
    """The branches of periodic orbits between two values of a parameter. No guess is needed.

    Newton's method starts where trajectories settle or linger. Each orbit found is continued in
    both directions, with branch switching at period doublings, branch points, grazings and borders.
    A search proves nothing about what it does not find.

    Args:
        bounds: `(lo, hi)` for the parameter.
        box: `(lo, hi)` for each coordinate at `t0`. By default it is inferred.
        m: The period of the orbits to search for, in forcing periods; or several, such as `(1, 3)`.
        max_m: The longest period to which a period doubling is followed.
        values: The number of parameter values at which to search.
        guesses: The number of initial states at each value, for each forcing period in `m`.
        max_points: The most steps along a branch, each way.
        max_step: The largest change of the parameter in one step along a branch. The rest is as
            for `find_orbit`.
    """
    if not is_concrete((system, bounds, box, t0, options)):
        raise TypeError(
            "diagram returns lists, which JAX cannot trace. Call it outside jit, vmap and grad."
        )
    bounds, periods = _as_bounds(bounds), _as_periods(m)
    given = None if box is None else as_box(box)
    count, each = as_count(values, "values", 2), as_count(guesses, "guesses", 1)
    with eagerly():
        centre = np.zeros(dimension_of(system)) if given is None else given.mean(axis=1)
        # All trajectories are held at once. The factor 5 is a margin for their working copies.
        floats = 5 * count * each * sum(periods) * len(centre) * (TRANSIENT_PERIODS + max(periods))
        require_memory(floats, "The search", "Lower values or guesses")
        between = values_between(*bounds, count)
        system = _checked(system, centre, parameter, between)
        atlas = Atlas(
            parameter,
            bounds,
            Settings.checked(**options),
            as_count(max_m, "max_m", 1),
            as_step_limits(max_points, max_step),
            as_count(max_branches, "max_branches", 1),
        )
        search = Search(system, as_scalar(t0, "t0"), periods, between, each, atlas, progress)
        region = search.everywhere(len(centre)) if given is None else search.within(given)
    searched = Searched(
        between, region, periods, atlas.max_m, each * sum(periods), atlas.all_gaps()
    )
    result = Diagram(parameter, bounds, sorted(atlas.branches, key=_rank), searched)
    _report(result, search)
    return result
