"""Orbits from a batch of Newton solves."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.checks import prepare
from .._core.inputs import as_box, as_count, as_scalar
from .._core.newton import MAX_ITERATIONS
from .._core.status import report
from .._core.system import System, wrap
from .._integrate.settings import MAX_STEPS, TOL, Settings, Solver
from .._integrate.solve import solve
from .._maps.points import for_each_point
from .._orbits.find import as_winding, converge
from .._orbits.orbit import Orbit
from .._orbits.shooting import Cycle


def _spread(box: np.ndarray, count: int) -> np.ndarray:
    """Points that fill the box evenly in any dimension: an additive recurrence from its middle."""
    d = len(box)
    ratio = functools.reduce(lambda r, _: (1 + r) ** (1 / (d + 1)), range(40), 2.0)
    unit = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, d + 1))) % 1
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])


def _attempt(x: Array, cycle: Cycle, periods: Array) -> tuple[Orbit, Array]:
    orbit = converge(cycle, x, damped=True, segments=1, max_iterations=MAX_ITERATIONS)
    return orbit, solve(cycle.system, orbit.x, cycle.t0, periods, cycle.settings)[0]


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

    Args:
        box: `(lo, hi)` for each coordinate of the state at `t0`.
        guesses: How many points to start from. The other options are those of `find_orbit`.
    """
    box = as_box(box)
    seeds = _spread(box, as_count(guesses, "guesses", 1))
    system, seeds = prepare(system, seeds, batch=True, name="box")
    settings, m = Settings.checked(tol, solver, max_steps), as_count(m, "m", 1)
    turns = as_winding(winding, system, len(box))
    cycle = Cycle(system, as_scalar(t0, "t0"), np.int64(m), turns, settings)
    orbits, points = jax.device_get(
        for_each_point(
            _attempt, seeds, cycle, np.arange(m), name="search_orbits", progress=progress, work=4096
        )
    )
    if not np.isfinite(orbits.newton_residuals).any():  # Nothing was searched at all.
        report("search_orbits", orbits.code)

    def meets(x: np.ndarray, others: np.ndarray, radius: float) -> bool:
        return bool((np.abs(wrap(system, others - x)).max(axis=1) <= radius).any())

    outside = np.maximum(box[:, 0] - orbits.x, orbits.x - box[:, 1]).max(axis=1) > 0
    kept: list[int] = []
    for i in sorted(np.flatnonzero(orbits.code == 0), key=lambda i: (outside[i], orbits.error[i])):
        radius = 1e-8 * (1 + np.abs(orbits.x[i]).max()) + 10 * orbits.error[i]
        if not any(meets(orbits.x[i], others, radius) for others in (points[i, 1:], *points[kept])):
            kept.append(int(i))
    kept.sort(key=lambda i: tuple(orbits.x[i].round(8)))
    return [_member(orbits, i, cycle) for i in kept]


def _member(orbits: Orbit, index: int, cycle: Cycle) -> Orbit:
    rows = {
        name: jax.device_put(value[index])
        for name, value in vars(orbits).items()
        if name != "cycle"
    }
    return Orbit(cycle=cycle, **rows)
