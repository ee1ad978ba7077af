"""Tools for custom derivative rules: NaN tangents, symbolic zeros and forced forward mode."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

_poison = Primitive("poison")


def nan_tangent(tangent: Array, failed: Array) -> Array:
    """`tangent`, times NaN where `failed`, with the rule that zero times NaN is zero.

    The derivative of a failed result is then NaN, and yet in reverse mode the result adds nothing
    to a gradient that does not use it.
    """
    return _poison.bind(*jnp.broadcast_arrays(tangent, failed))


def _poisoned(tangent: Array, failed: Array) -> Array:
    return jnp.where(failed & (tangent != 0), jnp.nan, tangent)


def _poison_batch(args: tuple, axes: tuple) -> tuple[Array, int]:
    first = [a[None] if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(args, axes)]
    return nan_tangent(*first), 0


_poison.def_impl(_poisoned)
_poison.def_abstract_eval(lambda tangent, failed: tangent)
mlir.register_lowering(_poison, mlir.lower_fun(_poisoned, multiple_results=False))
ad.defjvp(_poison, lambda dot, tangent, failed: nan_tangent(dot, failed), None)
ad.primitive_transposes[_poison] = lambda cotangent, tangent, failed: [
    nan_tangent(ad.instantiate_zeros(cotangent), failed),
    None,
]
batching.primitive_batchers[_poison] = _poison_batch


def is_perturbed(tangent: Array | SymbolicZero) -> bool:
    """Whether `tangent` may be nonzero: it is no symbolic zero, and no tangent of an integer."""
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def in_forward_mode(function: Callable[[PyTree], Array], args: PyTree) -> Array:
    """`function(args)`, whose Jacobian is built in forward mode even under `grad`.

    In reverse mode the NaN of a branch that `where` does not take would spoil the gradient.
    """
    return function(args)


@functools.partial(in_forward_mode.defjvp, symbolic_zeros=True)
def _in_forward_mode_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    (args,), dots = primals, jax.tree.leaves(tangents)
    chosen, value = list(map(is_perturbed, dots)), in_forward_mode(function, args)

    def jacobian(args: PyTree) -> Array:
        restricted, values = restrict(function, args, chosen)
        flat, unravel = ravel_pytree(values)
        return jax.jacfwd(lambda flat: restricted(unravel(flat)))(flat)

    moved = ravel_pytree(list(filter(is_perturbed, dots)))[0]
    return value, jnp.sum(in_forward_mode(jacobian, args) * moved, axis=-1)


def restrict(function: Callable, tree: PyTree, chosen: list[bool]) -> tuple[Callable, list]:
    """`function(tree)` as a function of the chosen leaves alone, and those leaves."""
    leaves, structure = jax.tree.flatten(tree)

    def restricted(values: list) -> PyTree:
        new = iter(values)
        merged = [next(new) if c else a for a, c in zip(leaves, chosen)]
        return function(jax.tree.unflatten(structure, merged))

    return restricted, [leaf for leaf, c in zip(leaves, chosen, strict=True) if c]
