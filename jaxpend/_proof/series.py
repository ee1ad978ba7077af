"""Enclose the Taylor coefficients of the solutions through a box, and of their derivatives.

They come from the usual recurrences of automatic differentiation (Moore 1966), in ball arithmetic.
A series is the list of its coefficients. Those beyond its end are zero, or not yet known.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from flint import arb, arb_mat

from .._series.tape import Term, Value, degree
from .balls import ZERO, Balls, identity
from .field import Field
from .functions import function_of, name_of

Series: TypeAlias = list[arb]


class Singular(Exception):
    """The field is not analytic on the whole box. The message names the operation."""


def _at(a: Series, k: int) -> arb:
    return a[k] if k < len(a) else ZERO


def _product(a: Sequence, b: Sequence, k: int) -> Any:
    """Return coefficient k of the product: Σ a_j b_(k−j), over the terms that both series have."""
    first = max(0, k + 1 - len(b))
    products = map(operator.mul, a[first:], b[k - first :: -1])
    return sum(products, next(products, ZERO))


# Each rule gives the coefficient of order k ≥ 1 of a result w, from the coefficients of its
# arguments up to order k and its own lower ones.


def _sum(a: Series, b: Series, k: int) -> arb:
    return _at(a, k) + _at(b, k)


def _multiple(c: arb, a: Series, k: int) -> arb:
    return c * a[k]


def _quotient(w: Series, a: Series, b: Series, k: int) -> arb:
    """Return coefficient k of w = a / b, from a = w b."""
    return (_at(a, k) - _product(w, b, k)) / b[0]


def _root(w: Series, a: Series, k: int) -> arb:
    """Return coefficient k of w = √a, from a = w w."""
    return (_at(a, k) - _product(w, w, k)) / (2 * w[0])


def _composition(parts: list[tuple[Series, Series, Series]], k: int) -> arb:
    """Return coefficient k of w = f(u, …), from w' = Σ ∂f/∂u · u'.

    Each part has the series of an argument u, as much of u' as is known, and the series of ∂f/∂u.
    """
    total = ZERO
    for u, derivative, slope in parts:
        if k < len(u):
            derivative.append(k * u[k])
        total += _product(derivative, slope, k - 1)
    return total / k


class _Table(dict[Value, Series]):
    """The series of each term, as far as it is known."""

    def __init__(self, field: Field) -> None:
        self._tape = field.tape

    def __missing__(self, constant: Value) -> Series:
        return self.setdefault(constant, [self._tape.value(constant).ball])

    def start(self, term: Term) -> None:
        """Evaluate the coefficient of order 0 of `term`. Raise `Singular` if it is not analytic.

        The derivatives of a function are terms too, so it is analytic where all terms are finite.
        """
        value = function_of(term)(*[self[arg][0] for arg in term.args])
        if not value.is_finite() or (term.op == "sqrt" and not value > 0):
            raise Singular(name_of(term))
        self[term] = [value]

    def rule(self, term: Term) -> Callable[[int], arb]:
        w, a, b = self[term], self[term.args[0]], self[term.args[-1]]
        match term.op:
            case "add":
                return functools.partial(_sum, a, b)
            case "mul" if not degree(term.args[0]):
                return functools.partial(_multiple, a[0], b)
            case "mul":
                return functools.partial(_product, a, b)
            case "div":
                return functools.partial(_quotient, w, a, b)
            case "sqrt":
                return functools.partial(_root, w, a)
            case _:
                pairs = zip(term.args, term.slopes, strict=True)
                return functools.partial(_composition, [(self[u], [], self[g]) for u, g in pairs])


class Expansion:
    """Taylor coefficients up to `order` that enclose every solution in `box` at a time in `s`.

    If `is_varied`, the Jacobian of the field is expanded too, as `variation` needs.

    Attributes:
        state: The series of each coordinate.
    """

    def __init__(self, field: Field, s: arb, box: Balls, order: int, is_varied: bool) -> None:
        self._field, self._table = field, (table := _Table(field))
        self.state = [[x] for x in box]
        table.update({field.time: [s, arb(1)], **dict(zip(field.state, self.state, strict=True))})
        needed = field.all_terms if is_varied else field.terms
        terms = [term for term in needed if term.degree and term.op != "input"]
        for term in terms:
            table.start(term)
        rules = [(table[term], table.rule(term), term.degree) for term in terms]
        for k in range(order):
            for series, rule, last in rules if k else ():
                if k <= last:
                    series.append(rule(k))
            for x, rate in zip(self.state, field.rates, strict=True):
                x.append(_at(table[rate], k) / (k + 1))

    @functools.cached_property
    def variation(self) -> list[arb_mat]:
        """The series of the variational equation V' = DF V, V(0) = I. It needs `is_varied`."""
        size, order = len(self.state), len(self.state[0]) - 1
        rows = self._field.gradients
        entries = [self._table[row.get(j, 0.0)] for row in rows for j in range(size)]
        length = min(order, max(map(len, entries)))
        slopes = [arb_mat(size, size, [_at(entry, k) for entry in entries]) for k in range(length)]
        series = [identity(size)]
        for k in range(order):
            series.append(_product(slopes, series, k) / (k + 1))
        return series
