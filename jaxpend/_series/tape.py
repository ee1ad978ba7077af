"""A vector field as a list of scalar operations (a Wengert list), each with a Taylor recurrence."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeGuard

MAX_LENGTH = 20_000  # Bounds the time spent on recording. A longer field raises `NoSeries`.


class NoSeries(Exception):
    """The field has no Taylor recurrence; the message says why."""


@dataclasses.dataclass(eq=False, repr=False)
class Term:
    """One scalar operation of the field. Arithmetic on terms records further terms on their tape.

    Attributes:
        op: `input`, `add`, `mul`, `div`, `sqrt`, `select`, `call` (a function with known `slopes`)
            or `opaque` (any function of constants). An `external` function has a `result` for each
            entry, and the interpreter adds `parameter` and `abs`.
        degree: The degree as a polynomial in time: 0 for a constant, else mostly infinite.
        forced: Whether the term depends on time explicitly, and not only through the state.
        on_state: Whether the term depends on the state.
        slopes: The partial derivative of a `call` in each of its arguments.
    """

    tape: Tape
    op: str
    args: tuple[Value, ...]
    degree: float
    forced: bool = False
    on_state: bool = False
    function: Any = None  # The function that it applies, or the index of what it picks.
    slopes: tuple[Value, ...] = ()

    @property
    def name(self) -> str:
        """The name of the term's operation, or of the function that it calls."""
        return self.function.__name__ if self.op == "call" else self.op

    @property
    def varies(self) -> bool:
        return self.degree > 0

    def __add__(self, other: Value) -> Value:
        if other in (0, math.inf, -math.inf):
            return self if other == 0 else other
        return self.tape.record("add", (self, other), max(self.degree, degree(other)))

    def __mul__(self, other: Value) -> Value:
        if other == 0 or other == 1:
            return self if other == 1 else 0.0
        # A constant factor comes first, and absorbs the next one: each costs a product per order.
        a, b = sorted((self, other), key=lambda v: (degree(v), self.tape.position(v)))
        if degree(a) == 0 < degree(b) and (factors := scaled(b)):
            return (a * factors[0]) * factors[1]
        return self.tape.record("mul", (a, b), degree(a) + degree(b))

    def __truediv__(self, other: Value) -> Value:
        if degree(other) == 0 < self.degree:
            return self * (1 / other if other != 0 else math.inf)
        return self.tape.apply("div", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return 0.0 if other == 0 else self.tape.apply("div", other, self)

    def __neg__(self) -> Value:
        return self * -1.0

    def __abs__(self) -> Value:
        is_negated = self.op == "mul" and self.args[0] == -1
        return abs(self.args[1]) if is_negated else self.tape.apply("abs", self)

    def __sub__(self, other: Value) -> Value:
        return 0.0 if other is self else self + -other

    def __rsub__(self, other: Value) -> Value:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


Value: TypeAlias = "Term | float"


def degree(value: Value) -> float:
    return value.degree if isinstance(value, Term) else 0


def varies(value: Value) -> TypeGuard[Term]:
    return degree(value) > 0


def if_positive(test: Value, then: Value, otherwise: Value) -> Value:
    """`then` where `test` is above zero, and `otherwise` where it is not, or is NaN."""
    if not isinstance(test, Term) or then == otherwise:
        return otherwise if isinstance(test, Term) or not test > 0 else then
    args = test, otherwise, then
    return test.tape.record("select", args, max(map(degree, args)))


def finite(value: Value) -> Value:
    """A bound `value`, or 0 in place of one that is infinite or NaN."""
    return if_positive(sys.float_info.max - value, value, 0.0)


def scaled(value: Value) -> tuple[Value, ...] | None:
    """Return (c, u) if `value` is a product c · u with c constant, and None otherwise."""
    if isinstance(value, Term) and value.op == "mul" and degree(value.args[0]) == 0:
        return value.args
    return None


def affine(term: Term) -> tuple[list[Value], Term]:
    """Write a varying term as a · u + b with a and b constant. Return the factors of a, and u."""
    varying = [arg for arg in term.args if varies(arg)]
    if term.op not in ("add", "mul") or len(varying) != 1:
        return [], term
    factors, inner = affine(varying[0])
    return [*factors, *term.args[: term.op == "mul"]], inner


class Tape:
    """The terms of one field, in the order of evaluation and with common subexpressions shared.

    Attributes:
        powers: The base and the exponent of each integer power that was written out as products.
    """

    def __init__(self) -> None:
        self.powers: list[tuple[Value, int]] = []
        self._known: dict[Hashable, Term] = {}
        self._positions: dict[Term, int] = {}

    def position(self, value: Value) -> int:
        return self._positions[value] if isinstance(value, Term) else -1

    def number(self, value: float) -> Value:
        """Return a non-integer constant as an operand. A subclass may avoid rounding it further."""
        return value

    def whole(self, value: Value) -> int | None:
        """Return `value` as an int if it is known to be an integer, and None otherwise."""
        return None if isinstance(value, Term) or not float(value).is_integer() else int(value)

    def input(self, degree: float, forced: bool = False) -> Term:
        return self._append(Term(self, "input", (), degree, forced, degree == math.inf))

    def record(self, op: str, args: tuple[Value, ...], degree: float, function: Any = None) -> Term:
        key = (op, function, args)
        if key not in self._known:
            terms = [arg for arg in args if isinstance(arg, Term)]
            sources = any(t.forced for t in terms), any(t.on_state for t in terms)
            self._known[key] = self._append(Term(self, op, args, degree, *sources, function))
        return self._known[key]

    def apply(self, op: str, *args: Value, function: Any = None) -> Term:
        """Record an operation that is not a polynomial."""
        return self.record(op, args, math.inf if any(map(degree, args)) else 0, function)

    def call(self, function: Callable, slopes: Callable, *args: Value) -> Term:
        """Record w = function(*args), whose partial derivatives are `slopes(w, *args)`."""
        is_new = ("call", function, args) not in self._known
        term = self.apply("call", *args, function=function)
        if is_new and term.degree:
            found = slopes(term, *args)
            term.slopes = found if isinstance(found, tuple) else (found,)
        return term

    def needed_for(
        self, outputs: Sequence[Value], with_slopes: bool = True, given: Sequence[Term] = ()
    ) -> list[Term]:
        """Return the terms on which `outputs` depend, in the order of evaluation.

        Args:
            with_slopes: Whether to include the derivatives of calls, which only the series need.
            given: Terms that are left out, with all that only they need.
        """
        needed = set(given)
        pending = list(outputs)
        while pending:
            term = pending.pop()
            if isinstance(term, Term) and term not in needed:
                needed.add(term)
                pending += [*term.args, *term.slopes * with_slopes]
        return sorted(needed.difference(given), key=self.position)

    def _append(self, term: Term) -> Term:
        if len(self._positions) >= MAX_LENGTH:
            raise NoSeries(f"the field has more than {MAX_LENGTH} scalar operations")
        self._positions[term] = len(self._positions)
        return term
