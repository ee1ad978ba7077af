"""Poincaré sections."""

import dataclasses
import inspect
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._core.system import System
from .._core.types import Scalar, State
from .._jax.constants import lift
from .._jax.jaxprs import type_of
from .._jax.traced import trace
from .crossing import Surface


def _takes_one_argument(function: Callable) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(None)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # Some built-in functions have no signature.
    return True


@dataclasses.dataclass(frozen=True)
class Section:
    """The surface h(x) = 0.

    Attributes:
        h: A smooth function from a state to a number.
        direction: 1 to count the crossings where h rises, −1 where it falls. By default it is the
            direction in which the flow leaves the section, or 1 from a start off it.
    """

    h: Callable[[Array], Scalar]
    direction: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.h):
            raise TypeError(f"Expected a function h(x), got {self.h!r}.")
        if not _takes_one_argument(self.h):
            raise TypeError("A section's h takes the state alone: write h(x), without t or p.")
        if self.direction not in (None, 1, -1):
            raise ValueError(f"direction must be 1, -1 or None, got {self.direction!r}.")


class _Level(eqx.Module):
    """The section h(x) = 0, as a pytree."""

    h: Partial

    def height(self, x: State) -> Array:
        return jnp.asarray(self.h(x), float)

    def orientation(self, x: State) -> float:
        return 1.0


class _ZeroAngle(eqx.Module):
    """The section x[0] = 0 modulo 2π."""

    def height(self, x: State) -> Array:
        return jnp.sin(x[0] / 2)

    def orientation(self, x: State) -> Array:
        return jnp.sign(jnp.cos(x[0] / 2))


def _first_coordinate(x: State) -> Array:
    return x[0]


def as_surface(section: Section | None, system: System, d: int) -> tuple[Surface, Scalar]:
    """Check a section, and return it as a pytree with its direction: 1, −1, or 0 by default."""
    if section is None:
        surface: Surface = (
            _ZeroAngle() if 0 in system.angles else _Level(Partial(_first_coordinate))
        )
        return surface, np.zeros(())
    if not isinstance(section, Section):
        raise TypeError(f"section must be a jaxpend.Section(h), got {section!r}.")
    h, captured = trace(section.h, np.zeros(d))
    if (shapes := [type_of(var).shape for var in h.jaxpr.outvars]) != [()]:
        raise ValueError(f"The section's h must return one number, got shapes {shapes}.")
    (h,), constants = lift(h)
    return _Level(Partial(h, captured, constants)), np.asarray(section.direction or 0, float)
