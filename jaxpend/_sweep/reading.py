"""A fresh copy of a system, so that tracing it gives the same jaxpr whatever came before.

An `Equation` remembers each size of state that it was used with, and that shows in a trace.
"""

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.equation import Equation
from .._core.system import System, with_numbers
from .._core.types import Numbers
from .._jax.fingerprint import fingerprint
from .._jax.traced import Traced, trace
from .._jax.tracing import is_concrete


class _Reader:
    """One function of an equation, with the constants that the equation keeps for it."""

    def __init__(self, equation: Equation, name: str) -> None:
        self._equation, self._name = equation, name
        self.used: dict[tuple, Traced] = {}  # By the shapes of (t, x).

    def __call__(self, *args: PyTree) -> Numbers:
        if len(args) == 1 and is_concrete(args):  # A known period stays known.
            return self._call(*args)
        shapes = tuple(map(np.shape, args[:-1]))
        if shapes not in self.used:
            self.used[shapes] = self._read(jax.tree.map(lambda a: np.zeros(np.shape(a)), args))
        return self.used[shapes]((), *args)

    def _call(self, *args: PyTree) -> Numbers:
        return self._equation.call(self._name, args[-1], (), *args[:-1])

    def _read(self, args: tuple) -> Traced:
        shapes = [a.shape for a in jax.tree.leaves(args)]
        for form in self._equation._forms.values():
            inputs: list = form[self._name].jaxpr.invars
            if [v.aval.shape for v in inputs] == shapes:
                return form[self._name]
        return trace(self._call, *args)[0]


class _Copy(Equation):
    """An equation that equals none of the user's, or JAX's caches would substitute that one."""

    def lifted(self) -> None:
        return None


class Reading:
    """A copy of a system, and a record of the parts of its equation that are then used."""

    def __init__(self, system: System) -> None:
        equation = system._equation
        self._readers = {name: _Reader(equation, name) for name in equation.functions}
        self.system: System = with_numbers(system, _Copy(self._readers))

    @property
    def parts(self) -> dict[str, Traced]:
        """The traces of the functions used, by name and size of state, such as "field(2,)"."""
        return {
            name + "".join(str(shape) for shape in shapes if shape): traced
            for name, reader in self._readers.items()
            for shapes, traced in reader.used.items()
        }

    @property
    def digests(self) -> dict[str, str]:
        """A digest of each of the `parts`, and one of the system's angles and scales."""
        system = self.system
        declared = list(self._readers), system.angles, system._numbers.get("scale")
        digests = {name: traced.fingerprint.digest for name, traced in self.parts.items()}
        return digests | {"declared": fingerprint(declared).digest}
