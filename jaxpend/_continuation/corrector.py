"""The corrector of pseudo-arclength continuation (Keller, 1977).

It is Newton's method within a hyperplane through the predicted point.
"""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp

from .._core.types import Matrix, Scalar, Vector
from .._numerics.linear import null_vector
from .._numerics.newton import Linearization, Units, newton
from .point import Point

if TYPE_CHECKING:
    from .path import Path

MAX_ITERATIONS = 9  # A step that needs more is too long.
_ROUNDING = 1e-15  # The relative rounding error of a sum: a few machine epsilons.
_LEAST_SIZE = 1e-7  # An unknown's size is at least this share of its value, far above its rounding.


def with_row(value: Linearization, residual: Scalar, row: Vector, noise: Scalar) -> Linearization:
    """Append one equation, with its gradient `row` and its `noise`."""
    return value._replace(
        residual=jnp.append(value.residual, residual),
        jacobian=jnp.vstack([value.jacobian, row]),
        noise=jnp.append(value.noise, noise),
    )


def in_plane(
    value: Linearization, normal: Vector, w: Vector, guess: Vector, scale: Vector
) -> Linearization:
    """Append the equation normal · (w − guess) = 0."""
    rounding = _ROUNDING * jnp.sum(jnp.abs(normal) * (1 + jnp.abs(w)))
    return with_row(value, jnp.sum(normal * (w - guess)), normal / scale, rounding)


def correct(path: "Path", guess: Vector, normal: Vector, budget: Scalar) -> tuple[Point, Matrix]:
    """The point of the path in the hyperplane through `guess` with this `normal`; its Jacobian.

    The tangent is on the side of `normal`. With a `budget` of no iterations the point is `guess`
    itself, for where Newton's matrix is singular.
    """
    problem, scale = path.problem, path.scale
    equations = problem.equations(path, guess)

    def bordered(z: Vector, _: None) -> Linearization:
        value = in_plane(equations(z), normal, z / scale, guess, scale)
        return value._replace(size=scale + _LEAST_SIZE * jnp.abs(z))

    units, tol = Units(scale, jnp.ones_like(scale)), problem.tol
    root = newton(
        bordered, guess * scale, None, tol, units, damped=False, max_iterations=0, budget=budget
    )
    jacobian, errors = problem.jacobian(path, root), root.error / scale
    tangent, determinant = null_vector(jacobian, normal)
    misfit = jnp.abs(root.value.residual[:-1]).max()
    point = Point(
        path,
        w=root.z / scale,
        tangent=tangent,
        errors=errors,
        tests=jnp.zeros(0),
        determinant=determinant,
        code=jnp.where((budget > 0) | ~jnp.isfinite(misfit), root.code, 0),
        error=errors.max(),
        misfit=misfit,
        uncertainty=0.0,
    )
    point = problem.describe(point, root)
    tests = jnp.array([function.test(point) for function in problem.tests])
    return dataclasses.replace(point, tests=tests), jacobian
