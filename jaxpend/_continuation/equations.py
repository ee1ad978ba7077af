"""The equations of a path, and the corrector of pseudo-arclength continuation (Keller, 1977).

The unknowns z are the shooting nodes and then the free parameters, the leading one last. There is
one equation fewer than unknowns: the gaps between the segments, and on a curve in two parameters
the condition of its bifurcation. Each equation is divided by its typical size. The corrector is
Newton's method within a hyperplane through the predicted point.

A free cycle has one more parameter, which comes first: its period, or the unfolding parameter of a
conservative family. Its phase condition is one more equation, which follows the gaps. That
condition is orthogonality to the flow at the nodes of the guess, not an integral over the orbit.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.autonomous import is_unfolded
from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import TOL
from .._core.status import Status, first_failure
from .._core.types import Matrix, Multipliers, Nodes, Scalar, State, Vector
from .._numerics.linear import null_vector
from .._numerics.newton import Linearization, Units, newton
from .._orbits.multipliers import floquet, product
from .._orbits.problem import ShootingProblem
from .._orbits.shooting import Shot, phase_row, shoot, units_of
from .._orbits.sizes import Sizes
from .kinds import KINDS, TORUS, Kind, Signs
from .solution import Solution
from .units import as_sizes

MAX_ITERATIONS = 9
_SMALLEST_SIZE = 1e-3  # No orbit is resolved better than one of this size, in the path's units.


class Equations(NamedTuple):
    """The defining equations of a path of orbits of `cycle`, whose system is `Varied`.

    Attributes:
        kind: With two free parameters, the bifurcation that the orbit must be at.
        scale: The unit of each unknown.
        energy: The size of Melnikov's function, for the form that is regular at eps = 0; or 0.
    """

    cycle: ShootingProblem
    kind: Kind | None
    scale: Vector
    energy: Scalar

    @property
    def has_phase(self) -> bool:
        """Whether there is a phase condition, as there is if a parameter is to spare."""
        return len(self.cycle.system.values) > (2 if self.kind else 1)

    def phase(self, z: Vector) -> Vector:
        """The direction in which a shift in time moves the unknowns, in their units."""
        cycle, nodes = self.split(z)
        return jnp.pad(phase_row(cycle, nodes, self.scale[: nodes.size]), (0, len(z) - nodes.size))

    def split(self, z: Vector) -> tuple[ShootingProblem, Nodes]:
        """The cycle at the parameter values in `z`, and the nodes."""
        cycle, count = self.cycle, len(self.cycle.system.values)
        system = eqx.tree_at(lambda system: system.values, cycle.system, z[-count:])
        rough = as_sizes(self.scale[:-count], d := len(cycle.winding))
        return cycle._replace(system=system, scale=rough.max(axis=0)), z[:-count].reshape(-1, d)


def _gaps(shot: Shot, jacobian: Matrix, scale: Vector) -> Linearization:
    """The shooting residuals with their Jacobian and noise, each divided by its typical size."""
    rows = units_of(scale[: shot.sizes.size].reshape(shot.sizes.shape)).residuals
    value = shot.equations
    noise = value.noise / rows + _SMALLEST_SIZE * TOL
    return Linearization(value.residual / rows, jacobian / rows[:, None], noise, value.code)


def _in_energy(gaps: Linearization, flow: State, shot: Shot, size: Scalar) -> Linearization:
    """Replace the last gap by its part along the `flow`, and the energy gained divided by eps.

    At eps = 0 every point of the resonant level closes, so shooting is singular there. In this
    form the second equation becomes Melnikov's function, whose zeros are isolated.
    """
    gain, gradient = (a / size for a in shot.integral)
    along = flow / jnp.sqrt(jnp.sum(flow * flow))
    noise = shot.accuracy * (1 + jnp.sum(jnp.abs(gradient[:-1]) * shot.sizes.ravel()))
    row = along[0] * gaps.jacobian[-2] + along[1] * gaps.jacobian[-1]
    return gaps._replace(
        residual=jnp.hstack([gaps.residual[:-2], jnp.sum(along * gaps.residual[-2:]), gain]),
        jacobian=jnp.vstack([gaps.jacobian[:-2], row, gradient]),
        noise=jnp.hstack([gaps.noise[:-2], gaps.noise[-2:].max(), noise]),
    )


def _with_row(value: Linearization, residual: Scalar, row: Vector, noise: Scalar) -> Linearization:
    return value._replace(
        residual=jnp.append(value.residual, residual),
        jacobian=jnp.vstack([value.jacobian, row]),
        noise=jnp.append(value.noise, noise),
    )


def _in_plane(
    value: Linearization, normal: Vector, w: Vector, guess: Vector, scale: Vector
) -> Linearization:
    """Append the equation normal · (w − guess) = 0."""
    noise = 1e-15 * jnp.sum(jnp.abs(normal) * (1 + jnp.abs(w)))
    return _with_row(value, jnp.sum(normal * (w - guess)), normal / scale, noise)


def _of_orbits(equations: Equations, z: Vector, sizes: Sizes) -> Linearization:
    """The shooting equations of a branch, in the energy form if `equations.energy` is set."""
    (cycle, nodes), (_, _, scale, energy) = equations.split(z), equations
    if not isinstance(cycle.system.system, PerturbedHamiltonian):
        shot = shoot(cycle, nodes, sizes, by_values=True)
        return _gaps(shot, shot.dense, scale)._replace(extra=shot)
    shot = shoot(cycle, nodes, sizes, by_values=True, power=jnp.sign(energy))
    plain = _gaps(shot, shot.dense, scale)
    regular = _in_energy(plain, cycle.system.moved.unperturbed(nodes[0]) / scale[:2], shot, energy)
    residual, jacobian, noise = jax.tree.map(
        lambda a, b: jnp.where(energy > 0, a, b), regular[:3], plain[:3]
    )
    return Linearization(residual, jacobian, noise, plain.code, shot)


def _of_bifurcations(
    equations: Equations, kind: Kind, z: Vector, sizes: Sizes
) -> tuple[Linearization, tuple]:
    """The shooting equations, and the residual, gradient and noise of the bifurcation condition."""

    def conditions(z: Vector) -> tuple[Vector, tuple[Scalar, Shot]]:
        shot = shoot(*equations.split(z), sizes)
        condition = kind.condition(product(shot.transverse_blocks), shot.determinant)
        return jnp.append(shot.equations.residual, condition), (condition, shot)

    jacobian, (condition, shot) = jax.jacfwd(conditions, has_aux=True)(z)
    noise = shot.accuracy * (1 + jnp.sum(jnp.abs(jacobian[-1]) * equations.scale))
    gaps = _gaps(shot, jacobian[:-1], equations.scale)
    return gaps._replace(extra=shot), (condition, jacobian[-1], noise)


def _polynomials(multipliers: Multipliers) -> Matrix:
    """The characteristic polynomial's coefficients, highest first, in λ, in λ − 1 and in λ + 1."""

    def times_factor(rows: Matrix, root: Multipliers) -> tuple[Matrix, None]:
        shifted = jnp.pad(rows[:, :-1], [(0, 0), (1, 0)])
        return rows - (root - np.array([[0], [1], [-1]])) * shifted, None

    one: Matrix = np.tile(np.eye(1, len(multipliers) + 1, dtype=complex), (3, 1))
    return lax.scan(times_factor, one, multipliers, unroll=len(multipliers) <= 2)[0].real


def _tests(signs: Signs, in_family: bool) -> Vector:
    """The test function of each of `KINDS`.

    In a conservative family one more multiplier is 1, which is divided out. The others come in
    pairs with product 1, so the torus test is switched off.
    """
    signs = signs._replace(at_one=signs.at_one[:-1]) if in_family else signs
    return jnp.array([1.0 if in_family and kind is TORUS else kind.test(signs) for kind in KINDS])


def _forcing(cycle: ShootingProblem, x: State) -> Scalar:
    """How much the field varies with time near the state `x`, relative to the typical sizes.

    It is also sampled beside `x`, because a parametric forcing vanishes on an orbit at rest.
    """
    times = np.arange(1, 8) * 0.618034 % 1 * cycle.system.period
    over_time = jax.vmap(cycle.system.field, (0, None))
    fields = jax.vmap(over_time, (None, 0))(times, x + np.array([[0], [0.05]]) * cycle.scale)
    return jnp.fmax(jnp.abs(fields - fields[:, :1]) / cycle.scale, 0).max()


def correct(equations: Equations, guess: Vector, normal: Vector, budget: Scalar) -> Solution:
    """Correct `guess` onto the path, within the hyperplane through it that has this `normal`.

    The tangent of the result is on the side of `normal`. With a `budget` of no iterations the
    result is `guess` itself, for where Newton's matrix is singular.
    """
    kind, scale = equations.kind, equations.scale
    phase = equations.phase(guess * scale) if equations.has_phase else None

    def bordered(z: Vector, _: None) -> Linearization:
        sizes, w = Sizes.at(*equations.split(z)), z / scale
        if kind:
            value, row = _of_bifurcations(equations, kind, z, sizes)
        else:
            value, row = _of_orbits(equations, z, sizes), ()
        value = value if phase is None else _in_plane(value, phase, w, guess, scale)
        value = _in_plane(_with_row(value, *row) if row else value, normal, w, guess, scale)
        return value._replace(size=scale + 1e-7 * jnp.abs(z), extra=(value.extra, sizes))

    units, tol = Units(scale, jnp.ones_like(scale)), equations.cycle.settings.tol
    root = newton(
        bordered, guess * scale, None, tol, units, damped=False, max_iterations=0, budget=budget
    )
    (shot, sizes), (cycle, nodes) = root.value.extra, equations.split(root.z)
    spectrum = floquet(cycle, nodes, shot)
    # A multiple root of a bifurcation's equations says nothing of the multipliers.
    monodromy, multipliers, uncertainty = spectrum if kind else spectrum.at_root(root)
    jacobian, errors = root.value.jacobian.matrix[:-1] * scale, root.error / scale
    if phase is not None:  # So that the tangent and the tests do not depend on the guess.
        is_phase = np.arange(len(jacobian))[:, None] == nodes.size
        jacobian = jnp.where(is_phase, equations.phase(root.z), jacobian)
    tangent, determinant = null_vector(jacobian, normal)
    multipliers = jnp.pad(multipliers, (0, nodes.shape[1] - len(multipliers)))
    polynomial, *shifted = _polynomials(multipliers)
    tests = _tests(Signs(tangent, determinant, multipliers, *shifted), is_unfolded(cycle.system))
    # A coordinate whose motion is lost in the error of the orbit counts as at rest.
    resolution = 100 * root.error[: nodes.size].reshape(nodes.shape)
    is_moving = sizes.is_moving & (sizes.typical > resolution)
    residual = jnp.abs(shot.equations.residual).max()
    code = first_failure(
        (shot.kinked > 0, Status.NO_DERIVATIVE),
        ((root.code != 0) & ((budget > 0) | ~jnp.isfinite(residual)), root.code),
        (jnp.logical_not(kind.holds(multipliers) if kind else True), Status.REAL_PAIR),
    )
    return Solution(
        w=root.z / scale,
        tangent=tangent,
        errors=errors,
        jacobian=jacobian,
        monodromy=monodromy,
        real=multipliers.real,
        imaginary=multipliers.imag,
        polynomial=polynomial,
        tests=tests,
        sizes=sizes.typical * is_moving,
        gain=sizes.field.gain,
        speed=cycle.system.field(cycle.t0 + cycle.shifts(1)[0] * cycle.system.period, nodes[0]),
        pace=(sizes.field.rate * sizes.field.motion * is_moving)[0],
        code=code,
        error=errors.max(),
        residual=residual,
        misfit=jnp.abs(root.value.residual[:-1]).max(),
        uncertainty=uncertainty,
        growth=jnp.abs(shot.scaled_blocks).max(),
        period=cycle.system.period,
        forcing=_forcing(cycle, nodes[0]),
        signature=shot.signature,
        turn=shot.turn,
        clearance=shot.clearance,
    )
