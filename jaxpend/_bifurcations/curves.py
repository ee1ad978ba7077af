"""The equations of a curve of bifurcations in two parameters: the gaps, and one condition."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from .._continuation.corrector import with_row
from .._continuation.path import Path
from .._core.status import Status, first_failure
from .._core.types import Code, Scalar, Vector
from .._jax.record import STATIC
from .._numerics.newton import Linearization
from .._orbits.multipliers import product
from .._orbits.shooting import Shot, shoot
from .._orbits.sizes import Sizes
from .._problems.gaps import Gaps, scaled_gaps
from .._problems.point import OrbitPoint
from .kinds import Kind


class AtBifurcation(Gaps):
    """The gaps, and then the condition that the orbit is at a bifurcation of this `kind`."""

    kind: Kind = dataclasses.field(metadata=STATIC)
    is_branch: ClassVar[bool] = False

    def linearize(self, path: Path, z: Vector, sizes: Sizes) -> Linearization:
        def equations(z: Vector) -> tuple[Vector, tuple[Scalar, Shot]]:
            cycle, nodes = path.problem.split(path, z)
            shot = shoot(cycle, nodes, sizes)
            condition = self.kind.condition(product(shot.transverse_blocks), shot.determinant)
            return jnp.append(shot.equations.residual, condition), (condition, shot)

        jacobian, (condition, shot) = jax.jacfwd(equations, has_aux=True)(z)
        noise = shot.accuracy * (1 + jnp.sum(jnp.abs(jacobian[-1]) * path.scale))
        gaps = scaled_gaps(shot, jacobian[:-1], path.scale)
        return with_row(gaps, condition, jacobian[-1], noise)

    def failure_code(self, point: OrbitPoint) -> Code:
        return first_failure((jnp.logical_not(self.kind.holds(point)), Status.REAL_PAIR))
