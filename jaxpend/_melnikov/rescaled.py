"""A perturbed Hamiltonian in units of its own, in which its portrait has a size near 1.

The searches of Melnikov's method see only these, so their thresholds are pure numbers.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.perturbed import PerturbedHamiltonian
from .._core.scales import surroundings
from .._core.system import is_angle, with_params
from .._core.types import Scalar, State, States
from .._integrate.modes import modes_of
from .._integrate.problem import Derived
from .._jax.rounding import EPS

_FAR = 64  # A portrait this many of its sizes from the origin gets an origin of its own.


class Rescaled(Derived):
    """`system` in the state (x − origin) / unit. Energies are divided by `area`, and time stays."""

    system: PerturbedHamiltonian
    origin: Array
    unit: Array

    @classmethod
    def around(cls, system: PerturbedHamiltonian, x: State, slowest: Scalar) -> "Rescaled":
        """For the unperturbed orbits near `x`, none of which turns slower than at this rate."""
        # On a kink the force may be 0 by convention, and only that beside it shows the sizes.
        beside = jnp.where(x == 0, 1e-200, x) if modes_of(system, 2) else x
        return cls.of_size(system, x, surroundings(_Free(system), beside, 0.0, slowest))

    @classmethod
    def of_size(cls, system: PerturbedHamiltonian, x: State, size: State) -> "Rescaled":
        angle = is_angle(system, 2)
        origin = jnp.where(~angle & (jnp.abs(x) > _FAR * size), x, 0)
        return cls(system, *lax.stop_gradient((origin, jnp.where(angle, 1, size))))

    def inward(self, x: States) -> Array:
        return (x - self.origin) / self.unit

    def outward(self, x: States) -> Array:
        return self.origin + self.unit * x

    @property
    def area(self) -> Array:
        return self.unit[0] * self.unit[1]

    @property
    def grain(self) -> Array:
        """The rounding error that the distance from the user's origin adds to the state."""
        return EPS * jnp.abs(self.origin / self.unit).max()

    @property
    def angles(self) -> tuple[int, ...]:
        return self.system.angles

    @property
    def scale(self) -> State:
        return np.ones(2)

    def with_eps(self, eps: Scalar) -> "Rescaled":
        return eqx.tree_at(lambda s: s.system, self, with_params(self.system, {"eps": eps}))

    def hamiltonian(self, x: State) -> Array:
        return self.system.hamiltonian(self.outward(x)) / self.area

    def unperturbed(self, x: State) -> Array:
        return self.system.unperturbed(self.outward(x)) / self.unit

    def field(self, t: Scalar, x: State) -> Array:
        return self.system.field(t, self.outward(x)) / self.unit

    def surfaces(self, t: Scalar, x: State) -> Array:
        return self.system.surfaces(t, self.outward(x))

    def resets(self, t: Scalar, x: State) -> Array:
        return self.inward(self.system.resets(t, self.outward(x)))

    def power(self, t: Scalar, x: State) -> Array:
        return self.system.power(t, self.outward(x)) / self.area

    def work(self, t: Scalar, x: State) -> Array:
        return self.system.work(t, self.outward(x)) / self.area


class _Free(Derived):
    """What the inference of sizes needs of the system at eps = 0."""

    system: PerturbedHamiltonian

    @property
    def angles(self) -> tuple[int, ...]:
        return self.system.angles

    @property
    def scale(self) -> State | None:
        return self.system.scale

    def field(self, t: Scalar, x: State) -> Array:
        return self.system.unperturbed(x)


def at_any_pace(system: PerturbedHamiltonian, x: State) -> Rescaled:
    """For questions in which the forcing period says nothing about the unperturbed orbits."""
    return Rescaled.around(system, x, 1e-12 / system.period)
