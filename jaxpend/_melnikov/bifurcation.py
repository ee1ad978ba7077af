"""The bifurcation function B(t0): the exact counterpart of Melnikov's function at a finite eps.

It is a Lyapunov–Schmidt reduction of s^m(x) = x near a resonant orbit. The component along the flow
is solved for the energy of the start, which the twist allows. What is left is the energy gained in
mT, divided by eps.
"""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._core.checks import prepare_planar
from .._core.inputs import as_finite, as_resonance
from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Options, Settings, with_options
from .._core.status import Status, first_failure, report
from .._core.system import wrap
from .._core.types import Code, Input, Integer, Numbers, Scalar, State, Times, Vector
from .._integrate.derived import Extended
from .._integrate.solve import solve
from .._jax.programs import program
from .._jax.tracing import is_concrete
from .._numerics.derivatives import implicit
from .._numerics.newton import Linearization, newton
from .equilibria import gradient
from .function import sample_loop
from .limit import hard_impact, refuse_hard_impacts
from .quadrature import SampledOrbit
from .rescaled import Rescaled

GRID = 64  # Callers pass this many values of t0 at a time, so that one program serves them all.
_STAGES = 4  # eps rises in this many steps, so that Newton's method keeps the number of loops.


def _normalized(v: Array) -> Array:
    return v / jnp.linalg.norm(v)


def _start(s: Array, system: Rescaled, x: State) -> State:
    """The point at the distance `s` from `x`, on the line normal to the unperturbed flow there."""
    return x + s * _normalized(gradient(x, system))


def _shoot(s: Array, args: tuple) -> tuple[Vector, tuple]:
    """Integrate for mT from the point `s` of the section through `x`.

    Returns:
        How far past the section the path ends; and then B, the end state and the status.
    """
    system, x, m, t0, settings = args
    gaining = Extended(system, Partial(Rescaled.power), 1, Partial(Rescaled.work))
    y, code = solve(gaining, _start(s, system, x), t0, m, settings)
    end, gain = y[:2], y[2]
    return (wrap(system, end - x) @ _normalized(system.unperturbed(x)))[None], (gain, end, code)


def _linearize(s: Array, args: tuple) -> Linearization:
    overshoot, slope, (gain, end, code) = jax.jvp(
        lambda s: _shoot(s, args), (s,), (jnp.ones(1),), has_aux=True
    )
    # The error of the integration, plus the rounding of the state with a margin of 10.
    noise = (args[-1].noise * (1 + jnp.abs(end).max()) + 10 * args[0].grain) * (1 + jnp.abs(slope))
    return Linearization(overshoot, slope[None], noise, code, (gain, end))


def _at(
    system: Rescaled, x: State, m: Integer, t0: Scalar, code: Code, settings: Settings
) -> tuple:
    """B at one `t0`, the start of its path and the status, by continuation in eps from 0."""
    args = system, x, m, t0, settings
    fixed, *rest = lax.stop_gradient(args)

    def stage(carry: tuple[Array, Array], fraction: Numbers) -> tuple[tuple, tuple]:
        before, s = carry
        weaker = fixed.with_eps(fraction * fixed.system.params["eps"])
        # The guess extrapolates the last two roots. The hundredth of `tol` is a margin.
        root = newton(_linearize, 2 * s - before, (weaker, *rest), settings.tol / 100)
        return (s, root.z), (root.code, root.value.extra)

    zero = jnp.zeros(1)
    (_, s), (codes, (gains, ends)) = lax.scan(
        stage, (zero, zero), np.arange(1, _STAGES + 1) / _STAGES
    )
    came_round = system.unperturbed(ends[-1]) @ system.unperturbed(x) > 0
    code = first_failure(
        (code != 0, code), (codes.any(), codes.max()), (~came_round, Status.NOT_CLOSED)
    )
    s, gain = implicit(_overshoot, s, args, code != 0, _gain, gains[-1])
    return gain * system.area, system.outward(_start(s, system, x)), code


def _overshoot(s: Array, args: tuple) -> Vector:
    return _shoot(s, args)[0]


def _gain(s: Array, args: tuple) -> Array:
    return _shoot(s, args)[1][0]


@program("full", interprets=True)
def _evaluate(
    system: PerturbedHamiltonian, x: State, m: Integer, t0: Times, code: Code, settings: Settings
) -> tuple[Array, Array, Array]:
    """B, the start of its path and the status, at each `t0`. `code` is the status of `x`."""
    rescaled = Rescaled.around(system, x, 1 / (m * system.period))
    results = jax.vmap(lambda t: _at(rescaled, rescaled.inward(x), m, t, code, settings))(
        t0.ravel()
    )
    return jax.tree.map(lambda a: a.reshape(t0.shape + a.shape[1:]), results)


@program("full", interprets=True)
def with_slope(
    system: PerturbedHamiltonian, x: State, m: Integer, t0: Times, settings: Settings
) -> tuple:
    """B(t0), dB/dt0 and the start of each path, for a point `x` that is known to be resonant."""
    (value, start), (slope, _) = jax.jvp(
        lambda t0: _evaluate(system, x, m, t0, jnp.zeros((), int), settings)[:2],
        (t0,),
        (jnp.ones_like(t0),),
    )
    return value, slope, start


@program("none")
def _is_on_a_surface(system: PerturbedHamiltonian, x: State) -> Array:
    """Whether `x` is on the surface of an impact, to within 1e-6 of a period along the flow."""
    direction = np.zeros(()), system.period * system.unperturbed(x)
    heights, slopes = jax.jvp(system.surfaces, (np.zeros(()), x), direction)
    return jnp.any(jnp.abs(heights) <= 1e-6 * jnp.abs(slopes))


@program("some")
def _with_impacts(system: PerturbedHamiltonian, loop: SampledOrbit, settings: Settings) -> Code:
    """The status of the unperturbed `loop`, which must meet no hard impact."""
    code = hard_impact(system, loop.points[0], loop.times[-1], settings)
    return first_failure((loop.code != 0, loop.code), (True, code))


@with_options
def bifurcation_function(
    system: PerturbedHamiltonian,
    x: Input,
    m: Integer,
    n: Integer,
    t0: Input,
    **options: Unpack[Options],
) -> Array:
    """B(t0), the exact counterpart of Melnikov's M: its zeros are the resonant orbits at this eps.

    A path starts at `t0` on the line through `x` normal to the unperturbed flow, in units of the
    typical sizes, with the energy at which its `n`-th return to that line takes exactly mT. B is
    the integral of f ∧ g along it: the energy gained, divided by eps, without the cancellation. At
    eps = 0 it is M. Where M vanishes identically, B still locates the orbits.

    Args:
        x: A point whose unperturbed orbit has the period mT/n.
        t0: Initial times, of any shape; the result has the same shape.
    """
    system, x = prepare_planar(system, x)
    (m, n), t0 = as_resonance(m, n), as_finite(t0, "t0")
    settings = Settings.checked(**options)
    if system.directions.size and is_concrete((system, x)) and _is_on_a_surface(system, x):
        raise ValueError(
            "x lies on the surface of an impact, where a path has no one first and last impact. "
            "Take another point of the same unperturbed orbit."
        )
    loop = sample_loop(system, x, m, n, settings)
    code = _with_impacts(system, loop, settings) if system.directions.size else loop.code
    refuse_hard_impacts(system, code)
    values, _, code = _evaluate(system, x, m, t0, code, settings)
    report("bifurcation_function", code)
    return values
