"""The forms of the shooting equations: plain, and with the balance of energy for a resonance."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from .._continuation.path import Path
from .._core.settings import TOL
from .._core.types import Code, Flag, Matrix, Scalar, Vector
from .._jax.record import Record
from .._numerics.newton import Linearization
from .._orbits.shooting import Shot, shoot, units_of
from .._orbits.sizes import Sizes
from .point import OrbitPoint

_SMALLEST_SIZE = 1e-3  # No orbit is resolved better than one of this size, in the path's units.
_WELL_POSED = 1e-2  # From this |det(M − I)| on, plain shooting replaces the balance of energy.


def scaled_gaps(shot: Shot, jacobian: Matrix, scale: Vector) -> Linearization:
    """The shooting residuals with their Jacobian and noise, each divided by its typical size."""
    rows = units_of(scale[: shot.sizes.size].reshape(shot.sizes.shape)).residuals
    value = shot.equations
    noise = value.noise / rows + _SMALLEST_SIZE * TOL
    return Linearization(value.residual / rows, jacobian / rows[:, None], noise, value.code, shot)


class Gaps(Record):
    """The shooting equations: each segment ends at the next node. A subclass alters or adds one.

    Attributes:
        is_branch: Whether they ask for just an orbit, and not for a bifurcation.
    """

    is_branch: ClassVar[bool] = True

    def linearize(self, path: Path, z: Vector, sizes: Sizes) -> Linearization:
        """The equations at `z`, with the `Shot` as their `extra`."""
        cycle, nodes = path.problem.split(path, z)
        shot = shoot(cycle, nodes, sizes, by_values=True)
        return scaled_gaps(shot, shot.dense, path.scale)

    def failure_code(self, point: OrbitPoint) -> Code | int:
        """The status that says why a root of the equations is not what was asked for, or 0."""
        return 0

    def is_outgrown(self, point: OrbitPoint) -> Flag:
        """Whether `successor` suits the path better from here on."""
        return False

    def successor(self) -> "Gaps":
        return self


class EnergyBalance(Gaps):
    """The gaps of a `PerturbedHamiltonian` system, in a form that is regular at eps = 0.

    There every point of the resonant level closes, so shooting is singular. The last gap is
    replaced by its part along the flow, and by the energy gained divided by eps. That becomes
    Melnikov's function, whose zeros are isolated.

    Attributes:
        size: The size of Melnikov's function. At 0 the gaps are plain, in the same compiled loop.
    """

    size: Scalar = 0.0

    def linearize(self, path: Path, z: Vector, sizes: Sizes) -> Linearization:
        cycle, nodes = path.problem.split(path, z)
        shot = shoot(cycle, nodes, sizes, by_values=True, power=jnp.sign(self.size))
        residual, jacobian, noise, *_ = plain = scaled_gaps(shot, shot.dense, path.scale)
        flow = cycle.system.moved.unperturbed(nodes[0]) / path.scale[:2]
        along = flow / jnp.sqrt(jnp.sum(flow * flow))
        gain, gradient = (a / self.size for a in shot.integral)
        gain_noise = shot.accuracy * (1 + jnp.sum(jnp.abs(gradient[:-1]) * shot.sizes.ravel()))
        regular = (
            jnp.hstack([residual[:-2], jnp.sum(along * residual[-2:]), gain]),
            jnp.vstack(
                [jacobian[:-2], along[0] * jacobian[-2] + along[1] * jacobian[-1], gradient]
            ),
            jnp.hstack([noise[:-2], noise[-2:].max(), gain_noise]),
        )
        residual, jacobian, noise = (
            jnp.where(self.size > 0, a, b) for a, b in zip(regular, plain[:3])
        )
        return plain._replace(residual=residual, jacobian=jacobian, noise=noise)

    def is_outgrown(self, point: OrbitPoint) -> Flag:
        return (self.size > 0) & (abs(point.polynomial.sum()) > _WELL_POSED)

    def successor(self) -> Gaps:
        return dataclasses.replace(self, size=0.0)
