"""The decorator `program`: a `jit` whose executables are cached on disk for later processes."""

import contextlib
import functools
import inspect
import math
import threading
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from . import private, store
from .closures import Lifting, call_lifted, without_constants
from .compile import OPTIONS, jit_with, without_collecting
from .keys import Key
from .progress import compiling
from .tracing import is_eager

F = TypeVar("F", bound=Callable)
Effort = Literal["none", "some", "full"]

_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
_LEVEL = "xla_backend_optimization_level"
# In nested loops this pass takes a quarter of XLA's time, and LLVM does its work anyway.
_QUICKER = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
EFFORTS: dict[str, dict] = {
    "none": {_LEVEL: 0, **_QUICKER},
    "some": {_LEVEL: 1, **_QUICKER},
    "full": {_LEVEL: 3},
}


class _Executable(NamedTuple):
    """A compiled function from argument leaves to result leaves, and the result's structure."""

    run: Compiled
    result: PyTreeDef


def program(effort: Effort) -> Callable[[F], F]:
    """Like `jit`, for a function at the top of a module. Its keyword-only arguments are static.

    The constants of a `Closure` among the other arguments are data, so new ones compile nothing.

    Args:
        effort: How hard LLVM optimises: `"none"` for a program that does next to nothing, `"some"`
            for scalar loops, and `"full"` for loops over a batch, which it then vectorises.
    """
    options = OPTIONS | EFFORTS[effort]

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        plain = jit_with(function, options, static_argnames=names)
        lock = threading.RLock()

        @functools.lru_cache(maxsize=256)
        def executable(tree: PyTreeDef, types: tuple, static: tuple, _: Hashable) -> _Executable:
            with without_collecting():
                return _obtain(function, options, tree, types, static)

        @functools.lru_cache(maxsize=32)
        def bound(tree: PyTreeDef, types: tuple, *rest: Hashable) -> tuple[Lifting, _Executable]:
            """The executable for the lifted arguments, with the result of the original ones."""
            lifting = Lifting.of(tree)
            run, result = executable(lifting.structure, lifting.described(types, _type_of), *rest)
            lifting = lifting._replace(sources=on_device(lifting.sources))
            return lifting, _Executable(run, lifting.undone(result))

        @functools.wraps(function)
        def call(*args: PyTree, **static: Hashable) -> PyTree:
            if not (is_eager() and _can_bypass_jit()):
                return call_lifted(functools.partial(plain, **static), *args)
            leaves, tree = jax.tree.flatten(args)
            types = tuple(map(_type_of, leaves))
            with lock:
                context = private.trace_context()
                lifting, (run, result) = bound(tree, types, tuple(static.items()), context)
            return result.unflatten(run(*lifting.leaves(leaves)))

        return cast(F, call)

    return decorate


def on_device(tree: PyTree) -> PyTree:
    """`jax.device_put` without a copy, and without checks that take as long as an integration."""
    if not _can_bypass_jit():
        return jax.device_put(tree, may_alias=True)
    sharding, devices = _the_cpu(), jax.devices()

    def put(a: np.ndarray) -> jax.Array:
        aval = jax.core.ShapedArray(a.shape, a.dtype)
        return private.batched_device_put(aval, sharding, [a], devices, committed=False)

    return jax.tree.map(lambda a: put(a) if isinstance(a, np.ndarray) else a, tree)


@functools.cache
def _the_cpu() -> jax.sharding.Sharding:
    return jax.device_put(np.zeros(())).sharding


def _type_of(leaf: ArrayLike) -> tuple:
    """The shape, the type of the entries and whether it is weak. `jax.typeof` is slow."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    aval = getattr(leaf, "aval", None) or jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


def _can_bypass_jit() -> bool:
    """Whether an executable may be called directly. Only `jit` can debug, or choose a device."""
    is_debugging = any(getattr(jax.config, name) for name in _DEBUGGING)
    return private.AVAILABLE and not is_debugging and _has_one_cpu()


@functools.cache
def _has_one_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def _obtain(
    function: Callable, options: dict, tree: PyTreeDef, types: tuple, static: tuple
) -> _Executable:
    """Load the executable from the disk cache, or else compile it and try to store it there."""
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    build = functools.partial(_build, functools.partial(function, **dict(static)), options, tree)
    if not store.is_on():
        return build(shapes)
    described = [(shape, str(dtype), weak) for shape, dtype, weak in types]
    key = Key(function.__module__, function.__qualname__, options, tree, described, static)
    if key.text is None:
        return build(shapes)
    if content := store.read(key.text):
        with contextlib.suppress(Exception):  # If it fails to load, it is built and written anew.
            return _load(*key.loads(content))
    # An executable from JAX's own cache would be serialized without its code. So this one gets a
    # name of its own, under which nothing is ever put into that cache.
    with private.persistent_cache_min_compile_time_secs(math.inf):
        built = build(shapes, f"_{key.text[:8]}")
    with contextlib.suppress(Exception):  # JAX cannot write out every program.
        content = key.dumps((private.serialize(built.run), built.result))
        if key.loads(content)[1] == built.result:
            store.write(key.text, content)
    return built


def _build(
    function: functools.partial, options: dict, tree: PyTreeDef, shapes: list, suffix: str = ""
) -> _Executable:
    trees = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, result = jax.tree.flatten(without_constants(function(*tree.unflatten(leaves))))
        trees.append(result)
        return results

    flat.__name__ = function.func.__name__ + suffix
    with compiling():
        return _Executable(jax.jit(flat).lower(*shapes).compile(options), trees[-1])


def _load(serialized: tuple, result: PyTreeDef) -> _Executable:
    # Lowering would have loaded LAPACK, and without it a program that calls it crashes.
    if b"lapack_" in serialized[0]:
        private.prepare_lapack_call("getrf_ffi", np.dtype(float))
    return _Executable(private.deserialize_and_load(*serialized), result)
