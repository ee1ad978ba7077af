"""Find a periodic orbit of a forced system by Newton's method on a Poincaré map P.

The equation is P^n(x, t0) = (x, t0 + mT), as in Granados (2016, arXiv:1610.03363). Unlike there,
the Newton steps are damped by default.
"""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare
from .._core.inputs import as_integer, as_scalar
from .._core.scales import frequency, typical
from .._core.settings import Options, Settings, with_options
from .._core.status import report
from .._core.system import System, turns_in, wrap
from .._core.types import Input, Integer, Scalar, State, Vector
from .._jax.programs import program
from .._maps.poincare import cross
from .._maps.section import Section, as_surface
from .._numerics.derivatives import implicit
from .._numerics.linear import times
from .._numerics.newton import MAX_ITERATIONS, Linearization, Units, newton
from .._numerics.projection import project
from .check import checked
from .converge import assemble, spectrum_of
from .find import as_iterations
from .multipliers import Floquet
from .node_shift import at_t0, best_node_shift, carry
from .orbit import Orbit
from .problem import ShootingProblem

_SIZE_FLOOR = 1e-7  # Times |z|. Far from 0, rounding must not make a small motion look singular.


def _return_gap(z: Vector, args: tuple) -> tuple[Array, tuple]:
    """The residual P^n(x, t0) − (x, t0 + mT) at z = (x, t0); then itself, status and winding."""
    system, m, n, surface, direction, settings, scale = args
    x, t0 = z[:-1], z[-1]
    start = project(surface.height, x, scale)  # So that none starts just short of a crossing.
    crossing = cross(start, system, n, t0, surface, direction, settings)
    gap = jnp.append(wrap(system, crossing.x - x), crossing.t - t0 - m * system.period)
    turns = turns_in(system, crossing.x - x)
    return gap, (gap, crossing.code, turns)


def _section_equations(z: Vector, args: tuple) -> Array:
    return _return_gap(z, args)[0]


def _linearize_return(z: Vector, args: tuple) -> Linearization:
    jacobian, (gap, code, turns) = jax.jacfwd(_return_gap, has_aux=True)(z, args)
    system, *_, settings, scale = args
    size = jnp.append(scale, 1 / frequency(system)) + _SIZE_FLOOR * jnp.abs(z)
    # This error enters the gap through the Jacobian, and once more at each of its two ends.
    error_bound = settings.noise * (size + jnp.abs(z))
    return Linearization(
        gap, jacobian, times(jnp.abs(jacobian), error_bound) + 2 * error_bound, code, turns, size
    )


def _section_spectrum(z: Vector, args: tuple) -> Floquet:
    """The monodromy matrix and the Floquet multipliers of the orbit through z = (x, t0)."""
    system, m, *_, settings, scale = args
    cycle, nodes = (
        ShootingProblem(system, z[-1], m, np.zeros(len(z) - 1), settings, scale),
        z[None, :-1],
    )
    if not cycle.has_events:
        return spectrum_of(nodes, cycle)
    cycle = cycle._replace(lead=0.0)
    periods = best_node_shift(cycle, nodes)[0]
    cycle, nodes = cycle._replace(lead=periods), carry(cycle, nodes, periods)[0]
    return spectrum_of(nodes, cycle)._replace(monodromy=at_t0(cycle, nodes)[1])


@program("some")
def _converge_on_section(
    x: State, t0: Scalar, args: tuple, *, damped: bool, max_iterations: int
) -> Orbit:
    system, m, _, surface, _, settings = args
    scale = typical(system, x, t0, frequency(system, m))
    args, unit = (*args, scale), jnp.append(scale, 2 / frequency(system))  # t0: two radians.
    guess = jnp.append(project(surface.height, x, scale), t0)
    options: dict = {"damped": damped, "max_iterations": max_iterations}
    root = newton(_linearize_return, guess, args, settings.tol, Units(unit, unit), **options)
    known = _section_spectrum(root.z, lax.stop_gradient(args)).at_root(root)
    z, spectrum = implicit(
        _section_equations, root.z, args, root.code != 0, _section_spectrum, known, scale=unit
    )
    turns = jnp.nan_to_num(root.value.extra).astype(int)
    return assemble(
        ShootingProblem(system, z[-1], m, turns, settings, scale), z[None, :-1], spectrum, root
    )


@with_options
def find_orbit_on_section(
    system: System,
    x: Input,
    m: Integer,
    n: Integer = 1,
    t0: Scalar = 0.0,
    section: Section | None = None,
    *,
    damped: bool = True,
    max_iterations: int = MAX_ITERATIONS,
    **options: Unpack[Options],
) -> Orbit:
    """The orbit that Newton's method on P^n(x, t0) = (x, t0 + mT) finds from `x` and `t0`.

    The time is among the unknowns, so the result has its own `t0`, at which it is on the section.
    A guess off the section is moved onto it first. See `poincare` and `find_orbit` for the rest.
    """
    system, x = prepare(system, x)
    counts = as_integer(m, "m", 1), as_integer(n, "n", 1)
    settings = Settings.checked(**options)
    args = system, *counts, *as_surface(section, system, len(x)), settings
    limit = as_iterations(max_iterations, len(x))
    orbit = _converge_on_section(
        x, as_scalar(t0, "t0"), args, damped=bool(damped), max_iterations=limit
    )
    orbit = checked(orbit)
    report("find_orbit_on_section", orbit.code)
    return orbit
