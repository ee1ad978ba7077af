"""Pack small arrays into one vector, as a transfer or a select costs more than its contents."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .closures import Lifting
from .executables import Linkage
from .interpreting import Interpretable, interpreted
from .programs import on_device


class Layout:
    """The positions of named arrays in one flat vector, given their shapes by name."""

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        ends = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
        self._parts = list(zip(shapes, shapes.values(), map(slice, ends, ends[1:])))
        self._record = np.dtype([(name, float, shape) for name, shape in shapes.items()])
        self.size = ends[-1]

    def pack(self, parts: Mapping[str, ArrayLike]) -> Array | np.ndarray:
        values = [parts[name] for name, _, _ in self._parts]
        if any(isinstance(a, Array) for a in values):
            return jnp.concatenate([jnp.asarray(a, float).reshape(-1) for a in values])
        return np.concatenate(values, axis=None, dtype=float)

    def unpack(self, packed: Array | np.ndarray) -> dict:
        """The arrays by name, from the last axis of `packed`. Leading axes are kept."""
        batch = packed.shape[:-1]
        return {name: packed[..., part].reshape(batch + shape) for name, shape, part in self._parts}

    def rows(self, packed: Array | np.ndarray) -> list[tuple]:
        """A tuple for each row of `packed`: its parts, with Python scalars."""
        records = np.ascontiguousarray(packed[:, : self.size]).view(self._record)
        return records[:, 0].tolist()


class Frame(NamedTuple):
    """The structure, shapes and types of a pytree whose leaves are packed into one vector."""

    structure: PyTreeDef
    types: tuple[tuple[tuple[int, ...], str], ...]

    @classmethod
    def of(cls, tree: PyTree) -> tuple["Frame", np.ndarray]:
        """The frame of `tree`, and its leaves and constants as one vector of floats."""
        leaves, structure = jax.tree.flatten(tree)
        arrays = list(map(np.asarray, leaves))
        frame, lifting = _lifted(structure, tuple(map(_type_of, arrays)))
        return frame, np.concatenate([[], *lifting.leaves(arrays)], axis=None, dtype=float)

    def filled(self, packed: Array | np.ndarray) -> PyTree:
        """The pytree whose leaves are in `packed`: the inverse of `of`."""
        layout = Layout(**{str(k): shape for k, (shape, _) in enumerate(self.types)})
        parts = zip(layout.unpack(packed).values(), self.types)
        return self.structure.unflatten([a.astype(dtype) for a, (_, dtype) in parts])


def _type_of(a: np.ndarray) -> tuple[tuple[int, ...], str]:
    return a.shape, a.dtype.str


@functools.lru_cache(maxsize=32)
def _lifted(structure: PyTreeDef, types: tuple) -> tuple[Frame, Lifting]:
    lifting = Lifting.of(structure)
    return Frame(lifting.structure, lifting.described(types, _type_of)), lifting


@jax.tree_util.register_pytree_node_class
class Packed(Interpretable):
    """Pytrees of one `frame` as the rows of a matrix of `numbers`, which is on the device."""

    def __init__(self, frame: Frame, numbers: Array, is_interpreted: bool = False) -> None:
        self.frame, self.numbers, self.is_interpreted = frame, numbers, is_interpreted
        self._trees: Sequence[PyTree] = ()
        self._by_linkage: dict[Linkage, Packed] = {}

    @classmethod
    def of(cls, *trees: PyTree, is_interpreted: bool = False) -> "Packed":
        frames, rows = zip(*_map_once(Frame.of, trees))
        packed = cls(frames[0], on_device(np.array(rows)), is_interpreted)
        packed._trees = trees
        return packed

    def _interpreted(self, linkage: Linkage) -> "Packed":
        if linkage not in self._by_linkage:
            trees = _map_once(lambda tree: interpreted(tree, linkage), self._trees)
            self._by_linkage[linkage] = Packed.of(*trees, is_interpreted=True)
        return self._by_linkage[linkage]

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.numbers,), (self.frame, self.is_interpreted)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Packed":
        return cls(static[0], children[0], static[1])


def _map_once(function: Callable, items: Sequence) -> list:
    """`function` of each item, which is computed once for an object that occurs several times."""
    results = {key: function(item) for key, item in {id(item): item for item in items}.items()}
    return [results[id(item)] for item in items]
