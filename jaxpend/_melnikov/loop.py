"""Find and sample the unperturbed periodic orbit of a `Perturbed` system, in any dimension."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.autonomous import Autonomous, with_period
from .._core.perturbed import Perturbed
from .._core.scales import typical
from .._core.settings import Settings
from .._core.status import Status, first_failure
from .._core.system import wrap
from .._core.types import Code, Integer, Nodes, Scalar, State, Turns, Vector
from .._integrate.modes import modes_of
from .._integrate.solve import solve
from .._jax.programs import program
from .._numerics.derivatives import implicit, isolated
from .._numerics.newton import Linearization, Units, newton
from .._orbits.orbit import Orbit
from .._orbits.problem import ShootingProblem
from .._orbits.returns import near_return, watch
from .adjoint import adjoint
from .quadrature import NODES, STRETCHES, SampledOrbit, Stretches

# The gap of a closed orbit has room for a point that was given to only some seven digits, and for
# the growth of the integration error along the loop, in multiples of `tol`. Both are margins.
_GIVEN_GAP, _ERROR_GROWTH = 1e-6, 1e3


def allowed_gap(settings: Settings) -> Scalar:
    """The relative gap up to which an unperturbed orbit counts as closed."""
    return _GIVEN_GAP + settings.allowance(_ERROR_GROWTH)


class Loop(NamedTuple):
    """A periodic orbit of the unperturbed, autonomous system.

    Attributes:
        delay: The time from the point that the caller gave to the first node.
        gap: How far the orbit is from closing, relative to its size.
    """

    nodes: Nodes
    period: Scalar
    winding: Turns
    scale: State
    delay: Scalar
    gap: Scalar
    code: Code

    @classmethod
    def of(cls, orbit: Orbit) -> "Loop":
        numbers = orbit.nodes, orbit.period, orbit.winding, orbit.scale, 0.0, 0.0, orbit.code
        return cls(*map(np.asarray, numbers))


def _overshoot(period: Vector, args: tuple) -> tuple[Vector, tuple]:
    """How far along the flow the state is past its start after `period`; the gap; the status."""
    system, x, unit, settings = args
    end, code = solve(system, x, 0.0, period[0] / system.period, settings)
    gap, tangent = wrap(system, end - x) / unit, lax.stop_gradient(system.field(0.0, x) / unit)
    return (gap @ tangent / jnp.linalg.norm(tangent))[None], (gap, code)


def _linearize(period: Vector, args: tuple) -> Linearization:
    overshoot, slope, (gap, code) = jax.jvp(
        lambda period: _overshoot(period, args), (period,), (np.ones(1),), has_aux=True
    )
    _, x, unit, settings = args
    noise = settings.noise * (1 + jnp.abs(x / unit).max() + jnp.abs(slope * period))
    return Linearization(overshoot, slope[None], noise, code, gap, period)


def _overshoot_only(period: Vector, args: tuple) -> Vector:
    return _overshoot(period, args)[0]


@program("some", interprets=True)
def loop_through(system: Autonomous, x: State, within: Scalar, settings: Settings) -> Loop:
    """The periodic orbit through `x`, if its period is below `within`; else a failed `Loop`.

    The period comes from a close return, refined by Newton's method. The orbit is not corrected.
    """
    fixed, start, within = lax.stop_gradient((system, x, within))
    window = watch(fixed, start, within, 0.0, settings)
    back, system = near_return(fixed, window), with_period(system, within)
    if modes_of(system, len(x)):  # Start from a point that is far from every event.
        x = solve(system, x, 0.0, back.delay / within, settings)[0]
    unit = jnp.fmax(back.extent, typical(system, back.x, 0.0, 1 / back.period) * (back.extent == 0))
    args, guess = (system, x, lax.stop_gradient(unit), settings), jnp.atleast_1d(back.period)
    root = newton(_linearize, guess, args, settings.tol, Units(guess, np.ones(1)))
    gap = jnp.abs(root.value.extra).max()
    is_closed = (back.distance < jnp.inf) & (root.code == 0) & (gap <= allowed_gap(settings))
    has_failed = (window.code != 0) & (window.code != Status.EQUILIBRIUM.value)
    code = first_failure((is_closed, 0), (has_failed, window.code), (True, Status.NOT_CLOSED))
    period, _ = implicit(_overshoot_only, root.z, args, code != 0, scale=guess)
    return Loop(x[None], period[0], back.winding, args[2], back.delay, gap, code)


@program("some", interprets=True)
def track_of(
    system: Perturbed, loop: Loop, m: Integer, n: Integer, settings: Settings
) -> SampledOrbit:
    """Sample an orbit and its adjoint solution over `n` loops, for Melnikov's integral.

    If `n` is 0, it is the number of loops that is nearest to `m` forcing periods. A limit cycle may
    be detuned from those. Then time is rescaled so that the forcing fits the loops exactly.
    """
    nearest = jnp.maximum(jnp.round(lax.stop_gradient(m * system.period / loop.period)), 1)
    n = jnp.where(n > 0, n, nearest)
    shares = np.append(NODES, np.arange(STRETCHES + 1) / STRETCHES)

    def sample(args: tuple) -> tuple:
        system, loop = args
        free = with_period(system.free, loop.period)
        cycle = ShootingProblem(free, 0.0, 1, loop.winding, settings, loop.scale)
        found = adjoint(cycle, loop.nodes, n * shares, n, loop.gap)
        ratio = n * loop.period / (m * system.period)  # The factor that rescales time.
        is_open = found.in_family & (jnp.abs(ratio - 1) > allowed_gap(settings))
        code = first_failure((found.code != 0, found.code), (is_open, Status.NOT_CLOSED))
        times = loop.delay / ratio + m * system.period * shares
        return (times, found.states, found.z, ratio, found.error, 1.0 * found.in_family, 1.0 * code)

    *along, ratio, error, in_family, code = isolated(sample, (system, loop), loop.code != 0)
    code = first_failure((loop.code != 0, loop.code), (True, code.astype(int)))
    (times, points, z), (ends, states, covectors) = zip(
        *(jnp.split(a, [len(NODES)]) for a in along)
    )
    track = SampledOrbit.of(system, times, points, code, settings, ratio * z)
    return track._replace(
        error=lax.stop_gradient(error),
        stretches=Stretches(ends, states, covectors, ratio, in_family > 0),
    )
