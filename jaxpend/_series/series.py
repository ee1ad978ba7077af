"""The Taylor coefficients of a solution, from the recorded scalar operations of its field.

The recurrences are those of Taylor-mode automatic differentiation (Jorba and Zou 2005; Griewank and
Walther 2008). Here all elementary functions w = f(u) share one, derived from w' = f'(u) u'.

The k-th coefficient of a term is linear in the k-th coefficients of its arguments, apart from
convolutions of lower orders. `_coefficient` states that once. `unrolled` and `rolled` evaluate it
for all orders: the first runs fastest on a block of points, the second compiles fastest.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import rules
from .record import Recording
from .tape import Term, Value, finite, if_positive, scaled, varies

# A Python 0.0 is a coefficient that is known to vanish. For the interpreter, all others are terms.
Scalar: TypeAlias = Any
Scalars: TypeAlias = dict[Term, Scalar]
# (a, b, weighted) stands for Σ a_j b_(k-j) over 0 < j < k, with a factor j if weighted.
Convolution: TypeAlias = tuple[Term, Term, bool]


def _select(which: Scalar, *cases: Scalar) -> Scalar:
    if isinstance(which, Term):
        return if_positive(which, cases[1], cases[0])
    return lax.select_n(which, *(jnp.asarray(c, float) for c in cases))


_OPERATIONS: dict[str, Callable] = {
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "sqrt": lax.sqrt,
    "select": _select,
}
_MAX_UNSTACKED = 8  # A short vector is slow to load just after it was written entry by entry.
_NONNEGATIVE_INDICES: dict[str, Any] = {"allow_negative_indices": False}


class Expansion(NamedTuple):
    """The Taylor polynomial Σ c_k θ^k, k = 1, …, order, of the change of the state over a step.

    θ runs from 0 to 1 over the step. `change`, `slope` and `last` have one entry per coordinate.

    Attributes:
        coefficients: The c_k, of shape (order, d), as an array or as lists.
        change: The value of the polynomial at θ = 1.
        slope: The derivative of the polynomial at θ = 1.
        last: The coefficient of the highest order.
        variations: The pair (c_1, Σ |c_k|) for the series of each term in `Recording.watched`.
    """

    coefficients: Any
    change: list[Scalar]
    slope: list[Scalar]
    last: list[Scalar]
    variations: list[tuple[Scalar, Scalar]]

    @classmethod
    def of(cls, coefficients: Array, variations: list[tuple[Scalar, Scalar]]) -> "Expansion":
        slope = jnp.sum(coefficients * np.arange(1.0, len(coefficients) + 1)[:, None], axis=0)
        change = jnp.sum(coefficients[::-1], axis=0)
        return cls(coefficients, list(change), list(slope), list(coefficients[-1]), variations)


def _is_zero(a: Scalar) -> bool:
    return isinstance(a, float) and a == 0


def _times(a: Scalar, b: Scalar) -> Scalar:
    if _is_zero(a) or _is_zero(b):
        return 0.0
    return a * b if _are_values(a, b) else lax.mul(a, b)


def _are_values(*scalars: Scalar) -> bool:
    """Whether all are numbers or terms. On arrays `lax` is quicker to trace than the operators."""
    return all(isinstance(a, float | Term) for a in scalars)


def _plus(a: Scalar, b: Scalar) -> Scalar:
    return a + b if _are_values(a, b) else lax.add(a, b)


def total(values: Iterable[Scalar]) -> Scalar:
    """Sum `values`, skipping those that are known to be zero."""
    return functools.reduce(_plus, [v for v in values if not _is_zero(v)] or [0.0])


def evaluate(
    recording: Recording, inputs: Scalars, substitutes: Mapping[Callable, Callable]
) -> Scalars:
    """The value of every term, with `substitutes` in place of some functions."""
    values = dict(inputs)
    for term in recording.terms:
        if term not in values:
            function = _OPERATIONS.get(term.op) or substitutes.get(term.function, term.function)
            values[term] = function(*(value_of(values, arg) for arg in term.args))
    return values


def value_of(values: Scalars, value: Value) -> Scalar:
    return values[value] if isinstance(value, Term) else float(value)


def coefficient_of(order: Scalars, value: Value) -> Scalar:
    """Look up the coefficient of `value` among those of one order k ≥ 1; 0 for a constant."""
    return order.get(value, 0.0) if isinstance(value, Term) else 0.0


def rounding(recording: Recording, values: Scalars, state: Sequence[Scalar]) -> list[Scalar]:
    """Bound the rounding error of each component of the field, by a running error analysis.

    `state` holds the errors of the coordinates. All errors are in units of the machine epsilon.
    """
    errors: dict[Value, Scalar] = {recording.time: 1.0, **dict(zip(recording.state, state))}

    @functools.cache
    def size(value: Value) -> Scalar:
        return abs(a) if _are_values(a := value_of(values, value)) else lax.abs(a)

    for term in recording.terms:
        if not term.degree or term.op == "input":
            continue
        inherited = [errors.get(arg, 0.0) for arg in term.args]
        match term.op:
            case "add":  # Each bound is at least |value| already, so only a constant adds its size.
                errors[term] = total(errors[a] if a in errors else size(a) for a in term.args)
            case "mul":
                errors[term] = total(
                    _times(size(a), errors[b])
                    for a, b in (term.args, term.args[::-1])
                    if b in errors
                )
            case "div":
                errors[term] = total(map(_times, (1.0, size(term)), inherited)) / size(term.args[1])
            case "select":
                errors[term] = _select(values[term.args[0]], *inherited[1:])  # type: ignore[index]
            case "call" if term.function in rules.WAVES:
                errors[term] = total([size(term), inherited[0]])
            case _:
                slopes = map(size, term.slopes) if term.slopes else [0.5 / size(term)]
                effect = total(map(_times, slopes, inherited))
                errors[term] = size(term) + (
                    finite(effect) if _are_values(effect) else jnp.where(effect < np.inf, effect, 0)
                )
    return [errors.get(rate, 0.0) for rate in recording.rates]


def _convolutions(term: Term) -> list[Convolution]:
    candidates: list[tuple[Value, Value, bool]] = []
    if term.op == "mul":
        candidates = [(term.args[0], term.args[1], False)]
    elif term.op == "div":
        candidates = [(term, term.args[1], False)]
    elif term.op == "sqrt":
        candidates = [(term, term, False)]
    elif term.op == "call" and term.degree:
        candidates = [(u, g, True) for u, g in zip(term.args, term.slopes, strict=True)]
    return [(a, b, weighted) for a, b, weighted in candidates if varies(a) and varies(b)]


def convolutions(recording: Recording) -> list[Convolution]:
    """List the Cauchy products that the recurrences of a recorded field need at each order."""
    return [pair for term in recording.terms for pair in _convolutions(term)]


def _coefficient(term: Term, values: Scalars, new: Scalars, lower: Scalar, k: Scalar) -> Scalar:
    """The k-th coefficient of `term`, from those of its arguments and its convolutions."""
    at_0 = [value_of(values, arg) for arg in term.args]
    at_k = [coefficient_of(new, arg) for arg in term.args]
    match term.op:
        case "add":
            return total(at_k)
        case "mul" if term.args[0] is term.args[1]:
            return total([lower, _times(2 * at_0[0], at_k[0])])
        case "mul":
            return total([lower, _times(at_0[0], at_k[1]), _times(at_0[1], at_k[0])])
        case "div":  # From a = w b.
            known = total([lower, _times(values[term], at_k[1])])
            return _times(at_k[0] - known, 1 / at_0[1])
        case "sqrt":  # From a = w w.
            return _times(at_k[0] - lower, 0.5 / values[term])
        case "select":
            return _select(at_0[0], *at_k[1:])
        case _:  # From w' = Σ slope · u'.
            slopes = [value_of(values, slope) for slope in term.slopes]
            return total([_times(lower, 1 / k), *map(_times, slopes, at_k)])


def one_order(
    recording: Recording,
    values: Scalars,
    k: Scalar,
    time: Scalar,
    state: Sequence[Scalar],
    convolve: Callable[[Convolution], Scalar],
) -> Scalars:
    """The k-th coefficient of every term that varies, from those of time and the state."""
    new = {recording.time: time, **dict(zip(recording.state, state, strict=True))}
    for term in recording.terms:
        if term.degree and term.op != "input":
            lower = total(map(convolve, _convolutions(term)))
            new[term] = _coefficient(term, values, new, lower, k)
    return new


def unrolled(recording: Recording, values: Scalars, order: int) -> Expansion:
    """Compute the Taylor expansion as straight-line code, given the terms' `values` at θ = 0."""
    orders = [values]
    state = [[value_of(values, rate) for rate in recording.rates]]

    @functools.cache
    def factor(term: Term, j: int, weighted: bool) -> Scalar:
        return _times(float(j), orders[j][term]) if weighted and j > 1 else orders[j][term]

    def convolve(pair: Convolution) -> Scalar:
        (a, b, weighted), k = pair, len(orders)

        def products(js: range) -> Scalar:
            # From the middle outward, so that the sum need not wait for the newest orders.
            ordered = sorted(js, key=lambda j: abs(2 * j - k))
            return total(_times(factor(a, j, weighted), orders[k - j][b]) for j in ordered)

        if a is b and not weighted:  # A square has each product twice, but for the middle one.
            half = (k + 1) // 2
            return total([products(range(half, k // 2 + 1)), _times(2.0, products(range(1, half)))])
        return products(range(1, k))

    def integral(rate: Value, k: int) -> Scalar:
        """Return c_k of a coordinate, which is 1/k times coefficient k − 1 of its rate.

        A constant factor joins the 1/k, so that the next order waits for one product less.
        """
        constant, rest = scaled(rate) or (1.0, rate)
        return _times(_times(value_of(values, constant), 1 / k), coefficient_of(orders[-1], rest))

    for k in range(1, order):
        orders.append(one_order(recording, values, float(k), float(k == 1), state[-1], convolve))
        state.append([integral(rate, k + 1) for rate in recording.rates])
    # The sum of the tails Σ_{j ≥ k} c_j is the slope Σ k c_k, and the longest is the change.
    tails = [
        list(accumulate(c[::-1], lambda a, b: total([a, b]))) for c in zip(*state, strict=True)
    ]
    watched = [[c[term] for c in orders[1:]] for term in recording.watched]
    variations = [(c[0], total(map(jnp.abs, c))) for c in watched]
    return Expansion(state, [t[-1] for t in tails], list(map(total, tails)), state[-1], variations)


def _slopes_of_lines(recording: Recording, values: Scalars) -> Scalars:
    """Return the first-order coefficient, the only one above 0, of each term linear in time."""
    slopes: Scalars = {recording.time: 1.0}
    for term in recording.terms:
        if term.degree == 1 and term.op != "input":
            slopes[term] = _coefficient(term, values, slopes, 0.0, 1.0)
    return slopes


def _row(scalars: list[Scalar]) -> Array | list[Array]:
    """Stack scalars into a vector, or keep them as a list if they are few."""
    return (
        [jnp.asarray(s, float) for s in scalars]
        if len(scalars) <= _MAX_UNSTACKED
        else stack(scalars)
    )


def _vector(row: Array | list[Array]) -> Array:
    return stack(row) if isinstance(row, list) else row


def rolled(recording: Recording, values: Scalars, order: int) -> Expansion:
    """Compute the Taylor expansion by a loop over the orders, vectorised over the convolutions.

    A convolution whose first factor is linear in time, as in cos ωt, is a single product.
    """
    slopes = _slopes_of_lines(recording, values)
    short = [pair for pair in convolutions(recording) if pair[0] in slopes]
    pairs = [pair for pair in convolutions(recording) if pair[0] not in slopes]
    d, width = len(recording.state), len(pairs)

    def next_order(k: Array, carry: tuple) -> tuple:
        # A row holds order k - 1 of the factors of the convolutions, then order k of the state.
        # Writing it first lets XLA update the table in place.
        table, row, variations = carry
        table = lax.dynamic_update_index_in_dim(
            table, _vector(row), k - 1, 0, **_NONNEGATIVE_INDICES
        )

        def add_product(j: Array, sums: Array) -> Array:
            left = lax.dynamic_slice(table, (j, 0), (1, width), **_NONNEGATIVE_INDICES)
            return sums + left * lax.dynamic_slice(
                table, (k - j, width), (1, width), **_NONNEGATIVE_INDICES
            )

        sums = {pair: _times(slopes[pair[0]], row[2 * width + i]) for i, pair in enumerate(short)}
        if pairs:
            sums.update(zip(pairs, lax.fori_loop(1, k, add_product, jnp.zeros((1, width)))[0]))
        j, time = k.astype(float), (k == 1).astype(float)
        new = one_order(recording, values, j, time, list(row[-d:]), sums.__getitem__)
        lefts = [_times(j, new[a]) if weighted else new[a] for a, _, weighted in pairs]
        rights = [new[b] for _, b, _ in pairs + short]
        state = [_times(coefficient_of(new, rate), 1 / (j + 1)) for rate in recording.rates]
        terms = zip((new[term] for term in recording.watched), variations, strict=True)
        variations = [(jnp.where(k == 1, c, first), sum_ + abs(c)) for c, (first, sum_) in terms]
        return table, _row(lefts + rights + state), variations

    rates = [value_of(values, rate) for rate in recording.rates]
    first = _row([0.0] * (2 * width + len(short)) + rates)
    start = jnp.zeros((order, len(first))), first, [(jnp.zeros(()),) * 2] * len(recording.watched)
    table, last, variations = lax.fori_loop(1, order, next_order, start)
    state = lax.dynamic_update_index_in_dim(table, _vector(last), order - 1, 0)[:, -d:]
    return Expansion.of(state, variations)


def stack(scalars: Sequence[Scalar]) -> Array:
    return lax.concatenate([lax.reshape(s, (1,)) for s in scalars], 0) if scalars else jnp.zeros(0)
