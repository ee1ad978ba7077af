"""Choose between the CPU and an accelerator, for work outside JAX's transformations.

Each step of an integration launches kernels on a GPU and waits for them, so one orbit takes some
hundred times as long there. Only a very large batch repays that.
"""

import contextlib
import functools

import jax
import numpy as np
from jaxtyping import PyTree

from .compile import cores
from .tracing import is_concrete

# About so many points keep a core busy for as long as a GPU needs for its launches alone.
_POINTS_PER_CORE = 2**12


def devices() -> list[jax.Device]:
    """The local devices of the kind on which JAX would now compute."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def is_cpu() -> bool:
    """Whether JAX would now compute on the CPU."""
    return devices()[0].platform == "cpu"


@functools.cache
def _host() -> jax.Device | None:
    """The CPU beside an accelerator. `None` without one, or if `JAX_PLATFORMS` leaves it out."""
    with contextlib.suppress(RuntimeError):
        if jax.default_backend() != "cpu":
            return jax.local_devices(backend="cpu")[0]
    return None


def on_the_host() -> contextlib.AbstractContextManager:
    """A context in which JAX computes on the CPU."""
    return jax.default_device(_host()) if _host() else contextlib.nullcontext()


def suited_to(points: int) -> contextlib.AbstractContextManager:
    """A context in which JAX computes where a batch of this many points is done soonest."""
    return contextlib.nullcontext() if points >= _POINTS_PER_CORE * cores() else on_the_host()


def _is_on_an_accelerator(a: PyTree) -> bool:
    return isinstance(a, jax.Array) and is_concrete(a) and _host() not in a.devices()


def fetched(tree: PyTree) -> PyTree:
    """`tree`, with NumPy's arrays for those on an accelerator, which may be committed to it.

    Without any it is the same object, which may hold more than its leaves.
    """
    if not _host() or not any(map(_is_on_an_accelerator, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda a: np.asarray(a) if _is_on_an_accelerator(a) else a, tree)
