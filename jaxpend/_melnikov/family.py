"""A family of unperturbed periodic orbits, as a line that meets each of them once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compile import branch, jit
from .._core.newton import Linearization, newton
from .._core.system import PerturbedHamiltonian, wrap
from .._integrate.settings import Settings
from .._integrate.solve import solve
from .equilibria import gradient, is_centre, settle
from .period import Unperturbed, close_loop

_UP = np.array([0.0, 1.0])
# Seeds for the search for a centre: a spiral out from a point, over five decades.
_SPIRAL = np.append(0, np.geomspace(1e-2, 1e3, 159) * np.exp(2.399963j * np.arange(159)))
_SEEDS = _SPIRAL.view(float).reshape(-1, 2)


class Family(NamedTuple):
    """The orbits through `base + s · direction`, for s around `start`.

    Attributes:
        has_centre: Whether `base` is a centre, and so moves with the parameters.
    """

    base: Array
    direction: Array
    start: Array
    has_centre: Array


def _around(centre: Array) -> Family:
    return Family(centre, _UP, 1e-3 * (1 + abs(centre).max()), np.array(True))  # type: ignore[arg-type]


def _centres(system: PerturbedHamiltonian, near: Array) -> tuple[Array, Array]:
    """Candidates, and their distances from `near`: infinite for those that are no centre."""
    xs, found = jax.vmap(settle, (None, 0))(system, near + _SEEDS)
    valid = found & jax.vmap(is_centre, (None, 0))(system, xs)
    # Of two that are equally near, the one on the right wins.
    distance = jnp.linalg.norm(xs - near, axis=1) - 1e-7 * (xs - near) @ np.array([1, 0.1])
    return xs, jnp.where(valid, distance, jnp.inf)


@jit
def _nearest_centre(system: PerturbedHamiltonian) -> Family:
    xs, distance = _centres(system, jnp.zeros(2))
    return _around(jnp.where(jnp.isfinite(distance.min()), xs[jnp.argmin(distance)], jnp.nan))


def _turns(points: Array) -> Array:
    """How often a closed polygon winds around the origin."""
    z = points[:, 0] + 1j * points[:, 1]
    return jnp.sum(jnp.angle(z[1:] / z[:-1])) / (2 * jnp.pi)


def _height_on_level(system: PerturbedHamiltonian, base: Array, s: Array, energy: Array) -> Array:
    def linearize(s: Array, _: None) -> Linearization:
        h, slope = jax.value_and_grad(system.hamiltonian)(base + s * _UP)
        noise = 1e-15 * (jnp.abs(h) + jnp.abs(slope[1]) * (1 + jnp.abs(s)))
        return Linearization((h - energy)[None], slope[None, 1:], noise)

    root = newton(linearize, s[None], None, 1e-15)
    return jnp.where(root.code == 0, root.z[0], jnp.nan)


@jit
def _through(system: PerturbedHamiltonian, near: Array, settings: Settings) -> Family:
    """The vertical through the nearest centre that the orbit encloses or rotates past."""
    end, period, code = close_loop(system, near, settings)
    loop, _ = solve(Unperturbed(system, period), near, 0.0, np.linspace(0, 1, 513), settings)
    xs, distance = _centres(system, near)
    rotates = jnp.abs(end[:2] - near).max() > np.pi
    encloses = jnp.abs(jax.vmap(lambda centre: _turns(loop - centre))(xs)) > 0.5
    best = jnp.argmin(jnp.where(encloses | rotates | (code != 0), distance, jnp.inf))
    centre = xs[best]

    offset = wrap(system, loop - centre)[:, 0]
    meets = (offset[:-1] * offset[1:] <= 0) & (jnp.abs(jnp.diff(offset)) < np.pi)
    top = jnp.max(jnp.where(meets, loop[:-1, 1], -jnp.inf)) - centre[1]
    s = _height_on_level(system, centre, top, system.hamiltonian(near))

    normal = gradient(near, system)
    across = Family(near, normal / jnp.linalg.norm(normal), jnp.zeros(()), jnp.array(False))
    vertical = _around(centre)._replace(start=s)
    is_vertical = jnp.isfinite(s) & jnp.isfinite(distance[best])
    at_centre = distance[best] < 1e-6 * (1 + jnp.abs(near).max())
    return jax.tree.map(
        lambda a, b, c: jnp.where(at_centre, a, jnp.where(is_vertical, b, c)),
        *(_around(centre), vertical, across),
    )


def find_family(system: PerturbedHamiltonian, near: Array | None, settings: Settings) -> Family:
    """The family through `near`, or else the one around the centre nearest the origin."""
    if near is not None:
        return _through(system, near, settings)
    origin: Array = np.zeros(2)  # type: ignore[assignment]
    return branch(
        is_centre(system, origin), lambda: _around(origin), lambda: _nearest_centre(system)
    )
