"""A periodic orbit as a point of a path, with its multipliers and its motion."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._continuation.path import Path
from .._continuation.point import Point
from .._core.system import with_params
from .._core.types import (
    Blocks,
    Jacobian,
    Matrix,
    Multipliers,
    Nodes,
    Numbers,
    Scalar,
    State,
    Vector,
)
from .._orbits.multipliers import margins
from .._orbits.node_shift import at_t0
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .copies import distance_to_shorter_period
from .scaling import sizes_of

# See `profile_of`. At that power, a modulus of 3/4 has a tenth of its weight.
_FEW, _MAX_POWER = 3, 8


def split(path: Path, w: Vector) -> tuple[ShootingProblem, Nodes]:
    """The shooting problem at the parameter values in the scaled unknowns `w`, and the nodes."""
    cycle, z = path.problem.cycle, w * path.scale
    system = with_params(cycle.system.system, dict(zip(path.names, z[path.size :], strict=True)))
    return cycle._replace(system=system), z[: path.size].reshape(-1, len(cycle.winding))


@dataclasses.dataclass(eq=False)
class OrbitPoint(Point):
    """A periodic orbit on a path. Its `uncertainty` is the error of its multipliers.

    Attributes:
        real, imaginary: The parts of the multipliers. A trivial one counts as 0, as that of a free
            cycle does in the map onto a section, and so no test sees it.
        polynomial: The coefficients of the characteristic polynomial of the monodromy. Unlike
            the multipliers, they change smoothly.
        profile: The numbers whose change limits a step; see `profile_of`.
        at_one, at_minus_one: Its three lowest coefficients in powers of λ − 1 and of λ + 1.
        sizes: The typical sizes at the nodes, or 0 for a coordinate at rest.
        gain: At each node, how far a coordinate moves for a unit of each other one.
        speed: The velocity, which is the field, at the first node.
        pace: The typical size of each coordinate of `speed`, or 0 at rest.
        residual: The largest gap between segments, in the user's units.
        growth: The largest entry in the scaled Jacobian of any segment.
        period: The forcing period, or the time of one loop of a free cycle.
        forcing: How much the field near the orbit depends on time, in the units of the path.
        signature: A number that changes with the kinds and the count of the orbit's events.
        turn: The least time, in periods, in which the orbit would have turned back from an event
            surface that it met. It is zero at a grazing.
        jumps: The count of the events at which the state or its velocity jumps.
        clearance: The least time, in periods, between a node and an event.
    """

    monodromy: Jacobian
    real: State
    imaginary: State
    polynomial: Vector
    profile: Vector
    at_one: Vector
    at_minus_one: Vector
    sizes: Nodes
    gain: Blocks
    speed: State
    pace: State
    residual: Scalar
    growth: Scalar
    period: Scalar
    forcing: Scalar
    signature: Scalar
    turn: Scalar
    jumps: Scalar
    clearance: Scalar

    @staticmethod
    def shapes(segments: int, d: int) -> dict[str, tuple[int, ...]]:
        matrices = {"monodromy": (d, d), "sizes": (segments, d), "gain": (segments, d, d)}
        vectors = dict.fromkeys(["real", "imaginary", "speed", "pace"], (d,))
        lowest = dict.fromkeys(["at_one", "at_minus_one"], (3,))
        return {
            "polynomial": (d + 1,),
            "profile": (d + 1 + d * (d > _FEW),),
            **lowest,
            **vectors,
            **matrices,
        }

    @property
    def cycle(self) -> ShootingProblem:
        """The shooting problem of the path, at the parameter values of its start."""
        cycle = self.path.problem.cycle
        return cycle._replace(system=cycle.system.system)

    @property
    def multipliers(self) -> Multipliers:
        return self.real + 1j * self.imaginary

    @property
    def nontrivial(self) -> Multipliers:
        """The Floquet multipliers, without the 1 of a free phase or of a conserved quantity."""
        return self.multipliers[: self.path.problem.cycle.multiplier_count]

    @property
    def margins(self) -> Numbers:
        """The error of each of the `nontrivial` multipliers."""
        return margins(self.nontrivial, np.asarray(self.uncertainty))

    @property
    def has_multiplier_one(self) -> bool:
        """Whether one of the `nontrivial` multipliers is 1, within its error."""
        return bool(np.any(np.abs(self.nontrivial - 1) <= self.margins))

    def split(self) -> tuple[ShootingProblem, Nodes]:
        """The shooting problem at the parameter values of this point, and the nodes."""
        return split(self.path, self.w)

    @functools.cached_property
    def distance_to_shorter_period(self) -> float:
        """The distance to the nearest copy that is shifted by whole forcing periods."""
        return distance_to_shorter_period(self)

    @functools.cached_property
    def at_t0(self) -> tuple[Nodes, Jacobian]:
        """The nodes and the monodromy from `t0`, undoing any phase shift that avoids events."""
        if self.path.problem.cycle.lead:
            return at_t0(*self.split())
        return self.z[: self.sizes.size].reshape(self.sizes.shape), self.monodromy

    def orbit(self) -> Orbit:
        cycle, (nodes, monodromy) = self.split()[0]._replace(lead=None), self.at_t0
        sizes = np.where(self.sizes > 0, self.sizes, sizes_of(self.path))
        errors = (self.errors * self.path.scale)[: nodes.shape[1]]
        numbers = monodromy, self.nontrivial, self.uncertainty, self.residual, errors.max()
        record = nodes[:1], np.array([self.residual])
        arrays = nodes[0], nodes, *map(np.asarray, numbers), *record, errors
        code, *rest = jax.device_put((np.zeros((), int), *arrays))
        return Orbit(code, cycle._replace(scale=sizes.max(axis=0)), *rest)


def characteristic_polynomials(multipliers: Multipliers) -> Matrix:
    """The characteristic polynomial's coefficients, highest first, in λ, in λ − 1 and in λ + 1."""

    def times_factor(rows: Matrix, root: Multipliers) -> tuple[Matrix, None]:
        shifted = jnp.pad(rows[:, :-1], [(0, 0), (1, 0)])
        return rows - (root - np.array([[0], [1], [-1]])) * shifted, None

    one: Matrix = np.tile(np.eye(1, len(multipliers) + 1, dtype=complex), (3, 1))
    return lax.scan(times_factor, one, multipliers, unroll=len(multipliers) <= 2)[0].real


def profile_of(multipliers: Multipliers, polynomial: Vector) -> Vector:
    """Numbers that change little in a step which passes over no bifurcation.

    For a few multipliers they are their characteristic `polynomial`. Among many, those of the fast
    modes spin round as the period changes, and matter only near the unit circle. So the polynomial
    is then that of the multipliers times a power of their moduli, and the moduli follow.
    """
    if (count := len(multipliers)) <= _FEW:
        return polynomial
    moduli = jnp.abs(multipliers)
    weights = jnp.minimum(moduli, 1) ** min(2 * (count - _FEW), _MAX_POWER)
    return jnp.append(characteristic_polynomials(weights * multipliers)[0], moduli)
