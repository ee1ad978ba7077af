"""The names that jaxpend takes from the private and experimental parts of JAX.

They only save time. On a JAX that lacks one, `AVAILABLE` is false, and all goes through `jax.jit`.
"""

try:
    from jax._src.config import persistent_cache_min_compile_time_secs, trace_context
    from jax._src.interpreters.pxla import batched_device_put
    from jax.experimental.serialize_executable import deserialize_and_load, serialize
    from jax.experimental.xla_metadata import set_xla_metadata
    from jaxlib.lapack import prepare_lapack_call
except ImportError:
    AVAILABLE = False
else:
    AVAILABLE = True

__all__ = [
    "AVAILABLE",
    "batched_device_put",
    "deserialize_and_load",
    "persistent_cache_min_compile_time_secs",
    "prepare_lapack_call",
    "serialize",
    "set_xla_metadata",
    "trace_context",
]
