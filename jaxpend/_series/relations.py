"""Linear relations among the components of a recorded field, which hold at every state.

This is polynomial identity testing (Schwartz, 1980; Zippel, 1979): the tape is evaluated at random
points, exactly, modulo a large prime. Each function but a rational one counts as a new variable. So
a relation that rests on an identity such as sin² + cos² = 1 is missed, and a false
one needs a coincidence of about one in a billion.
"""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from .record import Recording
from .tape import Term, Value

_PRIME = 2**31 - 1  # A product of two residues fits in 64 bits.
_DENOMINATOR, _ROUNDING = 10**7, 1e-15  # So near to so simple a fraction, a constant stands for it.


def _residue(number: float) -> int:
    """A constant modulo the prime. It is read as a simple fraction, so that 0.1 + 0.2 is 0.3."""
    if not math.isfinite(number):
        return int(number > 0) + 2
    simple = Fraction(number).limit_denominator(_DENOMINATOR)
    exact = simple if math.isclose(simple, number, rel_tol=_ROUNDING) else Fraction(number)
    return exact.numerator * pow(exact.denominator, -1, _PRIME) % _PRIME


def _samples(recording: Recording, known: Mapping[Term, float]) -> np.ndarray:
    """A row for each rate, with its values at as many random times and states."""
    rates, random = recording.rates, np.random.default_rng(0)
    values: dict[Value, np.ndarray] = {}

    def value(a: Value) -> np.ndarray:
        if a not in values:
            values[a] = np.array([_residue(known[a] if isinstance(a, Term) else a)])
        return values[a]

    for term in recording.time.tape.needed_for(rates, with_slopes=False, given=list(known)):
        if term.op in ("add", "mul", "div"):
            a, b = map(value, term.args)
            if term.op == "div":
                b = np.array([pow(int(one), _PRIME - 2, _PRIME) for one in b])  # By Fermat.
            values[term] = (a + b if term.op == "add" else a * b) % _PRIME
        else:
            values[term] = random.integers(_PRIME, size=len(rates) if term.varies else 1)
    return np.array([np.broadcast_to(value(rate), len(rates)) for rate in rates])


def dependent_rates(recording: Recording, known: Mapping[Term, float]) -> list[int]:
    """The indices of the rates that are constant linear combinations of later ones.

    Args:
        known: The values of some of the constants. The others may have any value.
    """
    rows, dependent = _samples(recording, known), []
    while len(rows):  # Gaussian elimination, from the last rate to the first.
        rows, row = rows[:-1], rows[-1]
        if row[pivot := row.argmax()]:
            rows = (rows * row[pivot] - rows[:, [pivot]] * row) % _PRIME
        else:
            dependent.append(len(rows))
    return dependent[::-1]
