"""Newton's method on the defining system of a bifurcation.

The system is minimally augmented (Griewank and Reddien, 1984; Govaerts, 2000): the shooting
equations and one scalar condition. The unknowns z are the nodes and then the parameter.

One call of `newton` serves each stage of each attempt in turn, because every further call would
compile another integrator.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.periodicity import with_period_checked
from .._core.status import Status, first_failure, nan_where
from .._core.types import Flag, Integer, Nodes, Numbers, Scalar, Vector
from .._jax.programs import program
from .._numerics.derivatives import implicit
from .._numerics.linear import Cyclic, inverse, times
from .._numerics.newton import Linearization, Root, Units, newton
from .._orbits.multipliers import Floquet, floquet
from .._orbits.problem import ShootingProblem
from .._orbits.shooting import Shot, shoot, units_of
from .._orbits.sizes import Sizes
from .kinds import Kind, Segments

# The stages of an attempt: take the units at the guess; close the orbit at the given parameter;
# solve; solve again in the units of the solution; and probe either side of it for a multiple root.
_MEASURE, _CLOSE, _SOLVE, _POLISH, _AHEAD, _BEHIND = _STAGES = range(6)
_PROBE = 10  # The equations must be nearly linear over so many times the error of their root.
_ROUNDING = 1e-15  # The relative rounding error of an unknown: a few machine epsilons.
_LEAST_SIZE = 1e-7  # The parameter's size is at least this share of its value, far above rounding.
_CLOSED = 100  # A gap within this margin times its noise is closed, as at a perfect branch point.


class BifurcationRoot(NamedTuple):
    """The solution of a defining system, as arrays.

    Attributes:
        code: The status, or 0.
        value: The value of the parameter.
        units, errors: The unit and the error bound of each unknown.
        residual: The largest gap between segments.
    """

    code: Array
    nodes: Nodes
    value: Array
    spectrum: Floquet
    units: Vector
    errors: Vector
    residual: Array


class _Setting(NamedTuple):
    """The fixed data of a defining system.

    Attributes:
        units: The unit of each unknown.
        is_held: Whether to solve only for an orbit, with the parameter at its value in `cycle`.
    """

    cycle: ShootingProblem
    units: Vector
    is_held: Flag = False

    def split(self, z: Vector) -> tuple[ShootingProblem, Nodes]:
        system = eqx.tree_at(lambda system: system.values, self.cycle.system, z[-1:])
        return self.cycle._replace(system=system), z[:-1].reshape(-1, len(self.cycle.winding))

    def segments(self, shot: Shot) -> Segments:
        columns, rows = units_of(self.units[:-1].reshape(shot.sizes.shape))
        blocks = Cyclic(shot.blocks).in_units(columns, rows).blocks
        by_value = shot.by_values * self.units[-1] / rows[:, None]
        return Segments(shot.equations.residual / rows, blocks, by_value, shot.log_det)


def _equations(kind: Kind, z: Vector, setting: _Setting) -> Vector:
    cycle, nodes = setting.split(z)
    shot = shoot(cycle, nodes, Sizes.roughly(cycle, nodes), not kind.is_regular)
    return kind.equations(setting.segments(shot))


def _spectrum(z: Vector, setting: _Setting) -> Floquet:
    cycle, nodes = setting.split(z)
    return floquet(cycle, nodes, shoot(cycle, nodes, Sizes.roughly(cycle, nodes)))


def _linearize(kind: Kind, z: Vector, setting: _Setting) -> Linearization:
    """The defining system and its Jacobian at `z`, with the shot and the best units as `extra`."""
    (cycle, nodes), units = setting.split(z), setting.units
    sizes = Sizes.at(cycle, nodes)

    def equations(z: Vector) -> tuple:
        shot = shoot(*setting.split(z), sizes, not kind.is_regular)
        segments = setting.segments(shot)
        held = jnp.append(segments.gaps, (z[-1] - setting.cycle.system.values[0]) / units[-1])
        residual = jnp.where(setting.is_held, held, kind.equations(segments))
        growth = lax.stop_gradient(jnp.maximum(jnp.abs(shot.scaled_blocks).max(), 1))
        effects = jnp.append(shot.equations.residual / units_of(shot.sizes)[1], shot.scaled_blocks)
        return (residual, effects / growth), (residual, shot, growth)

    (jacobian, effects), (residual, shot, growth) = jax.jacfwd(equations, has_aux=True)(z)
    # The parameter's unit is the change that alters the orbit or its Jacobians by their own size.
    unit = 1 / jnp.abs(effects[:, -1]).max()
    unit = jnp.where(unit < jnp.inf, unit, units[-1])
    resolution = shot.accuracy * jnp.append(shot.sizes, unit) + _ROUNDING * jnp.abs(z)
    noise = shot.equations.noise / units_of(units[:-1].reshape(nodes.shape))[1]
    noise = jnp.append(noise, shot.accuracy * growth) + times(jnp.abs(jacobian), resolution)
    code = first_failure((~(cycle.system.period > 0), Status.STALLED), (True, shot.equations.code))
    size = jnp.append(shot.equations.size, unit + _LEAST_SIZE * jnp.abs(z[-1]))
    extra = shot, jnp.append(shot.sizes, unit)
    return Linearization(residual, jacobian, noise, code, extra, size)


def _error_vector(root: Root, units: Vector) -> Vector:
    """The largest displacement of the root that one equation's error can cause, in `units`."""
    value = root.value
    moves = inverse(value.jacobian.matrix * units) * (jnp.abs(value.residual) + value.noise)
    return moves[:, jnp.argmax(jnp.abs(moves).max(axis=0))]


def _is_multiple_root(root: Root, beside: Root, units: Vector) -> Flag:
    """Whether the Jacobian differs by half or more just `beside` the root, as at a multiple one."""
    error, matrix = _error_vector(root, units), root.value.jacobian.matrix * units
    change = times(inverse(matrix), times(beside.value.jacobian.matrix * units - matrix, error))
    return ~(jnp.abs(change).max() < jnp.abs(error).max() / 2)


def _attempt(
    kind: Kind, cycle: ShootingProblem, limit: Integer, guess: Nodes, closes_first: Flag
) -> tuple[Root, Vector, Scalar]:
    """Solve from one guess: the root, the units it was found in, and its distance from the guess.

    Args:
        closes_first: Whether to converge an orbit at the given parameter before freeing that.
    """
    start = jnp.append(guess, cycle.system.values)

    def solve(z: Vector, units: Vector, stage: Integer) -> Root:
        iterates = (stage == _SOLVE) | (stage == _POLISH) | (stage == _CLOSE) & closes_first
        return newton(
            functools.partial(_linearize, kind),
            z,
            _Setting(cycle, units, stage == _CLOSE),
            cycle.settings.tol,
            Units(units, jnp.ones_like(units)),
            max_iterations=0,
            budget=limit * iterates,
        )

    def advance(state: tuple, stage: Integer) -> tuple[tuple, Vector]:
        root, units = state
        is_probe = stage > _POLISH
        way = jnp.where(stage == _AHEAD, _PROBE, -_PROBE) * _error_vector(root, units) * units
        new = solve(jnp.where(is_probe, root.z + way, root.z), units, stage)
        has_failed = (stage > _SOLVE) & (root.code != 0)
        is_degenerate = is_probe & ~has_failed & _is_multiple_root(root, new, units)
        root = root._replace(code=jnp.where(is_degenerate, Status.DEGENERATE.value, root.code))
        root = jax.tree.map(functools.partial(jnp.where, is_probe | has_failed), root, new)
        units = jnp.where(stage < _POLISH, root.value.extra[1], units)
        return (root, units), units

    rough = jnp.append(jnp.broadcast_to(cycle.scale, guess.shape), jnp.abs(start[-1]))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, start, rough, _MEASURE))
    (root, units), each = lax.scan(advance, (blank._replace(z=start), rough), np.array(_STAGES))
    return root, units, jnp.abs((root.z - start) / each[_MEASURE]).max()


@program("some", interprets=True)
def solve_defining_system(
    cycle: ShootingProblem, guesses: Numbers, limit: Integer, *, kind: Kind
) -> BifurcationRoot:
    """The nearest bifurcation that Newton's method finds from any of the `guesses` for the nodes.

    Args:
        cycle: The shooting problem. Its `Varied` system holds the guess for the parameter.
        limit: The most iterations of each solve.
    """
    fixed, guesses = lax.stop_gradient((cycle, guesses))
    attempts = jnp.repeat(guesses, 2, axis=0), np.tile([False, True], len(guesses))
    roots, units, distances = lax.map(lambda a: _attempt(kind, fixed, limit, *a), attempts)
    best = jnp.argmin(jnp.where(roots.code == 0, distances, jnp.inf))
    root, units = jax.tree.map(lambda a: a[best], (roots, units))

    shot, (there, nodes) = root.value.extra[0], _Setting(fixed, units).split(root.z)
    known, gaps = floquet(there, nodes, shot), jnp.abs(shot.equations.residual)
    code = first_failure(
        (root.code != 0, root.code),
        (shot.leaks, Status.NOT_CONSERVED),
        (
            ~jnp.asarray(with_period_checked(there.system.moved, nodes).is_periodic),
            Status.WRONG_PERIOD,
        ),
        (True, kind.failure_code(known, jnp.all(gaps <= _CLOSED * shot.equations.noise))),
    )
    setting = _Setting(cycle._replace(scale=shot.sizes.max(axis=0)), units)
    equations = functools.partial(_equations, kind)
    z, spectrum = implicit(equations, root.z, setting, code != 0, _spectrum, known, scale=units)
    errors, residual = nan_where(code != 0, (root.error, gaps.max()))
    return BifurcationRoot(
        code, z[:-1].reshape(nodes.shape), z[-1], spectrum, units, errors, residual
    )
