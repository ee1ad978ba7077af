"""The equilibria of a planar Hamiltonian, by Newton's method on ∇H = 0 from many seeds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import prepare_planar
from .._core.inputs import as_box, as_count
from .._core.limits import require_memory
from .._core.perturbed import PerturbedHamiltonian
from .._core.types import Input, State, States
from .._jax.programs import program
from .._numerics.newton import Linearization, newton
from .period import has_kinks
from .rescaled import Rescaled, rescale_around

# All lengths here are in typical sizes, the units of a `Rescaled` system.
_ROUNDING = 4 * np.finfo(float).eps  # The relative error of a state, with a margin.
_SLACK = 1e-12  # A relative difference below this is put down to rounding, with a wide margin.
_ITERATIONS = 100  # More than usual: toward a degenerate root Newton's method is only linear.
_RING = np.exp(2j * np.pi * np.arange(16) / 16).view(float).reshape(-1, 2)  # Unit vectors.
# The radii of the ring on which the slope of H is sampled: just clear of rounding around a kink,
# and wide enough for the terms of higher order to show around a degenerate point.
_KINK_RADIUS, _SMOOTH_RADIUS = 1e-9, 1e-3
# A root is degenerate if a shift this small changes an eigenvalue of the Hessian by this share.
_SHIFT, _CURVATURE_CHANGE = 1e-6, 0.1
# Two roots this close are one equilibrium. A degenerate one is located to far fewer digits.
_SAME_REGULAR, _SAME_DEGENERATE = 1e-9, 1e-4
# A line search of `_descend` lengthens its first step until it passes the minimum, and has trials
# left to halve it down to rounding. The axes are coupled, so it sweeps over them several times.
_FIRST_STEP, _GROWTH, _TRIALS, _SWEEPS = 1e-3, 1.5, 110, 8
_FLOATS_PER_SEED = 400  # An allowance for the memory of one Newton solve, with its history.


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """A point where ∇H = 0, or a minimum of H at a kink.

    Attributes:
        x: The point.
        kind: `"elliptic"` for a centre, `"saddle"`, or `"degenerate"` if the Hessian is singular.
        energy: The value of H at `x`.
    """

    x: Array
    kind: str
    energy: float

    def __repr__(self) -> str:
        return f"Equilibrium({self.kind}, x={self.x}, energy={self.energy:.10g})"


def gradient(x: State, system: Rescaled) -> Array:
    """∇H at `x`."""
    return jax.grad(system.hamiltonian)(x)


def _linearize(x: State, system: Rescaled) -> Linearization:
    hessian = jax.jacfwd(gradient)(x, system)
    return Linearization(
        gradient(x, system),
        hessian,
        jnp.abs(hessian) @ (_ROUNDING * (1 + jnp.abs(x)) + 4 * system.grain),  # The 4 is a margin.
    )


def settle(system: Rescaled, seed: State) -> tuple[Array, Array]:
    """Seek an equilibrium from `seed` by Newton's method: the last point, and whether it is one.

    If H has kinks, a minimum at a kink is taken instead where that is nearer to `seed`.
    """
    root = newton(_linearize, seed, system, _ROUNDING, max_iterations=_ITERATIONS)
    # At a degenerate equilibrium Newton's method fails, and yet the point is right. It is accepted
    # if each entry of ∇H is far below its own rounding a tenth of a typical size away. In a tail
    # that merely decays, the slope along the tail is not.
    around = jnp.abs(jax.vmap(gradient, (0, None))(root.z + 0.1 * _RING, system))
    is_flat = jnp.isfinite(root.value.residual).all() & jnp.all(
        jnp.abs(root.value.residual)
        <= _ROUNDING**1.5 * jnp.where(around < jnp.inf, around, 0).max(axis=0)
    )
    found = (root.code == 0) | is_flat
    if not has_kinks(system):
        return root.z, found
    bottom = _descend(system, seed)
    is_nearer = jnp.abs(bottom - seed).max() < jnp.where(
        found, jnp.abs(root.z - seed).max(), np.inf
    )
    is_better = is_nearer & _is_local_minimum(system, bottom)
    return jnp.where(is_better, bottom, root.z), found | is_better


def _descend(system: Rescaled, x: State) -> Array:
    """Descend to a minimum of H by bisection along each axis in turn. H need not be smooth."""

    def along(x: State, axis: State) -> tuple[State, None]:
        downhill = -jnp.sign(gradient(x, system) @ axis) * axis

        def closer(_: Array, state: tuple) -> tuple:
            x, step, is_bracketed = state
            is_past = ~(gradient(x + step * downhill, system) @ downhill < 0)
            is_bracketed |= is_past
            return (
                jnp.where(is_past, x, x + step * downhill),
                step * jnp.where(is_bracketed, 0.5, _GROWTH),
                is_bracketed,
            )

        return lax.fori_loop(0, _TRIALS, closer, (x, _FIRST_STEP, False))[0], None

    x = lax.scan(along, x, np.tile(np.eye(2), (_SWEEPS, 1)))[0]
    return jnp.where(jnp.abs(x) < _ROUNDING, 0, x)


def _is_local_minimum(system: Rescaled, x: State) -> Array:
    """Whether H falls in no direction from `x`, as at the bottom of a V or of a flat well."""
    radius = _KINK_RADIUS * (1 + jnp.abs(x).max())
    outward = jax.vmap(lambda e: gradient(x + radius * e, system) @ e)(_RING)
    return (outward.min() >= 0) & (outward.max() > 0)


def is_centre(system: Rescaled, x: State) -> Array:
    """Whether `x` is an extremum of H, degenerate or not."""
    value = _linearize(x, system)
    (a, b), (_, c) = value.jacobian
    radius = _SMOOTH_RADIUS * (1 + jnp.abs(x).max())
    outward = jax.vmap(lambda e: gradient(x + radius * e, system) @ e)(_RING)
    is_extremum = (a * c > b * b) | ((a * c >= b * b) & (outward.min() * outward.max() > 0))
    is_smooth = is_extremum & jnp.all(  # ∇H must vanish, with Newton's margin of 10 on its noise.
        jnp.abs(value.residual) <= 10 * value.noise + _SLACK * jnp.abs(outward).min()
    )
    return is_smooth | _is_local_minimum(system, x) if has_kinks(system) else is_smooth


@program("some")
def _from_seeds(original: PerturbedHamiltonian, seeds: States) -> tuple:
    """Seek an equilibrium from each of the `seeds`.

    Returns:
        The typical sizes; and for each seed the point reached, whether it is an equilibrium, its
        kind (1 for a centre, −1 for a saddle, 0 if degenerate) and H there.
    """
    middle, width = seeds.mean(axis=0), jnp.ptp(seeds, axis=0)
    size = rescale_around(original, middle).unit
    system = Rescaled.of_size(
        original, middle, jnp.where(width > 0, jnp.minimum(size, width), size)
    )

    def one(seed: State) -> tuple:
        x, found = settle(system, system.inward(seed))
        curvatures = jnp.linalg.eigvalsh(jax.jacfwd(gradient)(x, system))
        nearby = jnp.linalg.eigvalsh(jax.jacfwd(gradient)(x + _SHIFT * (1 + jnp.abs(x)), system))
        is_regular = jnp.all(jnp.abs(nearby - curvatures) < _CURVATURE_CHANGE * jnp.abs(curvatures))
        sign = is_regular * jnp.sign(curvatures.prod())
        if has_kinks(system):
            is_flat = (gradient(x, system) == 0).all() & (curvatures.prod() == 0)
            sign = jnp.where(_is_local_minimum(system, x) & ~is_flat, 1, sign)
        return (x := system.outward(x)), found, sign, original.hamiltonian(x)

    return system.unit, *jax.vmap(one)(seeds)


def equilibria(system: PerturbedHamiltonian, box: Input, *, grid: int = 24) -> list[Equilibrium]:
    """The equilibria at eps = 0 within `box = [(lo, hi), (lo, hi)]`, sorted by position.

    Args:
        grid: Newton's method starts from `grid` × `grid` points. Raise it if the box holds more
            than about `grid` / 3 equilibria in a row.
    """
    lo, hi = as_box(box).T
    system, _ = prepare_planar(system, lo, name="box")
    grid = as_count(grid, "grid", 2)
    require_memory(
        _FLOATS_PER_SEED * grid**2, f"A grid of {grid:.6g} × {grid:.6g} points", "Lower grid"
    )
    axes = np.linspace(lo, hi, grid).T
    unit, xs, found, signs, energies = jax.device_get(
        _from_seeds(system, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
    )
    slack = _SLACK * (unit + np.abs(xs))
    kept: list[int] = []
    for i in np.flatnonzero(found & ((lo - slack <= xs) & (xs <= hi + slack)).all(axis=1)):
        radius = (_SAME_REGULAR if signs[i] else _SAME_DEGENERATE) * unit + _SLACK * np.abs(xs[i])
        if all((np.abs(xs[i] - xs[j]) > radius).any() for j in kept):
            kept.append(int(i))
    kinds = {1: "elliptic", -1: "saddle", 0: "degenerate"}
    return [  # Positions are rounded to 9 digits, so that their noise does not decide the order.
        Equilibrium(jax.device_put(xs[i]), kinds[int(signs[i])], float(energies[i]))
        for i in sorted(kept, key=lambda i: tuple((xs[i] / unit).round(9)))
    ]
