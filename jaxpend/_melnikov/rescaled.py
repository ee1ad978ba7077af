"""Nondimensionalize a perturbed Hamiltonian system, so that its phase portrait has a size near 1.

The searches of Melnikov's method see only such systems, so their thresholds are pure numbers.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.perturbed import PerturbedHamiltonian
from .._core.scales import surroundings
from .._core.system import is_angle, with_params
from .._core.types import Scalar, State, States
from .._integrate.derived import Derived
from .._integrate.modes import modes_of
from .._jax.rounding import EPS

# A portrait this many of its sizes from the origin gets an origin of its own. Otherwise the
# thresholds that grow with 1 + |x| would be too coarse for it.
_FAR = 64
_OFF_ZERO = 1e-200  # Not zero, and yet negligible in any units.
_SLOWEST = 1e-12  # Times 1/T, a rate that is negligible, but keeps the inferred sizes finite.


class Rescaled(Derived):
    """A `system` in the coordinates (x − origin) / unit.

    Energies are divided by `area`, the product of the two units. Time is not rescaled.
    """

    system: PerturbedHamiltonian
    origin: Array
    unit: Array

    @classmethod
    def around(cls, system: PerturbedHamiltonian, x: State, slowest: Scalar) -> "Rescaled":
        """Rescale for the unperturbed orbits near `x`, which turn at the rate `slowest` or more."""
        # On a kink the force may be 0 by convention, so the sizes are inferred just beside it.
        beside = jnp.where(x == 0, _OFF_ZERO, x) if modes_of(system, 2) else x
        return cls.of_size(system, x, surroundings(_UnperturbedField(system), beside, 0.0, slowest))

    @classmethod
    def of_size(cls, system: PerturbedHamiltonian, x: State, size: State) -> "Rescaled":
        """Rescale by `size`, except for angles. The origin moves to `x` if that is far away."""
        angle = is_angle(system, 2)
        origin = jnp.where(~angle & (jnp.abs(x) > _FAR * size), x, 0)
        return cls(system, *lax.stop_gradient((origin, jnp.where(angle, 1, size))))

    def inward(self, x: States) -> Array:
        """Convert states from the user's coordinates to the rescaled ones."""
        return (x - self.origin) / self.unit

    def outward(self, x: States) -> Array:
        """Convert states from the rescaled coordinates to the user's."""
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


class _UnperturbedField(Derived):
    """The system at eps = 0, with only what the inference of typical sizes needs."""

    system: PerturbedHamiltonian

    @property
    def angles(self) -> tuple[int, ...]:
        return self.system.angles

    @property
    def scale(self) -> State | None:
        return self.system.scale

    def field(self, t: Scalar, x: State) -> Array:
        return self.system.unperturbed(x)


def rescale_around(system: PerturbedHamiltonian, x: State) -> Rescaled:
    """Rescale around `x`, without assuming that the orbits there are as fast as the forcing."""
    return Rescaled.around(system, x, _SLOWEST / system.period)
