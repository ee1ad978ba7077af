"""Systems that are derived from another, such as one with integrals as further coordinates."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.types import Flag, Forced, Scalar, State, Times, Vector


class Derived(eqx.Module):
    """The base class of systems that share the forcing and impacts of `system`, not its field."""

    system: Forced

    @property
    def period(self) -> Scalar:
        return self.system.period

    @property
    def jumps(self) -> Times:
        return self.system.jumps

    @property
    def is_periodic(self) -> Flag:
        return self.system.is_periodic

    @property
    def directions(self) -> Vector:
        return self.system.directions

    def surfaces(self, t: Scalar, x: State) -> Array:
        return self.system.surfaces(t, x)

    def resets(self, t: Scalar, x: State) -> Array:
        return self.system.resets(t, x)


class Extended(Derived):
    """A system with `count` further coordinates: the integrals of `integrand(system, t, x)`.

    They start from zero, and are left out of the initial state, so that they need no tangents.
    An impact adds `gain(system, t, x)` to them, which has a row for each impact.
    """

    integrand: Callable
    count: int = eqx.field(static=True, default=1)
    gain: Callable | None = None

    def field(self, t: Scalar, y: Vector) -> Array:
        x = y[: -self.count]
        return jnp.hstack([self.system.field(t, x), self.integrand(self.system, t, x)])

    def surfaces(self, t: Scalar, y: Vector) -> Array:
        return self.system.surfaces(t, y[: -self.count])

    def resets(self, t: Scalar, y: Vector) -> Array:
        x, shape = y[: -self.count], (self.directions.size, self.count)
        gains = self.gain(self.system, t, x).reshape(shape) if self.gain else np.zeros(shape)
        return jnp.hstack([self.system.resets(t, x), y[-self.count :] + gains])


def extra_coordinates(system: Forced) -> int:
    """Count the integrals that `Extended` appends to the initial state of a system."""
    return system.count + extra_coordinates(system.system) if isinstance(system, Extended) else 0
