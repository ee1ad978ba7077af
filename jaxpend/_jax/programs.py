"""The decorator `program`: a `jit` whose executables are cached on disk for later processes."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Literal, TypeVar, cast
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from . import interpreting, placement, private
from .closures import Lifting, call_lifted
from .compile import OPTIONS, jit_with
from .executables import Instance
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
# A program that is loaded takes up to some 100 MB. Beyond this many, those that were used longest
# ago leave the memory, and come back from the disk cache when they are called again.
MAX_LOADED = 128


@functools.lru_cache(maxsize=MAX_LOADED)
def _instance(
    of: "_Program", tree: PyTreeDef, types: tuple, static: tuple, _: Hashable
) -> Instance:
    return Instance(of.function, OPTIONS | EFFORTS[of.effort], tree, types, static)


@functools.lru_cache(maxsize=32)  # Each entry holds an equation with its constants.
def _bound(of: "_Program", tree: PyTreeDef, types: tuple, *rest: Hashable) -> tuple:
    """The instance for the lifted arguments, and how to get to those and back."""
    lifting = Lifting.of(tree)
    lifted = _instance(of, lifting.structure, lifting.described(types, _type_of), *rest)
    undone = functools.cache(lambda: lifting.undone(lifted.obtain().result))
    return lifted, lifting._replace(sources=on_device(lifting.sources)), undone


class _Program:
    """A function that is compiled for each structure and each choice of types of its arguments."""

    def __init__(self, function: Callable, effort: Effort, interprets: bool) -> None:
        self.function, self.effort = function, effort
        self._interprets, self._lock = interprets, threading.RLock()
        self._accounts: WeakKeyDictionary[Instance, interpreting.Account] = WeakKeyDictionary()

    def _account(self, instance: Instance) -> interpreting.Account:
        if instance not in self._accounts:
            self._accounts[instance] = interpreting.Account(instance)
        return self._accounts[instance]

    def __call__(self, args: tuple, static: tuple) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        context = static, private.trace_context()

        def instance_for(leaves: list, tree: PyTreeDef) -> Instance:
            return _instance(self, tree, tuple(map(_type_of, leaves)), *context)

        with self._lock:
            lifted, lifting, undone = _bound(self, tree, tuple(map(_type_of, leaves)), *context)
            is_new = self._interprets and not lifted.at_hand and interpreting.is_on()
        for result in self._account(lifted).run(args, instance_for) if is_new else ():
            return result
        with self._lock:
            run, result = lifted.obtain().run, undone()
        return result.unflatten(run(*lifting.leaves(leaves)))


def program(effort: Effort, interprets: bool = False, is_batch: bool = False) -> Callable[[F], F]:
    """Like `jit`, for a function at the top of a module. Its keyword-only arguments are static.

    The constants of a `Closure` among the other arguments are data, so new ones compile nothing.

    Args:
        effort: How hard LLVM optimises: `"none"` for a program that does next to nothing, `"some"`
            for scalar loops, and `"full"` for loops over a batch, which it then vectorises.
        interprets: Whether a new equation is interpreted at first; see `interpreting.py`.
        is_batch: Whether it runs on the device that its caller has chosen. Outside JAX's
            transformations, any other program runs on the CPU.
    """

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        plain = jit_with(function, OPTIONS | EFFORTS[effort], static_argnames=names)
        direct = _Program(function, effort, interprets)

        @functools.wraps(function)
        def call(*args: PyTree, **static: Hashable) -> PyTree:
            if not is_eager():
                return call_lifted(functools.partial(plain, **static), *args)
            with contextlib.nullcontext() if is_batch else placement.on_the_host():
                if _can_bypass_jit():
                    return direct(placement.fetched(args), tuple(static.items()))
                return call_lifted(functools.partial(plain, **static), *args)

        return cast(F, call)

    return decorate


def on_device(tree: PyTree) -> PyTree:
    """`jax.device_put` to the CPU, with no copy and no checks, which outlast an integration."""

    def put(a: np.ndarray) -> jax.Array:
        aval, sharding = jax.core.ShapedArray(a.shape, a.dtype), _the_cpu()
        return private.batched_device_put(aval, sharding, [a], [*sharding.device_set], False)

    with placement.on_the_host():
        if not _can_bypass_jit():
            return jax.device_put(tree, may_alias=True)
        tree = placement.fetched(tree)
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
    return private.AVAILABLE and not is_debugging and _has_one_cpu(jax.default_device.value)


@functools.cache
def _has_one_cpu(default_device: Hashable) -> bool:
    return placement.is_cpu() and jax.device_count("cpu") == 1
