"""Project a point onto the zero set of a function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.types import State

_STEPS = 12  # One Newton step suffices for a plane; the rest are a margin.


def project(height: Callable[[State], Array], x: State, scale: State) -> State:
    """The point near `x` at which `height` vanishes, by shortest steps in units of `scale`."""

    def closer(x: State, _: None) -> tuple[Array, None]:
        value, normal = jax.value_and_grad(height)(x)
        normal = normal * scale
        length = jnp.linalg.norm(normal)
        return x - scale * (value / length) * (normal / length), None

    return lax.scan(closer, x, length=_STEPS)[0]
