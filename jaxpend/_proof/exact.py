"""The recording of a function in which no constant is rounded.

Each float of the jaxpr becomes a term with a ball for its value. The rules of `_series` then only
rearrange terms, which is exact over the reals, and Arb does whatever is done to constants.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from flint import arb

from .._jax.jaxprs import JaxprEqn, Literal, Var, inner_jaxprs, is_float, library_function, type_of
from .._series.record import Reader
from .._series.tape import NoSeries, Tape, Term, Value
from .balls import about
from .functions import function_of


class Constant(NamedTuple):
    """Its value for all the reals that the floats stand for, and for the floats themselves."""

    ball: arb
    nominal: arb


class ExactTape(Tape):
    """It evaluates each constant term at once. Equal floats stand for the same real."""

    def __init__(self) -> None:
        super().__init__()
        self._constants: dict[Term, Constant] = {}
        self._numbers: dict[float, Term] = {}

    def number(self, value: float) -> Term:
        if value not in self._numbers:
            self._numbers[value] = self.constant(Constant(about(value), arb(float(value))))
        return self._numbers[value]

    def constant(self, value: Constant) -> Term:
        self._constants[term := self.input(degree=0)] = value
        return term

    def value(self, value: Value) -> Constant:
        """Of a constant term, or of a whole number that a rule has brought in."""
        if isinstance(value, Term):
            return self._constants[value]
        if not float(value).is_integer():
            raise NoSeries(f"the field has the number {value}, of which nothing rigorous is known")
        return Constant(arb(int(value)), arb(int(value)))

    def whole(self, value: Value) -> int | None:
        if isinstance(value, Term) and value.degree:
            return None
        nominal = self.value(value).nominal
        return int(nominal.fmpz()) if nominal.is_integer() else None

    def record(
        self, op: str, args: tuple[Value, ...], degree: float, function: Callable | None = None
    ) -> Term:
        if op == "mul" and degree and self._is_zero(args[0]):
            return cast(Term, 0.0)  # So that a sparse matrix stays sparse.
        term = super().record(op, args, degree, function)
        if not degree and term not in self._constants:
            self._constants[term] = self.evaluate(function_of(term), *args)
        return term

    def evaluate(self, function: Callable[..., arb], *args: Value) -> Constant:
        return Constant(*map(function, *map(self.value, args)))

    def _is_zero(self, value: Value) -> bool:
        return value in self._constants and self.value(value).ball.is_zero()


_ON_CONSTANTS: dict[str, Callable[..., arb]] = {
    "abs": abs,
    "sign": arb.sgn,
    "max": arb.max,
    "min": arb.min,
    "floor": arb.floor,
    "ceil": arb.ceil,
    "lgamma": arb.lgamma,
    "digamma": arb.digamma,
}
# Each comparison with its opposite, because one of balls may be neither true nor false.
_COMPARISONS = {
    name: (getattr(operator, name), getattr(operator, opposite))
    for pair in (("lt", "ge"), ("gt", "le"), ("eq", "ne"))
    for name, opposite in (pair, pair[::-1])
}


def _no_rule(name: str) -> NoSeries:
    return NoSeries(f"the field uses `{name}`, which has no rigorous rule")


class ExactReader(Reader):
    """JAX is left only the arithmetic of integers and truth values."""

    tape: ExactTape

    def operand(self, value: Any, var: Var | Literal) -> np.ndarray:
        if np.issubdtype(type_of(var).dtype, np.complexfloating):
            raise NoSeries("the field uses complex numbers, which have no rigorous rule")
        if not is_float(var):
            return np.asarray(value)
        return np.asarray(np.frompyfunc(self._term, 1, 1)(np.asarray(value)), object)

    def _term(self, value: Value) -> Term:
        return value if isinstance(value, Term) else self.tape.number(float(value))

    def apply(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        if eqn.primitive.name == "cond" and inputs[0].dtype != object:
            if not eqn.params.get("branches_platforms"):
                return self.read(eqn.params["branches"][int(inputs[0])], inputs[1:])
        elif library_function(eqn) in ("inv", "solve") and inputs[0].ndim == 2:
            a, b = inputs if len(inputs) == 2 else (*inputs, np.eye(len(inputs[0])))
            return [self._solve(a, b)]
        return super().apply(eqn, inputs)

    def _solve(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Gauss and Jordan's elimination, as for a mass matrix. A pivot must not vanish."""
        rows, size = np.column_stack([a, b.reshape(len(a), -1)]), len(a)
        for k in range(size):
            best = max(range(k, size), key=lambda i: self._merit(rows[i, k]))
            rows[[k, best]] = rows[[best, k]]
            pivot = rows[k] * np.array(1 / self._term(rows[k, k]))
            rows = rows - np.outer(rows[:, k], pivot)
            rows[k] = pivot
        return rows[:, size:].reshape(b.shape)

    def _merit(self, pivot: Value) -> bool:
        is_varying = isinstance(pivot, Term) and pivot.degree > 0
        return is_varying or not self.tape.value(pivot).ball.contains(0)

    def evaluate(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        if any(inner_jaxprs(eqn)):  # It could compute with floats of its own.
            raise _no_rule(eqn.primitive.name)
        return super().evaluate(eqn, inputs)

    def on_constants(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        name, dtype = eqn.primitive.name, type_of(eqn.outvars[0]).dtype
        if name == "convert_element_type" and dtype == np.float64:
            return inputs
        if name not in _ON_CONSTANTS and name not in _COMPARISONS:
            raise _no_rule(name)
        rule = functools.partial(self._function if name in _ON_CONSTANTS else self._compare, name)
        result = np.frompyfunc(rule, len(inputs), 1)(*inputs)
        return [np.asarray(result, bool if name in _COMPARISONS else object)]

    def _function(self, name: str, *args: Term) -> Term:
        return self.tape.constant(self.tape.evaluate(_ON_CONSTANTS[name], *args))

    def _compare(self, name: str, a: Term, b: Term) -> bool:
        holds, fails = _COMPARISONS[name]
        balls = self.tape.value(a).ball, self.tape.value(b).ball
        if a is b and not balls[0].is_nan():
            return bool(holds(0, 0))
        if not holds(*balls) and not fails(*balls):
            raise NoSeries("the field compares two constants that differ only by rounding")
        return bool(holds(*balls))
