"""A computed point of a path, as the compiled loop and its driver both see it."""

import dataclasses
import math
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from .._core.status import Status
from .._core.types import Scalar, Vector

if TYPE_CHECKING:
    from .monitors import TestFunction
    from .path import Path

_NOISE_FLOOR = 1e-9  # No test function, of size about 1, is trusted below this.


class Rejected(Exception):
    """A point could not be computed, or cannot be trusted."""

    def __init__(self, cause: Status = Status.MIN_STEP) -> None:
        super().__init__(cause.cause)
        self.cause = cause


@dataclasses.dataclass(eq=False)
class Point:
    """A solution on a `path`. A problem that knows more about its solutions has a subclass.

    Attributes:
        w: The unknowns, in the units of the path.
        tangent: The unit tangent, in the direction of travel.
        errors: The error bound of each entry of `w`.
        tests: The value of each of the problem's test functions.
        determinant: The determinant of the Jacobian in `w`, bordered by the tangent.
        code: The status of the correction, or 0.
        error: The largest of `errors`, unless the point `is_singular`.
        misfit: The largest residual of the equations.
        uncertainty: The error of whatever else the test functions read, such as eigenvalues.
    """

    path: "Path"
    w: Vector
    tangent: Vector
    errors: Vector
    tests: Vector
    determinant: Scalar
    code: Scalar
    error: Scalar
    misfit: Scalar
    uncertainty: Scalar

    @property
    def z(self) -> Vector:
        """The unknowns in the user's units."""
        return self.w * self.path.scale

    @property
    def value(self) -> float:
        """The value of the leading parameter."""
        return self.w.item(-1) * self.path.scale.item(-1)

    @property
    def noise(self) -> Scalar:
        """The level below which a test function has no sign."""
        return self.jacobian_noise + self.uncertainty

    @property
    def jacobian_noise(self) -> Scalar:
        """The level below which the tangent's entries and the determinant have no sign."""
        return _NOISE_FLOOR + self.error

    def test(self, function: "TestFunction") -> float:
        """The value of one of the problem's test functions."""
        return self.tests.item(self.path.columns[function.name])

    def sign(self, function: "TestFunction") -> int:
        """The sign of one of the problem's test functions, or 0 within the noise."""
        value, noise = (
            self.tests.item(self.path.columns[function.name]),
            float(function.noise(self)),
        )
        return (value > noise) - (value < -noise)

    @property
    def is_singular(self) -> bool:
        """Whether this is a branch point at which the path starts or ends.

        Newton's method bounds no error there, and so no test function has a sign.
        """
        return bool(self.error == math.inf)

    def as_singular(self, direction: Vector, tests: Vector) -> Self:
        """This point as a singular one. Its tangent and tests are limits, known from beside it."""
        tangent = direction / np.linalg.norm(direction)
        return dataclasses.replace(self, tangent=tangent, tests=tests, error=math.inf)

    def with_error(self, error: Scalar) -> Self:
        return dataclasses.replace(self, errors=np.full(len(self.w), error), error=float(error))

    def turned(self) -> Self:
        """This point as it is met in the other direction."""
        signs = np.array([-1 if test.is_directed else 1 for test in self.path.problem.tests])
        return dataclasses.replace(
            self, tangent=-self.tangent, determinant=-self.determinant, tests=signs * self.tests
        )


P = TypeVar("P", bound=Point)
