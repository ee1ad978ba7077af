"""Basins of attraction."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare
from .._core.compile import is_concrete
from .._core.inputs import as_integer, as_positive, as_scalar
from .._core.system import System, wrap
from .._integrate.settings import MAX_STEPS, TOL, Settings, Solver
from .._integrate.solve import solve
from .._maps.points import for_each_point
from .._orbits.orbit import Orbit, require_orbit

_ROUND = 16  # Periods between two looks at a point.


def _label(
    x: Array,
    system: System,
    t0: Array,
    targets: Array,
    owners: Array,
    count: Array,
    radius: Array,
    settings: Settings,
) -> Array:
    def captor(x: Array) -> Array:
        distance = jnp.abs(wrap(system, x - targets)).max(axis=1) / (
            1 + jnp.abs(targets).max(axis=1)
        )
        return jnp.where(distance.min() <= radius, owners[jnp.argmin(distance)], -1)

    def is_open(state: tuple) -> Array:
        periods, x, before, now = state
        return (periods < count) & jnp.isfinite(x).all() & ((now < 0) | (now != before))

    def one_round(state: tuple) -> tuple:
        periods, x, _, now = state
        x = wrap(system, solve(system, x, t0, _ROUND, settings)[0])
        return periods + _ROUND, x, now, captor(x)

    # A point has settled when two looks in a row find it at the same attractor.
    *_, before, now = lax.while_loop(is_open, one_round, (0, lax.stop_gradient(x), -1, captor(x)))
    return jnp.where(now == before, now, -1)


def basins(
    system: System,
    x: Any,
    attractors: Sequence[Orbit],
    t0: float = 0.0,
    *,
    count: int = 2000,
    radius: float = 1e-4,
    tol: float = TOL,
    solver: Solver = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> Array:
    """For each state of `x` at time `t0`, the index of the attractor that it settles on, or −1.

    Angles are taken modulo 2π. The label is −1 for a point that escapes, that settles on anything
    else, or that has not settled after `count` periods.

    Args:
        attractors: Orbits of `system` of the kind `"sink"`, of any periods and with any `t0`.
        radius: How near a point must come to an attractor, and stay, relative to its size.
            The other options are those of `flow`.
    """
    system, x = prepare(system, x, batch=True)
    t0, attractors = (
        as_scalar(t0, "t0"),
        [attractors] if isinstance(attractors, Orbit) else list(attractors),
    )
    if not attractors:
        raise ValueError("attractors is empty. Find some with search_orbits, and keep the sinks.")
    with jax.core.eval_context():
        for index, orbit in enumerate(attractors):
            _check_attractor(orbit, index, system, x.shape[-1])
    targets = jnp.concatenate(
        [orbit.at(t0 + np.arange(orbit.m) * orbit.system.period) for orbit in attractors]
    )
    owners = np.repeat(np.arange(len(attractors)), [orbit.m for orbit in attractors])
    limits = (
        as_integer(count, "count", 1),
        as_positive(radius, "radius"),
        Settings.checked(tol, solver, max_steps),
    )
    args = lax.stop_gradient((system, t0, targets))
    return for_each_point(
        _label, x, *args, owners, *limits, name="basins", progress=progress, work=1000
    )


def _check_attractor(orbit: Orbit, index: int, system: System, d: int) -> None:
    require_orbit(orbit, "basins")
    if orbit.kind != "sink":
        raise ValueError(
            f"Attractor {index} is of the kind {orbit.kind!r}. Only a sink has a basin."
        )
    ours, theirs = system.params, orbit.system.params
    differs = is_concrete(ours) and not all(
        np.array_equal(v, theirs.get(k)) for k, v in ours.items()
    )
    if differs or len(orbit.x) != d:
        raise ValueError(f"Attractor {index} is an orbit of {orbit.system}, and not of {system}.")
