"""Basins of attraction, by iterating the stroboscopic map from each point until it nears a sink."""

from collections.abc import Sequence
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare
from .._core.inputs import as_integer, as_positive, as_scalar
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, report
from .._core.system import System, wrap
from .._core.types import Input, Scalar, State
from .._integrate.solve import solve
from .._jax.tracing import eagerly, is_concrete
from .._maps.points import for_each_point
from .._orbits.check import Claim, refutation
from .._orbits.orbit import Orbit, require_orbit

_ROUND = 16  # Periods between two tests for an attractor: time for a passing point to leave it.
_WORK = 1000  # The nominal cost of a point, in periods, which sizes the chunks of a batch.


def _label(
    x: State,
    system: System,
    t0: Scalar,
    targets: Array,
    owners: Array,
    count: Array,
    radii: Array,
    settings: Settings,
) -> tuple[Array, Array]:
    """The index of the attractor that `x` settles on, or −1, and the status.

    Args:
        targets: The points of all the attractors at time `t0`.
        owners: The index of the attractor to which each target belongs.
        radii: How near to each target a point must come, in each coordinate.
    """
    # A point that is listed twice must have one radius, or the later entry might capture first.
    is_duplicate = jnp.all(jnp.abs(wrap(system, targets[:, None] - targets)) <= radii, axis=2)
    radii = jnp.max(is_duplicate[..., None] * radii, axis=1)

    def attractor_at(x: State) -> Array:
        is_near = jnp.all(jnp.abs(wrap(system, x - targets)) <= radii, axis=1)
        return jnp.where(is_near.any(), owners[jnp.argmax(is_near)], -1)

    def is_open(state: tuple) -> Array:
        periods, x, _, before, now = state
        return (periods < count) & jnp.isfinite(x).all() & ((now < 0) | (now != before))

    def one_round(state: tuple) -> tuple:
        periods, x, *_, now = state
        x, code = solve(system, x, t0, _ROUND, settings)
        return periods + _ROUND, wrap(system, x), code, now, attractor_at(x)

    # A point has settled when two tests in a row find it at the same attractor.
    start = 0, lax.stop_gradient(x), 0, -1, attractor_at(x)
    *_, code, before, now = lax.while_loop(is_open, one_round, start)
    # A blow-up means that the point escapes, and is no failure. Running out of steps is one.
    has_escaped = (code == Status.BLOW_UP.value) | (code == Status.NOT_FINITE.value)
    return jnp.where(now == before, now, -1), jnp.where(has_escaped, 0, code)


@with_options
def basins(
    system: System,
    x: Input,
    attractors: Sequence[Orbit],
    t0: Scalar = 0.0,
    *,
    count: int = 2000,
    radius: float = 1e-4,
    progress: bool = True,
    **options: Unpack[Options],
) -> Array:
    """For each state of `x` at time `t0`, the index of the attractor that it settles on, or −1.

    Angles are taken modulo 2π. The label is −1 for a point that escapes, that settles on anything
    else, or that has not settled after `count` periods.

    Args:
        attractors: Orbits of `system` of the kind `"sink"`, of any periods and with any `t0`.
        count: The most periods for each point, rounded up to a multiple of 16.
        radius: How near a point must come to an attractor, and stay, relative to its `scale`.
            The other options are those of `flow`.
    """
    system, x = prepare(system, x, batch=True)
    t0, settings = as_scalar(t0, "t0"), Settings.checked(**options)
    limit, share = as_integer(count, "count", 1), as_positive(radius, "radius")
    attractors = [attractors] if isinstance(attractors, Orbit) else list(attractors)
    if not attractors:
        raise ValueError("attractors is empty. Find some with search_orbits, and keep the sinks.")
    with eagerly():
        for index, orbit in enumerate(attractors):
            _check_attractor(orbit, index, system, x.shape[-1])
    targets = jnp.concatenate(
        [orbit.at(t0 + np.arange(orbit.m) * orbit.system.period) for orbit in attractors]
    )
    owners = np.repeat(np.arange(len(attractors)), [orbit.m for orbit in attractors])
    radii = share * np.array([orbit.scale for orbit in attractors])[owners]
    args = *lax.stop_gradient((system, t0, targets)), owners, limit, radii, settings
    labels, code = for_each_point(_label, x, *args, name="basins", progress=progress, work=_WORK)
    report("basins", code)
    return labels


def _is_orbit_of(orbit: Orbit, system: System) -> bool:
    """Whether `orbit` closes under `system`, and has the same monodromy there.

    The systems cannot be compared directly, as the same equations can be written down twice.
    """
    claim = Claim.of(orbit)
    return refutation(claim._replace(cycle=claim.cycle._replace(system=system))) is None


def _check_attractor(orbit: Orbit, index: int, system: System, d: int) -> None:
    require_orbit(orbit, "basins")
    if orbit.kind != "sink":
        raise ValueError(
            f"Attractor {index} is of the kind {orbit.kind!r}. Only a sink has a basin."
        )
    if len(orbit.x) != d or (is_concrete(system) and not _is_orbit_of(orbit, system)):
        raise ValueError(
            f"Attractor {index} is an orbit of {orbit.system}, which is another equation than "
            f"{system}. Find it again with find_orbit(system, orbit.x, orbit.m, orbit.t0)."
        )
