"""The numbers of one point of a path, as the compiled follower and its driver both see them."""

import dataclasses
import functools

from .._core.types import Blocks, Jacobian, Matrix, Multipliers, Nodes, Scalar, State, Vector
from .._jax.packing import Layout
from .kinds import KINDS


@dataclasses.dataclass(eq=False)
class Solution:
    """An orbit on a path.

    Attributes:
        w: Its unknowns, in the path's units.
        tangent: The unit tangent there, in the direction of travel.
        errors: Those of `w`. `error` is the largest, or infinite at the start of a new branch.
        real, imaginary: The parts of the multipliers. The trivial one of a free cycle counts as 0,
            as it does in the map onto a section, and so no test sees it.
        polynomial: The coefficients of the characteristic polynomial of the monodromy. Unlike
            the multipliers, they change smoothly.
        tests: One number for each of `KINDS`, which changes sign at that bifurcation.
        sizes: The typical sizes at its nodes, or 0 for a coordinate at rest.
        gain: At each node, how far a coordinate moves for a unit of each other one.
        speed: The field at the first node. `pace` is its typical size, or 0 at rest.
        residual: The largest gap, in the user's units. `misfit` is the same in the path's.
        uncertainty: That of the multipliers.
        growth: The largest derivative of any segment.
        period: That of the forcing, or of one loop of a free cycle.
        forcing: How much the field there depends on time, in the units of the path.
        signature, turn, clearance: Of its events, as in a `Shot`.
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
        """A test below this has no sign."""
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
