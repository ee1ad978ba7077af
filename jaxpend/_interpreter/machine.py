"""The loop that executes the instructions of `instructions.py`, written in JAX."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.external import address
from .._jax.interpreting import NotInterpretable
from .instructions import BITS, LITERALS, OPERATION_BITS, OPERATIONS, PARAMETERS, POSITIONS

IN_RANGE: dict = {"allow_negative_indices": False}
_LOADED_SHARE = 0.8  # If more of the registers hold inputs and outputs, hardly any routine fits.


def _entry(vector: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, **IN_RANGE)


class Routine(NamedTuple):
    """A routine in `code`, with the `positions` of its literals, its two parts and its end."""

    code: Array
    positions: Array

    @classmethod
    def at(cls, code: Array, description: Hashable) -> "Routine":
        """The routine with this `description`, which the program is then linked with."""
        first = PARAMETERS + POSITIONS * address(description)
        return cls(code, lax.dynamic_slice_in_dim(code, first, POSITIONS, **IN_RANGE).astype(int))

    def registers(self, inputs: Array, outputs: int, count: int) -> Array:
        """The `count` registers before the first instruction, with room for so many `outputs`."""
        literals = lax.dynamic_slice_in_dim(self.code, self.positions[0], LITERALS, **IN_RANGE)
        loaded = jnp.concatenate([inputs, np.zeros(outputs), self.code[:PARAMETERS], literals])
        if len(loaded) > _LOADED_SHARE * count:
            raise NotInterpretable("the derivatives leave too few registers")
        return jnp.pad(loaded, (0, count - len(loaded)))

    def run(self, registers: Array, begin: int, end: int, is_linear: bool = False) -> Array:
        """The registers after the parts from `begin` up to `end`, of the parts 0 and 1.

        Args:
            is_linear: Whether they only multiply, add and select, which then takes no branch.
        """
        operations = list(OPERATIONS.values())

        def execute(k: Array, registers: Array) -> Array:
            word = lax.bitcast_convert_type(_entry(self.code, k), np.int64)
            op = (word >> (4 * BITS)) & (2**OPERATION_BITS - 1)
            target, *sources = ((word >> (n * BITS)) & (2**BITS - 1) for n in (3, 2, 1, 0))
            operands = [_entry(registers, a) for a in sources]
            if is_linear:
                value = lax.select(op == 0, *(each(*operands) for each in operations[:2]))
            else:
                value = lax.switch(op, operations, *operands)
            return lax.dynamic_update_index_in_dim(registers, value, target, 0, **IN_RANGE)

        return lax.fori_loop(self.positions[1 + begin], self.positions[1 + end], execute, registers)

    def __call__(self, inputs: Array, outputs: int, registers: int) -> Array:
        """The `outputs` results of the whole routine."""
        return self.run(self.registers(inputs, outputs, registers), 0, 2)[len(inputs) :][:outputs]
