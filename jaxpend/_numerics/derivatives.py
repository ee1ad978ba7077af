"""Derivative rules: the implicit function theorem, and failures that stay in their place."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._core.status import nan_where
from .._core.types import Numbers, Vector
from .._jax.tangents import is_perturbed, poison, restrict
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
    return known


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    equations: Callable, describe: Callable, solve: Callable, primals: tuple, tangents: tuple
) -> tuple:
    (_, args, scale), (_, dargs, _) = primals, tangents
    z, description = _implicit(equations, describe, solve, *primals)
    dots = jax.tree.leaves(dargs)
    chosen, moved = [True, *map(is_perturbed, dots)], list(filter(is_perturbed, dots))

    # One linearization in z and args together, because each other one is another integrator.
    def both(point: tuple) -> tuple:
        return equations(*point), describe(*point)

    _, push = jax.linearize(*restrict(both, (z, args), chosen))
    still = list(map(jnp.zeros_like, moved))
    dz = -solve(lambda v: push([v, *still])[0], push([jnp.zeros_like(z), *moved])[0], scale)
    return (z, description), (dz, push([dz, *moved])[1])


@jax.custom_jvp
def _mark(failed: Array, value: PyTree, inputs: PyTree) -> PyTree:
    return nan_where(failed, value)


@functools.partial(_mark.defjvp, symbolic_zeros=True)
def _mark_jvp(primals: tuple, tangents: tuple) -> tuple:
    (failed, value, _), (_, dvalue, dinputs) = primals, tangents
    moved = sum(map(jnp.sum, filter(is_perturbed, jax.tree.leaves(dinputs))), jnp.zeros(()))
    nan = poison(moved, failed)

    def marked(a: Array, dot: Array) -> Array:
        return jnp.where(failed, nan, dot if is_perturbed(dot) else jnp.zeros_like(a))

    return _mark(*primals), jax.tree.map(marked, value, dvalue)


def isolated(function: Callable, args: PyTree, failed: Array) -> PyTree:
    """`function(args)`, or NaN if `failed`, without harm to the gradients of a batch's others."""
    gated = jax.tree.map(lambda a: _gate(failed, a), args)
    return _mark(failed, function(gated), args)


@jax.custom_jvp
def _gate(failed: Array, a: Array) -> Array:
    return jnp.where(failed, a, a)  # Under `vmap` it must be batched just where its tangent is.


@functools.partial(_gate.defjvp, symbolic_zeros=True)
def _gate_jvp(primals: tuple, tangents: tuple) -> tuple:
    (failed, _), (_, dot) = primals, tangents
    return _gate(*primals), jnp.where(failed, 0, dot) if is_perturbed(dot) else dot


def _solve_dense(apply: Callable, f: Array, scale: Array) -> Array:
    return scale * Dense(jax.vmap(apply, out_axes=1)(jnp.diag(scale))).solver().solve(f)


def implicit(
    equations: Callable[[Array, PyTree], Vector],
    z: Vector,
    args: PyTree,
    failed: Array,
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
        solve: From the Jacobian as a function, a right-hand side and `scale` to the solution.

    Returns:
        `z` and `description` as differentiable functions of `args`, or NaN if `failed`.
    """
    known, scale = lax.stop_gradient(
        ((z, description), jnp.ones_like(z) if scale is None else scale)
    )
    return isolated(
        lambda args: _implicit(equations, describe, solve, known, args, scale), args, failed
    )
