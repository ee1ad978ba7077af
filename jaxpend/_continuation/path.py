"""Points on a path of orbits, and the corrector that makes them."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.status import Status
from .._jax.programs import program
from .._orbits.orbit import Orbit
from .._orbits.shooting import Cycle, subdivide
from .equations import MAX_ITERATIONS, Correction, Form, correct
from .units import Range, as_sizes, in_powers_of_two, is_off, units

_MAX_GROWTH = 1e3  # A segment that stretches more than this is cut in four.
_MAX_SEGMENTS = 64
_MAX_INFLATION = 16  # Drift enlarges a unit at most so much in one step.
_SHARP = 4  # The unit of the parameter is at most this many widths of a resonance.
_WELL_POSED = 1e-2  # The size of det(M − I) from which plain shooting can take over from energy.
TESTS = ("fold", "branch-point", "period-doubling", "torus")


@program("some")
def _quartered(cycle: Cycle, nodes: Array) -> Array:
    return subdivide(cycle, nodes, 4)


class Rejected(Exception):
    """A point could not be computed, or cannot be trusted."""

    def __init__(self, cause: Status = Status.MIN_STEP) -> None:
        self.cause = cause


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """An orbit on a path.

    Attributes:
        w: Its unknowns, in the path's units.
        tangent: The unit tangent there, in the direction of travel.
        polynomial: The coefficients of the characteristic polynomial of the monodromy. Unlike
            the multipliers, they change smoothly.
        tests: One number for each of `TESTS`, which changes sign at that bifurcation.
        sizes: The typical sizes at its nodes, or 0 for a coordinate at rest.
        gain, speed, pace: As in `Correction`.
        errors: Those of `w`. `error` is the largest, or infinite at the start of a new branch.
        residual: The largest gap, in the user's units. `misfit` is the same in the path's.
    """

    path: "Path"
    w: np.ndarray
    tangent: np.ndarray
    jacobian: np.ndarray
    monodromy: np.ndarray
    multipliers: np.ndarray
    polynomial: np.ndarray
    tests: np.ndarray
    sizes: np.ndarray
    gain: np.ndarray
    speed: np.ndarray
    pace: np.ndarray
    errors: np.ndarray
    error: float
    residual: float
    misfit: float
    uncertainty: float
    growth: float

    @property
    def z(self) -> np.ndarray:
        return self.w * self.path.scale

    @property
    def value(self) -> float:
        """The leading parameter."""
        return float(self.w[-1] * self.path.scale[-1])

    @property
    def noise(self) -> float:
        """A test below this has no sign."""
        return 1e-9 + self.uncertainty + self.error

    def with_error(self, error: float) -> "Point":
        return dataclasses.replace(self, errors=np.full(len(self.w), error), error=error)

    def orbit(self) -> Orbit:
        cycle, nodes = self.path.form.split(self.path.cycle, self.z)
        cycle = cycle._replace(
            scale=np.where(self.sizes > 0, self.sizes, self.path.sizes).max(axis=0)
        )
        errors = (self.errors * self.path.scale)[: nodes.shape[1]]
        numbers = self.monodromy, self.multipliers, self.uncertainty, self.residual, errors.max()
        record = nodes[:1], np.array([self.residual])
        arrays = nodes[0], nodes, *map(np.asarray, numbers), *record, errors
        code, *rest = jax.device_put((np.zeros((), int), *arrays))
        return Orbit(code, cycle, *rest)


@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """The equations of a path, in units in which its features have a size near 1.

    Attributes:
        scale: The unit of each unknown.
        ranges: How each parameter is measured.
        energy: The size of Melnikov's function, for the form that is regular at eps = 0; or 0.
    """

    cycle: Cycle
    form: Form
    scale: np.ndarray
    ranges: tuple[Range, ...]
    energy: float
    on_device: Cycle

    @classmethod
    def of(
        cls, cycle: Cycle, form: Form, sizes: Any, ranges: Sequence[Range], energy: float = 0.0
    ) -> "Path":
        """For nodes of these typical `sizes`."""
        cycle = cycle._replace(scale=None)  # It follows from the units.
        path = cls(jax.device_get(cycle), form, np.zeros(0), (), energy, jax.device_put(cycle))
        return path.with_units(sizes, ranges)

    def with_units(self, sizes: Any, ranges: Sequence[Range]) -> "Path":
        scale = in_powers_of_two(units(sizes, tuple(ranges), [r.start for r in ranges]))
        return dataclasses.replace(self, scale=scale, ranges=tuple(ranges))

    @property
    def sizes(self) -> np.ndarray:
        """The typical sizes at the nodes, as the units imply them."""
        return as_sizes(self.scale[: -len(self.ranges)], len(self.cycle.winding))

    @property
    def leading(self) -> np.ndarray:
        """The unit vector of the leading parameter."""
        return np.eye(len(self.scale))[-1]

    def point(self, w: np.ndarray, normal: np.ndarray, *, iterate: bool = True) -> Point:
        """The point of the path in the hyperplane through `w`; its tangent follows `normal`.

        With `iterate=False` it is `w` itself, for where Newton's matrix is singular.
        """
        request = np.concatenate([w, normal, self.scale, [MAX_ITERATIONS * iterate, self.energy]])
        packed, d = correct(self.on_device, request, form=self.form), len(self.cycle.winding)
        found = Correction.unpacked(np.asarray(packed), len(w), d, len(self.ranges))
        code, residual, misfit, uncertainty, growth = found.numbers.tolist()
        jacobian, multipliers = found.jacobian, found.real + 1j * found.imaginary
        if code and (iterate or not math.isfinite(residual)):
            raise Rejected(Status(int(code)))
        if self.form.bifurcation == "torus" and not has_torus_pair(multipliers):
            raise Rejected(Status.REAL_PAIR)

        tangent, determinant = _tangent(jacobian, normal, is_regular=not code and iterate)
        polynomial = _characteristic(multipliers)
        size = math.hypot(*polynomial)
        at_minus_one = sum(polynomial[::2]) - sum(polynomial[1::2])
        tests = np.array(
            [tangent[-1], determinant / size, at_minus_one / size, _torus_test(multipliers)]
        )
        # A parameter that was held fixed keeps its last digit.
        w = found.w if normal[:-1].any() else np.append(found.w[:-1], w[-1])
        spectrum = found.monodromy, multipliers, np.array(polynomial), tests
        errors = found.errors, float(found.errors.max()), residual, misfit, uncertainty
        motion = found.sizes, found.gain, found.speed, found.pace
        return Point(self, w, tangent, jacobian, *spectrum, *motion, *errors, growth)

    def start(self, nodes: Any, direction: float) -> Point:
        """The first point, with its tangent toward larger or smaller values of the parameter."""
        w = np.append(nodes, [r.start for r in self.ranges]) / self.scale
        try:
            return self.point(w, direction * self.leading)
        except Rejected:  # At a fold the parameter cannot be held fixed.
            return self.point(w, self.point(w, direction * self.leading, iterate=False).tangent)


def _tangent(
    jacobian: np.ndarray, normal: np.ndarray, is_regular: bool
) -> tuple[np.ndarray, float]:
    """The unit vector that `jacobian` annuls, on the side of `normal`; and their determinant."""
    matrix = np.concatenate([jacobian, normal[None]])
    if is_regular:
        tangent = np.linalg.inv(matrix)[:, -1]
        tangent = tangent / math.hypot(*tangent)
    else:
        tangent = np.linalg.svd(jacobian)[2][-1]
        tangent = tangent if tangent @ normal >= 0 else -tangent
    matrix[-1] = tangent
    return tangent, np.linalg.det(matrix)


def _characteristic(multipliers: np.ndarray) -> list[float]:
    coefficients: list[complex] = [1]
    for root in multipliers.tolist():
        coefficients = [a - root * b for a, b in zip([*coefficients, 0], [0, *coefficients])]
    return [c.real for c in coefficients]


def _torus_test(multipliers: np.ndarray) -> float:
    """Π (λμ − 1) over the pairs, with each factor scaled to at most about 1."""
    pairs = [a * b for a, b in itertools.combinations(multipliers.tolist(), 2)]
    return math.prod(((p - 1) / math.hypot(1, abs(p)) for p in pairs), start=1 + 0j).real


def has_torus_pair(multipliers: np.ndarray, tolerance: float = 1e-6) -> bool:
    """Whether a complex pair lies on the unit circle. A neutral saddle's pair is real."""
    return any(z.imag > 1e-6 and abs(abs(z) - 1) < tolerance for z in multipliers.tolist())


def wanted_scale(before: Point, point: Point) -> np.ndarray:
    """The units that suit the path at `point`, where it has just come from `before`."""
    path, n = point.path, point.sizes.size
    wanted = units(point.sizes, path.ranges, point.z[n:])
    if not path.form.resonant:
        wanted[:n] = np.maximum(wanted[:n], _drift(before, point))
    finest = _width_of_resonance(before, point, (wanted / path.scale)[:n].max())
    wanted[-1] = min(wanted[-1], finest * path.scale[-1])
    # A unit shrinks only as far as the change to come, or the path would never reach an orbit
    # that vanishes.
    ahead = np.minimum(_change_ahead(before, point), 1)
    floor = path.scale[:n] * np.where(point.sizes.ravel() > 0, ahead, 1)
    wanted[:n] = np.maximum(wanted[:n], floor)
    return wanted


def swing(a: Point, b: Point) -> float:
    """How much the multipliers differ."""
    return float(np.abs(np.arcsinh(b.polynomial) - np.arcsinh(a.polynomial)).max())


def in_paces(change: np.ndarray, a: Point, b: Point) -> np.ndarray:
    """A change of speed, beside the motion of these orbits. It is 0 for a coordinate at rest."""
    pace = np.maximum(a.pace, b.pace)
    return np.abs(change) / np.where(pace > 0, pace, np.inf)


def _drift(before: Point, point: Point) -> np.ndarray:
    """How far the nodes move before the motion, the multipliers or the parameters are others.

    Where a small vibration rides on a moving offset, that is far more than the size of the motion.
    """
    n, step = point.sizes.size, np.abs(point.w - before.w)
    motion = in_paces(point.speed - before.speed, before, point).max()
    progress = max(motion, swing(before, point), step[n:].max(), 1e-16)
    drift = np.minimum(step[:n] / progress, _MAX_INFLATION) * point.path.scale[:n]
    drift = drift.reshape(point.sizes.shape)
    for _ in range(drift.shape[1] - 1):  # An offset's velocity is zero, and needs a unit to match.
        drift = np.maximum(drift, (point.gain * drift[:, None]).max(axis=-1))
    return drift.ravel()


def _change_ahead(before: Point, point: Point) -> np.ndarray:
    """That of the nodes over a unit of the parameters; or over less, just past a resonance."""
    n = point.sizes.size
    step = math.dist(point.w[n:], before.w[n:]) + 1e-16
    then, now = (np.abs(p.jacobian[:, :n]).max() for p in (before, point))
    way = min(2 * step * now / (now - then), 1) if now > then else 1
    last, slope = (p.tangent[:n] / (math.hypot(*p.tangent[n:]) + 1e-16) for p in (before, point))
    return np.maximum(np.abs(slope) * way, np.abs(slope - last) / step * way**2 / 2)


def _width_of_resonance(before: Point, point: Point, size: float) -> float:
    """A change of the parameter that outweighs the state, of this `size`, and alters the matrix.

    In a sharp resonance it is tiny, and with a coarser unit the two flanks would seem to meet.
    """
    n = point.sizes.size
    by_state, by_parameter = (
        np.abs(a).max() for a in (point.jacobian[:, :n], point.jacobian[:, -1])
    )
    change = np.abs(point.jacobian - before.jacobian)[:, :n].max()
    if not size * change * by_parameter:
        return math.inf
    outweighs = size * (by_state + change / math.dist(point.w, before.w)) / by_parameter
    return _SHARP * max(outweighs, abs(point.w[-1] - before.w[-1]) * by_state / change)


def _rescaled(point: Point, wanted: np.ndarray) -> Point:
    path, scale = point.path, in_powers_of_two(wanted)
    new = dataclasses.replace(path, scale=scale)
    tangent = point.tangent * path.scale / scale
    return new.point(point.z / scale, tangent / np.linalg.norm(tangent), iterate=False)


def reformulated(point: Point, wanted: np.ndarray | None = None) -> Point:
    """The same point in better equations, if the path has outgrown the present ones."""
    path = point.path
    if path.energy and abs(point.polynomial.sum()) > _WELL_POSED:
        return dataclasses.replace(path, energy=0.0).point(point.w, point.tangent)
    if wanted is not None and is_off(wanted / path.scale):
        return _rescaled(point, wanted)
    if point.growth <= _MAX_GROWTH or len(point.sizes) >= _MAX_SEGMENTS:
        return point
    cycle, nodes = path.form.split(path.cycle, point.z)
    # Large derivatives that come from shear need no segments.
    if abs(point.multipliers[0]) ** (1 / len(nodes)) < 10:
        return point
    count, d = len(path.form.names), nodes.shape[1]
    finer = np.asarray(_quartered(cycle, nodes))
    scale = np.append(
        np.tile(2 * path.scale[:-count].reshape(-1, d).max(axis=0), len(finer)), path.scale[-count:]
    )
    normal = np.zeros(len(scale))
    normal[:d], normal[-count:] = (
        4 * point.tangent[:d] * path.scale[:d] / scale[:d],
        point.tangent[-count:],
    )
    new = dataclasses.replace(path, scale=scale)
    return reformulated(new.point(np.append(finer, point.z[-count:]) / scale, normal))
