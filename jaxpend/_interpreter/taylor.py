"""The Taylor series of a field that calls external functions, by the interpreter.

The recurrences are those of `_series/series.py`. One order of them is recorded on a tape, as if its
coefficients were a function's inputs, and the interpreter runs that for each order. Only the
convolutions are compiled.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.packing import Layout
from .._series import series
from .._series.pulses import RULES, Movement, PulseSource
from .._series.record import Recording
from .._series.tape import Tape, Term, Value, varies
from .functions import Function
from .instructions import BITS, Assembled, assemble, require_room
from .listing import Listing
from .machine import IN_RANGE, Routine

_LANES = 8  # Convolutions are summed so many at a time, as their sums do not wait for each other.
_SHARP = 8  # The most operations that are watched for narrow pulses.
# The room for each coordinate that is integrated, tangents included.
_CONVOLUTIONS, _REGISTERS = 2 * _LANES, 128

Link = Callable[[Function], Listing]


@dataclasses.dataclass(frozen=True)
class _Field:
    """A field whose `listing` takes the time, the `d` coordinates, and then constants."""

    listing: Listing
    d: int

    @property
    def width(self) -> int:
        """The room for convolutions."""
        return _CONVOLUTIONS * self.d

    @property
    def registers(self) -> int:
        return min(_REGISTERS * (self.d + 4), 2**BITS)

    def linked(self, link: Link) -> tuple[Recording, series.Scalars, list[Term]]:
        """The field of one equation; its terms' values on a new tape; and the inputs of that."""
        tape, new = Tape(), Tape()
        time = tape.input(degree=1, forced=True)
        state = [tape.input(math.inf) for _ in range(self.d)]
        constants = [tape.input(0) for _ in range(self.listing.inputs - 1 - self.d)]
        inputs = [time, *state, *constants]
        recording = Recording.of(time, state, constants, self.listing.replay(tape, inputs, link))
        require_room(len(recording.sharp), _SHARP, "sharp operations")
        given = [new.input(0) for _ in inputs]
        values = Listing.of(inputs, recording.terms).replay(new, given)
        return recording, dict(zip(recording.terms, values, strict=True)), given


def _row(layout: Layout, **parts: Sequence[Value]) -> list[Value]:
    """Terms and numbers in the order of `layout`, with each part padded by zeros."""
    row = np.zeros(layout.size, object)
    for name, view in layout.unpack(row).items():
        view[: len(parts[name])] = parts[name]
    return [a if isinstance(a, Term) else float(a) for a in row]


class _Expand(_Field):
    """The routine for the series. Its first part is the field, and its second is one order."""

    @property
    def each_order(self) -> Layout:
        """The inputs for the order k. `time` is that coefficient of the time."""
        scalars = dict.fromkeys(["k", "inverse", "time"], (1,))
        return Layout(**scalars, state=(self.d,), sums=(self.width,))

    @property
    def outputs(self) -> Layout:
        """The coefficients of an order, and then what the first part finds."""
        return Layout(
            **dict.fromkeys(["lefts", "rights"], (self.width,)),
            **dict.fromkeys(["next", "rates"], (self.d,)),
            **dict.fromkeys(["moves", "arguments", "others", "rules"], (_SHARP,)),
            **dict.fromkeys(["groups", "has_quotients", "has_branch_points"], (1,)),
        )

    def assemble(self, link: Link) -> Assembled:
        recording, values, given = self.linked(link)
        pairs, tape = list(dict.fromkeys(series.convolutions(recording))), given[0].tape
        require_room(len(pairs), self.width, "convolutions")
        k, time, *rest = (tape.input(math.inf) for _ in range(self.each_order.size - 1))
        sums = dict(zip(pairs, rest[self.d :]))
        new = series.one_order(recording, values, k, time, rest[: self.d], sums.__getitem__)
        arguments = [part.argument for part in recording.sharp]
        outputs = _row(
            self.outputs,
            lefts=[k * new[a] if weighted else new[a] for a, _, weighted in pairs],
            rights=[new[b] for _, b, _ in pairs],
            next=[series.coefficient_of(new, rate) for rate in recording.rates],
            rates=[series.value_of(values, rate) for rate in recording.rates],
            moves=[new[a] for a in arguments],
            arguments=[values[a] for a in arguments],
            others=[series.value_of(values, part.other) for part in recording.sharp],
            rules=[1 + RULES.index(part.rule) for part in recording.sharp],
            groups=[-(-len(pairs) // _LANES)],
            has_quotients=[recording.has_quotients],
            has_branch_points=[recording.has_branch_points],
        )
        return assemble([k, cast(Term, 1 / k), time, *rest, *given], outputs, self.registers)


class _Arrive(_Field):
    """The routine for the end of a step. Its first inputs are the errors of the coordinates."""

    @property
    def outputs(self) -> Layout:
        return Layout(rates=(self.d,), rounding=(self.d,), arguments=(_SHARP,))

    def assemble(self, link: Link) -> Assembled:
        recording, values, given = self.linked(link)
        errors = [given[0].tape.input(0) for _ in range(self.d)]
        outputs = _row(
            self.outputs,
            rates=[series.value_of(values, rate) for rate in recording.rates],
            rounding=series.rounding(recording, values, errors),
            arguments=[values[part.argument] for part in recording.sharp],
        )
        return assemble([*errors, *given], outputs, self.registers)


@functools.lru_cache(maxsize=64)
def _opened(recording: Recording) -> tuple[Listing, list[Term], Any]:
    """The listing of what varies in a field; the constants that it takes; and the code's term."""
    code = recording.externals[0].args[0]
    operands = [
        *(a for term in recording.terms if term.varies for a in term.args),
        *recording.rates,
    ]
    constants = list({a: 0 for a in operands if isinstance(a, Term) and not varies(a)})
    listing = Listing.of([recording.time, *recording.state, *constants], recording.rates)
    return listing, constants, code


class InterpretedStep:
    """The series of one Taylor step from `start`, with the interface of `CompiledStep`."""

    def __init__(
        self,
        recording: Recording,
        constants: series.Scalars,
        start: list[series.Scalar],
        order: int,
    ) -> None:
        listing, needed, code = _opened(recording)
        fixed = [term for term in recording.terms if not term.varies]
        values = series.evaluate(dataclasses.replace(recording, terms=fixed), constants, {})
        self._constants = series.stack(
            [0.0 if a is code else jnp.asarray(values[a], float) for a in needed]
        )
        self._code, self._field = constants[code], (listing, len(start))
        self._found, self.expansion = self._expanded(series.stack(start), order)
        self.rates = list(self._found["rates"])
        self.has_quotients = self._found["has_quotients"][0] > 0
        self.has_branch_points = self._found["has_branch_points"][0] > 0

    def _expanded(self, start: Array, order: int) -> tuple[dict, series.Expansion]:
        field = _Expand(*self._field)
        routine, each, outputs = Routine.at(self._code, field), field.each_order, field.outputs
        inputs = jnp.concatenate([np.zeros(each.size + 1), start, self._constants])
        registers = routine.run(routine.registers(inputs, outputs.size, field.registers), 0, 1)
        found = outputs.unpack(registers[len(inputs) :])
        width, groups = field.width, found["groups"][0].astype(int)

        def next_order(k: Array, carry: tuple) -> tuple:
            registers, factors, states, moves = carry
            j, state = (
                k.astype(float),
                lax.dynamic_index_in_dim(states, k - 1, 0, False, **IN_RANGE),
            )
            scalars = jnp.stack([j, 1 / j, (k == 1).astype(float)])
            registers = lax.dynamic_update_slice(registers, jnp.append(scalars, state), (0,))
            registers = _with_convolutions(registers, 3 + len(state), factors, k, groups)
            registers = routine.run(registers, 1, 2, is_linear=True)
            row = registers[len(inputs) :]
            new = outputs.unpack(row)
            rows = row[: 2 * width], new["next"] * (1 / (j + 1)), new["moves"]
            return registers, *(
                lax.dynamic_update_index_in_dim(table, a, k, 0, **IN_RANGE)
                for table, a in zip((factors, states, moves), rows)
            )

        states = jnp.pad(found["rates"][None], [(0, order - 1), (0, 0)])
        room = jnp.zeros((order, 2 * width)), states, jnp.zeros((order, _SHARP))
        *_, states, moves = lax.fori_loop(1, order, next_order, (registers, *room))
        return found, series.Expansion.of(states, [(moves[1], jnp.abs(moves).sum(axis=0))])

    def arrive(
        self, end: list[series.Scalar], sizes: list[series.Scalar]
    ) -> tuple[list, list, Array]:
        field, first = _Arrive(*self._field), self._found
        inputs = jnp.concatenate([series.stack([*sizes, 1.0, *end]), self._constants])
        routine = Routine.at(self._code, field)
        last = field.outputs.unpack(routine(inputs, field.outputs.size, field.registers))
        movement = Movement(first["arguments"], last["arguments"], *self.expansion.variations[0])

        def skips() -> Array:
            each = [
                (first["rules"] == k)
                & PulseSource(rule, None).are_skipped(movement, first["others"])
                for k, rule in enumerate(RULES, 1)
            ]
            return jnp.any(jnp.stack(each))

        is_skipped = lax.cond(first["rules"][0] > 0, skips, lambda: jnp.array(False))
        return list(last["rates"]), list(last["rounding"]), is_skipped


def _with_convolutions(
    registers: Array, place: int, factors: Array, k: Array, groups: Array
) -> Array:
    """The registers, with Σ a_j b_(k−j) over 0 < j < k for each pair of factors from `place` on."""
    width = factors.shape[1] // 2

    def group(g: Array, registers: Array) -> Array:
        def lanes(j: Array, offset: int) -> Array:
            return lax.dynamic_slice(factors, (j, offset + _LANES * g), (1, _LANES), **IN_RANGE)[0]

        def add_product(j: Array, sums: Array) -> Array:
            return sums + lanes(j, 0) * lanes(k - j, width)

        sums = lax.fori_loop(1, k, add_product, jnp.zeros(_LANES))
        return lax.dynamic_update_slice(registers, sums, (place + _LANES * g,), **IN_RANGE)

    return lax.fori_loop(0, groups, group, registers)
