"""Find the periodic orbits of a resonance m:n by the subharmonic Melnikov method.

The simple zeros of the Melnikov function (Melnikov 1963; Guckenheimer and Holmes 1983, §4.6) select
the unperturbed orbits that survive, and each is continued numerically to the system's eps. For a
nonlinear mode in any dimension the function is that of Cenedese and Haller (2020). Where it
vanishes identically in the plane, the bifurcation function B replaces it. Limit cycles are left to
`locking.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import Unpack

import jax
import numpy as np

from .._branches.starts import path_of
from .._continuation.follow import MAX_POINTS, follow
from .._continuation.point import Rejected
from .._continuation.units import Range
from .._core.inputs import as_count, as_resonance
from .._core.limits import MAX_BOUND
from .._core.perturbed import Perturbed, PerturbedHamiltonian
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, warn
from .._core.system import is_angle, with_params
from .._core.types import Input, Integer, State
from .._jax.parallel import in_batches
from .._jax.tracing import is_eager
from .._melnikov import bifurcation
from .._melnikov.function import MelnikovZeros, find_zeros, sample_loop
from .._melnikov.level import find_level
from .._melnikov.period import has_kinks
from .._melnikov.quadrature import SampledOrbit, calibrated
from .._melnikov.resonance import check_resonance
from .._numerics.zeros import periodic_zeros
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .._problems.gaps import EnergyBalance
from .._problems.mesh import clear_start
from .._problems.point import OrbitPoint
from .locking import Resonant, locked_orbits, to_first_order
from .oscillation import oscillation, prepare_near

Seed = tuple[float, np.ndarray, float]  # An orbit at some eps: t0, x and that eps.

# eps is halved until the bifurcation function, divided by its maximum, changes by less than the
# tolerance: its leading order then dominates. Halving also stops within the margin, a factor, of
# the function's noise, before the zeros are lost in it.
_SHAPE_TOLERANCE, _NOISE_MARGIN, _MAX_HALVINGS = 0.03, 1e5, 30
# The first eps, relative to `Resonant.eps_scale`. The next is tried if Newton's method fails, or
# moves the first-order prediction so far, in scaled unknowns, that it may have found another orbit.
_FIRST_EPS_SHARES, _MAX_MOVE = (1e-4, 1e-6, 1e-8), 0.02
# The unit of eps in the arclength, in multiples of its target, so that a small one takes few steps.
_EPS_UNIT = 4
_NO_PROGRESS = 1e-6  # A continuation that covers a smaller share of the target never got going.
_GENERIC_NODE = 167  # A node of the loop that no symmetry singles out.


def _from_bifurcation_function(
    system: PerturbedHamiltonian, x: np.ndarray, m: Integer, noise: float, settings: Settings
) -> list[Seed] | None:
    """Return seeds from the zeros of the bifurcation function B, or `None` if B is only noise.

    The zeros are taken at an eps small enough for them to be resonant orbits.
    """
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
        if size < _NOISE_MARGIN * noise or np.abs(values / size - before).max() < _SHAPE_TOLERANCE:
            break
        before = values / size
    if chosen is None:
        return None
    t0, _, _ = periodic_zeros(lambda t0: at(chosen, t0)[:2], period, noise, bifurcation.GRID)
    if not len(t0):
        return []
    starts = in_batches(lambda t0: at(chosen, t0)[2], t0, bifurcation.GRID)
    return [(t, start, chosen) for t, start in zip(t0, starts, strict=True)]


def _follow(start: Callable[[], OrbitPoint], t0: float, to: float, max_points: int) -> Orbit | None:
    """Continue an orbit in eps to `to`. If it ends before, warn and return `None`."""
    try:
        trail = follow(first := start(), to, stop_at_fold=True, max_points=max_points)
        if trail.status == Status.SUCCESS:
            return trail.end.orbit()
        reason = trail.message
        if abs(trail.end.value - first.value) <= _NO_PROGRESS * abs(to):
            reason += ". The level may be too near a separatrix to resolve: try a smaller m"
    except Rejected as rejection:
        reason = f"it could not be started: {rejection.cause.message}"
    warn(f"The orbit from t0 = {t0:.6g} does not reach eps = {to:g} and is left out: {reason}.")
    return None


def _distinct(seeds: list, n: Integer) -> list:
    """Keep one seed for each orbit: the first 1/n of the list, rounded up.

    An orbit passes x once in each of its n loops, so the zeros repeat with the period T/n.
    """
    return seeds[: -(-len(seeds) // int(n))]


def _start_in_energy(cycle: ShootingProblem, seed: Seed, size: float) -> OrbitPoint:
    """Return the first point of a continuation in eps, with the energy balance as an equation.

    `size` is the magnitude that the Melnikov function would have without cancellation. The
    balance is measured in a quarter of that, which weights the equation and moves no root.
    """
    t0, x, eps = seed
    to = float(cycle.system.params["eps"])
    # At this eps the perturbation would change the energy by its own size.
    eps_scale = cycle.scale.prod() / (size * cycle.system.period)
    range_ = Range.fixed(eps, min(_EPS_UNIT * abs(to), _EPS_UNIT * eps_scale) or eps_scale)
    path = path_of(
        cycle._replace(t0=t0), cycle.scale[None], {"eps": range_}, EnergyBalance(size / 4)
    )
    path, nodes = clear_start(path, x[None])
    return path.point(np.append(nodes, eps) / path.scale, np.copysign(1, to) * path.leading)


def _start_at_small_eps(resonant: Resonant, t0: float) -> OrbitPoint:
    """Return the first point of a continuation in eps, at a small nonzero eps.

    Without a known energy the shooting equations are singular at eps = 0, but not just past it.
    """
    to, x = float(resonant.system.params["eps"]), np.asarray(resonant.orbit.x)
    for share in _FIRST_EPS_SHARES:
        eps = math.copysign(min(share * resonant.eps_scale, abs(to)), to)
        ranges = {"eps": Range.fixed(eps, _EPS_UNIT * min(abs(to), resonant.eps_scale))}
        path = path_of(resonant.cycle(resonant.system, t0), resonant.sizes[None], ranges)
        try:
            path, nodes = clear_start(path, x[None])
            w = to_first_order(path, np.append(nodes, 0), eps)
            start = path.point(w, np.sign(to) * path.leading)
            if np.abs(start.w - w).max() < _MAX_MOVE:
                return start
            cause = Status.STALLED
        except Rejected as rejection:
            cause = rejection.cause
    raise Rejected(cause)


def _zeros(system: Perturbed, loop: SampledOrbit, settings: Settings) -> MelnikovZeros | None:
    zeros = find_zeros(system, loop, settings)
    if zeros.status:
        warn(f"resonant_orbits could not compute Melnikov's function: {zeros.status.message}.")
    return None if zeros.status else zeros


def _in_any_dimension(
    system: Perturbed, m: Integer, n: Integer, near: State | None, settings: Settings, most: int
) -> list[Orbit | None]:
    """Find the resonant orbits of a nonlinear mode or a limit cycle; `None` marks a lost one."""
    if (eps := float(system.params["eps"])) == 0:
        raise ValueError(
            "At eps = 0 every phase of a free oscillation is an orbit. Set eps, or use backbone or "
            "find_cycle for the oscillation, and melnikov_zeros for the phases that survive."
        )
    orbit = oscillation(system, float(m * system.period / n), near, settings)
    resonant = Resonant.of(system, orbit, m, n, settings)
    if not resonant.track.stretches.in_family:
        return [*locked_orbits(resonant, most)]
    if (zeros := _zeros(system, resonant.track, settings)) is None:
        return []
    if zeros.vanishes:
        warn(
            f"The resonance {m}:{n} cannot be decided: Melnikov's function vanishes, so that the "
            "perturbation does no work on this mode to first order. Use search_orbits."
        )
    starts = (
        (t0, functools.partial(_start_at_small_eps, resonant, t0))
        for t0 in _distinct(list(zeros.t0), n)
    )
    return [_follow(start, t0, eps, most) for t0, start in starts]


def _in_the_plane(
    system: PerturbedHamiltonian,
    m: Integer,
    n: Integer,
    near: State | None,
    settings: Settings,
    most: int,
) -> list[Orbit | None]:
    """Find the resonant orbits of a planar Hamiltonian system; `None` marks a lost one."""
    rescaled, _, level = find_level(system, m, n, near, settings.tighter())
    x = np.asarray(level.x)
    loop = sample_loop(system, x, m, 1, settings)
    if system.directions.size or has_kinks(system):  # `level.x` tends to lie on a kink or impact.
        x = np.asarray(loop.points)[_GENERIC_NODE]
        loop = sample_loop(system, x, m, 1, settings)
    loop = calibrated(system, loop, settings)
    if (zeros := _zeros(system, loop, settings)) is None:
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
    cycle = ShootingProblem(system, np.zeros(()), m, winding, settings, scale)
    size, eps = float(loop.size), float(system.params["eps"])
    return [
        _follow(functools.partial(_start_in_energy, cycle, seed, size), seed[0], eps, most)
        for seed in _distinct(seeds, n)
    ]


@with_options
def resonant_orbits(
    system: Perturbed,
    m: Integer,
    n: Integer = 1,
    near: Input | None = None,
    *,
    max_points: int = MAX_POINTS,
    **options: Unpack[Options],
) -> list[Orbit]:
    """The distinct periodic orbits of the resonance m:n at the system's eps. No guess is needed.

    They have the period mT and make `n` loops. Each is followed from a simple zero of Melnikov's
    function at eps = 0, and keeps that zero as its `t0`. Where that function vanishes identically
    in the plane, the zeros of `bifurcation_function` take its place. A limit cycle may be detuned
    from the forcing; its locked orbits have `t0` = 0, and the stable ones come first.

    The list is empty where there is no zero. A `ConvergenceWarning` tells of an orbit that ends at
    a fold on the way, of a resonance that is too weak to decide at this eps, and of a detuning
    outside the tongue.

    Args:
        near: A point of the wanted family of unperturbed orbits, as for `resonance`. For a
            general `Perturbed` system, a state on or near the mode or the limit cycle. The default
            uses the equilibrium near the origin: its mode that reaches the period mT/n, or the
            limit cycle around it. If several orbits of the family have that period, only the first
            from there is taken.
        max_points: The most steps in eps for each orbit.

    Raises:
        ValueError: If there is no such unperturbed orbit, if it is in resonance with another mode,
            or if it is a cycle that is not hyperbolic.
    """
    if not is_eager():
        raise TypeError(
            "resonant_orbits returns a list, which JAX cannot trace. Call it once outside, and "
            "give its orbits to find_orbit as guesses."
        )
    settings = Settings.checked(**options)
    most = as_count(max_points, "max_points", 1, MAX_BOUND)
    if isinstance(system, PerturbedHamiltonian):
        orbits = _in_the_plane(*check_resonance(system, m, n, near), settings, most)
    else:
        system, x = prepare_near(system, near)
        orbits = _in_any_dimension(system, *as_resonance(m, n), x, settings, most)
    return [orbit for orbit in orbits if orbit is not None]
