"""Melnikov's function along a separatrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare_planar
from .._core.compile import is_concrete, jit
from .._core.derivatives import implicit
from .._core.inputs import as_finite
from .._core.status import Status, first_failure, report
from .._core.system import PerturbedHamiltonian
from .._integrate.settings import MAX_STEPS, TOL, Settings, Solver
from .._integrate.solve import solve
from .._maps.poincare import cross
from .equilibria import gradient, settle
from .period import Gate, Unperturbed
from .quadrature import NODES, Track, integrate_power

_NEAR = 1e-6  # Within this of a saddle the flow is taken as linear, with an error of its square.
_TAIL = 24  # The linear part is followed for this many e-foldings.
_OFF_LEVEL = 1e-7  # How far from the separatrix `x` may be.


def _approach(
    system: PerturbedHamiltonian, x: Array, sign: Array, settings: Settings
) -> tuple[Array, Array, Array]:
    """The saddle that the orbit of `x` runs into, a point on the way there, and whether it does."""
    points, _ = solve(Unperturbed.near(system, x, sign), x, 0.0, np.linspace(0, 32, 4096), settings)
    speed = jnp.linalg.norm(jax.vmap(system.unperturbed)(points), axis=1)
    is_slow = speed < 1e-2 * lax.cummax(speed)
    point = points[jnp.argmax(is_slow)]
    saddle, found = settle(system, point)
    is_saddle = jnp.linalg.det(jax.jacfwd(system.unperturbed)(saddle)) < 0
    drop = jnp.abs(system.hamiltonian(saddle) - system.hamiltonian(x))
    on_level = drop <= _OFF_LEVEL * speed[0] * (1 + jnp.abs(x).max())
    return saddle, point, is_slow.any() & found & is_saddle & on_level


@jit
def _half(
    system: PerturbedHamiltonian, x: Array, sign: Array, settings: Settings
) -> tuple[Track, Track, Array]:
    """From the saddle to `x`: for sign 1 the one that lies ahead of `x`, for −1 the one behind.

    Integration toward a saddle drifts off the separatrix, so this runs away from it.

    Returns:
        The linear part, the rest, and the time at which the rest ends, which is 0 to rounding.
    """
    tight = settings.tighter()
    saddle, point, found = _approach(*lax.stop_gradient((system, x, sign, tight)))
    saddle, _ = implicit(gradient, saddle, system, ~found)
    (a, b), (c, d) = jacobian = jax.jacfwd(system.unperturbed)(saddle)
    rate = jnp.sqrt(b * c - a * d)
    way = (rate * jnp.eye(2) - sign * jacobian) @ (
        point - lax.stop_gradient(saddle)
    )  # An eigenvector.
    distance = jnp.minimum(_NEAR * (1 + jnp.abs(x).max()), jnp.linalg.norm(x - saddle) / 10)
    offset = lax.stop_gradient(distance / jnp.linalg.norm(way)) * way

    flow, gate = (
        Unperturbed.near(system, x, -sign),
        Gate(system, x, 10 * _OFF_LEVEL * (1 + jnp.abs(x).max())),
    )
    arrival = cross(saddle + offset, flow, 1, 0.0, gate, -sign, tight)
    points, codes = solve(Unperturbed(system, arrival.t, -sign), saddle + offset, 0.0, NODES, tight)
    code = first_failure((~found | (arrival.code != 0), Status.NO_SEPARATRIX), (True, codes[-1]))

    # Near the saddle an error of rounding is a delay. Set the clock by where the path ended.
    f = system.unperturbed(x)
    end = (points[-1] - x) @ f / (f @ f)
    times = end + sign * arrival.t * (1 - NODES)
    decay = _TAIL * (1 - NODES)
    tail = Track.of(
        system,
        times[0] + sign * decay / rate,
        saddle + offset * np.exp(-decay)[:, None],
        code,
        settings,
    )
    return (
        tail._replace(is_resolved=jnp.array(True)),
        Track.of(system, times, points, code, settings),
        end,
    )


@jit
def _join(
    system: PerturbedHamiltonian, x: Array, t0: Array, parts: list[Array], ends: list[Array]
) -> Array:
    sliver = jnp.vectorize(lambda t: system.power(t, x))(t0) * (ends[1] - ends[0])
    return parts[0] + parts[1] + sliver - parts[2] - parts[3]


def homoclinic_melnikov(
    system: PerturbedHamiltonian,
    x: Any,
    t0: Any,
    *,
    tol: float = TOL,
    solver: Solver = None,
    max_steps: int = MAX_STEPS,
) -> Array:
    """M(t0) = ∫ f(φ(t)) ∧ g(t + t0, φ(t)) dt over all time, along the separatrix with φ(0) = `x`.

    To first order the unstable manifold passes `x` at time t0 with eps · M more energy than the
    stable one, so they are eps · M / |f| apart. A simple zero means that they cross: chaos.

    Args:
        x: A point of a homoclinic or heteroclinic orbit between hyperbolic saddles.
        t0: Initial times, of any shape; the result has the same shape.

    Raises:
        ValueError: If `x` lies on no separatrix. Under `jit` the result is NaN instead.
    """
    system, x = prepare_planar(system, x)
    t0, settings = as_finite(t0, "t0"), Settings.checked(tol, solver, max_steps)
    halves = [_half(system, x, np.asarray(sign), settings) for sign in (-1.0, 1.0)]
    tracks = [track for half in halves for track in half[:2]]
    if any(is_concrete(t.code) and np.asarray(t.code) == Status.NO_SEPARATRIX for t in tracks):
        raise ValueError(
            f"x lies on no separatrix: {Status.NO_SEPARATRIX.message}. Choose a point with the "
            "energy of a saddle, to at least 8 digits; equilibria(system, box) lists the saddles."
        )
    parts, codes = zip(
        *(integrate_power(system, track, t0, settings) for track in tracks), strict=True
    )
    if is_concrete(codes):
        report("homoclinic_melnikov", np.max(codes, axis=0))
    return _join(system, x, t0, list(parts), [half[2] for half in halves])
