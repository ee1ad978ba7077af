"""The elementary functions of a tape, on balls. Outside its domain each is not finite."""

import operator
from collections.abc import Callable

from flint import arb
from jax import lax

from .._series import rules
from .._series.tape import Term

_AS_IN_ARB = (
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc"),
)


def _cbrt(u: arb) -> arb:
    return u if u.is_zero() else -(-u).root(3) if u < 0 else u.root(3)


def _atan2(y: arb, x: arb) -> arb:
    """Enclose atan2, or return NaN on its branch cut.

    Arb would enclose both sides of the cut, but no Taylor series crosses it.
    """
    return arb.atan2(y, x) if x > 0 or y > 0 or y < 0 else arb.nan()


def _logistic(u: arb) -> arb:
    """Enclose the logistic function by its values at the ends of `u`, since it is increasing."""
    low, high = (1 / (1 + (-end).exp()) for end in (u.lower(), u.upper()))
    return low.union(high)


_FUNCTIONS: dict[object, Callable[..., arb]] = {
    **{getattr(lax, name): getattr(arb, name) for name in _AS_IN_ARB},
    lax.exp2: lambda u: arb(2) ** u,
    lax.cbrt: _cbrt,
    lax.atan2: _atan2,
    lax.logistic: _logistic,
    rules.power: operator.pow,
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "sqrt": arb.sqrt,
}


def function_of(term: Term) -> Callable[..., arb]:
    """The operation of `term`, as a function of balls."""
    return _FUNCTIONS[term.function or term.op]


def name_of(term: Term) -> str:
    return "a division" if term.op == "div" else f"`{getattr(term.function, '__name__', term.op)}`"
