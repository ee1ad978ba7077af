"""Newton's method for a periodic orbit of an autonomous system, by single or multiple shooting.

The unknowns z are the nodes (the states at the starts of the segments) and then the period. The
last equation is a phase condition: the correction to the guess is orthogonal to the flow there.
With one segment that is Poincaré's orthogonality condition; with more, it is summed over the nodes.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autonomous import with_period
from .._core.status import Status, first_failure
from .._core.system import wrap
from .._core.types import Nodes, Scalar, State, Vector
from .._integrate.solve import solve
from .._jax.tracing import while_loop
from .._numerics.derivatives import implicit
from .._numerics.newton import Linearization, Root, Units, newton
from .converge import assemble, spectrum_of
from .multipliers import Floquet, floquet
from .orbit import Orbit
from .problem import ShootingProblem
from .shooting import by_period, gaps, phase_row, shoot
from .sizes import Sizes

_DIVISORS = np.arange(128, 1, -1)  # The multiples of the minimal period that are tested for.
# A solution is taken for an equilibrium if speed × period, relative to the scale, is below the
# first bound after a failure of Newton's method, or below the second in any case. The first is
# looser because Newton's matrix is singular at an equilibrium, so that the method may stop short.
_NEARLY_AT_REST, _AT_REST = 1e-4, 1e-9
_RESOLVED = 5  # At a Hopf point the root is triple, and so lies three times its error away.
_PHASE_ROUNDING = 1e-15  # The relative error of the phase condition: a few roundings.
# A state has come back if it is within this fraction of its range, plus this many times the error
# of the root. Both are margins for the errors of Newton's method and of the integration.
_RETURN_RTOL, _RETURN_ERRORS = 1e-7, 30


class PhasedProblem(NamedTuple):
    """The shooting problem of an autonomous system, with its phase condition.

    Attributes:
        guess: The initial value of the unknowns z: the flattened nodes, and then the period.
        row: The direction of the flow at the nodes of `guess`. The phase condition is that the
            nodes differ from those at right angles to it.
        unit: The typical size of each unknown.
    """

    cycle: ShootingProblem
    guess: Vector
    row: Vector
    unit: Vector

    def split(self, z: Vector) -> tuple[ShootingProblem, Nodes]:
        """The problem with the period in `z`, and the nodes in `z`."""
        cycle = self.cycle._replace(system=with_period(self.cycle.system, z[-1]))
        return cycle, z[:-1].reshape(-1, len(cycle.winding))

    def phase(self, z: Vector) -> Scalar:
        """The residual of the phase condition."""
        return jnp.sum(self.row * (z - self.guess)[:-1] / self.unit[:-1])


Closed = tuple[Root, PhasedProblem]


def _equations(z: Vector, setting: PhasedProblem) -> Vector:
    return jnp.append(gaps(z[:-1], setting.split(z)[0]), setting.phase(z))


def _spectrum(z: Vector, setting: PhasedProblem) -> Floquet:
    return spectrum_of(z[:-1], setting.split(z)[0])


def _linearize(z: Vector, setting: PhasedProblem) -> Linearization:
    (cycle, nodes), row = setting.split(z), setting.row / setting.unit[:-1]
    shot = shoot(cycle, nodes, Sizes.at(cycle, nodes))
    value, column = shot.equations, by_period(cycle, shot.velocities)
    return Linearization(
        jnp.append(value.residual, setting.phase(z)),
        jnp.vstack([jnp.column_stack([shot.dense, column]), jnp.append(row, 0)]),
        jnp.append(value.noise, _PHASE_ROUNDING * (1 + jnp.sum(jnp.abs(row * z[:-1])))),
        value.code,
        shot,
        jnp.append(cast(Array, value.size), setting.unit[-1]),
    )


def _solve(cycle: ShootingProblem, z: Vector, room: int) -> Closed:
    """Run Newton's method from the guess `z`, for at most `room` iterations.

    `cycle.scale` must be the range of each coordinate along the guess, or 0 for one at rest.
    """
    setting = PhasedProblem(cycle, z, z[:-1], z)
    timed, nodes = setting.split(z)
    # A coordinate's unit is at least its amplitude, and the period's is two radians of the phase.
    scale = jnp.fmax(cycle.scale / 2, timed.survey(nodes[0], is_thorough=False).typical)
    unit = jnp.append(jnp.broadcast_to(scale, nodes.shape), z[-1] / np.pi)
    setting = PhasedProblem(
        cycle._replace(scale=scale), z, phase_row(timed, nodes, unit[:-1]), unit
    )
    units, tol = Units(unit, unit.at[-1].set(1)), cycle.settings.tol
    root = newton(_linearize, z, setting, tol, units, max_iterations=room)
    # An equilibrium solves these equations with any period, and any state does with period 0.
    travel = jnp.abs(root.value.extra.velocities / scale).max()
    # Toward a weak focus Newton's method stops short, on a loop no larger than its own error.
    is_point = (
        travel / (2 * np.pi * cycle.m) <= _RESOLVED * (root.error[: len(scale)] / scale).max()
    )
    code = first_failure(
        ((travel < _NEARLY_AT_REST) & (root.code != 0) | (travel < _AT_REST), Status.EQUILIBRIUM),
        (is_point & (root.code == 0), Status.EQUILIBRIUM),
        (~jnp.isfinite(setting.row).all() & jnp.isfinite(z).all(), Status.EQUILIBRIUM),
        (True, root.value.extra.verdict(root.code)),
    )
    return root._replace(code=code), setting


def _repeats(root: Root, setting: PhasedProblem) -> Array:
    """The ratio of the solution's period to its minimal period; 1 if the solve failed."""
    cycle, nodes = setting.split(root.z)
    states, _ = solve(cycle.system, nodes[0], 0.0, 1 / _DIVISORS, cycle.settings)
    offsets = states - nodes[0]
    allowed = _RETURN_RTOL * jnp.fmax(jnp.ptp(states, axis=0), root.value.extra.sizes[0])
    allowed += _RETURN_ERRORS * root.error[: nodes.shape[1]]
    closes = (jnp.abs(wrap(cycle.system, offsets)) <= allowed).all(axis=1)
    # An angle must also have made its share of the turns, to within 1 radian.
    closes &= (jnp.abs(offsets - 2 * np.pi * cycle.winding / _DIVISORS[:, None]) < 1 + allowed).all(
        1
    )
    # On a slow stretch a state may stay that near without going round at all. Then it does so for
    # the neighbouring divisor too.
    closes &= ~jnp.roll(closes, 1).at[0].set(closes[1])
    return jnp.where((root.code == 0) & closes.any(), jnp.max(closes * _DIVISORS), 1)


def unknowns(
    cycle: ShootingProblem, x: State, period: Scalar, segments: int, way: Scalar
) -> Vector:
    """The vector of unknowns for a guess: nodes on the trajectory of `x`, and then `period`.

    Args:
        way: 1 to generate the nodes forward in time from `x`, −1 backward.
    """
    if segments == 1:
        return jnp.append(x, period)
    periods = way * np.arange(segments) / segments
    nodes, _ = solve(with_period(cycle.system, period), x, 0.0, periods, cycle.settings)
    behind = jnp.vstack([nodes[0], nodes[:0:-1] + 2 * np.pi * cycle.winding])
    return jnp.append(jnp.where(way > 0, nodes, behind), period)


def blank(cycle: ShootingProblem, z: Vector, room: int) -> Closed:
    """A placeholder of zeros with the structure of the result of `close`, for `room` iterations."""
    shapes = jax.eval_shape(functools.partial(_solve, room=room), cycle, z)
    return jax.tree.map(jnp.zeros_like, shapes)


def close(cycle: ShootingProblem, z: Vector, way: Scalar, like: Closed) -> Closed:
    """Converge the guess `z` to a periodic orbit with its minimal period, without derivatives.

    A solution that goes round its orbit k times is solved again with 1/k of the period.

    Args:
        way: The direction of time in which new nodes are generated, 1 or −1.
        like: A result of the same shapes, as from `blank`. It sets the limit on the iterations.
    """
    d, room = len(cycle.winding), len(like[0].history) - 1

    def again(state: tuple) -> tuple:
        _, z, winding, _ = state
        found = root, _ = _solve(cycle._replace(winding=winding), z, room)
        shorter = cycle._replace(winding=winding // (k := _repeats(*found)))
        z = unknowns(shorter, root.z[:d], root.z[-1] / k, (len(z) - 1) // d, way)
        return k > 1, z, shorter.winding, found

    return while_loop(lambda state: state[0], again, (True, z, cycle.winding, like))[-1]


def as_orbit(cycle: ShootingProblem, root: Root, setting: PhasedProblem) -> Orbit:
    """Turn the result of `close` into an `Orbit`, differentiable in the parameters of `cycle`."""
    shot, setting = root.value.extra, lax.stop_gradient(setting)
    known = floquet(*setting.split(root.z), shot).at_root(root)
    cycle = cycle._replace(winding=setting.cycle.winding, scale=shot.sizes.max(axis=0))
    setting = setting._replace(cycle=cycle)
    z, spectrum = implicit(
        _equations, root.z, setting, root.code != 0, _spectrum, known, scale=setting.unit
    )
    root = root._replace(value=root.value._replace(residual=root.value.residual[:-1]))
    return assemble(*setting.split(z), spectrum, root)
