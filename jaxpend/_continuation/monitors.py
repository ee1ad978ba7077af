"""What watches a path: monitors that limit its steps or end it, and test functions.

The test functions of folds and branch points are those of Kuznetsov (2004), section 10.2. They need
only the Jacobian, so every problem has them.
"""

from typing import TYPE_CHECKING, Any, Generic

from .._core.status import Status
from .._core.types import Flag, Scalar
from .point import P

if TYPE_CHECKING:
    from .arc import Arc, Model, Series
    from .follow import Follower


class Monitor(Generic[P]):
    """A condition on the steps of a path, or on its end. A subclass overrides what it needs."""

    def difficulty(self, before: P, a: P, b: P) -> Scalar:
        """The step from `a` to `b` as a multiple of its ideal length; infinite to forbid it.

        It is traced by JAX. `before` is the point that led to `a`, or all NaN.
        """
        return 0.0

    def screen(self, arc: "Arc[P]") -> Status | None:
        """The reason to end the path before this arc. Raise `Rejected` for a shorter step."""
        return None

    def at_branch_point(self, model: "Model[P]", s: float) -> Status | None:
        """The reason to end the path at the branch point that lies at `s` on this model."""
        return None

    def status(self, follower: "Follower[P]") -> Status | None:
        """The reason to end the path after its last arc."""
        return None


class TestFunction(Generic[P]):
    """A function along a path whose zeros are special points. The compiled loop evaluates it.

    Attributes:
        is_regular: Whether the Jacobian of the path has full rank at a zero.
        is_directed: Whether its sign depends on the direction of travel.
    """

    __test__ = False  # It is none of pytest's.
    name: str
    is_regular = True
    is_directed = False

    def test(self, point: P) -> Scalar:
        """The function itself: smooth, of size about 1 or less, and changing sign at its zeros."""
        raise NotImplementedError

    def holds(self, point: P) -> Flag:
        """Whether a zero at this point is truly a special point of this kind."""
        return True

    def value(self, point: P, arc: "Arc[P]") -> float:
        """The value at a computed point of this arc."""
        return point.test(self)

    def noise(self, point: P) -> Scalar:
        """The level below which the value has no sign."""
        return point.noise

    def series(self, arc: "Arc[P]") -> list["Series[P]"]:
        """Chebyshev series of the function on consecutive parts of the arc."""
        return [model.series(self) for model in arc.coarse_models()]


class DeferredTest(TestFunction[P]):
    """A test function that is too costly for the compiled loop, and is evaluated afterwards."""

    def value(self, point: P, arc: "Arc[P]") -> float:
        return float(self.test(point))

    def series(self, arc: "Arc[P]") -> list["Series[P]"]:
        noise = min(float(self.noise(arc.a)), float(self.noise(arc.b)))
        return [
            model.interpolate([self.value(point, arc) for point in model.points], noise)
            for model in arc.models()
        ]


class Fold(TestFunction):
    """The leading parameter turns back."""

    name, is_directed = "fold", True

    def test(self, point: Any) -> Scalar:
        return point.tangent[-1]

    def noise(self, point: Any) -> Scalar:
        return point.jacobian_noise


class BranchPoint(TestFunction):
    """Another path crosses, so that the bordered Jacobian is singular."""

    name, is_regular, is_directed = "branch-point", False, True

    def test(self, point: Any) -> Scalar:
        return point.determinant

    def noise(self, point: Any) -> Scalar:
        return point.jacobian_noise


FOLD, BRANCH_POINT = Fold(), BranchPoint()
