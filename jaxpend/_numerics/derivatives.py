"""Differentiate roots by the implicit function theorem, and confine the NaN of failed results."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._core.status import nan_where
from .._core.types import Flag, Numbers, Vector
from .._jax.tangents import is_perturbed, nan_tangent, restrict
from .linear import Dense


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _implicit(
    equations: Callable,
    describe: Callable,
    solve: Callable,
    known: tuple,
    args: PyTree,
    scale: Array,
) -> tuple:
    """Return the `known` root and its description. The JVP rule supplies their derivatives."""
    return known


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    equations: Callable, describe: Callable, solve: Callable, primals: tuple, tangents: tuple
) -> tuple:
    (_, args, scale), (_, dargs, _) = primals, tangents
    z, description = _implicit(equations, describe, solve, *primals)
    dots = jax.tree.leaves(dargs)
    chosen, moved = [True, *map(is_perturbed, dots)], list(filter(is_perturbed, dots))

    # Linearize in z and args together, because each linearization compiles another integrator.
    def both(point: tuple) -> tuple:
        return equations(*point), describe(*point)

    _, push = jax.linearize(*restrict(both, (z, args), chosen))
    zeros = list(map(jnp.zeros_like, moved))
    dz = -solve(lambda v: push([v, *zeros])[0], push([jnp.zeros_like(z), *moved])[0], scale)
    return (z, description), (dz, push([dz, *moved])[1])


@jax.custom_jvp
def _nan_if_failed(failed: Array, value: PyTree, inputs: PyTree) -> PyTree:
    """`value`, or NaN if `failed`. Its derivatives with respect to `inputs` are then NaN too."""
    return nan_where(failed, value)


@functools.partial(_nan_if_failed.defjvp, symbolic_zeros=True)
def _nan_if_failed_jvp(primals: tuple, tangents: tuple) -> tuple:
    (failed, value, _), (_, dvalue, dinputs) = primals, tangents
    moved = sum(map(jnp.sum, filter(is_perturbed, jax.tree.leaves(dinputs))), jnp.zeros(()))
    nan = nan_tangent(moved, failed)

    def marked(a: Array, dot: Array) -> Array:
        return jnp.where(failed, nan, dot if is_perturbed(dot) else jnp.zeros_like(a))

    return _nan_if_failed(*primals), jax.tree.map(marked, value, dvalue)


def isolated(function: Callable, args: PyTree, failed: Flag) -> PyTree:
    """`function(args)`, or NaN if `failed`, without spoiling the other gradients in a batch."""
    gated = jax.tree.map(lambda a: _stop_gradient_if(failed, a), args)
    return _nan_if_failed(failed, function(gated), args)


@jax.custom_jvp
def _stop_gradient_if(failed: Array, a: Array) -> Array:
    """`a` itself, with a derivative of zero if `failed`."""
    return jnp.where(failed, a, a)  # Under `vmap`, batched exactly where its tangent is.


@functools.partial(_stop_gradient_if.defjvp, symbolic_zeros=True)
def _stop_gradient_if_jvp(primals: tuple, tangents: tuple) -> tuple:
    (failed, _), (_, dot) = primals, tangents
    return _stop_gradient_if(*primals), jnp.where(failed, 0, dot) if is_perturbed(dot) else dot


def _solve_dense(apply: Callable, f: Array, scale: Array) -> Array:
    return scale * Dense(jax.vmap(apply, out_axes=1)(jnp.diag(scale))).solver().solve(f)


def implicit(
    equations: Callable[[Array, PyTree], Vector],
    z: Vector,
    args: PyTree,
    failed: Flag,
    describe: Callable[[Array, PyTree], PyTree] = lambda z, args: (),
    description: PyTree = (),
    *,
    scale: Numbers | None = None,
    solve: Callable[[Callable, Array, Array], Array] = _solve_dense,
) -> tuple[Array, PyTree]:
    """Give a root its derivatives of every order, by the implicit function theorem.

    Args:
        z: A root of `equations(z, args)`, found without regard to derivatives.
        description: The value of `describe(z, args)`, which the search has computed already.
        scale: The typical sizes of the unknowns, unless they are scaled already.
        solve: The linear solver. It takes the map v ↦ J v, a right-hand side and `scale`.

    Returns:
        `z` and `description` as differentiable functions of `args`, or NaN if `failed`.
    """
    known, scale = lax.stop_gradient(
        ((z, description), jnp.ones_like(z) if scale is None else scale)
    )
    return isolated(
        lambda args: _implicit(equations, describe, solve, known, args, scale), args, failed
    )
