"""A tape, or list of scalar operations, on which no constant is rounded.

Each float becomes a term with a ball for its value. The rules of `_series` then only rearrange
terms, which is exact over the reals, and Arb does whatever is done to constants.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

from flint import arb

from .._series.tape import NoSeries, Tape, Term, Value
from .balls import about
from .functions import function_of


class Constant(NamedTuple):
    """A constant: its `ball` over all reals that the floats stand for, and its `nominal` value.

    The nominal value takes the floats as exact.
    """

    ball: arb
    nominal: arb


class ExactTape(Tape):
    """A tape that evaluates each constant term at once, in ball arithmetic.

    Equal floats share a term, though they may stand for different reals. That is sound as long as
    no rule cancels a term against itself: balls know nothing of where they come from.
    """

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
        """Return the value of a constant term, or of a whole number that a rule has brought in."""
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
        values = [*map(self.value, args)]
        if any(value.ball.is_nan() for value in values):  # Arb gives even that a sign.
            return Constant(arb.nan(), arb.nan())
        return Constant(*map(function, *values))

    def _is_zero(self, value: Value) -> bool:
        return value in self._constants and self.value(value).ball.is_zero()
