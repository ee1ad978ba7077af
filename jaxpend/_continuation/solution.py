"""The numbers of one point of a path, as the compiled loop and its driver both see them."""

import dataclasses
import functools

from .._core.types import Blocks, Jacobian, Matrix, Multipliers, Nodes, Scalar, State, Vector
from .._jax.packing import Layout
from .kinds import KINDS


@dataclasses.dataclass(eq=False)
class Solution:
    """An orbit on a path, with its multipliers, test functions and error estimates.

    Attributes:
        w: The unknowns, in the path's units: the nodes, and then the free parameters.
        tangent: The unit tangent, in the direction of travel.
        errors: The error bound of each entry of `w`.
        jacobian: The Jacobian of the path's equations in `w`.
        real, imaginary: The parts of the multipliers. The trivial one of a free cycle counts as 0,
            as it does in the map onto a section, and so no test sees it.
        polynomial: The coefficients of the characteristic polynomial of the monodromy. Unlike
            the multipliers, they change smoothly.
        tests: The test function of each of `KINDS`, which changes sign at that bifurcation.
        sizes: The typical sizes at the nodes, or 0 for a coordinate at rest.
        gain: At each node, how far a coordinate moves for a unit of each other one.
        speed: The velocity, which is the field, at the first node.
        pace: The typical size of each coordinate of `speed`, or 0 at rest.
        code: The status of the correction, or 0.
        error: The largest of `errors`, or infinite at the branch point where a path starts or ends.
        residual: The largest gap between segments, in the user's units.
        misfit: The largest residual of the path's equations, in the path's units.
        uncertainty: The error estimate of the multipliers.
        growth: The largest entry in the scaled Jacobian of any segment.
        period: The forcing period, or the time of one loop of a free cycle.
        forcing: How much the field near the orbit depends on time, in the units of the path.
        signature: A number that changes with the kinds and the count of the orbit's events.
        turn: The least time, in periods, in which the orbit would have turned back from an event
            surface that it met. It is zero at a grazing.
        clearance: The least time, in periods, between a node and an event.
    """

    w: Vector
    tangent: Vector
    errors: Vector
    jacobian: Matrix
    monodromy: Jacobian
    real: State
    imaginary: State
    polynomial: Vector
    tests: Vector
    sizes: Nodes
    gain: Blocks
    speed: State
    pace: State
    code: Scalar
    error: Scalar
    residual: Scalar
    misfit: Scalar
    uncertainty: Scalar
    growth: Scalar
    period: Scalar
    forcing: Scalar
    signature: Scalar
    turn: Scalar
    clearance: Scalar

    @property
    def multipliers(self) -> Multipliers:
        return self.real + 1j * self.imaginary

    @property
    def noise(self) -> Scalar:
        """The level below which a test function has no sign."""
        return 1e-9 + self.uncertainty + self.error


@functools.cache
def layout_of(segments: int, d: int, free: int) -> Layout:
    n = segments * d + free
    shapes = dict.fromkeys((field.name for field in dataclasses.fields(Solution)), ())
    arrays = {
        **dict.fromkeys(["w", "tangent", "errors"], (n,)),
        **dict.fromkeys(["real", "imaginary", "speed", "pace"], (d,)),
        **{"jacobian": (n - 1, n), "monodromy": (d, d), "polynomial": (d + 1,)},
        **{"tests": (len(KINDS),), "sizes": (segments, d), "gain": (segments, d, d)},
    }
    return Layout(**shapes | arrays)
