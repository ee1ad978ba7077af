"""`jax.jit` with the XLA compiler options that jaxpend uses."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jaxtyping import PyTree

from .tracing import is_eager

F = TypeVar("F", bound=Callable)


def cores() -> int:
    """The number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


OPTIONS: dict[str, int] = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA compiles a program in this many parts at once. More parts than cores only cost time.
    "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
}
if jax.__version_info__ < (0, 11):  # The older code generator is as good here, and twice as quick.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
# An option would override the user's own flag.
OPTIONS = {name: a for name, a in OPTIONS.items() if name not in os.environ.get("XLA_FLAGS", "")}


def jit(function: F, **options: Any) -> F:
    """`jax.jit` with the compiler options that jaxpend uses for its own calls.

    The options let XLA use AVX-512, which doubles the speed of large batches where the processor
    has it. JAX takes compiler options from the outermost `jit` only, so use this one for your own.
    """
    return jit_with(function, OPTIONS, **options)


def jit_with(function: F, compiler_options: dict[str, int], **options: Any) -> F:
    """`jax.jit` that passes `compiler_options` only when it is the outermost transformation."""
    outermost = jax.jit(function, compiler_options=compiler_options, **options)
    nested = jax.jit(function, **options)

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        if not is_eager():
            return nested(*args, **kwargs)
        with without_collecting():
            return outermost(*args, **kwargs)

    return cast(F, call)


class without_collecting(contextlib.AbstractContextManager):
    """Pause the garbage collector, which adds a fifth to the time of tracing's many objects."""

    def __enter__(self) -> None:
        self._was_collecting = gc.isenabled()
        gc.disable()

    def __exit__(self, *_: object) -> None:
        if self._was_collecting:
            gc.enable()
