"""A program for arguments of one structure: found in the disk cache, or compiled and put there."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from . import private, store
from .closures import without_constants
from .compile import cores, without_collecting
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
    _pending: Future | None = None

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

    @property
    def is_begun(self) -> bool:
        """Whether the executable is at hand, or is being compiled on another core."""
        return bool(self._pending or self.at_hand)

    def begin(self) -> None:
        """Trace the program now, and compile it on another core. An ending process waits for it."""
        with compiling(), without_collecting():
            self._pending = _compilers().submit(self._lowered())

    def obtain(self) -> Executable:
        if self.at_hand is None:
            with compiling(), without_collecting():
                self.at_hand = self._pending.result() if self._pending else self._lowered()()
        return self.at_hand

    def _lowered(self) -> Callable[[], Executable]:
        """Trace and lower the program. Return the rest of the work, which needs no GIL."""
        trees, began = [], time.perf_counter()

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            result = self.function(*self.tree.unflatten(leaves), **dict(self.static))
            results, tree = jax.tree.flatten(without_constants(result))
            trees.append(tree)
            return results

        # An executable from JAX's own cache would be serialized without its code. So one that is
        # kept gets a name of its own, under which nothing is ever put into that cache.
        key = self.key
        flat.__name__ = self.function.__name__ + (f"_{key.text[:8]}" if key else "")
        shapes = [jax.ShapeDtypeStruct(a, dtype, weak_type=weak) for a, dtype, weak in self.types]
        with linking() as routines:
            lowered = jax.jit(flat).lower(*shapes)
        tracing = time.perf_counter() - began

        def compiled() -> Executable:
            began, uncached = time.perf_counter(), private.persistent_cache_min_compile_time_secs
            with uncached(math.inf) if key else contextlib.nullcontext():
                run = lowered.compile(self.options)
            cost = tracing + time.perf_counter() - began
            built = Executable(run, trees[-1], Linkage(tuple(routines)), cost)
            if key:
                _keep(built, key)
            return built

        return compiled


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores() - 1, 1), "jaxpend-compile")


def _keep(built: Executable, key: Key) -> None:
    with contextlib.suppress(Exception):  # JAX cannot write out every program.
        content = key.dumps((private.serialize(built.run), *built[1:]))
        if key.loads(content)[1] == built.result:
            store.write(key.text, content)


def _load(serialized: tuple, result: PyTreeDef, linkage: Linkage, cost: float) -> Executable:
    # Lowering would have loaded LAPACK, and without it a program that calls it crashes.
    if b"lapack_" in serialized[0]:
        private.prepare_lapack_call("getrf_ffi", np.dtype(float))
    code, arguments, results = serialized
    run = private.deserialize_and_load(code, arguments, results, backend="cpu")
    return Executable(run, result, linkage, cost)
