"""What flows through the signatures. An array is NumPy's or JAX's, and may be traced.

Sizes: `d` coordinates, `segments` of an orbit, `n` unknowns, and any leading axes `*batch`.
"""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

Numbers: TypeAlias = Array | np.ndarray

Scalar: TypeAlias = Float[Numbers, ""] | float
Integer: TypeAlias = Int[Numbers, ""] | int
Flag: TypeAlias = Bool[Numbers, ""] | bool | np.bool_
Code: TypeAlias = Int[Numbers, "*batch"]  # Values of `Status`.

State: TypeAlias = Float[Numbers, "d"]
States: TypeAlias = Float[Numbers, "*batch d"]
Times: TypeAlias = Float[Numbers, "*batch"]
Jacobian: TypeAlias = Float[Numbers, "d d"]
Multipliers: TypeAlias = Complex[Numbers, "*batch d"]
Nodes: TypeAlias = Float[Numbers, "segments d"]
Blocks: TypeAlias = Float[Numbers, "segments d d"]
Vector: TypeAlias = Float[Numbers, "n"]
Matrix: TypeAlias = Float[Numbers, "rows n"]
Box: TypeAlias = Float[np.ndarray, "d 2"]

# As people type them: a number, an array, or nested lists and tuples of those.
Input: TypeAlias = Numbers | np.generic | float | Sequence["Input"]
Params: TypeAlias = dict[str, Array]


class Field(Protocol):
    """x' as a function of time, state and parameters."""

    def __call__(self, t: Array, x: Array, p: Params, /) -> Input: ...


class OfState(Protocol):
    def __call__(self, x: Array, p: Params, /) -> Input: ...


class OfParams(Protocol):
    def __call__(self, p: Params, /) -> Input: ...
