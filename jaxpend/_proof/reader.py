"""Translate the jaxpr of a vector field into a tape on which no constant is rounded."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flint import arb

from .._jax.jaxprs import (
    JaxprEqn,
    Literal,
    Var,
    inner_jaxprs,
    is_call_of,
    is_float,
    operand_types,
    type_of,
)
from .._series.record import Reader, jaxpr_of
from .._series.tape import NoSeries, Term, Value
from .tape import ExactTape

# JAX writes these functions with switches, to avoid overflow. Balls do not overflow.
_SMOOTH: dict[Callable, Callable] = {
    jnp.hypot: lambda a, b: jnp.sqrt(a * a + b * b),
    jax.nn.softplus: lambda u: jnp.log1p(jnp.exp(u)),
}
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
# Each comparison with its opposite, because for overlapping balls neither may hold.
_COMPARISONS = {
    name: (getattr(operator, name), getattr(operator, opposite))
    for pair in (("lt", "ge"), ("gt", "le"), ("eq", "ne"))
    for name, opposite in (pair, pair[::-1])
}


def _no_rule(name: str) -> NoSeries:
    return NoSeries(f"the field uses `{name}`, which has no rigorous rule")


class ExactReader(Reader):
    """A reader of jaxprs that records all floating-point arithmetic, even that on constants.

    JAX evaluates only the arithmetic of integers and truth values.
    """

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
        name, ranks = eqn.primitive.name, [a.ndim for a in inputs]
        if name == "cond" and not eqn.params.get("branches_platforms"):
            return self.read(eqn.params["branches"][int(inputs[0])], inputs[1:])
        if name == "sub" and type_of(eqn.outvars[0]).dtype == np.float64:
            return [inputs[0] + -inputs[1]]  # The usual rule would cancel u − u.
        if ranks == [2] and is_call_of(jnp.linalg.inv, eqn):
            return [self._solve(inputs[0], np.eye(len(inputs[0])))]
        if ranks in ([2, 1], [2, 2]) and is_call_of(jnp.linalg.solve, eqn):
            return [self._solve(*inputs)]
        for function, formula in _SMOOTH.items():
            if is_call_of(function, eqn):
                return self.read(jaxpr_of(formula, *operand_types(eqn)), inputs)
        return super().apply(eqn, inputs)

    def _solve(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Solve a x = b by Gauss–Jordan elimination, as for a mass matrix. No pivot may vanish."""
        rows, size = np.column_stack([a, b.reshape(len(a), -1)]), len(a)
        for k in range(size):
            best = max(range(k, size), key=lambda i: self._may_be_pivot(rows[i, k]))
            rows[[k, best]] = rows[[best, k]]
            pivot = rows[k] * np.array(1 / self._term(rows[k, k]))
            rows = rows + np.outer(-rows[:, k], pivot)
            rows[k] = pivot
        return rows[:, size:].reshape(b.shape)

    def _may_be_pivot(self, pivot: Value) -> bool:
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
        if name == "ne" and eqn.invars[0] is eqn.invars[1]:  # This is `isnan`.
            return [np.vectorize(self._is_nan, [bool])(inputs[0])]
        if name not in _ON_CONSTANTS and name not in _COMPARISONS:
            raise _no_rule(name)
        rule = functools.partial(self._function if name in _ON_CONSTANTS else self._compare, name)
        result = np.frompyfunc(rule, len(inputs), 1)(*inputs)
        return [np.asarray(result, bool if name in _COMPARISONS else object)]

    def _function(self, name: str, *args: Term) -> Term:
        return self.tape.constant(self.tape.evaluate(_ON_CONSTANTS[name], *args))

    def _is_nan(self, a: Term) -> bool:
        if self.tape.value(a).ball.is_nan():
            raise NoSeries("the field has a constant that may not be a number")
        return False

    def _compare(self, name: str, a: Term, b: Term) -> bool:
        holds, fails = _COMPARISONS[name]
        balls = self.tape.value(a).ball, self.tape.value(b).ball
        if not holds(*balls) and not fails(*balls):
            raise NoSeries("the field compares two constants that are equal to within rounding")
        return bool(holds(*balls))
