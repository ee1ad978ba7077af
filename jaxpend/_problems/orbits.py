"""Periodic orbits of a forced system, as a problem for pseudo-arclength continuation.

The unknowns z are the nodes of multiple shooting (Keller, 1968), flattened, and then the parameters
that vary. A `guess` and a point's `w` are z / `path.scale`. The equations are the gaps between the
end of each segment and the next node, each divided by its typical size. `point.py` defines what is
computed at each solution.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._continuation.branch_data import BranchData
from .._continuation.corrector import in_plane
from .._continuation.follow import Follower
from .._continuation.monitors import Monitor
from .._continuation.path import Path
from .._continuation.point import Point
from .._continuation.problem import Problem, difference
from .._continuation.units import Range
from .._core.autonomous import is_free
from .._core.status import Status, first_failure
from .._core.system import System
from .._core.types import Flag, Matrix, Nodes, Numbers, Scalar, State, Vector
from .._numerics.newton import Linearization, Root
from .._orbits.multipliers import floquet
from .._orbits.problem import ShootingProblem
from .._orbits.shooting import phase_row
from .._orbits.sizes import Sizes
from .audit import audited
from .border import SameEvents, cross_border
from .copies import OrbitCopies
from .gaps import Gaps
from .mesh import MARGIN, needs_segments, with_segments, with_shifted_phase
from .monitors import Collapse, KeepsPeriod, PredictedVelocity, Runaway
from .point import OrbitPoint, characteristic_polynomials, profile_of
from .scaling import sizes_of, wanted_scale

_RESOLVED = 100  # A coordinate that moves by less than so many error bounds counts as at rest.
_GOLDEN = 0.618034  # Sample times are multiples of this irrational share, which avoids symmetry.
_BESIDE = 0.05  # An arbitrary small offset from the orbit, relative to the typical sizes.


def _forcing(cycle: ShootingProblem, x: State) -> Scalar:
    """How much the field varies with time near the state `x`, in typical sizes per unit of time.

    It is also sampled beside `x`, because a parametric forcing vanishes on an orbit at rest.
    """
    times = np.arange(1, 8) * _GOLDEN % 1 * cycle.system.period
    over_time = jax.vmap(cycle.system.field, (0, None))
    fields = jax.vmap(over_time, (None, 0))(times, x + np.array([[0], [_BESIDE]]) * cycle.scale)
    return jnp.fmax(jnp.abs(fields - fields[:, :1]) / cycle.scale, 0).max()


class PeriodicOrbits(Problem[OrbitPoint]):
    """The orbits of `cycle`, as the parameters in `cycle.system.values` change.

    Attributes:
        gaps: The form of the equations: plain shooting, or the defining system of a bifurcation.
        margin: The nodes shift in phase when an event comes nearer to one than so many periods.
        has_phase: Whether a phase condition is the last equation.
        neutral_multipliers: How many of the nontrivial multipliers are 1 all along the path.
        max_shear: The largest entry of a segment's scaled Jacobian at which a stable orbit needs no
            more segments.
    """

    cycle: ShootingProblem
    gaps: Gaps
    margin: Scalar = MARGIN
    point_type: ClassVar[type] = OrbitPoint
    copies_type: ClassVar[type] = OrbitCopies
    has_phase: ClassVar[bool] = False
    neutral_multipliers: ClassVar[int] = 0
    max_shear: ClassVar[float] = np.inf

    @staticmethod
    def own_unknowns(system: System) -> dict[str, Range]:
        """Any further unknowns, such as a period, by name. In z they follow the nodes."""
        return {}

    @property
    def monitors(self) -> tuple[Monitor, ...]:
        collapse = [Collapse(is_free(self.cycle.system))] * self.gaps.is_branch
        return *self.own_monitors, PredictedVelocity(), SameEvents(), KeepsPeriod(), *collapse

    @property
    def own_monitors(self) -> tuple[Monitor, ...]:
        """The monitors that only this kind of orbit needs."""
        return (Runaway(),)

    @property
    def tol(self) -> Scalar:
        return self.cycle.settings.tol

    @property
    def is_smooth(self) -> bool:
        return self.cycle.lead is None  # Only nodes that must avoid events have a shift in phase.

    def shapes(self, size: int) -> dict[str, tuple[int, ...]]:
        return OrbitPoint.shapes(size // len(self.cycle.winding), len(self.cycle.winding))

    def split(self, path: Path, z: Vector) -> tuple[ShootingProblem, Nodes]:
        """The shooting problem at the traced parameter values in `z`, and the nodes."""
        system = eqx.tree_at(lambda system: system.values, self.cycle.system, z[path.size :])
        sizes = sizes_of(path)
        cycle = self.cycle._replace(system=system, scale=sizes.max(axis=0))
        return cycle, z[: path.size].reshape(sizes.shape)

    def equations(self, path: Path, guess: Vector) -> Callable[[Vector], Linearization]:
        def linearize(z: Vector) -> Linearization:
            value = self.gaps.linearize(path, z, sizes := Sizes.at(*self.split(path, z)))
            return value._replace(extra=(value.extra, sizes))

        return linearize

    def describe(self, point: Point, root: Root) -> OrbitPoint:
        (shot, sizes), (cycle, nodes) = root.value.extra, self.split(point.path, root.z)
        spectrum = floquet(cycle, nodes, shot)
        # Newton's method stops short of a multiple root. That blurs the multipliers only if the
        # equations are those of an orbit.
        spectrum = spectrum.at_root(root) if self.gaps.is_branch else spectrum
        multipliers = jnp.pad(spectrum.multipliers, (0, nodes.shape[1] - cycle.multiplier_count))
        polynomial, at_one, at_minus_one = characteristic_polynomials(multipliers)
        at_one = at_one[: len(at_one) - self.neutral_multipliers]  # Divide those out.
        resolution = _RESOLVED * root.error[: nodes.size].reshape(nodes.shape)
        is_moving = sizes.is_moving & (sizes.typical > resolution)
        orbit = OrbitPoint(
            **vars(dataclasses.replace(point, uncertainty=spectrum.uncertainty)),
            monodromy=spectrum.monodromy,
            real=multipliers.real,
            imaginary=multipliers.imag,
            polynomial=polynomial,
            profile=profile_of(multipliers, polynomial),
            at_one=jnp.pad(at_one, (2, 0))[-3:],
            at_minus_one=jnp.pad(at_minus_one, (2, 0))[-3:],
            sizes=sizes.typical * is_moving,
            gain=sizes.field.gain,
            speed=cycle.system.field(cycle.t0 + cycle.shifts(1)[0] * cycle.system.period, nodes[0]),
            pace=(sizes.field.rate * sizes.field.motion * is_moving)[0],
            residual=jnp.abs(shot.equations.residual).max(),
            growth=jnp.abs(shot.scaled_blocks).max(),
            period=cycle.system.period,
            forcing=_forcing(cycle, nodes[0]),
            signature=shot.signature,
            turn=shot.turn,
            jumps=shot.jumps,
            clearance=shot.clearance,
        )
        code = first_failure(
            (shot.kinked > 0, Status.NO_DERIVATIVE),
            (shot.leaks, Status.NOT_CONSERVED),
            (point.code != 0, jnp.asarray(point.code)),
            (True, self.gaps.failure_code(orbit)),
        )
        return dataclasses.replace(orbit, code=code)

    def change(self, a: OrbitPoint, b: OrbitPoint) -> Scalar:
        """How much the multipliers of two orbits differ, in what a step must resolve."""
        return difference(a.profile, b.profile)

    def wanted_scale(
        self, a: OrbitPoint, b: OrbitPoint, jacobians: tuple[Matrix, Matrix]
    ) -> Vector:
        return wanted_scale(a, b, jacobians)

    def needs_adaptation(self, point: OrbitPoint) -> Flag:
        needs_mesh = (point.clearance < self.margin) | needs_segments(point, self.max_shear)
        return needs_mesh | self.gaps.is_outgrown(point)

    def adapted(self, point: OrbitPoint) -> OrbitPoint | None:
        if point.clearance < self.margin:
            return with_shifted_phase(point)
        if self.gaps.is_outgrown(point):
            plain = dataclasses.replace(self, gaps=self.gaps.successor())
            return point.path.with_problem(plain).point(point.w, point.tangent)
        return with_segments(point) if needs_segments(point, self.max_shear) else None

    def with_halt(self, halt: Numbers) -> Self:
        settings = dataclasses.replace(self.cycle.settings, halt=halt)
        return dataclasses.replace(self, cycle=self.cycle._replace(settings=settings))

    def recover(self, follower: Follower[OrbitPoint]) -> Status | None:
        return Status.MIN_STEP if self.is_smooth else cross_border(follower)

    def copies(self, point: OrbitPoint) -> OrbitCopies:
        return self.copies_type(*point.split(), point.z[point.path.size :])

    def audited(self, trail: BranchData[OrbitPoint]) -> BranchData[OrbitPoint]:
        return audited(trail)


class PhasedOrbits(PeriodicOrbits):
    """Periodic orbits with one more free parameter, and a phase condition to match.

    The condition is orthogonality to the flow at the nodes of the guess, not an integral over the
    orbit. It serves cycles of autonomous systems, and weakly forced ones of unknown detuning.
    """

    has_phase: ClassVar[bool] = True

    def _shift(self, path: Path, z: Vector) -> Vector:
        """The direction in which a shift in time moves the scaled unknowns."""
        row = phase_row(*self.split(path, z), path.scale[: path.size])
        return jnp.pad(row, (0, len(path.ranges)))

    def equations(self, path: Path, guess: Vector) -> Callable[[Vector], Linearization]:
        linearize, shift = super().equations(path, guess), self._shift(path, guess * path.scale)
        return lambda z: in_plane(linearize(z), shift, z / path.scale, guess, path.scale)

    def jacobian(self, path: Path, root: Root) -> Matrix:
        """The Jacobian with the phase condition of the root, so that the guess leaves no trace."""
        return jnp.vstack([super().jacobian(path, root)[:-1], self._shift(path, root.z)])
