"""The type aliases and protocols of the signatures. An array is NumPy's or JAX's, maybe traced.

Sizes: `d` coordinates, `segments` of an orbit, `n` unknowns, and any leading axes `*batch`.
"""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int, PyTree

Numbers: TypeAlias = Array | np.ndarray

Scalar: TypeAlias = Float[Numbers, ""] | float | np.int64
Integer: TypeAlias = Int[Numbers, ""] | int | np.int64
Flag: TypeAlias = Bool[Numbers, ""] | bool | np.bool_
Flags: TypeAlias = Bool[Numbers, "*batch"] | bool | np.bool_
Code: TypeAlias = Int[Numbers, "*batch"]  # Values of `Status`.

State: TypeAlias = Float[Numbers, "d"]
States: TypeAlias = Float[Numbers, "*batch d"]
Times: TypeAlias = Float[Numbers, "*batch"]
Turns: TypeAlias = Int[Numbers, "d"]  # The winding number of each coordinate.
Jacobian: TypeAlias = Float[Numbers, "d d"]
Multipliers: TypeAlias = Complex[Numbers, "*batch d"]
Nodes: TypeAlias = Float[Numbers, "segments d"]  # The states of multiple shooting.
Blocks: TypeAlias = Float[Numbers, "segments d d"]  # The Jacobian of the flow over each segment.
Vector: TypeAlias = Float[Numbers, "n"]
Matrix: TypeAlias = Float[Numbers, "rows n"]
Box: TypeAlias = Float[np.ndarray, "d 2"]

# Types within the ODE solver. In a batch with common time steps, a state is a tuple of scalars.
Coordinates: TypeAlias = PyTree[Float[Array, "..."]]
Time: TypeAlias = Float[Numbers, ""] | float
Jump: TypeAlias = Bool[Numbers, ""] | bool  # Diffrax's flag that a step ended on a jump.

T = TypeVar("T")
Each: TypeAlias = T | Any  # A T for a single result, and an array of them for a batch.

# The user's input: a number, an array, or nested lists and tuples of those.
Input: TypeAlias = Numbers | np.generic | float | Sequence["Input"]
Params: TypeAlias = dict[str, Numbers]


class Field(Protocol):
    """x' as a function of time, state and parameters."""

    def __call__(self, t: Array, x: Array, p: Params, /) -> Input: ...


class OfState(Protocol):
    """A function of the state and the parameters, such as an autonomous field or a Hamiltonian."""

    def __call__(self, x: Array, p: Params, /) -> Input: ...


class OfParams(Protocol):
    """A function of the parameters alone, such as a period that depends on a frequency."""

    def __call__(self, p: Params, /) -> Input: ...


class Forced(Protocol):
    """What the integrator needs: a pytree with a periodic field, its jumps and its impacts.

    `jumps` are the times at which the forcing jumps. `is_periodic` is false if the declared period
    has failed its check. Each impact has a row in `surfaces`, the function whose zero triggers it,
    in `directions`, the sign of that crossing, and in `resets`, the state after it.
    """

    @property
    def period(self) -> Scalar: ...

    @property
    def jumps(self) -> Times: ...

    @property
    def is_periodic(self) -> Flag: ...

    @property
    def directions(self) -> Vector: ...

    def field(self, t: Scalar, x: State, /) -> Array: ...

    def surfaces(self, t: Scalar, x: State, /) -> Array: ...

    def resets(self, t: Scalar, x: State, /) -> Array: ...


class Dynamics(Forced, Protocol):
    """A `Forced` system with the angles and the scale that the inference of typical sizes needs."""

    @property
    def angles(self) -> tuple[int, ...]: ...

    @property
    def scale(self) -> State | None: ...
