"""The main job: from a resonance to its orbits."""

from typing import Unpack

import jax
import numpy as np

from .._continuation.follow import MAX_POINTS, follow
from .._continuation.path import Path, Rejected
from .._continuation.units import Range
from .._core.inputs import as_count
from .._core.limits import MAX_BOUND
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, warn
from .._core.perturbed import PerturbedHamiltonian
from .._core.system import is_angle, with_params
from .._core.types import Input, Integer
from .._jax.parallel import in_batches
from .._jax.tracing import is_eager
from .._melnikov import bifurcation
from .._melnikov.function import find_zeros, sample_loop
from .._melnikov.period import has_kinks
from .._melnikov.resonance import check_resonance, find_level
from .._numerics.zeros import periodic_zeros
from .._orbits.orbit import Orbit
from .._orbits.shooting import Cycle

Seed = tuple[float, np.ndarray, float]  # An orbit at some eps: t0, x and that eps.

# eps is halved until B keeps its shape this well, or is only this many times its noise.
_SETTLED, _CLEAR = 0.03, 1e5
_MAX_HALVINGS = 30
_BETWEEN = 167  # A node of the loop that no symmetry singles out.


def _from_bifurcation_function(
    system: PerturbedHamiltonian, x: np.ndarray, m: Integer, noise: float, settings: Settings
) -> list[Seed] | None:
    """The zeros of B, at an eps small enough for them to be resonant orbits; None if B is noise."""
    eps, period = float(system.params["eps"]), float(system.period)

    def at(eps: float, t0: np.ndarray) -> tuple:
        weaker = with_params(system, {"eps": np.float64(eps)})
        return jax.device_get(bifurcation.with_slope(weaker, x, m, t0, settings))

    probes = np.arange(bifurcation.GRID) / bifurcation.GRID * period
    chosen, before = None, np.nan
    for trial in eps / 2.0 ** np.arange(_MAX_HALVINGS):
        values = at(trial, probes)[0]
        size = np.abs(values).max()  # NaN if eps is too large for B to exist.
        if size > noise:
            chosen = trial
        if size < _CLEAR * noise or np.abs(values / size - before).max() < _SETTLED:
            break
        before = values / size
    if chosen is None:
        return None
    t0, _, _ = periodic_zeros(lambda t0: at(chosen, t0)[:2], period, noise, bifurcation.GRID)
    if not len(t0):
        return []
    starts = in_batches(lambda t0: at(chosen, t0)[2], t0, bifurcation.GRID)
    return [(t, start, chosen) for t, start in zip(t0, starts, strict=True)]


def _follow(cycle: Cycle, seed: Seed, size: float, max_points: int) -> Orbit | None:
    """`size` is that of Melnikov's function, were there no cancellation."""
    t0, x, eps = seed
    to = float(cycle.system.params["eps"])
    # This eps would change the energy by itself.
    strong = cycle.scale.prod() / (size * cycle.system.period)
    range_ = Range.fixed(eps, min(4 * abs(to), 4 * strong) or strong)
    path = Path.of(cycle._replace(t0=t0), cycle.scale[None], {"eps": range_}, energy=size / 4)
    try:
        path, nodes = path.clear_start(x[None])
        start = path.point(np.append(nodes, eps) / path.scale, np.copysign(1, to) * path.leading)
        trail = follow(start, to, stop_at_fold=True, max_points=max_points)
        if trail.status == Status.SUCCESS:
            return trail.end.orbit()
        reason = trail.message
        if abs(trail.end.value - eps) <= 1e-6 * abs(to):
            reason += ". The level may be too near a separatrix to resolve: try a smaller m"
    except Rejected as rejection:
        reason = f"it could not be started: {rejection.cause.message}"
    warn(f"The orbit from t0 = {t0:.6g} does not reach eps = {to:g} and is left out: {reason}.")
    return None


@with_options
def resonant_orbits(
    system: PerturbedHamiltonian,
    m: Integer,
    n: Integer = 1,
    near: Input | None = None,
    *,
    max_points: int = MAX_POINTS,
    **options: Unpack[Options],
) -> list[Orbit]:
    """The distinct orbits that the resonance m:n leaves at the system's eps. No guess is needed.

    They have the period mT and make `n` loops. Each is followed from a simple zero of Melnikov's
    function at eps = 0, and keeps that zero as its `t0`. Where that function vanishes identically
    the zeros of `bifurcation_function` take its place.

    The list is empty where there is no zero. A `ConvergenceWarning` tells of an orbit that ends at
    a fold on the way, and of a resonance that is too weak to decide at this eps.

    Args:
        near: A point of the wanted family of unperturbed orbits, as for `resonance`.
        max_points: The most steps in eps for each orbit.
    """
    if not is_eager():
        raise TypeError(
            "resonant_orbits returns a list, which JAX cannot trace. Call it once outside, and "
            "give its orbits to find_orbit as guesses."
        )
    system, m, n, near = check_resonance(system, m, n, near)
    settings = Settings.checked(**options)
    max_points = as_count(max_points, "max_points", 1, MAX_BOUND)
    rescaled, _, level = find_level(system, m, n, near, settings.tighter())
    x = np.asarray(level.x)
    loop = sample_loop(system, x, m, 1, settings)
    if system.directions.size or has_kinks(system):  # The level's own point tends to be on one.
        x = np.asarray(loop.points)[_BETWEEN]
        loop = sample_loop(system, x, m, 1, settings)
    zeros = find_zeros(system, loop, settings)
    if zeros.status:
        warn(f"resonant_orbits could not compute Melnikov's function: {zeros.status.message}.")
        return []

    seeds: list[Seed] | None = [(t0, x, 0.0) for t0 in zeros.t0]
    if zeros.vanishes:
        seeds = _from_bifurcation_function(system, x, m, zeros.error, settings)
    if seeds is None:
        warn(
            f"The resonance {m}:{n} cannot be decided at eps = {system.params['eps']:g}: "
            "Melnikov's function vanishes, and the bifurcation function is lost in rounding. "
            "Try a larger eps."
        )
        return []

    points = np.asarray(loop.points)
    winding = np.round(is_angle(system, 2) * (points[-1] - x) / (2 * np.pi)).astype(np.int64)
    # A rotation has no extent of its own in the angle, and little in the speed.
    scale = np.asarray(rescaled.unit) if winding.any() else np.ptp(points, axis=0) / 2
    cycle = Cycle(system, np.zeros(()), m, winding, settings, scale)
    # An orbit passes x once in each of its n loops, so the zeros repeat with the period T/n.
    orbits = [
        _follow(cycle, seed, float(loop.size), max_points)
        for seed in seeds[: -(-len(seeds) // int(n))]
    ]
    return [orbit for orbit in orbits if orbit is not None]
