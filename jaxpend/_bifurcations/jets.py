"""The first three directional derivatives of the maps from each shooting node to the next.

They come from nested forward-mode differentiation along a curve of initial states. Each is a
derivative in one number, so the integrator carries 8 d coordinates and never a tensor.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._continuation.point import Rejected
from .._core.autonomous import is_free
from .._core.settings import MIN_TOL, Settings
from .._core.status import Status, first_failure
from .._core.system import System, value_of, with_params
from .._core.types import Blocks, Matrix, Multipliers, Nodes, Scalar, State, Vector
from .._integrate.derived import Derived
from .._integrate.problem import Problem
from .._integrate.solve import solve_with_log
from .._integrate.start import Start
from .._jax.programs import program
from .._orbits.conserved import Conserved
from .._orbits.problem import ShootingProblem
from .._problems.point import OrbitPoint

SINGULAR_ERROR = 1e-6  # An error bound from this size on means that Newton's matrix is singular.
LOCATED = 1e-9  # How well a special point is located, in the units of its path.


class _Curved(Derived):
    """A system whose initial state is displaced by s · velocity + s²/2 · acceleration."""

    s: Scalar
    velocity: State
    acceleration: State

    def field(self, t: Scalar, x: State) -> Array:
        return self.system.field(t, x)


@dataclasses.dataclass(frozen=True)
class _Displaced(Problem):
    def initial(self, start: Start) -> Vector:
        curve = cast(_Curved, start.system)
        return start.x + curve.s * (curve.velocity + curve.s / 2 * curve.acceleration)


def _with_next(derivatives: Callable[[Scalar], tuple], s: Scalar) -> tuple:
    """Extend the derivatives at `s` that the function `derivatives` lists by one more order."""
    values, slopes = jax.jvp(derivatives, (s,), (np.ones(()),))
    return *values, slopes[-1]


def _onto_section(system: System, y: State, unit: State) -> State:
    """Project `y` along the flow onto the plane normal to the flow at its unperturbed value.

    The result is right to third order in the perturbation. A free cycle then has maps like those of
    a forced orbit, with a multiplier of 0 in place of the trivial one.
    """
    base = lax.stop_gradient(y)
    normal = system.field(0.0, base) / unit / unit
    for _ in range(2):  # Newton's method for the time h to the plane, with a Runge–Kutta step each.
        rates = [system.field(0.0, y)]
        h = normal @ (base - y) / (normal @ rates[0])
        for share in (0.5, 0.5, 1):
            rates.append(system.field(0.0, y + share * h * rates[-1]))
        y += h * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6
    return y


@program("some", interprets=True)
def _jet(
    system: System, curve: Matrix, times: Vector, settings: Settings, conserved: Conserved | None
) -> tuple[Array, Array]:
    """Three derivatives of the end of one segment, and the status.

    Args:
        curve: The start, its velocity and its acceleration; and the units at the end.
        times: t0, and the shift and the length of the segment in periods.
    """
    (x, *motion, unit), (t0, shift, length) = curve, times

    def end(s: Scalar) -> tuple:
        curved = _Curved(system, s, *motion)
        y, code, log = solve_with_log(curved, x, t0, length, settings, shift, _Displaced())
        if conserved is not None:
            y = conserved.projected(conserved.coefficients(system), y[None], unit)[0]
        if not is_free(system):
            return code, y
        may_slide = log is not None and log.sticks > 0  # Then the field is not the flow.
        code = first_failure((code != 0, code), (may_slide, Status.NO_DERIVATIVE))
        return code, _onto_section(system, y, unit)

    for _ in range(3):
        end = functools.partial(_with_next, end)
    code, _, *derivatives = end(np.zeros(()))
    return jnp.stack(derivatives), code


def with_location_error(point: OrbitPoint) -> OrbitPoint:
    """A bifurcation point with error bounds that allow for how well it was located.

    Where Newton's matrix is singular the root is double, so its error is the root of the residual.
    """
    distance = np.abs(np.abs(point.multipliers) - 1).min()  # Zero but for the error.
    if not point.error < SINGULAR_ERROR:
        point = point.with_error(max(point.misfit**0.5, LOCATED))
    return dataclasses.replace(point, uncertainty=max(point.uncertainty, 2 * distance))


class CriticalOrbit(NamedTuple):
    """An orbit at a bifurcation with its units and its error: the input of a normal form.

    Attributes:
        sizes: The units of the `nodes`.
        units: The units of the parameters that were solved for, by name.
        error: The error bound of the nodes and of those parameters, in their units.
    """

    cycle: ShootingProblem
    nodes: Nodes
    multipliers: Multipliers
    sizes: Nodes
    units: dict[str, float]
    error: float

    @classmethod
    def at(cls, point: OrbitPoint) -> "CriticalOrbit":
        path, count = point.path, point.sizes.size
        units = dict(zip(path.names, path.scale[count:].tolist(), strict=True))
        sizes = path.scale[:count].reshape(point.sizes.shape)
        error = max(float(with_location_error(point).error), LOCATED)
        return cls(*point.split(), point.multipliers, sizes, units, error)

    def perturbed(self, seed: int, looser: float) -> "CriticalOrbit":
        """A copy moved at random within the error, with its tolerance multiplied by `looser`."""
        random = np.random.default_rng(seed)
        system, settings = self.cycle.system, self.cycle.settings

        def moved(value: Nodes, unit: Nodes | float) -> Nodes:
            way = random.choice([-1, 1], np.shape(value)) * random.uniform(0.5, 1, np.shape(value))
            return value + self.error * unit * way

        params = {name: moved(value_of(system, name), unit) for name, unit in self.units.items()}
        tol = np.asarray(np.clip(looser * settings.tol, MIN_TOL, np.sqrt(settings.tol)))
        cycle = self.cycle._replace(
            system=with_params(system, params), settings=dataclasses.replace(settings, tol=tol)
        )
        return self._replace(cycle=cycle, nodes=moved(self.nodes, self.sizes))


class Jets:
    """Derivatives of the maps from each node to the next, in the units of a `CriticalOrbit`.

    Each vector holds all nodes.
    """

    def __init__(self, site: CriticalOrbit) -> None:
        self.site, self._cycle = site, site.cycle.on_host()

    def along(self, velocity: Vector, acceleration: Vector | float = 0.0) -> Matrix:
        """The rows Av, B(v, v) + Aa and C(v, v, v) + 3 B(v, a), for velocity v and acceleration a.

        A, B and C are the first, second and third derivatives of the maps.
        """
        cycle, nodes, sizes = self._cycle, self.site.nodes, self.site.sizes
        motion = [np.resize(a, nodes.shape) * sizes for a in (velocity, acceleration)]
        jets, units = [], np.roll(sizes, -1, axis=0)
        for curve, shift in zip(
            np.stack([nodes, *motion, units], axis=1), cycle.shifts(len(nodes))
        ):
            times = np.array([cycle.t0, shift, cycle.m / len(nodes)])
            found = _jet(cycle.system, curve, times, cycle.settings, cycle.conserved)
            jet, code = map(np.asarray, found)
            if code or not np.isfinite(jet).all():
                raise Rejected(Status(int(code) or Status.BLOW_UP))
            jets.append(jet)
        return (np.stack(jets, axis=1) / units).reshape(3, -1)

    @functools.cached_property
    def blocks(self) -> Blocks:
        """The Jacobian of each map."""
        count, d = self.site.nodes.shape
        columns = [self.along(np.tile(unit, count))[0] for unit in np.eye(d)]
        return np.stack(columns, axis=1).reshape(count, d, d)
