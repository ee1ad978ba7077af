"""Primitives for functions that a program does not contain, but is given as data when it runs.

As with an external symbol, the compiler knows only the name and the shapes of such a function. Its
code comes in an array. Each `address` in a program stands for one routine in that array, and
`linking` collects the routines that the program needs.
"""

import contextlib
import contextvars
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


class External(Protocol):
    """A hashable description of a function from several vectors to a vector of this `size`."""

    @property
    def size(self) -> int: ...

    def jacobian(self, chosen: tuple[bool, ...]) -> "External":
        """Its Jacobian in the entries of the `chosen` operands, row by row."""

    def rounding(self, inexact: tuple[bool, ...]) -> "External":
        """It and then a bound on its error. The errors of the `inexact` operands are more."""

    def lower(self, code: Array, rows: Array) -> Array:
        """Compute it for each of `rows`, which holds all operands. This is what XLA compiles."""


_external, _address = Primitive("external"), Primitive("address")
_ROUTINES: contextvars.ContextVar[dict[Hashable, int]] = contextvars.ContextVar("routines")


def call(function: External, code: Array, *operands: Array) -> Array:
    """`function(*operands)`, along their last axes. All have the same leading axes."""
    return _external.bind(code, *operands, function=function)


def address(routine: Hashable) -> Array:
    """The position of `routine` among those that `linking` collects for this program."""
    return _address.bind(routine=routine)


@contextlib.contextmanager
def linking() -> Iterator[dict[Hashable, int]]:
    """Collect the routines of the program that is lowered in this context, with their positions."""
    token = _ROUTINES.set({})
    try:
        yield _ROUTINES.get()
    finally:
        _ROUTINES.reset(token)


def _jvp(primals: Sequence[Array], tangents: Sequence, *, function: External) -> tuple:
    """The product of the Jacobian and the tangents, which JAX can batch and transpose."""
    value, dots = call(function, *primals), tangents[1:]
    chosen = tuple(not isinstance(dot, ad.Zero) for dot in dots)
    if not any(chosen):
        return value, jnp.zeros_like(value)
    moved = jnp.concatenate([dot for dot, c in zip(dots, chosen) if c], axis=-1)
    jacobian = call(function.jacobian(chosen), *primals).reshape(*value.shape, -1)
    return value, jnp.sum(jacobian * moved[..., None, :], axis=-1)


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, function: External) -> tuple:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    code = args[0] if axes[0] is None else jax.lax.index_in_dim(args[0], 0, axes[0], False)
    operands = (
        jax.lax.broadcast(a, (size,)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(args[1:], axes[1:])
    )
    return call(function, code, *operands), 0


@functools.partial(mlir.lower_fun, multiple_results=False)
def _lower(code: Array, *operands: Array, function: External) -> Array:
    rows = jnp.concatenate(operands, axis=-1)
    return function.lower(code, rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:-1], -1)


def _lower_address(_: object, *, routine: Hashable) -> list:
    routines = _ROUTINES.get()
    return [mlir.ir_constant(np.int64(routines.setdefault(routine, len(routines))))]


_external.def_abstract_eval(
    lambda _, a, *rest, function: jax.core.ShapedArray((*a.shape[:-1], function.size), a.dtype)
)
ad.primitive_jvps[_external] = _jvp
batching.primitive_batchers[_external] = _batch
mlir.register_lowering(_external, _lower)
_address.def_abstract_eval(lambda routine: jax.core.ShapedArray((), np.dtype(np.int64)))
mlir.register_lowering(_address, _lower_address)
