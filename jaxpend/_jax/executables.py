"""A program for arguments of one structure: found in the disk cache, or compiled and put there."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from . import private, store
from .closures import without_constants
from .compile import without_collecting
from .external import linking
from .keys import Key
from .progress import compiling


@dataclasses.dataclass(frozen=True, eq=False)
class Linkage:
    """The `routines` that a program must be given. It compares by identity, which is quick."""

    routines: tuple = ()


class Executable(NamedTuple):
    """A compiled function from argument leaves to result leaves.

    Attributes:
        result: The structure of its result.
        cost: The seconds that it took to build.
    """

    run: Compiled
    result: PyTreeDef
    linkage: Linkage
    cost: float


@dataclasses.dataclass(eq=False)
class Instance:
    """A `function` with its `static` arguments, for others of this `tree` and these `types`."""

    function: Callable
    options: dict
    tree: PyTreeDef
    types: tuple
    static: tuple

    @functools.cached_property
    def key(self) -> Key | None:
        """The key in the disk cache, if the program can be kept there."""
        if not store.is_on():
            return None
        name = self.function.__module__, self.function.__qualname__
        described = [(shape, str(dtype), weak) for shape, dtype, weak in self.types]
        key = Key(*name, self.options, self.tree, described, self.static)
        return key if key.text else None

    @functools.cached_property
    def at_hand(self) -> Executable | None:
        """The executable, if it has been built by this process or is in the disk cache."""
        if self.key and (content := store.read(self.key.text)):
            with contextlib.suppress(Exception), without_collecting():  # Or else it is built anew.
                return _load(*self.key.loads(content))
        return None

    def obtain(self) -> Executable:
        if self.at_hand is None:
            with without_collecting():
                self.at_hand = self._kept(self.key) if self.key else self._built()
        return self.at_hand

    def _kept(self, key: Key) -> Executable:
        # An executable from JAX's own cache would be serialized without its code. So this one gets
        # a name of its own, under which nothing is ever put into that cache.
        with private.persistent_cache_min_compile_time_secs(math.inf):
            built = self._built(f"_{key.text[:8]}")
        with contextlib.suppress(Exception):  # JAX cannot write out every program.
            content = key.dumps((private.serialize(built.run), *built[1:]))
            if key.loads(content)[1] == built.result:
                store.write(key.text, content)
        return built

    def _built(self, suffix: str = "") -> Executable:
        trees, began = [], time.perf_counter()

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            result = self.function(*self.tree.unflatten(leaves), **dict(self.static))
            results, tree = jax.tree.flatten(without_constants(result))
            trees.append(tree)
            return results

        flat.__name__ = self.function.__name__ + suffix
        shapes = [jax.ShapeDtypeStruct(a, dtype, weak_type=weak) for a, dtype, weak in self.types]
        with compiling(), linking() as routines:
            run = jax.jit(flat).lower(*shapes).compile(self.options)
        return Executable(run, trees[-1], Linkage(tuple(routines)), time.perf_counter() - began)


def _load(serialized: tuple, result: PyTreeDef, linkage: Linkage, cost: float) -> Executable:
    # Lowering would have loaded LAPACK, and without it a program that calls it crashes.
    if b"lapack_" in serialized[0]:
        private.prepare_lapack_call("getrf_ffi", np.dtype(float))
    return Executable(private.deserialize_and_load(*serialized), result, linkage, cost)
