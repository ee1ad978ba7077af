"""Record comparisons and logic on constants as arithmetic, with 1 for true and 0 for false.

The constants are the parameters and the outcomes of switches, which choose a smooth piece.
"""

import sys
from collections.abc import Callable, Sequence

import numpy as np

from .._jax.folding import REARRANGEMENTS
from .._jax.jaxprs import JaxprEqn, is_float, type_of
from .._series import rules
from .._series.record import Reader
from .._series.tape import NoSeries, Term, Value, if_positive


def _less(a: Value, b: Value) -> Value:
    return if_positive(b - a, 1.0, 0.0)


def _modulus(a: Value) -> Value:
    return if_positive(-a, -a, a)


def _equal(a: Value, b: Value) -> Value:
    return _less(_modulus(a - b), sys.float_info.min)


_ON_REALS: dict[str, Callable[..., Value]] = {
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _less(a, b) + _equal(a, b),
    "ge": lambda a, b: _less(b, a) + _equal(a, b),
    "eq": _equal,
    "ne": lambda a, b: 1 - _equal(a, b),
    "abs": _modulus,
}
_ON_FLAGS: dict[str, Callable[..., Value]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
    "convert_element_type": lambda a: a,
    "select_n": rules.select,
}


def _sinh(u: Value) -> Value:
    return (rules.ELEMENTWISE["expm1"](u) - rules.ELEMENTWISE["expm1"](-u)) / 2


def _cosh(u: Value) -> Value:
    return (rules.ELEMENTWISE["exp"](u) + rules.ELEMENTWISE["exp"](-u)) / 2


_COMPOSED = {"sinh": _sinh, "cosh": _cosh}  # The instruction set has no room for these.


class LogicReader(Reader):
    """A reader that leaves no operation on constants to JAX: the interpreter must do them all."""

    def apply(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        name = eqn.primitive.name
        if name in _COMPOSED and all(isinstance(a, Term) for a in inputs[0].flat):
            return [np.frompyfunc(_COMPOSED[name], 1, 1)(*inputs)]
        return super().apply(eqn, inputs)

    def on_constants(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        name, first = eqn.primitive.name, eqn.invars[0]
        if name in REARRANGEMENTS:
            result = REARRANGEMENTS[name](*inputs, **eqn.params)
            return result if eqn.primitive.multiple_results else [result]
        known = _ON_REALS if is_float(first) else _ON_FLAGS if type_of(first).dtype == bool else {}
        if name not in known:
            raise NoSeries(f"the interpreter lacks `{name}`")

        def entry(*args: Value) -> Value:
            return known[name](*(a if isinstance(a, Term) else float(a) for a in args))

        return [np.frompyfunc(entry, len(inputs), 1)(*inputs)]
