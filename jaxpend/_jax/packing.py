"""Many small arrays as one vector, because each transfer or choice costs more than its contents."""

import itertools
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from .tracing import is_concrete


class Layout:
    """Where each part lies in the vector, given their shapes by name."""

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        ends = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
        self._parts = list(zip(shapes, shapes.values(), map(slice, ends, ends[1:])))
        self.size = ends[-1]

    def pack(self, parts: Mapping[str, object]) -> Array | np.ndarray:
        values = [parts[name] for name, _, _ in self._parts]
        if not is_concrete(values):
            return jnp.concatenate([jnp.asarray(a, float).reshape(-1) for a in values])
        return np.concatenate(values, axis=None, dtype=float)  # type: ignore[call-overload]

    def unpack(self, packed: Array | np.ndarray) -> dict:
        """Leading axes are kept."""
        batch = packed.shape[:-1]
        return {name: packed[..., part].reshape(batch + shape) for name, shape, part in self._parts}
