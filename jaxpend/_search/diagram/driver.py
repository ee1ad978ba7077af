"""The whole response diagram in one call."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Unpack

import numpy as np

from ..._continuation.branch import Branch
from ..._continuation.follow import MAX_POINTS
from ..._core.checks import dimension_of, prepare
from ..._core.inputs import as_box, as_count, as_finite, as_scalar, require_known
from ..._core.limits import MAX_BOUND, MAX_SUBHARMONIC, require_memory
from ..._core.periodicity import require_periodic
from ..._core.settings import Options, Settings, with_options
from ..._core.status import Status, warn
from ..._core.system import System, with_params
from ..._core.types import Box, Input, Scalar
from ..._jax.parallel import progress_bar
from ..._jax.tracing import eagerly, is_concrete
from ..._orbits.orbit import Orbit
from .atlas import Atlas
from .region import box_around, first_box, seeds_in, values_between
from .result import Diagram, Searched
from .scout import SETTLING, Scout

_HASTY = 3000  # The most steps in a period from a guess, unless that finds nothing at all.
_NEAR_SADDLES = 256  # So many points are looked at for a very unstable balance of the field.


@dataclasses.dataclass
class _Search:
    """`guesses` counts the states at each value."""

    system: System
    t0: Scalar
    periods: tuple[int, ...]
    guesses: int
    settings: Settings
    atlas: Atlas
    failures: set[Status] = dataclasses.field(default_factory=set)

    def at(self, value: float) -> System:
        return with_params(self.system, {self.atlas.parameter: np.float64(value)})

    def _scout(self, value: float) -> Scout:
        return Scout(self.at(value), self.t0, self.periods, self.settings, self.failures)

    def _add(self, orbits: Iterable[Orbit]) -> None:
        for orbit in orbits:
            self.atlas.add(orbit)

    def from_states(self, value: float, seeds: np.ndarray) -> np.ndarray:
        """All settle, and Newton's method starts from a third. It returns where they ended."""
        trails = (scout := self._scout(value)).trails(seeds)
        self._add(scout.where_settled(trails))
        shares = np.cumsum([0, *self.periods]) / sum(self.periods) * self.guesses / 3
        for m, (first, last) in zip(self.periods, itertools.pairwise(shares), strict=True):
            self._add(scout.from_seeds(trails[int(first) : int(np.ceil(last))], m))
        return trails[:, -1]

    def glance(self, values: np.ndarray, box: Box, is_nested: bool) -> None:
        """At both bounds and between them, first from the middle of the box."""
        seeds = seeds_in(box, self.guesses, is_nested)
        for value in values[[0, len(values) // 2, -1]]:
            self.from_states(value, seeds)
        was_hasty = self.settings.max_steps < self.atlas.settings.max_steps
        if was_hasty and Status.MAX_STEPS in self.failures and not self.atlas.branches:
            self.settings = self.atlas.settings
            self.glance(values, box, is_nested)

    def comb(self, values: np.ndarray, box: Box, is_nested: bool, progress: bool) -> None:
        """Each value has other seeds, and one state goes along as in an experiment."""
        seeds = seeds_in(box, len(values) * self.guesses + 1, is_nested)
        carried = seeds[:1]
        with progress_bar(len(values), "diagram", progress, "value") as bar:
            for value, some in zip(values, np.split(seeds[1:], len(values)), strict=True):
                ends = self.from_states(value, np.vstack([some, carried]))
                carried = np.vstack([carried, ends[np.isfinite(ends).all(axis=1)]])[-1:]
                bar.update()
        for value in values[[0, -1]]:
            self._add(self._scout(value).near_saddles(seeds_in(box, _NEAR_SADDLES, False), box))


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


def _rank(branch: Branch) -> tuple:
    """By period; then the widest first, and then the most stable."""
    return branch.m, -np.ptp(branch.values), -branch.stable.mean()


def _report(result: Diagram, failures: set[Status]) -> None:
    if not result.branches:
        causes = "; ".join(status.message.split(":")[0] for status in sorted(failures))
        warn(
            f"diagram found no orbit ({causes or 'each had a shorter period'}). Give a box that "
            "holds the motion, or other periods m."
        )
    elif result.shortfalls:
        warn(f"diagram is incomplete: {'; '.join(result.shortfalls)}.")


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
    values: int = 32,
    guesses: int = 6,
    max_points: int = MAX_POINTS,
    max_branches: int = 100,
    progress: bool = True,
    **options: Unpack[Options],
) -> Diagram:
    """The branches of periodic orbits between two values of a parameter, with no orbit to start.

    It looks for starts by settling and by Newton's method, follows each both ways, and switches
    at period doublings and branch points. A search proves nothing about what it does not find.

    Args:
        bounds: `(lo, hi)` for the parameter.
        box: `(lo, hi)` for each coordinate at `t0`. By default it is inferred.
        m: The period of the starts, in forcing periods; or several, such as `(1, 3)`.
        max_m: The longest period to which a period doubling is followed.
        values: At so many values of the parameter it looks for starts.
        guesses: The states that it tries at each, for each forcing period in `m`.
        max_points: The most steps along a branch, each way. The rest is as for `find_orbit`.
    """
    if not is_concrete((system, bounds, box, t0, options)):
        raise TypeError(
            "diagram returns lists, which JAX cannot trace. Call it outside jit, vmap and grad."
        )
    bounds, periods, t0 = _as_bounds(bounds), _as_periods(m), as_scalar(t0, "t0")
    given = None if box is None else as_box(box)
    count, each = as_count(values, "values", 2), as_count(guesses, "guesses", 1) * sum(periods)
    limits = {"max_m": max_m, "max_points": max_points, "max_branches": max_branches}
    limits = {name: as_count(limit, name, 1, MAX_BOUND) for name, limit in limits.items()}
    with eagerly():
        centre = np.zeros(dimension_of(system)) if given is None else given.mean(axis=1)
        floats = each * len(centre) * (4 * count + SETTLING + 2 * max(periods))
        require_memory(floats, "The search", "Lower values or guesses")
        system, _ = prepare(system, centre, name="box")
        require_known([parameter], system.params)
        as_scalar(system.params[parameter], f"A parameter to continue, like {parameter!r},")
        between = values_between(*bounds, count)
        for bound in bounds:
            system.replace(**{parameter: bound})
        require_periodic(system, centre, {parameter: between})

        settings = Settings.checked(**options)
        hasty = dataclasses.replace(settings, max_steps=np.minimum(settings.max_steps, _HASTY))
        atlas = Atlas(parameter, bounds, settings, **limits)
        search = _Search(system, t0, periods, each, hasty, atlas)
        middle = search.at(between[count // 2])
        region = first_box(middle, len(centre), t0) if given is None else given
        search.glance(between, region, given is None)
        if given is None and (wider := box_around(middle, atlas.branches, bounds, t0)) is not None:
            region = wider
        search.comb(between, region, given is None, progress)
    searched = Searched(between, region, periods, limits["max_m"], each, tuple(atlas.gaps))
    result = Diagram(parameter, bounds, sorted(atlas.branches, key=_rank), searched)
    _report(result, search.failures)
    return result
