"""The Taylor series of one step, with the recurrences of the field written into the program."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.kernel import reduces_in_order, second_lane
from . import series, trig
from .pulses import Movement, PulseSource
from .record import Recording
from .tape import affine

_VECTORISED: dict[Callable, Callable] = {lax.sin: trig.sin, lax.cos: trig.cos}


class CompiledStep:
    """The series from the state `start`, and what its error estimate needs at the end of the step.

    Args:
        unroll, on_cpu: Whether the orders are written out, and whether for XLA's CPU compiler.
        is_dense: Whether the coefficients themselves are used, and not only their sums.

    Attributes:
        expansion, rates: The series, and the field at the start.
        has_quotients, has_branch_points: Whether the series may need a remedy for these.
    """

    def __init__(
        self,
        recording: Recording,
        constants: series.Scalars,
        start: list[series.Scalar],
        order: int,
        *,
        unroll: bool,
        on_cpu: bool,
        is_dense: bool,
    ) -> None:
        self._recording, self._constants = recording, constants
        self._substitutes = _VECTORISED if unroll and on_cpu else {}
        self._first = self._values_at(0.0, start)
        schedule: Callable = series.unrolled if unroll else series.rolled
        if unroll and on_cpu and reduces_in_order():
            schedule = functools.partial(_in_one_loop, is_dense)
        self.expansion: series.Expansion = schedule(recording, self._first, order)
        self.rates = [series.value_of(self._first, rate) for rate in recording.rates]
        self.has_quotients = recording.has_quotients and not unroll
        self.has_branch_points = recording.has_branch_points

    def _values_at(self, theta: float, state: list[series.Scalar]) -> series.Scalars:
        inputs = {
            self._recording.time: theta,
            **dict(zip(self._recording.state, state, strict=True)),
        }
        return series.evaluate(self._recording, self._constants | inputs, self._substitutes)

    def arrive(
        self, end: list[series.Scalar], sizes: list[series.Scalar]
    ) -> tuple[list, list, Array | None]:
        """The field at the state `end`, its rounding, and whether a pulse may have been skipped.

        The last is `None` if the field can have none.

        Args:
            sizes: The errors of the coordinates, in machine epsilons.
        """
        recording, last = self._recording, self._values_at(1.0, end)
        rates = [series.value_of(last, rate) for rate in recording.rates]
        skips = [self._is_skipped(part, last) for part in recording.sharp]
        is_skipped = functools.reduce(jnp.logical_or, skips) if skips else None
        return rates, series.rounding(recording, last, sizes), is_skipped

    def _is_skipped(self, part: PulseSource, last: series.Scalars) -> Array:
        first, (factors, inner) = self._first, affine(u := part.argument)
        gain = functools.reduce(operator.mul, (series.value_of(first, a) for a in factors), 1.0)
        speed, variation = self.expansion.variations[self._recording.watched.index(inner)]
        movement = Movement(first[u], last[u], gain * speed, abs(gain) * variation)
        return part.are_skipped(movement, series.value_of(first, part.other))


def _in_one_loop(
    is_dense: bool, recording: Recording, values: series.Scalars, order: int
) -> series.Expansion:
    """Compute the unrolled series so that XLA does not repeat it in a loop for each result.

    A reduction of several arrays at once is XLA's only loop with several outputs. So the series
    runs on two lanes, and a reduction keeps the second. LLVM then drops the work on the first.
    """
    state = [term for term in values if term.on_state]
    lanes = [jnp.where(jnp.arange(2) > 0, values[term], 0) for term in state]
    coefficients, *sums = jax.vmap(
        lambda lane: series.unrolled(recording, values | dict(zip(state, lane)), order)
    )(lanes)
    if is_dense:
        return series.Expansion(*second_lane([coefficients, *sums]))
    return series.Expansion(jax.tree.map(lambda c: c[1], coefficients), *second_lane(sums))
