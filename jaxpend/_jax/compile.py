"""How jaxpend asks JAX and XLA to compile its programs."""

import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from .tracing import is_eager

F = TypeVar("F", bound=Callable)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": min(cores(), 32),  # Each further part only costs time.
}
if jax.__version_info__ < (0, 11):  # The older code generator is as good here, and twice as quick.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


def jit(function: F, **options: Any) -> F:
    """`jax.jit` with the compiler options that jaxpend uses for its own calls.

    They let XLA use AVX-512, which doubles the speed of large batches where the processor has it.
    JAX takes compiler options from the outermost `jit` only, so use this one for your own.
    """
    return _jit(function, _OPTIONS, options)


def quick_jit(function: F) -> F:
    """For a program that does so little that optimising it would take longer than all its runs."""
    return _jit(function, _OPTIONS | {"xla_backend_optimization_level": 0}, {})


def _jit(function: F, compiler_options: dict[str, Any], options: dict[str, Any]) -> F:
    outermost = jax.jit(function, compiler_options=compiler_options, **options)
    nested = jax.jit(function, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not is_eager():
            return nested(*args, **kwargs)
        # Tracing makes so many objects that collecting them meanwhile adds a fifth to its time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return outermost(*args, **kwargs)
        finally:
            if was_collecting:
                gc.enable()

    return cast(F, call)


def use_cache(directory: str | os.PathLike | None = None) -> None:
    """Turn on JAX's persistent cache, so that later processes do not compile the same programs.

    Args:
        directory: By default the one that JAX is configured with, or else `~/.cache/jaxpend`.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    configured = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    jax.config.update("jax_compilation_cache_dir", str(directory or configured or home / "jaxpend"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def jit_with_static(*names: str) -> Callable[[F], F]:
    return lambda function: jit(function, static_argnames=names)
