"""An array of constants as one input of a tape. Only the entries that are used get terms."""

import dataclasses
import math

import numpy as np
from jax import Array, lax

from .._jax.pattern import FIXED
from .tape import Term, Value


@dataclasses.dataclass(frozen=True)
class _Entry:
    """The function that takes one entry of an array, by its flat index."""

    index: int

    def __call__(self, array: Array) -> Array:
        return lax.index_in_dim(array.ravel(), self.index, keepdims=False)


@dataclasses.dataclass(frozen=True)
class ArrayInput:
    """The input `term`, which stands for a whole array.

    Attributes:
        pattern: What is known of the entries, if anything. Those that it gives are plain numbers.
    """

    term: Term
    shape: tuple[int, ...]
    pattern: str = ""

    @property
    def indices(self) -> np.ndarray:
        """The flat index of each entry."""
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def entries(self, indices: np.ndarray) -> np.ndarray:
        """An array of the entries with these flat `indices`."""
        return np.asarray(np.frompyfunc(self._entry, 1, 1)(indices), object)

    def _entry(self, index: int) -> Value:
        if (mark := self.pattern[index : index + 1]) in FIXED:
            return FIXED[mark]
        return self.term.tape.apply("opaque", self.term, function=_Entry(index))


def by_entry(operand: ArrayInput | np.ndarray) -> np.ndarray:
    """`operand` as an array of terms and numbers."""
    return operand.entries(operand.indices) if isinstance(operand, ArrayInput) else operand
