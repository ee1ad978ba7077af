"""Bound the rounding error of a function, to first order, by a running error analysis of its jaxpr.

A value says nothing of its own error: exp(u) − 1 is tiny near zero, and its error is not. The
method is Wilkinson's; see Higham, Accuracy and Stability of Numerical Algorithms (2002), chapter 3.
Here each JAX primitive counts as at most one rounding, so the bound is not rigorous.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from . import external
from .jaxprs import CALLS, is_float

EPS = float(np.finfo(float).eps)

_SUMS = {"add", "add_any", "sub"}
_PRODUCTS = {"mul", "dot_general"}
# Primitives that only select, rearrange or add entries, and so can be applied to the errors too.
_MOVES = """broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
dynamic_update_slice gather pad reduce_sum reshape rev scatter scatter-add select_n slice split
squeeze stack stop_gradient tile transpose unstack"""

_Pair = tuple[Any, Any]  # A value, and its error in units of EPS: `None` for a constant.


def with_rounding(
    field: Callable[[Array, Array], Array], t: ArrayLike, x: ArrayLike, blur: ArrayLike = 0.0
) -> tuple[Array, Array]:
    """`field(t, x)`, and a bound on its error if t and x are rounded, and x is off by `blur`.

    Whatever the field closes over counts as exact, since its error is the same every time.
    """
    closed = jax.make_jaxpr(lambda t, x: field(t, x))(t, x)
    ((value, error),) = _run(closed, [(t, jnp.abs(t)), (x, jnp.abs(x) + blur / EPS)])
    error = jnp.zeros_like(value) if error is None else error
    return value, EPS * jnp.where(jnp.isfinite(error), error, 0)


def _run(program: Jaxpr | ClosedJaxpr, inputs: Sequence[_Pair]) -> list[_Pair]:
    """Evaluate `program` on pairs of a value and its error bound."""
    jaxpr = getattr(program, "jaxpr", program)
    known = {v: (c, None) for v, c in zip(jaxpr.constvars, getattr(program, "consts", ()))}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Var | Literal) -> _Pair:
        return (var.val, None) if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: JaxprEqn, inputs: list[_Pair]) -> list[_Pair]:
    """Evaluate one equation, propagate the errors of its inputs, and add its own rounding."""
    name = eqn.primitive.name
    if name in CALLS:
        return _run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)

    def bind(*args: ArrayLike) -> list:
        results = eqn.primitive.bind(*args, **eqn.params)
        return list(results) if eqn.primitive.multiple_results else [results]

    def with_one(args: list, i: int, a: Array) -> list:
        return bind(*args[:i], a, *args[i + 1 :])

    values = [value for value, _ in inputs]
    inexact = {i: error for i, (_, error) in enumerate(inputs) if error is not None}
    if name == "external" and inexact:
        both = eqn.params["function"].rounding(tuple(i in inexact for i in range(1, len(values))))
        return [tuple(jnp.split(external.call(both, *values, *inexact.values()), 2, axis=-1))]
    results = bind(*values)
    if not inexact or not all(map(is_float, eqn.outvars)):
        return [(a, jnp.abs(a) if inexact and is_float(v) else None)
                for a, v in zip(results, eqn.outvars)]  # fmt: skip
    if name in _MOVES.split():
        sizes = [
            inexact[i] if i in inexact else jnp.abs(a) if is_float(v) else a
            for i, (a, v) in enumerate(zip(values, eqn.invars))
        ]
        return list(zip(results, bind(*sizes)))

    if name in _SUMS or name == "neg":
        parts = [[error] for error in inexact.values()]
    elif name in _PRODUCTS:
        parts = [with_one(list(map(jnp.abs, values)), i, error) for i, error in inexact.items()]
    else:
        parts = [
            _propagated(lambda a, i=i: with_one(values, i, a), values[i], error)
            for i, error in inexact.items()
        ]
    return [(a, sum(errors, jnp.abs(a))) for a, *errors in zip(results, *filter(None, parts))]


def _propagated(function: Callable, value: Array, error: Array) -> list[Array]:
    """The first-order effect of `error` on each result; empty if `function` has no derivative."""
    try:
        effects = jax.jvp(function, (value,), (error,))[1]
    except (NotImplementedError, TypeError, ValueError):
        return []
    return [jnp.where(jnp.isfinite(a), jnp.abs(a), 0) for a in effects]
