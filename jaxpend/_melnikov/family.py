"""Parametrize a family of periodic orbits of a planar Hamiltonian by a line that each crosses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.perturbed import PerturbedHamiltonian
from .._core.settings import Settings
from .._core.system import wrap
from .._core.types import Flag, Scalar, State
from .._integrate.solve import solve
from .._jax.programs import program
from .._jax.tracing import branch
from .._numerics.newton import Linearization, newton
from .equilibria import gradient, is_centre, settle
from .period import Unperturbed, close_loop
from .rescaled import Rescaled

_UP = np.array([0.0, 1.0])
# Seeds for the search for a centre: a spiral over five decades of typical sizes. It turns by the
# golden angle, which spreads the directions evenly.
_SPIRAL = np.append(0, np.geomspace(1e-2, 1e3, 159) * np.exp(2.399963j * np.arange(159)))
_SEEDS = _SPIRAL.view(float).reshape(-1, 2)
# A logarithmic grid of each sign, for a Hamiltonian whose scale is not known.
_DECADES = np.geomspace(1e-45, 1e45, 361)
_LOG_GRID = np.concatenate([-_DECADES[::-1], _DECADES])
_INNERMOST = 1e-3  # How far from its centre a family starts, in typical sizes: nearly linear there.
_AT_CENTRE = 1e-6  # A point this near a centre stands for the centre, not for an orbit of its own.
_TIE_BREAK = 1e-7  # A bias above rounding: of two equally near centres the right or upper one wins.
_ROUNDING = 1e-15  # The relative error of H and of a state: a few units in the last place.
_SAMPLES = 513  # The vertices of the polygon that stands for a loop, to tell what it encloses.


class Family(NamedTuple):
    """A family of periodic orbits: those through `base + s · direction`, for s around `start`.

    Attributes:
        has_centre: Whether `base` is a centre, and so moves with the parameters.
    """

    base: State
    direction: State
    start: Scalar
    has_centre: Flag


def _around(centre: State) -> Family:
    """The family of orbits around `centre`, on the vertical line through it."""
    return Family(centre, _UP, _INNERMOST * (1 + jnp.abs(centre).max()), np.array(True))


def _centres(system: Rescaled, near: State) -> tuple[Array, Array]:
    """Candidate centres around `near`, and their distances from it: infinite for a false one."""
    xs, found = jax.vmap(settle, (None, 0))(system, near + _SEEDS)
    valid = found & jax.vmap(is_centre, (None, 0))(system, xs)
    distance = jnp.linalg.norm(xs - near, axis=1) - _TIE_BREAK * (xs - near) @ np.array([1, 0.1])
    return xs, jnp.where(valid, distance, jnp.inf)


def _starting_point(system: PerturbedHamiltonian) -> Array:
    """Where the search for a centre starts: the origin, unless H is singular there.

    Then it is the middle of a cell of a logarithmic grid in which both components of the field
    change sign.
    """
    origin = jnp.zeros(2)

    def search() -> Array:
        grid = jnp.stack(jnp.meshgrid(_LOG_GRID, _LOG_GRID, indexing="ij"), axis=-1)
        signs = jnp.sign(jax.vmap(jax.vmap(system.unperturbed))(grid))
        u, v = signs[:-1, :-1] * signs[:-1, 1:], signs[:-1, :-1] * signs[1:, :-1]
        brackets = (u[..., 0] < 0) & (v[..., 1] < 0) & (grid[:-1, :-1, 0] * grid[1:, 1:, 0] > 0)
        # The cell nearest the origin wins. An offset of 1 would tie the two signs; 0.75 favours +.
        rank = jnp.abs(jnp.arange(len(_LOG_GRID) - 1) - len(_DECADES) + 0.75)
        best = jnp.argmin(jnp.where(brackets, rank[:, None] + rank, jnp.inf))
        return jnp.where(
            brackets.any(), ((grid[:-1, :-1] + grid[1:, 1:]) / 2).reshape(-1, 2)[best], 0
        )

    return lax.cond(jnp.isfinite(system.unperturbed(origin)).all(), lambda: origin, search)


@program("none", interprets=True)
def _at(system: PerturbedHamiltonian, x: State, slowest: Scalar) -> tuple[Rescaled, Family, Array]:
    """The rescaled system at `x`, the family if `x` were a centre, and whether it is one."""
    rescaled = Rescaled.around(system, x, slowest)
    return rescaled, _around(rescaled.inward(x)), is_centre(rescaled, rescaled.inward(x))


@program("some", interprets=True)
def _nearest_centre(system: PerturbedHamiltonian, slowest: Scalar) -> Array:
    """The centre of H that is nearest the origin, or NaN if none is found."""

    def refine(x: State, _: None) -> tuple[Array, None]:
        rescaled = Rescaled.around(system, x, slowest)
        xs, distance = _centres(rescaled, rescaled.inward(x))
        found = rescaled.outward(xs[jnp.argmin(distance)])
        return jnp.where(jnp.isfinite(distance.min()), found, jnp.nan), None

    # Twice, because the units that suit the centre are known only once it is found.
    return lax.scan(refine, _starting_point(system), length=2)[0]


def _winding_number(points: Array) -> Array:
    """The winding number of a closed polygon around the origin."""
    z = points[:, 0] + 1j * points[:, 1]
    return jnp.sum(jnp.angle(z[1:] / z[:-1])) / (2 * jnp.pi)


def _height_on_level(system: Rescaled, base: Array, s: Array, energy: Array) -> Array:
    """The height above `base` at which H = `energy`, by Newton's method from `s`; or NaN."""

    def linearize(s: Array, _: None) -> Linearization:
        h, slope = jax.value_and_grad(system.hamiltonian)(base + s * _UP)
        noise = _ROUNDING * (jnp.abs(h) + jnp.abs(slope[1]) * (1 + jnp.abs(s)))
        noise += 4 * system.grain * jnp.abs(slope).sum()  # The 4 is a margin.
        return Linearization((h - energy)[None], slope[None, 1:], noise)

    root = newton(linearize, s[None], None, _ROUNDING)
    return jnp.where(root.code == 0, root.z[0], jnp.nan)


@program("some", interprets=True)
def _through(system: Rescaled, near: State, settings: Settings) -> Family:
    """The family of the orbit through `near`.

    Its line is the vertical through the nearest centre that the orbit encloses or rotates past. If
    there is no such centre, it is the normal to the flow at `near`.
    """
    end, period, code = close_loop(system, near, settings)
    loop, _ = solve(Unperturbed(system, period), near, 0.0, np.linspace(0, 1, _SAMPLES), settings)
    xs, distance = _centres(system, near)
    rotates = jnp.abs(end[:2] - near).max() > np.pi
    encloses = jnp.abs(jax.vmap(lambda centre: _winding_number(loop - centre))(xs)) > 0.5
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
    at_centre = distance[best] < _AT_CENTRE * (1 + jnp.abs(near).max())
    return jax.tree.map(
        lambda a, b, c: jnp.where(at_centre, a, jnp.where(is_vertical, b, c)),
        *(_around(centre), vertical, across),
    )


def find_family(
    system: PerturbedHamiltonian, near: State | None, slowest: Scalar, settings: Settings
) -> tuple[Rescaled, Family]:
    """The rescaled system and a family of its orbits: that through `near`, if it is given.

    Otherwise it is the family around the centre nearest the origin.

    Args:
        slowest: The slowest rate of turning that matters, from which the units are inferred.
    """
    rescaled, family, is_at_centre = _at(system, np.zeros(2) if near is None else near, slowest)
    if near is not None:
        return rescaled, _through(rescaled, family.base, settings)
    return branch(
        is_at_centre,
        lambda: (rescaled, family),
        lambda: _at(system, _nearest_centre(system, slowest), slowest)[:2],
    )
