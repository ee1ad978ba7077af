"""The functions of an equation and their derivatives, as external functions of a program."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.executables import Linkage
from .._jax.external import call
from .._jax.kernel import as_kernel
from .._series.tape import Tape
from .instructions import Assembled, assemble, code_of
from .listing import Listing
from .machine import Routine

_REGISTERS = 1024  # For one function or one of its derivatives.


@dataclasses.dataclass(frozen=True)
class Function:
    """The function `name` of whichever equation a program is given, or one derived from it.

    Attributes:
        size, sizes: The lengths of the result, and of the operands.
        may_pulse: Whether its forcing could hide a narrow pulse, which shortens the steps.
        steps: Each method of `Listing` that derives it from the user's function, with its argument.
    """

    name: str
    size: int
    may_pulse: bool
    sizes: tuple[int, ...] = ()
    steps: tuple[tuple[str, tuple[int, ...]], ...] = ()

    def __call__(self, code: Array, *operands: ArrayLike) -> Array:
        vectors = [lax.reshape(a, (np.size(a),)) for a in operands]
        return call(dataclasses.replace(self, sizes=tuple(map(len, vectors))), code, *vectors)

    def _entries(self, chosen: Sequence[bool]) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.repeat(chosen, self.sizes)).tolist())

    def jacobian(self, chosen: tuple[bool, ...]) -> "Function":
        entries = self._entries(chosen)
        steps = *self.steps, ("jacobian", entries)
        return dataclasses.replace(self, size=self.size * len(entries), steps=steps)

    def rounding(self, inexact: tuple[bool, ...]) -> "Function":
        sizes = *self.sizes, *(size for size, is_so in zip(self.sizes, inexact) if is_so)
        steps = *self.steps, ("rounding", self._entries(inexact))
        return dataclasses.replace(self, sizes=sizes, size=2 * self.size, steps=steps)

    def lower(self, code: Array, rows: Array) -> Array:
        def each(code: Array, rows: Array) -> list[Array]:
            routine = Routine.at(code, self)
            return [lax.map(lambda row: routine(row, self.size, _REGISTERS), rows)]

        return as_kernel(each, (code, rows), 0)[0]

    def assemble(self, link: Callable[["Function"], Listing]) -> Assembled:
        tape = Tape()
        inputs = [tape.input(math.inf) for _ in range(sum(self.sizes))]
        return assemble(inputs, link(self).replay(tape, inputs), _REGISTERS)


class Linker:
    """Makes the code of one equation for any program, from the `listings` of its functions."""

    def __init__(self, listings: dict[str, Listing]) -> None:
        self._listings = {(name, ()): listing for name, listing in listings.items()}
        self._codes: dict[Linkage, np.ndarray] = {}

    def _derived(self, name: str, steps: tuple) -> Listing:
        if (name, steps) not in self._listings:
            method, entries = steps[-1]
            self._listings[name, steps] = getattr(self._derived(name, steps[:-1]), method)(entries)
        return self._listings[name, steps]

    def listing(self, function: Function) -> Listing:
        return self._derived(function.name, function.steps)

    @np.errstate(all="ignore")  # As in JAX, a constant such as log 0 is no error.
    def code(self, linkage: Linkage, size: int) -> np.ndarray:
        """The code for a program, in an array of this `size`. Each routine assembles itself."""
        if linkage not in self._codes:
            routines = [routine.assemble(self.listing) for routine in linkage.routines]
            self._codes[linkage] = code_of(routines, size)
        return self._codes[linkage]
