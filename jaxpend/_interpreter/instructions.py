"""The instruction set of the interpreter, and the assembler that turns terms into instructions.

The machine has registers, and each instruction writes one from up to three others. The registers
hold the inputs of a routine, its outputs, the parameters, the literals, and then all else.

The code of a program is one array of floats: the parameters, a table of positions, and then the
literals and the instructions of each routine. An instruction is the mantissa of one float.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from .._series.rules import power
from .._series.tape import NoSeries, Term, Value, degree

PARAMETERS, ROUTINES, LITERALS = 32, 24, 96  # The room for these.
POSITIONS = 4  # For each routine: of its literals, of its two parts, and of its end.
BITS, OPERATION_BITS = 12, 4  # Four registers and the operation fill the 52 bits of a mantissa.


def _of_the_first(function: Callable[[Array], Array]) -> Callable[[Array, Array, Array], Array]:
    return lambda a, b, c: function(a)


_FUNCTIONS = "sqrt sin cos tan exp expm1 log log1p tanh logistic atan"
# Each operation by its name on a tape. The first one serves both sums and products.
OPERATIONS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "add": lambda a, b, c: a * b + c,
    "select": lambda a, b, c: lax.select(a > 0, c, b),
    "abs": lambda a, b, c: lax.abs(a),
    "div": lambda a, b, c: a / b,
    "power": lambda a, b, c: power(a, b),
    **{name: _of_the_first(getattr(lax, name)) for name in _FUNCTIONS.split()},
}
_NUMBERS = {name: k for k, name in enumerate(OPERATIONS)} | {"mul": 0}


class Assembled(NamedTuple):
    """A routine: the first of its `parts` has the instructions of all that does not vary."""

    literals: list
    parts: tuple[list[int], list[int]]


def require_room(needed: int, room: int, what: str) -> None:
    if needed > room:
        raise NoSeries(f"{needed} {what} exceed the interpreter's {room}")


def require_known(terms: Iterable[Term]) -> None:
    for term in terms:
        if term.name not in {"input", "parameter", *_NUMBERS} or len(term.args) > 3:
            raise NoSeries(f"the interpreter lacks `{term.name}`")


def _fused(terms: list[Term], outputs: Sequence[Value]) -> dict[Term, tuple[Value, ...]]:
    """The operands (a, b, c) of each instruction. A product joins the sum that alone uses it."""
    uses = collections.Counter([*outputs, *(a for term in terms for a in term.args)])
    found: dict[Term, tuple[Value, ...]] = {}
    for term in terms:
        found[term] = (*term.args, 0.0, 0.0)[:3]
        if term.op == "add":
            found[term] = term.args[0], 1.0, term.args[1]
            for a, other in (term.args, term.args[::-1]):
                if a in found and a.op == "mul" and uses[a] == 1 and a.varies == term.varies:
                    found[term] = *found.pop(a)[:2], other
                    break
    return found


def assemble(inputs: Sequence[Term], outputs: Sequence[Value], registers: int) -> Assembled:
    """The routine that computes `outputs`. It has so many `registers`."""
    terms = inputs[0].tape.needed_for(outputs, with_slopes=False, given=inputs)
    require_known(terms)
    base = len(inputs) + len(outputs)
    places: dict[Value, int] = {term: k for k, term in enumerate(inputs)}
    places |= {term: base + term.function for term in terms if term.op == "parameter"}
    operands = _fused([term for term in terms if term not in places], outputs)

    copies = []  # An output that is 0 needs no instruction.
    for place, value in enumerate(outputs, len(inputs)):
        if value in operands and value not in places:
            places[value] = place
        elif value != 0:
            copies.append((degree(value) > 0, 0, place, (value, 1.0, 0.0)))

    used = (a for args in operands.values() for a in args), (copy[-1][0] for copy in copies)
    literals = list({a: 0 for part in ([0.0, 1.0], *used) for a in part if not isinstance(a, Term)})
    require_room(len(literals), LITERALS, "literals")
    places |= {a: k for k, a in enumerate(literals, base + PARAMETERS)}
    first, others = base + PARAMETERS + LITERALS, [t for t in operands if t not in places]
    require_room(first + len(others), registers, "registers")
    places |= {term: k for k, term in enumerate(others, first)}

    parts: tuple[list[int], list[int]] = [], []
    rows = [(t.varies, _NUMBERS[t.name], places[t], args) for t, args in operands.items()]
    for varies, op, target, args in rows + copies:
        parts[varies].append(_word(op, target, *(places[a] for a in args)))
    return Assembled(literals, parts)


def _word(*fields: int) -> int:
    """A float's value whose mantissa holds these fields, the last in its lowest bits."""
    return 2**52 + sum(field << (BITS * k) for k, field in enumerate(reversed(fields)))


def code_of(routines: Sequence[Assembled], size: int) -> np.ndarray:
    """The code of a program in an array of this `size`, with zeros in place of the parameters."""
    require_room(len(routines), ROUTINES, "routines")
    words, table = [0.0] * (PARAMETERS + POSITIONS * ROUTINES), []
    for literals, parts in routines:
        for stretch in (literals, *parts, ()):
            table.append(len(words))
            words += stretch
    words[PARAMETERS : PARAMETERS + len(table)] = table
    require_room(len(words) + LITERALS, size, "words")  # The literals are loaded as a block.
    return np.pad(np.array(words, float), (0, size - len(words)))
