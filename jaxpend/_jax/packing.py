"""Many small arrays as one vector, because each transfer or choice costs more than its contents."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree


class Layout:
    """Where each part lies in the vector, given their shapes by name."""

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        ends = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
        self._parts = list(zip(shapes, shapes.values(), map(slice, ends, ends[1:])))
        self.size = ends[-1]

    def pack(self, parts: Mapping[str, ArrayLike]) -> Array | np.ndarray:
        values = [parts[name] for name, _, _ in self._parts]
        if any(isinstance(a, Array) for a in values):
            return jnp.concatenate([jnp.asarray(a, float).reshape(-1) for a in values])
        return np.concatenate(values, axis=None, dtype=float)

    def unpack(self, packed: Array | np.ndarray) -> dict:
        """Leading axes are kept."""
        batch = packed.shape[:-1]
        return {name: packed[..., part].reshape(batch + shape) for name, shape, part in self._parts}

    def rows(self, packed: Array | np.ndarray, *shared: object) -> list[tuple]:
        """The parts of each row, with Python's numbers for the scalars, and then `shared`."""
        columns = [
            packed[:, part].reshape(-1, *shape) if shape else packed[:, part.start].tolist()
            for _, shape, part in self._parts
        ]
        return list(zip(*columns, *map(itertools.repeat, shared)))


class Frame(NamedTuple):
    """What is static about a pytree whose numbers travel as one vector."""

    structure: PyTreeDef
    types: tuple[tuple[tuple[int, ...], str], ...]

    @classmethod
    def of(cls, tree: PyTree) -> tuple["Frame", np.ndarray]:
        leaves, structure = jax.tree.flatten(tree)
        arrays = list(map(np.asarray, leaves))
        frame = cls(structure, tuple((a.shape, a.dtype.name) for a in arrays))
        return frame, np.concatenate(arrays, axis=None, dtype=float)

    def filled(self, packed: Array | np.ndarray) -> PyTree:
        layout = Layout(**{str(k): shape for k, (shape, _) in enumerate(self.types)})
        parts = zip(layout.unpack(packed).values(), self.types)
        return self.structure.unflatten([a.astype(dtype) for a, (_, dtype) in parts])
