"""A function as a list of scalar operations that belongs to no tape, and its derivatives."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._series import rules
from .._series.tape import NoSeries, Tape, Term, Value, finite, if_positive, varies

Operand = int | float  # The position of an input or of an operation, or else a number.


class Listing(NamedTuple):
    """A straight-line program, which can be hashed and pickled, and replayed on any tape.

    Attributes:
        operations: For each one the `op` and the `function` of a `Term`, and its operands. The
            inputs have the first positions.
    """

    inputs: int
    operations: tuple[tuple[str, Any, tuple[Operand, ...]], ...]
    outputs: tuple[Operand, ...]

    @classmethod
    def of(cls, inputs: Sequence[Term], outputs: Sequence[Value]) -> "Listing":
        """The listing of the terms that lead from `inputs` to `outputs`."""
        terms = inputs[0].tape.needed_for(outputs, with_slopes=False, given=inputs)
        positions = {term: k for k, term in enumerate([*inputs, *terms])}

        def operands(values: Sequence[Value]) -> tuple[Operand, ...]:
            return tuple(positions[a] if isinstance(a, Term) else float(a) for a in values)

        operations = tuple((term.op, term.function, operands(term.args)) for term in terms)
        return cls(len(inputs), operations, operands(outputs))

    def replay(
        self, tape: Tape, inputs: Sequence[Value], link: Callable[[Any], "Listing"] | None = None
    ) -> list[Value]:
        """Record the operations on `tape`, where zeros and ones fold away, and return the outputs.

        Args:
            link: Gives the listing of each external function, which takes the place of its call.
        """
        values: list[Any] = list(inputs)
        for op, function, operands in self.operations:
            args = [values[a] if isinstance(a, int) else a for a in operands]
            if op == "external" and link:
                values.append(link(function).replay(tape, args[1:]))
            else:
                values.append(_record(tape, op, function, args))
        return [values[a] if isinstance(a, int) else a for a in self.outputs]

    def _on_a_new_tape(self) -> tuple[list[Term], list[Value]]:
        tape = Tape()
        inputs = [tape.input(math.inf) for _ in range(self.inputs)]
        return inputs, self.replay(tape, inputs)

    def jacobian(self, chosen: Sequence[int]) -> "Listing":
        """The derivatives of each output in the `chosen` inputs, by forward mode."""
        inputs, outputs = self._on_a_new_tape()
        columns = [_propagate(inputs, outputs, {inputs[k]: 1.0}, _chain_rule) for k in chosen]
        return Listing.of(inputs, [entry for row in zip(*columns) for entry in row])

    def rounding(self, inexact: Sequence[int]) -> "Listing":
        """The outputs and bounds on their errors, by the error analysis of `with_rounding`.

        The errors of the `inexact` inputs are further inputs. All are in machine epsilons.
        """
        inputs, outputs = self._on_a_new_tape()
        errors = [inputs[0].tape.input(math.inf) for _ in inexact]
        known: dict[Value, Value] = {inputs[k]: error for k, error in zip(inexact, errors)}
        bounds = _propagate(inputs, outputs, known, _running_error)
        return Listing.of(inputs + errors, outputs + bounds)


def _record(tape: Tape, op: str, function: Any, args: list) -> Value:
    if op in ("add", "mul"):
        return getattr(operator, op)(*args)
    if op == "select":
        return if_positive(args[0], args[2], args[1])
    if op == "result":
        return args[0][function]
    if args and not any(isinstance(a, Term) for a in args):  # The interpreter computes it.
        args[0] = tape.record("add", (args[0], 0.0), 0)
    if op == "call":
        return tape.call(function, rules.SLOPES[function], *args)
    return args[0] / args[1] if op == "div" else tape.apply(op, *args, function=function)


def _slopes(term: Term) -> Sequence[Value]:
    """The partial derivative of a term that varies in each of its arguments."""
    match term.op:
        case "add":
            return 1.0, 1.0
        case "mul":
            return term.args[::-1]
        case "div":
            return 1 / term.args[1], -term / term.args[1]
        case "sqrt":
            return (0.5 / term,)
        case "call":
            return term.slopes
    raise NoSeries(f"`{term.op}` has no derivative")


def _chain_rule(term: Term, dots: list[Value]) -> Value:
    if term.op == "select":
        return if_positive(term.args[0], dots[2], dots[1])
    if term.op == "div":  # One division, where the slopes would take two.
        return (dots[0] - term * dots[1]) / term.args[1]
    if term.function is rules.power and varies(base := term.args[0]):
        if dots[1] != 0:  # JAX takes log 0 as 0 here, and no instruction does.
            raise NoSeries("both the base and the exponent of a power vary")
        r = term.args[1]  # The slope r · w / u of the series would be 0 / 0 at zero.
        return r * rules.ELEMENTWISE["pow"](base, r - 1) * dots[0]
    return functools.reduce(operator.add, map(operator.mul, _slopes(term), dots))


def _running_error(term: Term, errors: list[Value]) -> Value:
    if term.op == "select":
        return _chain_rule(term, errors)
    effects = [abs(slope) * error for slope, error in zip(_slopes(term), errors, strict=True)]
    return sum(effects if term.op in ("add", "mul") else map(finite, effects), abs(term))


def _propagate(
    inputs: list[Term], outputs: list[Value], known: dict[Value, Value], rule: Callable
) -> list[Value]:
    """Carry a quantity from the inputs that have it `known` to the outputs. It is 0 elsewhere."""
    for term in inputs[0].tape.needed_for(outputs, with_slopes=False, given=inputs):
        if any(a in known for a in term.args):
            known[term] = rule(term, [known.get(a, 0.0) for a in term.args])
    return [known.get(a, 0.0) for a in outputs]
