"""Rules that record each JAX primitive as scalar operations, on NumPy arrays of `Term`s."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array, lax

from .._jax.folding import REARRANGEMENTS
from .tape import Tape, Term, Value, degree, scaled, varies

_LOG_2, _ERF_SLOPE = 0.6931471805599453, 1.1283791670955126  # The second is 2 / √π.
_MAX_EXACT_INTEGER = 2**53  # Beyond this, float64 cannot represent every integer.


def _tape_of(*args: Value) -> Tape:
    return next(arg.tape for arg in args if isinstance(arg, Term))


def _call(function: Callable, *args: Value) -> Value:
    return _tape_of(*args).call(function, SLOPES[function], *args)


def _add(a: Any, b: Any) -> Value:
    """Record a + b, rewriting c · exp u − c as c · expm1 u, which is accurate near u = 0.

    Otherwise rounding gives u / (exp u − 1), a common rate in models of ion channels, a pole there.
    The steps of the variational equations would then shrink toward that pole without end.
    """
    term, constant = (a, b) if varies(a) else (b, a)
    factor, rest = scaled(term) or (1.0, term)
    if not (varies(rest) and rest.function is lax.exp) or varies(constant):
        return a + b
    are_opposite = constant == -factor or factor == -constant  # On a tape, −(−c) is not c.
    return factor * _call(lax.expm1, *rest.args) if are_opposite else a + b


def _sqrt(u: Any) -> Value:
    return u.tape.apply("sqrt", u)


def _repeated_product(u: Value, y: int) -> Value:
    if y < 2:
        return u if y else 1.0
    half = _repeated_product(u, y // 2)
    return half * half * u if y % 2 else half * half


def _integer_power(u: Value, y: int) -> Value:
    if varies(u):
        u.tape.powers.append((u, abs(y)))
    return 1 / _repeated_product(u, -y) if y < 0 else _repeated_product(u, y)


def _power(u: Value, r: Value) -> Value:
    whole = _tape_of(u, r).whole(r)
    return (
        _call(power, u, r)
        if whole is None or abs(whole) > _MAX_EXACT_INTEGER
        else _integer_power(u, whole)
    )


def power(u: Array, r: Array) -> Array:
    return u**r


def _power_slopes(w: Term, u: Value, r: Value) -> tuple[Value, Value]:
    if not degree(r):
        return r * (w / u), 0.0
    return r * (w / u), w * (_call(lax.log, u) if isinstance(u, Term) else float(np.log(u)))


# The derivative of w = f(u) in terms of w and u. The recurrence follows from w' = slope · u'.
SLOPES: dict[Callable, Callable] = {
    lax.exp: lambda w, u: w,
    lax.exp2: lambda w, u: w.tape.number(_LOG_2) * w,
    lax.expm1: lambda w, u: w + 1,
    lax.log: lambda w, u: 1 / u,
    lax.log1p: lambda w, u: 1 / (1 + u),
    lax.cbrt: lambda w, u: w.tape.number(1 / 3) * (w / u),
    lax.sin: lambda w, u: _call(lax.cos, u),
    lax.cos: lambda w, u: -_call(lax.sin, u),
    lax.tan: lambda w, u: 1 + w * w,
    lax.asin: lambda w, u: 1 / _sqrt(1 - u * u),
    lax.acos: lambda w, u: -1 / _sqrt(1 - u * u),
    lax.atan: lambda w, u: 1 / (1 + u * u),
    lax.sinh: lambda w, u: _call(lax.cosh, u),
    lax.cosh: lambda w, u: _call(lax.sinh, u),
    lax.tanh: lambda w, u: 1 - w * w,
    lax.asinh: lambda w, u: 1 / _sqrt(u * u + 1),
    lax.acosh: lambda w, u: 1 / _sqrt(u * u - 1),
    lax.atanh: lambda w, u: 1 / (1 - u * u),
    lax.logistic: lambda w, u: w - w * w,
    lax.erf: lambda w, u: w.tape.number(_ERF_SLOPE) * _call(lax.exp, -(u * u)),
    lax.erfc: lambda w, u: w.tape.number(-_ERF_SLOPE) * _call(lax.exp, -(u * u)),
    lax.atan2: lambda w, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    power: _power_slopes,
}
ROOTS = (power, lax.cbrt)
WAVES = (lax.sin, lax.cos)

# Rules for one element. At least one argument is a `Term`.
ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{f.__name__: functools.partial(_call, f) for f in SLOPES if f is not power},
    "add": _add,
    "add_any": operator.add,
    "sub": lambda a, b: 0.0 if a is b else _add(a, -b),
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "square": lambda u: u * u,
    "one_minus_square": lambda u: 1 - u * u,
    "integer_pow": _integer_power,
    "pow": _power,
    "sqrt": _sqrt,
    "rsqrt": lambda u: 1 / _sqrt(u),
}


def select(which: Value, *cases: Value) -> Value:
    """Record a selection among `cases` by an index that is constant along the trajectory."""
    if not isinstance(which, Term):
        return cases[int(which)]
    return which.tape.record("select", (which, *cases), max(map(degree, cases)))


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: tuple, **_: object) -> np.ndarray:
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    shared = dict(zip((*b_sum, *b_batch), (*a_sum, *a_batch), strict=True))
    a_axes = list(range(a.ndim))
    b_axes = [shared.get(i, a.ndim + i) for i in range(b.ndim)]
    free = [i for i in a_axes + b_axes if i not in shared.values()]
    return np.einsum(a.astype(object), a_axes, b.astype(object), b_axes, [*a_batch, *free])


def _cumulative(ufunc: np.ufunc, a: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip = functools.partial(np.flip, axis=axis if reverse else ())
    return flip(ufunc.accumulate(flip(a), axis))


# Rules for whole arrays, called with the primitive's parameters.
ARRAYWISE: dict[str, Callable] = {
    **REARRANGEMENTS,
    "cumprod": functools.partial(_cumulative, np.multiply),
    "cumsum": functools.partial(_cumulative, np.add),
    "dot_general": _dot,
    "reduce_prod": lambda a, axes, **_: a.prod(tuple(axes)),
    "reduce_sum": lambda a, axes, **_: a.sum(tuple(axes)),
}


def is_indexing(name: str, params: Mapping[str, Any]) -> bool:
    """Whether a primitive is linear in its floating-point operands, given its integer ones."""
    if name == "scatter":  # `x.at[i].apply(f)` is one too.
        return params["update_jaxpr"] is None
    return name in ("gather", "dynamic_slice", "dynamic_update_slice", "scatter-add")
