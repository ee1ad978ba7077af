"""Phase-locked orbits of a periodically forced limit cycle.

At each phase of the forcing, exactly one detuning makes the cycle periodic. These orbits form a
closed one-parameter family, on which the detuning is eps · M to first order, with M the Melnikov
function (Malkin's theorem). The code does not stop at first order: it continues the family
numerically, so the edges of the Arnold tongue are the true ones, even where M vanishes. The
detuning is varied by rescaling time, with the factor `TIME_RESCALING` on the whole vector field.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._branches.branch import Branch
from .._branches.starts import path_of
from .._continuation.branch_data import BranchData, joined
from .._continuation.follow import follow
from .._continuation.path import Path
from .._continuation.point import Rejected
from .._continuation.units import Range
from .._core.perturbed import TIME_RESCALING, Perturbed
from .._core.settings import Settings
from .._core.status import Status, warn
from .._core.system import with_hidden
from .._core.types import Integer, Scalar, State, Times, Vector
from .._melnikov.function import noise_of, require_method
from .._melnikov.loop import Loop, track_of
from .._melnikov.quadrature import BATCH, SampledOrbit, calibrated, integrate_power
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .._problems.mesh import clear_start
from .._problems.orbits import PhasedOrbits
from .._problems.point import OrbitPoint
from .._problems.scaling import sizes_of

_PERIOD_RANGE = 1.5  # A family that does not close is followed to this factor in the period.
_GENERIC_SAMPLE = 23  # The index of a phase at which no symmetry puts an edge of the tongue.
_MIN_WIDTH = 1e3  # A tongue is resolved if it is this many times as wide as the error.
_AT_REST = 1e-6  # A coordinate that moves by less of its typical size gives no unit of its own.
_NOISE_MARGIN = 100  # The extremes of a Melnikov function within so many times its noise are noise.
# Units in the arclength, which bound the steps: the largest one of the time rescaling, and that of
# eps as a multiple of its target, so that a small target takes few steps.
_TIME_UNIT, _EPS_UNIT = 0.25, 4


class Resonant(NamedTuple):
    """An unperturbed `orbit` that makes about `n` loops in `m` forcing periods of `system`.

    Its `track` samples the orbit and the adjoint solution z, for the Melnikov integral.
    """

    system: Perturbed
    orbit: Orbit
    m: Integer
    n: Integer
    track: SampledOrbit
    settings: Settings

    @classmethod
    def of(
        cls, system: Perturbed, orbit: Orbit, m: Integer, n: Integer, settings: Settings
    ) -> "Resonant":
        """Sample the orbit and its adjoint solution. Raise if Melnikov's method does not apply."""
        track = require_method(track_of(system, Loop.of(orbit), m, n, settings))
        return cls(system, orbit, m, n, calibrated(system, track, settings), settings)

    @property
    def sizes(self) -> State:
        """The typical size of each coordinate."""
        extent, scale = np.ptp(np.asarray(self.track.points), axis=0) / 2, self.orbit.scale
        return np.where(extent > _AT_REST * np.asarray(scale), extent, scale)

    @property
    def eps_scale(self) -> float:
        """The eps at which the perturbation changes the orbit by its own size in `m` periods."""
        reach = np.abs(np.asarray(self.track.z)) @ self.sizes
        return float(np.mean(reach) / size) if (size := float(self.track.size)) else np.inf

    def cycle(self, system: Perturbed, t0: Scalar = 0.0) -> ShootingProblem:
        """Return the shooting problem for an m:n orbit of `system` that starts at time `t0`."""
        winding = self.n * np.asarray(self.orbit.winding)
        return ShootingProblem(system, np.float64(t0), self.m, winding, self.settings, self.sizes)

    def state(self, t0: Times) -> np.ndarray:
        """Return the state at time 0 of the free orbit that passes the track's start at `t0`."""
        return np.asarray(self.orbit.at(-t0 * float(self.track.stretches.time_rescaling)))

    def samples(self) -> tuple[Times, np.ndarray, np.ndarray]:
        """Return phases t0 in [0, T/n), and the Melnikov function M and its slope M' at them.

        If M is constant to within its noise, both are returned as 0.
        """
        t0 = np.arange(BATCH) / BATCH * float(self.system.period) / int(self.n)
        found = integrate_power(self.system, self.track, t0, self.settings, with_slope=True)
        (values, slopes), code = jax.device_get(found)
        if code.any():
            raise Rejected(Status(int(code.max())))
        varies = np.ptp(values) > _NOISE_MARGIN * noise_of(self.track, self.settings)
        return t0, values * varies, slopes * varies


def to_first_order(path: Path, z: Vector, eps: float) -> Vector:
    """Predict the scaled unknowns at `eps`, to first order, from those `z` at eps = 0.

    `z` belongs to an orbit that survives the perturbation. Newton's method alone would not do: near
    eps = 0 its matrix is almost singular, and the error in it is as large as its small part.
    """
    point, jacobian = path.linearized(z / path.scale, path.leading)
    gaps, flow = jacobian[: (d := len(point.speed))], point.speed / path.scale[:d]
    matrix = np.vstack([gaps[:, :-1], np.pad(flow / np.linalg.norm(flow), (0, len(z) - 1 - d))])
    slope = np.linalg.lstsq(matrix, -np.append(gaps[:, -1], 0))[0]
    return point.w + np.append(slope, 1) * eps / path.scale[-1]


def _first_locked_orbit(resonant: Resonant, max_points: int) -> OrbitPoint:
    """Continue one locked orbit from eps = 0 to the system's eps, with the detuning left free.

    The phase is that of the most stable orbit, as the slope of the Melnikov function predicts it.
    """
    system, eps = resonant.system, float(resonant.system.params["eps"])
    t0, _, slopes = resonant.samples()
    phase = t0[np.argmax(eps * slopes) if slopes.any() else _GENERIC_SAMPLE]
    x, time_rescaling = resonant.state(phase), float(resonant.track.stretches.time_rescaling)
    rescaled = with_hidden(system, {TIME_RESCALING: np.float64(time_rescaling)})
    unit = min(_EPS_UNIT * abs(eps), resonant.eps_scale)
    ranges = {
        TIME_RESCALING: Range.fixed(time_rescaling, _TIME_UNIT),
        "eps": Range.fixed(0.0, unit),
    }
    path = path_of(resonant.cycle(rescaled), resonant.sizes[None], ranges, problem=PhasedOrbits)
    path, nodes = clear_start(path, x[None])
    trail = follow(path.start(nodes, np.sign(eps)), eps, stop_at_fold=True, max_points=max_points)
    if trail.status != Status.SUCCESS:
        raise Rejected(trail.cause or trail.status)
    return trail.end


def _locked_family(point: OrbitPoint, max_points: int) -> BranchData | None:
    """Continue the locked orbits through `point` in the detuning, at fixed eps.

    Return `None` if the tongue is too narrow to resolve.
    """
    cycle, size = point.split()[0], point.sizes.size
    time_rescaling, error = float(point.z[size]), point.errors[size] * point.path.scale[size]
    # The rate of change of the time rescaling with the phase estimates the width of the tongue.
    # That becomes the unit of the parameter, which the path enlarges where it is too fine.
    slope = np.linalg.svd(point.path.jacobian(point.w)[:size, : size + 1])[2][-1]
    width = abs(slope[-1]) / np.linalg.norm(slope[:-1]) * point.path.scale[size]
    if width < _MIN_WIDTH * error:
        return None
    path = path_of(
        cycle,
        sizes_of(point.path),
        {TIME_RESCALING: Range.fixed(time_rescaling, min(width, _TIME_UNIT))},
    )
    way = slope * point.path.scale[: size + 1] / path.scale * np.sign(slope[-1])
    start = path.point(point.z[:-1] / path.scale, way / np.linalg.norm(way))
    bounds = min(time_rescaling, 1) / _PERIOD_RANGE, max(time_rescaling, 1) * _PERIOD_RANGE
    ahead = follow(start, bounds[1], bounds, max_points=max_points)
    if ahead.status == Status.CLOSED:
        return ahead
    return joined(follow(start.turned(), bounds[0], bounds, max_points=max_points), ahead)


def locked_orbits(resonant: Resonant, max_points: int) -> list[Orbit]:
    """Return the m:n locked orbits, stable ones first. If there are none, warn of the reason."""
    system, name = resonant.system, f"{resonant.m}:{resonant.n}"
    at = f"at eps = {system.params['eps']:g}"
    try:
        trail = _locked_family(_first_locked_orbit(resonant, max_points), max_points)
    except Rejected as rejection:
        warn(
            f"The {name} locking could not be followed from eps = 0 to the orbits {at}: "
            f"{rejection.cause.message}."
        )
        return []
    if trail is None:
        warn(f"The {name} tongue is too narrow to resolve {at}. Try a larger eps.")
        return []
    family = Branch(trail, [])
    orbits = family.at(1.0)  # Without a rescaling of time, the system is the user's.
    if not trail.is_complete:
        warn(f"Some orbits that lock {name} may be missing: the search {trail.message}.")
    elif not orbits:
        periods = float(system.period) * family.values
        warn(
            f"The detuning is outside the {name} tongue: {at} the cycle locks to forcing periods "
            f"from about {periods.min():.6g} to {periods.max():.6g}, and T = {system.period:.6g}. "
            "Raise eps, or change the forcing period."
        )
    return [
        dataclasses.replace(orbit, cycle=orbit.cycle._replace(system=system))
        for orbit in sorted(orbits, key=lambda orbit: not orbit.stable)
    ]
