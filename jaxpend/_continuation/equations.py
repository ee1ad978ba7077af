"""The compiled core of continuation: the equations of a path, and Newton's correction onto it.

The unknowns z are the nodes of the orbit and then the free parameters, the last of which leads.
There is one equation fewer than unknowns. Each equation is divided by its typical size.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.settings import TOL
from .._jax.programs import program
from .._numerics.newton import Linearization, Units, newton
from .._orbits.multipliers import floquet, product
from .._orbits.shooting import Cycle, Shot, Sizes, shoot, units_of
from .units import as_sizes

MAX_ITERATIONS = 9
_FAINTEST = 1e-3  # No orbit is resolved better than one of this size, in the units of the path.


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
    """The outcome of Newton's method, in the units of the path.

    Attributes:
        errors: Of each unknown.
        sizes: The typical sizes at the nodes, or 0 for a coordinate at rest.
        gain: At each node, how far a coordinate moves for a unit of each other one.
        speed: The field at the first node. `pace` is its typical size, or 0 at rest.
        numbers: The status; the largest gap, in the user's units and in the path's; the
            uncertainty of the multipliers; and the largest derivative of any segment.
    """

    w: Any
    errors: Any
    sizes: Any
    gain: Any
    speed: Any
    pace: Any
    jacobian: Any
    monodromy: Any
    real: Any
    imaginary: Any
    numbers: Any

    @classmethod
    def unpacked(cls, packed: np.ndarray, n: int, d: int, free: int) -> "Correction":
        """It travels as one array, because each transfer costs more than its contents."""
        parts, start, count = [], 0, (n - free) // d
        shapes = (n,), (n,), (count, d), (count, d, d), (d,), (d,), (n - 1, n), (d, d), (d,), (d,)
        for shape in (*shapes, (5,)):
            parts.append(packed[start : (start := start + math.prod(shape))].reshape(shape))
        return cls(*parts)


def _gaps(shot: Shot, jacobian: Array, scale: Array) -> Linearization:
    rows = units_of(scale[: shot.sizes.size].reshape(shot.sizes.shape)).residuals
    value = shot.equations
    noise = value.noise / rows + _FAINTEST * TOL
    return Linearization(value.residual / rows, jacobian / rows[:, None], noise, value.code)


def _in_energy(gaps: Linearization, flow: Array, shot: Shot, size: Array) -> Linearization:
    """The last gap as its part along the `flow`, and the energy gained divided by eps.

    At eps = 0 every point of the resonant level closes, so shooting is singular there. In this
    form the second equation becomes Melnikov's function, whose zeros are isolated.
    """
    gain, gradient = (a / size for a in shot.integral)
    along = flow / jnp.linalg.norm(flow)
    noise = shot.accuracy * (1 + jnp.abs(gradient[:-1]) @ shot.sizes.ravel())
    return gaps._replace(
        residual=jnp.hstack([gaps.residual[:-2], along @ gaps.residual[-2:], gain]),
        jacobian=jnp.vstack([gaps.jacobian[:-2], along @ gaps.jacobian[-2:], gradient]),
        noise=jnp.hstack([gaps.noise[:-2], gaps.noise[-2:].max(), noise]),
    )


def _second_compound(matrix: Array) -> Array:
    """The matrix whose eigenvalues are the products of two of those of `matrix`."""
    i, j = np.array(list(itertools.combinations(range(len(matrix)), 2))).T
    return matrix[i][:, i] * matrix[j][:, j] - matrix[i][:, j] * matrix[j][:, i]


def _criticality(kind: str, shot: Shot) -> Array:
    """Zero where a multiplier is 1, or −1, or where the product of two is 1."""
    monodromy, sign = product(shot.scaled_blocks), -1 if kind == "period-doubling" else 1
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


def _linearize(
    form: Form, cycle: Cycle, z: Array, sizes: Sizes, scale: Array, energy: Array
) -> Linearization:
    if form.bifurcation is None:
        cycle, nodes = form.split(cycle, z)
        shot = shoot(cycle, nodes, sizes, form.names, form.resonant)
        value = _gaps(shot, shot.dense, scale)
        if form.resonant:
            regular = _in_energy(
                value, cycle.system.unperturbed(nodes[0]) / scale[:2], shot, energy
            )
            value = jax.tree.map(lambda a, b: jnp.where(energy > 0, a, b), regular, value)
        return value._replace(extra=shot)

    def conditions(z: Array) -> tuple[Array, tuple[Array, Shot]]:
        shot = shoot(*form.split(cycle, z), sizes)
        test = _criticality(str(form.bifurcation), shot)
        return jnp.append(shot.equations.residual, test), (test, shot)

    jacobian, (test, shot) = jax.jacfwd(conditions, has_aux=True)(z)
    noise = shot.accuracy * (1 + jnp.abs(jacobian[-1]) @ scale)
    return _with_row(_gaps(shot, jacobian[:-1], scale), test, jacobian[-1], noise)._replace(
        extra=shot
    )


@program("some")
def correct(cycle: Cycle, request: Any, *, form: Form) -> Array:
    """Newton's method within a hyperplane. It returns a packed `Correction`.

    Args:
        request: The guess and the normal of the hyperplane through it, both in the units of the
            path; those units; the most iterations; and the size of Melnikov's function, or 0 not
            to use the form in energy. One array is much cheaper to pass than five.
    """
    (guess, normal, scale), (budget, energy) = request[:-2].reshape(3, -1), request[-2:]
    rough = as_sizes(scale[: -len(form.names)], len(cycle.winding))
    cycle = cycle._replace(scale=rough.max(axis=0))
    # On the way from eps = 0, the unperturbed orbit has given the sizes already.
    sizes_at = Sizes.roughly if form.resonant else Sizes.at

    def bordered(z: Array, cycle: Cycle) -> Linearization:
        sizes = sizes_at(*form.split(cycle, z))
        w = z / scale
        offset, noise = (
            jnp.sum(normal * (w - guess)),
            1e-15 * jnp.sum(jnp.abs(normal) * (1 + jnp.abs(w))),
        )
        value = _with_row(
            _linearize(form, cycle, z, sizes, scale, energy), offset, normal / scale, noise
        )
        return value._replace(size=scale + 1e-7 * jnp.abs(z), extra=(value.extra, sizes))

    options: Any = {"damped": False, "max_iterations": MAX_ITERATIONS, "budget": budget}
    units = Units(scale, jnp.ones_like(scale))
    root = newton(bordered, guess * scale, cycle, cycle.settings.tol, units, **options)
    (shot, sizes), (cycle, nodes) = root.value.extra, form.split(cycle, root.z)
    monodromy, multipliers, uncertainty = floquet(cycle, nodes, shot)
    # A motion that is lost in the error of the orbit is none.
    is_moving = sizes.is_moving & (
        sizes.typical > 100 * root.error[: nodes.size].reshape(nodes.shape)
    )
    gaps = shot.equations.residual, root.value.residual[:-1]
    numbers = (
        root.code,
        *(jnp.abs(a).max() for a in gaps),
        uncertainty,
        jnp.abs(shot.scaled_blocks).max(),
    )
    parts = Correction(
        root.z / scale,
        root.error / scale,
        sizes.typical * is_moving,
        sizes.field.gain,
        cycle.system.field(cycle.t0, nodes[0]),
        (sizes.field.rate * sizes.field.motion * is_moving)[0],
        root.value.jacobian.matrix[:-1] * scale,
        monodromy,
        multipliers.real,
        multipliers.imag,
        jnp.stack(numbers),
    )
    return jnp.concatenate([part.ravel() for part in parts])
