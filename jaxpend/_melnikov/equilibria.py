"""The equilibria of the unperturbed system."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import prepare_planar
from .._core.compile import jit
from .._core.inputs import as_box, as_count
from .._core.newton import Linearization, newton
from .._core.system import PerturbedHamiltonian

_ROUNDING = 4 * np.finfo(float).eps
_RING = np.exp(2j * np.pi * np.arange(16) / 16).view(float).reshape(-1, 2)


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """A point where ∇H = 0.

    Attributes:
        x: The point.
        kind: `"elliptic"` for a centre, `"saddle"`, or `"degenerate"` if the Hessian is singular.
        energy: The value of H there.
    """

    x: Array
    kind: str
    energy: float

    def __repr__(self) -> str:
        return f"Equilibrium({self.kind}, x={self.x}, energy={self.energy:.10g})"


def gradient(x: Array, system: PerturbedHamiltonian) -> Array:
    return jax.grad(system.hamiltonian)(x)


def _linearize(x: Array, system: PerturbedHamiltonian) -> Linearization:
    hessian = jax.jacfwd(gradient)(x, system)
    return Linearization(
        gradient(x, system), hessian, _ROUNDING * jnp.abs(hessian) @ (1 + jnp.abs(x))
    )


def settle(system: PerturbedHamiltonian, seed: Array) -> tuple[Array, Array]:
    """The equilibrium that Newton's method finds from `seed`, and whether it is one."""
    root = newton(_linearize, seed, system, _ROUNDING, max_iterations=100)
    # At a degenerate equilibrium the matrix is singular, and yet the point is right.
    is_flat = (
        jnp.abs(root.value.residual).max()
        <= _ROUNDING**1.5 * jnp.abs(gradient(root.z + 0.1, system)).max()
    )
    return root.z, (root.code == 0) | is_flat


@jit
def is_centre(system: PerturbedHamiltonian, x: Array) -> Array:
    """Whether `x` is an extremum of H, degenerate or not."""
    value = _linearize(x, system)
    (a, b), (_, c) = value.jacobian
    radius = 1e-3 * (1 + jnp.abs(x).max())
    outward = jax.vmap(lambda e: gradient(x + radius * e, system) @ e)(_RING)
    is_extremum = (a * c > b * b) | ((a * c >= b * b) & (outward.min() * outward.max() > 0))
    return is_extremum & jnp.all(
        jnp.abs(value.residual) <= 10 * value.noise + 1e-12 * jnp.abs(outward).min()
    )


@jit
def _survey(system: PerturbedHamiltonian, seeds: Any) -> tuple:
    def one(seed: Array) -> tuple:
        x, found = settle(system, seed)
        curvatures = jnp.linalg.eigvalsh(jax.jacfwd(gradient)(x, system))
        nearby = jnp.linalg.eigvalsh(jax.jacfwd(gradient)(x + 1e-6 * (1 + jnp.abs(x)), system))
        is_regular = jnp.all(jnp.abs(nearby - curvatures) < 0.1 * jnp.abs(curvatures))
        return x, found, is_regular * jnp.sign(curvatures.prod()), system.hamiltonian(x)

    return jax.vmap(one)(seeds)


def equilibria(system: PerturbedHamiltonian, box: Any, *, grid: int = 24) -> list[Equilibrium]:
    """The equilibria at eps = 0 within `box = [(lo, hi), (lo, hi)]`, sorted by position.

    Args:
        grid: Newton's method starts from `grid` × `grid` points. Raise it if the box holds more
            than about `grid` / 3 equilibria in a row.
    """
    lo, hi = as_box(box).T
    system, _ = prepare_planar(system, lo, name="box")
    axes = np.linspace(lo, hi, as_count(grid, "grid", 2)).T
    xs, found, signs, energies = jax.device_get(
        _survey(system, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
    )
    slack = 1e-12 * (1 + np.abs(xs))
    kept: list[int] = []
    for i in np.flatnonzero(found & ((lo - slack <= xs) & (xs <= hi + slack)).all(axis=1)):
        radius = (1e-9 if signs[i] else 1e-4) * (1 + np.abs(xs[i]).max())
        if all(np.abs(xs[i] - xs[j]).max() > radius for j in kept):
            kept.append(int(i))
    kinds = {1: "elliptic", -1: "saddle", 0: "degenerate"}
    return [
        Equilibrium(jax.device_put(xs[i]), kinds[int(signs[i])], float(energies[i]))
        for i in sorted(kept, key=lambda i: tuple(xs[i].round(9)))
    ]
