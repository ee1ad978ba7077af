"""Add nodes to a very unstable orbit, so that the states between them keep their digits.

Newton's method may find such an orbit with one segment. Its `x` is then accurate, but a trajectory
from there leaves the orbit before the period is over.
"""

import math

import numpy as np
from jax import Array

from .._core.autonomous import is_free
from .._core.status import Status
from .._core.types import Nodes, Numbers, Scalar, State, Vector
from .._jax.programs import program
from .._jax.rounding import EPS
from .._jax.tracing import library
from .._numerics.newton import Linearization, newton
from .problem import ShootingProblem, subdivide
from .shooting import shoot, units_of
from .sizes import Sizes

_GROWTH = 100  # The most growth of an error within one new segment.
_LOST = 1e-2  # A state is not returned if the integration's error may have grown to this.
_SAME_ORBIT = 10  # A margin on the errors, within which the new first node is the old one.


@program("some", interprets=True)
def _closed(cycle: ShootingProblem, nodes: Nodes, *, factor: int) -> tuple[Array, Array, Array]:
    """Newton's method on `factor` times as many segments: the nodes, an error and the status."""
    guess = subdivide(cycle, nodes, factor)

    def linearize(z: Vector, cycle: ShootingProblem) -> Linearization:
        nodes = z.reshape(guess.shape)
        return shoot(cycle, nodes, Sizes.roughly(cycle, nodes)).equations

    units = units_of(cycle.scale + 0 * guess)
    root = newton(linearize, guess.ravel(), cycle, cycle.settings.tol, units, damped=False)
    return root.z.reshape(guess.shape), root.error[: guess.shape[1]], root.code


def refined(
    cycle: ShootingProblem, nodes: Nodes, growth: Scalar, errors: State
) -> tuple[Nodes, Scalar]:
    """More nodes of the same orbit, where a segment costs half the digits; and their `growth`.

    Args:
        growth: The factor by which an error grows within one segment.
        errors: The error of the first node.
    """
    most = max(float(cycle.settings.noise) ** -0.5, 2)
    if not most < growth < np.inf or is_free(cycle.system):
        return nodes, growth
    factor = 2 ** math.ceil(math.log2(math.log(growth, min(_GROWTH, most))))
    finer, error, code = map(np.asarray, _closed(cycle.on_host(), nodes, factor=factor))
    is_same = np.all(np.abs(finer[0] - nodes[0]) <= _SAME_ORBIT * (error + np.asarray(errors)))
    return (finer, growth ** (1 / factor)) if code == 0 and is_same else (nodes, growth)


def unless_lost(
    values: Numbers, code: Numbers, cycle: ShootingProblem, growth: Scalar
) -> tuple[Numbers, Numbers]:
    """What was measured along an orbit or a batch, and its status; NaN if errors grew too much."""
    xp = library((values, code, growth, cycle.settings.tol))
    noise = xp.asarray(cycle.settings.tol) + EPS
    is_lost = xp.asarray(growth * noise > xp.maximum(noise**0.5, _LOST))
    is_blank = is_lost.reshape(is_lost.shape + (1,) * (values.ndim - is_lost.ndim))
    values = xp.asarray(values) * xp.where(is_blank, np.nan, 1)  # So that derivatives are NaN too.
    return values, xp.where(is_lost, Status.TOO_UNSTABLE.value, xp.asarray(code))
