"""Points on a path of orbits, and the corrector that makes them."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from .._core.compile import jit_with_static
from .._core.status import Status
from .._orbits.orbit import Orbit
from .._orbits.shooting import Cycle, subdivide
from .equations import MAX_ITERATIONS, Form, correct

_MAX_GROWTH = 1e3  # A segment that stretches more than this is cut in four.
_MAX_SEGMENTS = 64
_WELL_POSED = 1e-2  # The size of det(M − I) from which plain shooting can take over from energy.
TESTS = ("fold", "branch-point", "period-doubling", "torus")

_subdivide = jit_with_static("factor")(subdivide)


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
    """

    path: "Path"
    w: np.ndarray
    tangent: np.ndarray
    jacobian: np.ndarray
    monodromy: np.ndarray
    multipliers: np.ndarray
    polynomial: np.ndarray
    tests: np.ndarray
    error: float
    residual: float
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

    def orbit(self) -> Orbit:
        cycle, nodes = self.path.form.split(self.path.cycle, self.z)
        numbers = self.monodromy, self.multipliers, self.uncertainty, self.residual, self.error
        arrays = nodes[0], nodes, *map(np.asarray, numbers), nodes[:1], np.array([self.residual])
        code, *rest = jax.device_put((np.zeros((), int), *arrays))
        return Orbit(code, cycle, *rest)


@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """The equations of a path, in units in which its features have a size near 1.

    Attributes:
        scale: The unit of each unknown: a power of two, so that parameter values stay exact.
        in_energy: Whether to use the form of the equations that is regular at eps = 0.
    """

    cycle: Cycle
    form: Form
    scale: np.ndarray
    in_energy: bool = False

    @classmethod
    def through(cls, cycle: Cycle, form: Form, nodes: Any, units: list[float]) -> "Path":
        state = max(1, np.abs(nodes).max()) * math.sqrt(len(nodes))
        scale = np.append(np.full(np.size(nodes), state), units)
        return cls(jax.device_get(cycle), form, 2 ** np.round(np.log2(scale)), form.resonant)

    @functools.cached_property
    def _cycle_on_device(self) -> Cycle:
        return jax.device_put(self.cycle)

    @property
    def leading(self) -> np.ndarray:
        """The unit vector of the leading parameter."""
        return np.eye(len(self.scale))[-1]

    def point(self, w: np.ndarray, normal: np.ndarray, *, iterate: bool = True) -> Point:
        """The point of the path in the hyperplane through `w`; its tangent follows `normal`.

        With `iterate=False` it is `w` itself, for where Newton's matrix is singular.
        """
        options = [MAX_ITERATIONS * iterate, self.in_energy]
        request = np.concatenate([w * self.scale, normal / self.scale, options])
        z, jacobian, monodromy, multipliers, numbers = map(
            np.asarray, correct(self._cycle_on_device, request, form=self.form)
        )
        code, error, residual, uncertainty, growth = numbers.tolist()
        if code and (iterate or not math.isfinite(residual)):
            raise Rejected(Status(int(code)))
        if self.form.bifurcation == "torus" and not has_torus_pair(multipliers):
            raise Rejected(Status.REAL_PAIR)

        jacobian = jacobian * self.scale
        tangent = np.linalg.svd(jacobian)[2][-1]
        tangent = tangent if tangent @ normal >= 0 else -tangent
        polynomial = _characteristic(multipliers)
        size = math.hypot(*polynomial)
        determinant = np.linalg.det(np.vstack([jacobian / self.scale[0], tangent]))
        at_minus_one = sum(polynomial[::2]) - sum(polynomial[1::2])
        tests = np.array(
            [tangent[-1], determinant / size, at_minus_one / size, _torus_test(multipliers)]
        )
        found = z / self.scale
        if not normal[:-1].any():  # The parameter was held fixed.
            found[-1] = w[-1]
        spectrum = monodromy, multipliers, np.array(polynomial), tests
        return Point(
            self, found, tangent, jacobian, *spectrum, error, residual, uncertainty, growth
        )

    def start(self, nodes: Any, values: list[float], direction: float) -> Point:
        """The first point, with its tangent toward larger or smaller values of the parameter."""
        w = np.append(nodes, values) / self.scale
        try:
            return self.point(w, direction * self.leading)
        except Rejected:  # At a fold the parameter cannot be held fixed.
            return self.point(w, self.point(w, direction * self.leading, iterate=False).tangent)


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


def reformulated(point: Point) -> Point:
    """The same point in better equations, if the path has outgrown the present ones."""
    path = point.path
    if path.in_energy and abs(point.polynomial.sum()) > _WELL_POSED:
        return dataclasses.replace(path, in_energy=False).point(point.w, point.tangent)
    cycle, nodes = path.form.split(path.cycle, point.z)
    if point.growth <= _MAX_GROWTH or len(nodes) >= _MAX_SEGMENTS:
        return point
    # Large derivatives that come from the units of the state, or from shear, need no segments.
    if abs(point.multipliers[0]) ** (1 / len(nodes)) < 10:
        return point
    count, d = len(path.form.names), nodes.shape[1]
    finer = np.asarray(_subdivide(cycle, nodes, factor=4))
    scale = np.append(np.full(finer.size, 2 * path.scale[0]), path.scale[-count:])
    normal = np.zeros(len(scale))
    normal[:d], normal[-count:] = 2 * point.tangent[:d], point.tangent[-count:]
    new = dataclasses.replace(path, scale=scale)
    return reformulated(new.point(np.append(finer, point.z[-count:]) / scale, normal))
