"""Flatten nested dicts and lists to arrays named like `orbits/0/x`, and read them with checks."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._core.status import Status
from .archive import Refusal, damaged

T = TypeVar("T")
Tree: TypeAlias = dict[str, Any]  # Its values are arrays, numbers, text, trees, or lists of trees.
Shape: TypeAlias = tuple[int | None, ...]  # `None` stands for any length.

STATUSES = Status.__members__  # Files hold names, which outlast numberings.
_KINDS = {float: "f", complex: "c", int: "i", str: "U"}


def flattened(tree: Tree, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the array of each leaf. A list becomes `count`, and a group per index."""
    for name, value in tree.items():
        if isinstance(value, list):
            value = {"count": len(value), **{str(k): item for k, item in enumerate(value)}}
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}/")
        else:
            yield prefix + name, np.asarray(value)


def known(name: str, table: Mapping[str, T], what: str) -> T:
    """`table[name]`, or a refusal of the file for a `what` that this version does not know."""
    if name not in table:
        raise Refusal(f"it has the {what} {name!r}, which this jaxpend does not know. Upgrade it")
    return table[name]


class Group:
    """The arrays whose names start with `prefix`. Each is checked as it is taken."""

    def __init__(self, arrays: Mapping[str, np.ndarray], prefix: str = "") -> None:
        self._arrays, self._prefix = arrays, prefix

    def __getitem__(self, name: str) -> "Group":
        return Group(self._arrays, f"{self._prefix}{name}/")

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._arrays

    def each(self, name: str) -> Iterator["Group"]:
        """A group for each item of the saved list `name`."""
        count = self[name].index("count", len(self._arrays))
        return (self[f"{name}/{k}"] for k in range(count))

    def require(self, condition: object, name: str, fault: str) -> None:
        """Refuse the file as damaged unless `condition` holds. `fault` says how `name` is wrong."""
        if not condition:
            raise damaged(f"{self._prefix}{name} {fault}")

    def array(self, name: str, shape: Shape | None = (), dtype: type = float) -> np.ndarray:
        """A checked copy of the array `name`, in native byte order. A `shape` of `None` is any."""
        self.require(self._prefix + name in self._arrays, name, "is missing")
        array = self._arrays[self._prefix + name]
        self.require(array.dtype.kind == _KINDS[dtype], name, f"has the type {array.dtype}")
        fits = shape is None or (
            array.ndim == len(shape) and all(n in (None, k) for n, k in zip(shape, array.shape))
        )
        self.require(fits, name, f"has the shape {array.shape}")
        return array.astype(dtype)

    def number(self, name: str) -> float:
        return float(self.array(name))

    def integer(self, name: str) -> int:
        return int(self.array(name, (), int))

    def text(self, name: str) -> str:
        return str(self.array(name, (), str))

    def texts(self, name: str, count: int | None = None) -> list[str]:
        return self.array(name, (count,), str).tolist()

    def indices(self, name: str, shape: Shape | None, count: int) -> np.ndarray:
        """The integer array `name`, checked to hold indices into a table of `count` entries."""
        indices = self.array(name, shape, int)
        self.require(((indices >= 0) & (indices < count)).all(), name, "is out of range")
        return indices

    def index(self, name: str, count: int) -> int:
        return int(self.indices(name, (), count))

    def status(self, name: str) -> Status:
        return known(self.text(name), STATUSES, "status")
