"""Orbits from a batch of Newton solves."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import prepare
from .._core.inputs import as_box, as_count, as_scalar
from .._core.limits import require_memory
from .._core.settings import MAX_STEPS, TOL, Settings, Solver
from .._core.status import report
from .._core.system import System, wrap
from .._integrate.solve import solve
from .._jax.interrupt import interruptible
from .._jax.parallel import pad
from .._jax.programs import program
from .._maps.points import for_each_point
from .._numerics.newton import MAX_ITERATIONS
from .._orbits.find import as_winding, converge
from .._orbits.orbit import Orbit
from .._orbits.shooting import Cycle

_MAX_GROWTH = math.log(1e3)  # Single shooting finds a saddle that grows by more only by luck.
_SEGMENT_GROWTH, _MAX_SEGMENTS = 3, 64


def _spread(box: np.ndarray, count: int) -> np.ndarray:
    """Points that fill the box evenly in any dimension: an additive recurrence from its middle."""
    d = len(box)
    ratio = functools.reduce(lambda r, _: (1 + r) ** (1 / (d + 1)), range(40), 2.0)
    unit = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, d + 1))) % 1
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])


def _attempt(x: Array, cycle: Cycle, periods: Array) -> tuple[Orbit, Array]:
    """An orbit from the guess `x`, and its points at each forcing period."""
    orbit = converge(cycle, x, damped=True, segments=1, max_iterations=MAX_ITERATIONS)
    return orbit, solve(cycle.system, orbit.x, cycle.t0, periods, cycle.settings)[0]


def _attempt_saddle(x: Array, cycle: Cycle, m: int, each: int) -> tuple[Orbit, Array]:
    """The same for an orbit that stays near `x`, with `each` segments in a period."""
    nodes = jnp.tile(x, (m * each, 1))
    orbit = converge(
        cycle, nodes, damped=True, segments=m * each, max_iterations=MAX_ITERATIONS // 2
    )
    return orbit, orbit.nodes[::each]


@program("none")
def _linearized(system: System, seeds: Any) -> tuple[Array, Array]:
    """The field and its Jacobian at each seed, on average over the period."""
    ts = (np.arange(8) + 0.382) / 8 * system.period

    def mean(function: Any) -> Array:
        return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(ts, seeds).mean(axis=1)

    return mean(system.field), mean(jax.jacfwd(system.field, 1))


def _near_strong_saddles(
    cycle: Cycle, seeds: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, float]:
    """The seeds that lie near a very unstable balance of the field, and its growth in mT."""
    field, jacobian = jax.device_get(_linearized(cycle.system, seeds))
    is_finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(field).all(axis=1)
    width = np.where(box[:, 1] > box[:, 0], box[:, 1] - box[:, 0], 1)
    field, jacobian = field[is_finite] / width, jacobian[is_finite] * width / width[:, None]
    growth = np.linalg.eigvals(jacobian).real.max(axis=1) * cycle.m * float(cycle.system.period)
    distance = np.abs(np.linalg.pinv(jacobian) @ field[..., None]).max(axis=(1, 2))
    chosen = [i for i in np.argsort(distance) if growth[i] > _MAX_GROWTH and distance[i] < 0.25]
    chosen = chosen[: max(len(seeds) // 16, 1)]
    return seeds[is_finite][chosen], growth[chosen].max(initial=0)


class _Found(NamedTuple):
    orbit: Orbit
    points: np.ndarray

    def meets(self, points: np.ndarray) -> bool:
        orbit = self.orbit
        radius = 1e-8 * orbit.scale + 10 * orbit.errors
        return bool((np.abs(wrap(orbit.system, points - orbit.x)) <= radius).all(axis=1).any())


def _converged(orbits: Orbit, points: np.ndarray, cycle: Cycle) -> list[_Found]:
    def member(i: Any) -> Orbit:
        rows = {name: value[i] for name, value in vars(orbits).items() if name != "cycle"}
        return Orbit(cycle=cycle._replace(scale=orbits.scale[i]), **rows)

    return [_Found(member(i), points[i]) for i in np.flatnonzero(orbits.code == 0)]


def _distinct(found: list[_Found], box: np.ndarray) -> list[Orbit]:
    """One of each orbit of minimal period: its most accurate point within the box, if any."""

    def rank(one: _Found) -> tuple:
        x = one.orbit.x
        return ((x < box[:, 0]) | (x > box[:, 1])).any(), (one.orbit.errors / one.orbit.scale).max()

    kept: list[_Found] = []
    for one in sorted(found, key=rank):
        if not any(map(one.meets, (one.points[1:], *(other.points for other in kept)))):
            kept.append(one)
    unit = np.max([one.orbit.scale for one in kept] or [1], axis=0)
    return sorted((one.orbit for one in kept), key=lambda orbit: tuple((orbit.x / unit).round(8)))


def _on_device(orbit: Orbit) -> Orbit:
    return dataclasses.replace(jax.device_put(orbit), cycle=orbit.cycle)


@interruptible
def search_orbits(
    system: System,
    box: Any,
    m: int = 1,
    t0: float = 0.0,
    winding: Any = 0,
    *,
    guesses: int = 256,
    tol: float = TOL,
    solver: Solver = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> list[Orbit]:
    """The distinct orbits of minimal period mT that Newton's method finds from points of `box`.

    Two solutions are one orbit if they differ by whole forcing periods, or by 2π in an angle. A
    search proves nothing about the orbits that it does not find, and may find some outside the box.
    Where the field has a very unstable balance, it tries multiple shooting too.

    Args:
        box: `(lo, hi)` for each coordinate of the state at `t0`.
        guesses: How many points to start from. The other options are those of `find_orbit`.
    """
    box = as_box(box)
    count, m, d = as_count(guesses, "guesses", 1), as_count(m, "m", 1), len(box)
    floats = 2 * count * d * (m + MAX_ITERATIONS + 20 * d)
    require_memory(
        floats, f"A search from {count:.6g} guesses with m = {m:.6g}", "Lower guesses or m"
    )
    seeds = _spread(box, count)
    system, seeds = prepare(system, seeds, batch=True, name="box")
    settings = Settings.checked(tol, solver, max_steps)
    turns = as_winding(winding, system, len(box))
    cycle = Cycle(system, as_scalar(t0, "t0"), np.int64(m), turns, settings)
    options: Any = {"name": "search_orbits", "progress": progress, "work": 4096}
    orbits, points = jax.device_get(for_each_point(_attempt, seeds, cycle, np.arange(m), **options))
    if not np.isfinite(orbits.newton_residuals).any():  # Nothing was searched at all.
        report("search_orbits", orbits.code)
    found = _converged(orbits, points, cycle)

    seeds, growth = _near_strong_saddles(cycle, seeds, box)
    if len(seeds) and not turns.any():
        each = min(2 ** math.ceil(math.log2(max(growth / m / _SEGMENT_GROWTH, 1))), _MAX_SEGMENTS)
        batch = pad(seeds, max(count // 16, 1))
        results = for_each_point(_attempt_saddle, batch, cycle, static=(m, each), **options)
        orbits, points = jax.device_get(results)
        found += _converged(orbits, points, cycle)
    return [_on_device(orbit) for orbit in _distinct(found, box)]
