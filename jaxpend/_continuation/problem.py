"""The protocol between the follower and the equations that it follows."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Generic, Self, cast

import jax
import jax.numpy as jnp

from .._core.settings import TOL
from .._core.status import Status
from .._core.types import Flag, Matrix, Numbers, Scalar, Vector
from .._jax.record import STATIC, Record
from .._jax.rounding import EPS
from .._jax.tracing import library
from .._numerics.linear import times
from .._numerics.newton import Linearization, Root
from .closing import Copies
from .monitors import BRANCH_POINT, FOLD, Monitor, TestFunction
from .point import P, Point

if TYPE_CHECKING:
    from .branch_data import BranchData
    from .follow import Follower
    from .path import Path


def difference(a: Vector, b: Vector) -> Scalar:
    """The largest change of an entry: absolute for small ones, and relative for large ones."""
    xp = library(a)
    return abs(xp.arcsinh(b) - xp.arcsinh(a)).max()


class Problem(Record, Generic[P]):
    """Equations F(z) = 0 with one more unknown than equations. The parameters come last in z.

    A subclass needs only `residual`, or `equations` if it knows its Jacobian and its errors better.
    Its arrays are data, so problems that differ only in those share one compiled loop.

    Attributes:
        tests: The test functions of the compiled loop. Their names must differ, and include those
            of `FOLD` and `BRANCH_POINT`.
        point_type: The class of the points that `describe` returns.
        longest_step: The longest step, in the units of the path.
    """

    tests: tuple[TestFunction, ...] = dataclasses.field(
        metadata=STATIC, default=(FOLD, BRANCH_POINT), kw_only=True
    )
    point_type: ClassVar[type] = Point
    longest_step: ClassVar[float] = 0.15

    @property
    def monitors(self) -> tuple[Monitor, ...]:
        """What limits the steps, or ends the path, besides the follower's own rules."""
        return ()

    @property
    def tol(self) -> Scalar:
        """The tolerance of the corrector."""
        return TOL

    @property
    def is_smooth(self) -> bool:
        """Whether F is smooth everywhere, and not just piecewise."""
        return True

    def shapes(self, size: int) -> dict[str, tuple[int, ...]]:
        """The shapes of the arrays that `point_type` adds; `size` is `Path.size`."""
        return {}

    # These methods are traced by JAX, within the compiled loop.

    def residual(self, z: Vector) -> Vector:
        """F(z), scaled so that it changes by about 1 over a unit of the unknowns."""
        raise NotImplementedError

    def equations(self, path: "Path", guess: Vector) -> Callable[[Vector], Linearization]:
        """F with its Jacobian and its noise, for one correction from the scaled point `guess`."""

        def linearize(z: Vector) -> Linearization:
            jacobian = jax.jacfwd(self.residual)(z)
            rounding = EPS * (1 + times(jnp.abs(jacobian), jnp.abs(z)))
            return Linearization(self.residual(z), jacobian, 10 * rounding)  # Ten is a margin.

        return linearize

    def jacobian(self, path: "Path", root: Root) -> Matrix:
        """The Jacobian of F in the scaled unknowns, at the corrector's `root`."""
        return root.value.jacobian.matrix[:-1] * path.scale

    def describe(self, point: Point, root: Root) -> P:
        """Extend a corrected point by what the tests, the monitors and the results will read."""
        return cast(P, point)

    def change(self, a: P, b: P) -> Scalar:
        """How much two solutions differ in what the test functions read; 1 is a lot."""
        xp, k = library(a.tests), [i for i, t in enumerate(self.tests) if t.name != FOLD.name]
        return difference(*(xp.array([point.tests[i] for i in k]) for point in (a, b)))

    def wanted_scale(self, a: P, b: P, jacobians: tuple[Matrix, Matrix]) -> Vector:
        """The best unit for each unknown at `b`, which the path has reached from `a`."""
        return jnp.append(b.path.scale[: b.path.size], b.path.parameter_units(b.z))

    def needs_adaptation(self, point: P) -> Flag:
        """Whether the loop should return to its driver, so that `adapted` can act."""
        return False

    def with_halt(self, halt: Numbers) -> Self:
        """A copy whose long computations stop once Ctrl-C has set the flag `halt`."""
        return self

    # These methods run in Python, between the calls of the compiled loop.

    def adapted(self, point: P) -> P | None:
        """The same solution on a path with a better discretisation; `None` if none is needed.

        It must act exactly where `needs_adaptation` holds, or the mesh would depend on timing.
        """
        return None

    def recover(self, follower: "Follower[P]") -> Status | None:
        """Say why a path whose step has become too small ends, or restart it and return `None`.

        Each restart must make progress, as by appending a `Corner` or by refining a bounded mesh.
        """
        return Status.MIN_STEP

    def copies(self, point: P) -> Copies:
        """The points that count as the same solution as `point`."""
        return Copies(point.z)

    def audited(self, trail: "BranchData[P]") -> "BranchData[P]":
        """A finished path, cut off before any solution that fails an independent check."""
        return trail
