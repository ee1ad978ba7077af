"""Search a box of states for periodic orbits, by damped Newton shooting from many guesses."""

import dataclasses
import functools
from typing import NamedTuple, Unpack

import jax
import numpy as np

from .._core.checks import prepare
from .._core.inputs import as_box, as_count, as_scalar
from .._core.limits import require_memory
from .._core.settings import Options, Settings, with_options
from .._core.status import report, warn
from .._core.system import System, wrap
from .._core.types import Input, State
from .._jax.parallel import map_rows
from .._jax.tracing import library
from .._maps.points import for_each_point
from .._maps.states import states_at
from .._numerics.newton import MAX_ITERATIONS
from .._orbits.admissible import is_virtual
from .._orbits.check import checked
from .._orbits.conservation import why_not_isolated
from .._orbits.converge import converge
from .._orbits.find import as_winding
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .._orbits.restarts import MAX_GROWTH, MAX_SEGMENTS, mean_field, segments_for

_MAX_UNBATCHED = 4096  # Up to this many guesses are solved in turn, by `find_orbit`'s program.
_GUESSES_PER_TASK = 8  # A thread solves so many in turn between updates of the progress bar.
_PERIODS_PER_GUESS = 4096  # A generous estimate of one solve's work, to size a batch's chunks.
# Multiple shooting is costly, so it gets one seed in so many at most, and only those whose Newton
# step to an equilibrium is shorter than this share of the box.
_SEEDS_PER_SADDLE_SEED, _NEAR_SADDLE = 16, 0.25
_SAME_SADDLE = 0.3  # An unstable orbit within this share of the box is the one that a seed aims at.
# States are equal within this share of their typical size, plus this margin on the error estimate.
_SAME, _ERROR_MARGIN = 1e-8, 10


def spread(box: np.ndarray, count: int) -> np.ndarray:
    """Return `count` low-discrepancy points of `box`, in any dimension, starting at its centre.

    They form a Kronecker sequence (an additive recurrence) on the generalized golden ratio.
    """
    d = len(box)
    # The root of r^(d+1) = r + 1, by a fixed-point iteration that reaches rounding in 40 steps.
    ratio = functools.reduce(lambda r, _: (1 + r) ** (1 / (d + 1)), range(40), 2.0)
    unit = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, d + 1))) % 1
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])


def _solve_from(x: State, cycle: ShootingProblem, segments: int) -> Orbit:
    """Run damped Newton shooting from the state `x`.

    With several segments, `x` is the guess for every node, which suits an orbit that stays near it.
    """
    guess = x if segments == 1 else library(x).tile(x, (segments, 1))
    limit = MAX_ITERATIONS if segments == 1 else MAX_ITERATIONS // 2
    return converge(cycle, guess, damped=True, segments=segments, max_iterations=limit)


def _solve_from_each(
    seeds: np.ndarray, cycle: ShootingProblem, segments: int, progress: bool
) -> Orbit:
    """Run Newton shooting from each seed, and return one batched `Orbit` of NumPy arrays.

    Its `cycle` field holds only the scale of each orbit; `_converged` restores the rest.
    """

    def on_host(orbit: Orbit) -> Orbit:
        fields: dict = vars(orbit) | {"cycle": orbit.scale}
        return jax.tree.map(np.asarray, Orbit(**fields))

    if len(seeds) > _MAX_UNBATCHED:
        options: dict = {"name": "search_orbits", "progress": progress, "work": _PERIODS_PER_GUESS}
        return on_host(for_each_point(_solve_from, seeds, cycle, static=(segments,), **options))

    def in_turn(seeds: np.ndarray) -> Orbit:
        orbits = [on_host(_solve_from(x, cycle, segments)) for x in seeds]
        return jax.tree.map(lambda *rows: np.stack(rows), *orbits)

    return map_rows(in_turn, seeds, _GUESSES_PER_TASK, "search_orbits", progress)


def _near_strong_saddles(
    cycle: ShootingProblem, seeds: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, float]:
    """Select the seeds near a strongly unstable equilibrium of the time-averaged field.

    Also return the largest log growth among them: the leading eigenvalue's real part times mT.
    """
    field, jacobian = jax.device_get(mean_field(cycle.system, seeds))
    is_finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(field).all(axis=1)
    width = box[:, 1] - box[:, 0]
    if not width.all():
        width = np.where(width > 0, width, cycle.survey(box.mean(axis=1)).surroundings)
    field, jacobian = field[is_finite] / width, jacobian[is_finite] * width / width[:, None]
    growth = np.linalg.eigvals(jacobian).real.max(axis=1) * cycle.m * float(cycle.system.period)
    distance = np.abs(np.linalg.pinv(jacobian) @ field[..., None]).max(axis=(1, 2))
    chosen = [
        i for i in np.argsort(distance) if growth[i] > MAX_GROWTH and distance[i] < _NEAR_SADDLE
    ]
    chosen = chosen[: max(len(seeds) // _SEEDS_PER_SADDLE_SEED, 1)]
    seeds, growth = seeds[is_finite][chosen], growth[chosen]
    if cycle.m > 1 and len(seeds):
        # An orbit that stays near such an equilibrium has the period T. Where single shooting
        # finds that orbit, multiple shooting would only find it again.
        short = _solve_from_each(seeds, cycle._replace(m=np.int64(1)), 1, False)
        offsets = np.abs(wrap(cycle.system, seeds[:, None] - short.x) / width).max(axis=2)
        is_strong = np.abs(short.multipliers[:, 0]) > np.exp(growth[:, None] / cycle.m / 2)
        is_unsolved = ~((offsets < _SAME_SADDLE) & is_strong).any(axis=1)
        seeds, growth = seeds[is_unsolved], growth[is_unsolved]
    return seeds, growth.max(initial=0)


def is_among(orbit: Orbit, states: np.ndarray, share: float = _SAME) -> bool:
    """Whether an orbit's state at t0 is one of `states`, to its error and a `share` of its size."""
    radius = share * np.asarray(orbit.scale) + _ERROR_MARGIN * np.asarray(orbit.errors)
    gaps = wrap(orbit.system, states - np.asarray(orbit.x))
    return bool((np.abs(gaps) <= radius).all(axis=1).any())


class _Found(NamedTuple):
    """A converged orbit and its `points`, one at each forcing period."""

    orbit: Orbit
    points: np.ndarray


def _converged(orbits: Orbit, cycle: ShootingProblem) -> list[_Found]:
    """Return the converged orbits of a batch, each with its state at every forcing period."""
    orbits = jax.tree.map(lambda a: a[orbits.code == 0], orbits)
    system, t0, m, _, settings, *_ = cycle
    if (segments := orbits.nodes.shape[1]) == 1 and m > 1:
        points = states_at(system, orbits.x, t0, np.arange(int(m)), settings, in_blocks=False)[0]
    else:
        points = orbits.nodes[:, :: segments // m]

    def member(i: int) -> Orbit:
        rows = {name: value[i] for name, value in vars(orbits).items()}
        rows["cycle"] = cycle._replace(scale=rows["cycle"])
        return Orbit(**rows)

    return [_Found(member(i), row) for i, row in enumerate(points)]


def _distinct(found: list[_Found], box: np.ndarray) -> list[Orbit]:
    """Drop duplicates, virtual orbits and those of a shorter period, and sort the rest by state.

    Each orbit is represented by its most accurate point, from within the box if it has one there.
    """

    def rank(one: _Found) -> tuple:
        x = one.orbit.x
        return ((x < box[:, 0]) | (x > box[:, 1])).any(), (one.orbit.errors / one.orbit.scale).max()

    kept: list[_Found] = []
    for one in sorted(found, key=rank):
        known = one.points[1:], *(other.points for other in kept)
        if not any(is_among(one.orbit, points) for points in known):
            kept.append(one)
    unit = np.max([one.orbit.scale for one in kept] or [np.ones(1)], axis=0)
    # Coordinates that agree to 8 digits tie, so that their errors do not decide the order.
    real = (one.orbit for one in kept if not is_virtual(one.orbit))
    return sorted(real, key=lambda orbit: tuple((orbit.x / unit).round(8)))


def _by_multiple_shooting(
    cycle: ShootingProblem, seeds: np.ndarray, box: np.ndarray, progress: bool
) -> list[_Found]:
    (seeds, growth), m = _near_strong_saddles(cycle, seeds, box), int(cycle.m)
    if not len(seeds):
        return []
    each = segments_for(growth / m, MAX_SEGMENTS)
    return _converged(_solve_from_each(seeds, cycle, m * each, progress), cycle)


def strong_saddles(cycle: ShootingProblem, seeds: np.ndarray, box: np.ndarray) -> list[Orbit]:
    """Find orbits by multiple shooting near strongly unstable equilibria of the averaged field."""
    return _distinct(_by_multiple_shooting(cycle, seeds, box, False), box)


def _with_jax_arrays(orbit: Orbit) -> Orbit:
    return dataclasses.replace(jax.device_put(orbit), cycle=orbit.cycle)


@with_options
def search_orbits(
    system: System,
    box: Input,
    m: int = 1,
    t0: float = 0.0,
    winding: Input = 0,
    *,
    guesses: int = 256,
    progress: bool = True,
    **options: Unpack[Options],
) -> list[Orbit]:
    """The distinct orbits of minimal period mT that Newton's method finds from points of `box`.

    Two solutions are one orbit if they differ by whole forcing periods, or by 2π in an angle. A
    search proves nothing about the orbits that it does not find, and may find some outside the box.
    Near a strongly unstable equilibrium of the time-averaged field it tries multiple shooting too.

    Args:
        box: `(lo, hi)` for each coordinate of the state at `t0`.
        guesses: How many points to start from. The other options are those of `find_orbit`.
    """
    box = as_box(box)
    count, m, d = as_count(guesses, "guesses", 1), as_count(m, "m", 1), len(box)
    # Roughly, two copies of each orbit: its m points, its Newton history and some d × d matrices.
    floats = 2 * count * d * (m + MAX_ITERATIONS + 20 * d)
    require_memory(
        floats, f"A search from {count:.6g} guesses with m = {m:.6g}", "Lower guesses or m"
    )
    seeds = spread(box, count)
    system, _ = prepare(system, seeds, batch=True, name="box")
    settings = Settings.checked(**options)
    system, turns = as_winding(winding, system, len(box))
    cycle = ShootingProblem(system, as_scalar(t0, "t0"), np.int64(m), turns, settings)
    orbits = _solve_from_each(seeds, cycle, 1, progress)
    if not np.isfinite(orbits.newton_residuals).any():  # Nothing was searched at all.
        report("search_orbits", orbits.code)
    found = _converged(orbits, cycle)
    found += [] if turns.any() else _by_multiple_shooting(cycle, seeds, box, progress)
    if not found and (reason := why_not_isolated(cycle, seeds[0])):
        warn(f"search_orbits found no isolated orbit. {reason}")
    distinct = [checked(_with_jax_arrays(orbit)) for orbit in _distinct(found, box)]
    report("search_orbits", np.array([orbit.code for orbit in distinct]))
    return [orbit for orbit in distinct if orbit.converged]
