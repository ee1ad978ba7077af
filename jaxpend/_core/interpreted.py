"""An equation as programs take it that interpret: they know only the shapes of its functions.

Its parameters lose their names too. Those that the period and the scale read, and those that are
continued, keep a leaf under a neutral name. The others go into the interpreter's code.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._interpreter.functions import Linker
from .._interpreter.instructions import PARAMETERS
from .._interpreter.listing import Listing
from .._interpreter.reading import Signature, read_function
from .._jax.constants import lift
from .._jax.executables import Linkage
from .._jax.fingerprint import Fingerprint, fingerprint
from .._jax.interpreting import NotInterpretable
from .._jax.traced import Traced, trace
from .._series.tape import NoSeries
from .equation import Equation, Lifted, Shapes, arity, untraced
from .types import Numbers, Params

MAX_DIMENSION = 6  # The tangents grow as its square, and the interpreter's time with them.
_WORDS = 1536  # The room in the code for each coordinate.


def free_name(k: int) -> str:
    """The neutral name of the free parameter with the index `k`."""
    return f"free {k}"


class _Interpreted(Lifted):
    """An equation whose functions of the state are `externals`. The others are lifted."""

    def __init__(self, d: int, form: dict[str, Traced], externals: dict[str, Signature]) -> None:
        super().__init__(dict.fromkeys([*externals, *form], untraced))
        self._forms, self._externals = {Shapes(d, ()): form}, externals

    @property
    def fingerprint(self) -> Fingerprint:
        ((shapes, form),) = self._forms.items()
        lifted = [(name, function.fingerprint) for name, function in form.items()]
        return fingerprint(shapes.d, lifted, repr(self._externals))

    def call(self, name: str, params: Params, captured: tuple, *args: Numbers, **_: Any) -> Numbers:
        constants, code = captured
        if name not in self._externals:
            (form,) = self._forms.values()
            return form[name]((), constants, {k: params[k] for k in params if "free" not in k})
        result = self._externals[name](code, args, jax.tree.leaves(params))
        return result[0] if name == "hamiltonian" else result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Interpreted) and self._key == other._key

    @property
    def _key(self) -> tuple:
        return self._forms, self._externals

    __hash__ = Equation.__hash__


class Interpretation(NamedTuple):
    """What a program needs to interpret one equation, with some of its parameters free.

    Attributes:
        names: The neutral name of each parameter that keeps a leaf.
        unused: The neutral names of free parameters that the user's functions do not take.
        constants: Those of the lifted functions.
    """

    equation: Equation
    names: dict[str, str]
    unused: list[str]
    constants: tuple
    linker: Linker

    def params(self, params: Params) -> Params:
        """The parameters that keep a leaf, under their neutral names."""
        spare = dict.fromkeys(self.unused, np.zeros(()))
        return {new: params[name] for name, new in self.names.items()} | spare

    def closed_over(self, params: Params, linkage: Linkage) -> tuple:
        """The constants and the code, which holds the values of all parameters."""
        try:
            code = self.linker.code(linkage, _WORDS * max(*self.equation.dimensions, 2)).copy()
        except NoSeries as error:
            raise NotInterpretable(str(error)) from None
        values = np.concatenate([[], *jax.tree.leaves(params)], axis=None)
        code[: len(values)] = values
        return self.constants, code


def interpretation(equation: Equation, free: Sequence[str]) -> Interpretation:
    """The interpretation of `equation` with these `free` parameters, or `NotInterpretable`."""
    if len(equation._forms) != 1 or isinstance(equation, Lifted):
        raise NotInterpretable("the equation is not traced for one shape")
    ((shapes, form),) = equation._forms.items()
    try:
        return _interpretation(shapes, tuple(form.items()), tuple(free))
    except NoSeries as error:
        raise NotInterpretable(str(error)) from None


def _read_by(functions: dict[str, Traced], shapes: Shapes) -> list[str]:
    """The parameters that any of these functions of the parameters alone reads."""
    uses = zip(*(function.uses for function in functions.values()))
    outputs = {id(v) for function in functions.values() for v in function.jaxpr.outvars}
    inputs = zip(*(function.jaxpr.invars for function in functions.values()))
    return [
        name
        for (name, _), used, variables in zip(shapes.params, uses, inputs)
        if any(used) or not outputs.isdisjoint(map(id, variables))
    ]


def _renamed(function: Traced, shapes: Shapes, names: dict[str, str]) -> Traced:
    """A function of the parameters alone, as one of those in `names` under their new names."""

    def of_few(few: Params) -> Numbers:
        params = {k: few[names[k]] if k in names else np.zeros(shape) for k, shape in shapes.params}
        return function((), params)

    return trace(of_few, dict.fromkeys(names.values(), np.zeros(())))[0]


def _read(
    form: dict[str, Traced], sizes: dict[str, tuple], leaves: list[str | None]
) -> tuple[dict[str, Signature], dict[str, Listing]]:
    """The functions of the state, read as they are lifted: compiled programs see those switches."""
    lifted, constants = lift(*form.values())
    signatures: dict[str, Signature] = {}
    listings: dict[str, Listing] = {}
    for name, function in zip(form, lifted, strict=True):
        if arity(name):
            signatures[name], more = read_function(name, function, constants, sizes, leaves)
            listings |= more
    has_events = any(
        found.sides or name.startswith("surface") for name, found in signatures.items()
    )
    if has_events and "perturbation" in form:
        raise NoSeries("the parts of a perturbed field may share their events")
    return signatures, listings


@functools.lru_cache(maxsize=32)
def _interpretation(shapes: Shapes, form: tuple, free: tuple[str, ...]) -> Interpretation:
    sizes = dict(shapes.params)
    if shapes.d > MAX_DIMENSION or sum(map(math.prod, sizes.values())) > PARAMETERS:
        raise NoSeries("the system is too large")
    if any(function.captures for _, function in form):
        raise NoSeries("the system closes over a traced value")
    of_params = {name: function for name, function in form if not arity(name)}
    names = {name: f"read {k}" for k, name in enumerate(_read_by(of_params, shapes))}
    names |= {"eps": "eps"} if "perturbation" in dict(form) else {}
    if any(sizes[name] for name in names):
        raise NoSeries("the period or the scale reads an array of parameters")
    lifted, constants = lift(*(_renamed(f, shapes, names) for f in of_params.values()))

    names = {name: free_name(k) for k, name in enumerate(free) if name in sizes} | names
    unused = [free_name(k) for k in range(len(free)) if free_name(k) not in names.values()]
    leaves = {new: name for name, new in names.items()} | dict.fromkeys(unused)
    order = [leaves[new] for new in sorted(leaves)]
    externals, listings = _read(dict(form), sizes, order)
    equation = _Interpreted(shapes.d, dict(zip(of_params, lifted)), externals)
    return Interpretation(equation, names, unused, constants, Linker(listings))
