"""Record the time-scaled ODE y' = F(s, y), 0 ≤ s ≤ 1, and its Jacobian, for ball arithmetic.

For a forced orbit y is x, and F is τ f(t0 + τ s, x) with τ = mT. For a free cycle τ is unknown, so
it joins the state, with τ' = 0.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from flint import arb

from .._core.autonomous import is_free
from .._core.system import System, period_formula
from .._series.record import jaxpr_of
from .._series.tape import Term, Value
from .balls import about
from .reader import ExactReader
from .tape import Constant, ExactTape

# The nonzero partial derivatives of a term, by the index of the coordinate.
Gradient: TypeAlias = dict[int, Value]


class Field(NamedTuple):
    """The scaled vector field F and its Jacobian, as scalar operations (terms) on a tape.

    Attributes:
        duration: The period τ of a forced orbit; `None` for a free cycle, where τ is in the state.
        rates: The components of F.
        gradients: The rows of the Jacobian of F.
        terms: The operations needed to evaluate `rates`.
        all_terms: The operations needed to evaluate both `rates` and `gradients`.
    """

    tape: ExactTape
    time: Term
    state: list[Term]
    duration: arb | None
    rates: list[Value]
    gradients: list[Gradient]
    terms: list[Term]
    all_terms: list[Term]

    @classmethod
    def of(cls, system: System, d: int, t0: float, m: int) -> "Field":
        """Record the field of `system`. Raise `NoSeries` if an operation has no rigorous rule."""
        reader = ExactReader(tape := ExactTape())
        time = tape.input(degree=1, forced=True)
        state = [tape.input(math.inf) for _ in range(d + is_free(system))]
        duration = None if is_free(system) else m * _period(reader, system)
        tau = state[d] if duration is None else tape.constant(Constant(duration, duration))
        t = time if duration is None else tape.number(t0) + tau * time
        program = jaxpr_of(lambda t, x, system: system.field(t, x), 0.0, np.zeros(d), system)
        (f,) = reader.read(program, [t, np.array(state[:d]), *jax.tree.leaves(system)])
        rates = [tau * rate for rate in f] + [0.0] * is_free(system)
        terms = tape.needed_for(rates)
        gradients = _gradients(tape, state, rates)
        entries = [entry for gradient in gradients for entry in gradient.values()]
        all_terms = tape.needed_for(rates + entries)
        return cls(tape, time, state, duration, rates, gradients, terms, all_terms)


def _period(reader: ExactReader, system: System) -> arb:
    """Enclose the forcing period T, over the balls of the parameters and that of its own float."""
    program = jaxpr_of(period_formula, system)
    (period,) = reader.read(program, jax.tree.leaves(system))
    return reader.tape.value(period.item()).ball.union(about(float(system.period)))


def _partials(term: Term) -> tuple[Value, ...]:
    """The derivative of a term in each of its arguments."""
    match term.op:
        case "add":
            return 1.0, 1.0
        case "mul":
            return term.args[::-1]
        case "div":
            inverse = 1 / term.args[1]
            return inverse, -(term * inverse)
        case "sqrt":
            return (1 / (2 * term),)
        case _:
            return term.slopes


def _gradients(tape: ExactTape, state: list[Term], rates: list[Value]) -> list[Gradient]:
    """Differentiate the `rates` with respect to the `state`, by the chain rule on the tape.

    No derivative rule of JAX's or of the user's enters.
    """
    one = tape.constant(Constant(arb(1), arb(1)))  # As a term, it keeps all sums out of floats.
    known: dict[Value, Gradient] = {x: {i: one} for i, x in enumerate(state)}
    for term in tape.needed_for(rates):
        if term.on_state and term not in known:
            gradient = known[term] = {}
            for arg, partial in zip(term.args, _partials(term), strict=True):
                for i, inner in known.get(arg, {}).items():
                    gradient[i] = gradient.get(i, 0.0) + partial * inner
    return [known.get(rate, {}) for rate in rates]
