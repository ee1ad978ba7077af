"""The tangent of a path of orbits that lie wholly within one smooth piece of the field.

The circular whirl of a rotor meets its stator everywhere at once. Trajectories beside that orbit
cross the surface at times, so that their Jacobians belong to neither side of the border.
"""

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core.types import Nodes, Scalar, State, Vector
from .._integrate.derived import Derived
from .._integrate.modes import switches_of
from .._jax.programs import program
from .._orbits.problem import ShootingProblem
from .._orbits.shooting import gaps
from .point import OrbitPoint
from .scaling import sizes_of


class _Piece(Derived):
    """The smooth field that `system` has for these `outcomes` of its switches, at every state."""

    outcomes: Vector

    def field(self, t: Scalar, x: State) -> Array:
        return switches_of(self.system, len(x)).field((t, x, self.system), self.outcomes)


@program("some")
def _jacobians(cycle: ShootingProblem, nodes: Nodes, values: Vector, beyond: State) -> tuple:
    """The derivatives of the gaps in `nodes` and `values`, in the piece of the node `beyond`."""

    def residual(z: Vector, values: Vector) -> Vector:
        system = eqx.tree_at(lambda system: system.values, cycle.system, values)
        t = cycle.t0 + cycle.shifts(1)[0] * system.period
        outcomes = switches_of(system, len(beyond)).outcomes((t, beyond, system))
        return gaps(z, cycle._replace(system=_Piece(system, jax.lax.stop_gradient(outcomes))))

    return jax.jacfwd(residual, (0, 1))(nodes.ravel(), values)


def tangent_in_piece(point: OrbitPoint, probe: OrbitPoint) -> Vector:
    """The unit tangent at `point`, were the field everywhere as at the first node of `probe`."""
    path, sizes = point.path, sizes_of(point.path)
    cycle = path.problem.cycle._replace(scale=sizes.max(axis=0))
    nodes, values = point.z[: path.size].reshape(sizes.shape), point.z[path.size :]
    found = np.hstack(_jacobians(cycle, nodes, values, probe.z[: nodes.shape[1]]))
    jacobian = np.array(path.jacobian(point.w))  # For any further rows, such as a phase condition.
    jacobian[: path.size] = (
        found * path.scale / np.roll(path.scale[: path.size], -nodes.shape[1])[:, None]
    )
    return np.linalg.svd(np.nan_to_num(jacobian))[2][-1]
