"""The compiled core of continuation: the equations of a path, and Newton's correction onto it.

The unknowns z are the nodes of the orbit and then the free parameters, the last of which leads.
There is one equation fewer than unknowns.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compile import jit_with_static
from .._core.newton import Linearization, newton
from .._orbits.multipliers import floquet, product
from .._orbits.shooting import Cycle, Shot, shoot

MAX_ITERATIONS = 9


@dataclasses.dataclass(frozen=True)
class Form:
    """What is static about the equations.

    Attributes:
        names: The free parameters.
        bifurcation: With two parameters, the kind of bifurcation that the orbit must be at.
        resonant: Whether the equations can take the form that is regular at eps = 0.
    """

    names: tuple[str, ...]
    bifurcation: str | None = None
    resonant: bool = False

    def split(self, cycle: Cycle, z: Any) -> tuple[Cycle, Any]:
        """The cycle at the parameter values in `z`, and the nodes."""
        count = len(self.names)
        return cycle.with_values(self.names, z[-count:]), z[:-count].reshape(-1, len(cycle.winding))


class Correction(NamedTuple):
    """The outcome of Newton's method. `growth` is the largest derivative of any segment."""

    z: Any
    jacobian: Any
    monodromy: Any
    multipliers: Any
    numbers: Any  # code, error, residual, uncertainty and growth, in one transfer.


def _in_energy(cycle: Cycle, nodes: Array, shot: Shot) -> Linearization:
    """The last gap as its part along the flow, and the energy gained divided by eps.

    At eps = 0 every point of the resonant level closes, so shooting is singular there. In this
    form the second equation becomes Melnikov's function, whose zeros are isolated.
    """
    value, (gain, gradient) = shot.equations, shot.integral
    f = cycle.system.unperturbed(nodes[0])
    along = f / jnp.linalg.norm(f)
    noise = cycle.settings.noise * (1 + jnp.abs(gradient[:-1]) @ (1 + jnp.abs(nodes.ravel())))
    return value._replace(
        residual=jnp.hstack([value.residual[:-2], along @ value.residual[-2:], gain]),
        jacobian=jnp.vstack([value.jacobian[:-2], along @ value.jacobian[-2:], gradient]),
        noise=jnp.hstack([value.noise[:-2], value.noise[-2:].max(), noise]),
    )


def _second_compound(matrix: Array) -> Array:
    """The matrix whose eigenvalues are the products of two of those of `matrix`."""
    i, j = np.array(list(itertools.combinations(range(len(matrix)), 2))).T
    return matrix[i][:, i] * matrix[j][:, j] - matrix[i][:, j] * matrix[j][:, i]


def _criticality(kind: str, shot: Shot) -> Array:
    """Zero where a multiplier is 1, or −1, or where the product of two is 1."""
    monodromy, sign = product(shot.blocks), -1 if kind == "period-doubling" else 1
    if len(monodromy) == 2:
        determinant = jnp.exp(shot.log_det)
        return determinant - 1 if kind == "torus" else 1 - sign * jnp.trace(monodromy) + determinant
    matrix = _second_compound(monodromy) if kind == "torus" else monodromy
    return jnp.linalg.det(jnp.eye(len(matrix)) - sign * matrix)


def _with_row(
    value: Linearization, residual: Array, gradient: Array, noise: Array
) -> Linearization:
    return value._replace(
        residual=jnp.append(value.residual, residual),
        jacobian=jnp.vstack([value.jacobian, gradient]),
        noise=jnp.append(value.noise, noise),
    )


def _linearize(form: Form, cycle: Cycle, z: Array, in_energy: Array) -> Linearization:
    if form.bifurcation is None:
        cycle, nodes = form.split(cycle, z)
        shot = shoot(cycle, nodes, form.names, form.resonant)
        value = shot.equations
        if form.resonant:
            value = jax.tree.map(
                lambda a, b: jnp.where(in_energy, a, b), _in_energy(cycle, nodes, shot), value
            )
        return value._replace(extra=shot)

    def conditions(z: Array) -> tuple[Array, tuple[Array, Shot]]:
        shot = shoot(*form.split(cycle, z))
        residual = jnp.append(shot.equations.residual, _criticality(str(form.bifurcation), shot))
        return residual, (residual, shot)

    jacobian, (residual, shot) = jax.jacfwd(conditions, has_aux=True)(z)
    noise = cycle.settings.noise * (1 + jnp.abs(jacobian[-1]) @ (1 + jnp.abs(z)))
    return Linearization(
        residual, jacobian, jnp.append(shot.equations.noise, noise), shot.equations.code, shot
    )


@jit_with_static("form")
def correct(cycle: Cycle, request: Any, form: Form) -> Correction:
    """Newton's method within a hyperplane.

    Args:
        request: The guess, the normal of the hyperplane through it, the most iterations, and
            whether to use the form in energy. One array is much cheaper to pass than four.
    """
    (guess, normal), (budget, in_energy) = request[:-2].reshape(2, -1), request[-2:]

    def bordered(z: Array, cycle: Cycle) -> Linearization:
        noise = 1e-15 * jnp.sum(jnp.abs(normal * z))
        return _with_row(
            _linearize(form, cycle, z, in_energy > 0), jnp.sum(normal * (z - guess)), normal, noise
        )

    tol = cycle.settings.tol
    root = newton(
        bordered, guess, cycle, tol, damped=False, max_iterations=MAX_ITERATIONS, budget=budget
    )
    shot = root.value.extra
    spectrum = floquet(*form.split(cycle, root.z), shot)
    residual, growth = jnp.abs(shot.equations.residual).max(), jnp.abs(shot.blocks).max()
    numbers = jnp.stack([root.code, root.error, residual, spectrum.uncertainty, growth])
    return Correction(
        root.z, root.value.jacobian[:-1], spectrum.monodromy, spectrum.multipliers, numbers
    )
