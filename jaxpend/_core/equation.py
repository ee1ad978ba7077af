"""The user's functions of a system, traced once when the size of the state is first known.

To "read" a function is to trace it to a jaxpr, which is evaluated in its place from then on.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Never

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._jax.constants import lift
from .._jax.fingerprint import Fingerprint, fingerprint
from .._jax.jaxprs import Jaxpr
from .._jax.programs import program
from .._jax.traced import Traced, trace
from .._jax.tracing import eagerly, is_concrete, is_eager
from .inputs import as_real
from .types import Input, Numbers, Params

# How many of (t, x) each function takes before the parameters, counted from the end.
_ARITY = {"field": 2, "perturbation": 2, "surface": 2, "reset": 2, "hamiltonian": 1, "free": 1}


def arity(name: str) -> int:
    """How many of (t, x) the function `name` takes. Impacts are numbered, as in `"reset 0"`."""
    return _ARITY.get(name.split()[0], 0)


class Shapes(NamedTuple):
    """The size of the state and the shapes of the parameters for which an equation is traced."""

    d: int
    params: tuple[tuple[str, tuple[int, ...]], ...]


def _shapes_of(params: Params) -> tuple:
    return tuple(sorted((name, jnp.shape(value)) for name, value in params.items()))


def _as_result(name: str, value: Input) -> Numbers:
    """What the user's function `name` returned, checked and converted to a float array."""
    if not arity(name):
        return as_real(value, name)
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError("it returned complex numbers; split them into real and imaginary parts")
    if name.startswith("surface") and array.dtype == bool:
        raise TypeError("the surface of an impact must return a number, not a comparison")
    return (array if name == "hamiltonian" else jnp.atleast_1d(array)).astype(float)


_IN_USE: weakref.WeakKeyDictionary[Callable, set[Shapes]] = weakref.WeakKeyDictionary()


def _in_use(functions: Mapping[str, Callable]) -> set[Shapes]:
    """The shapes for which the first of `functions`, or else its class, has been traced."""
    first = next(iter(functions.values()))
    try:
        return _IN_USE.setdefault(first, set())
    except TypeError:
        return _IN_USE.setdefault(type(first), set())


class Equation:
    """A system's functions, as the static part of its pytree. Equal if they compute the same.

    Once traced, an equation keeps the constants that its functions saw, even if those change later.
    """

    def __init__(self, functions: Mapping[str, Callable], shapes: Iterable[Shapes] = ()) -> None:
        self.functions = dict(functions)
        self._forms: dict[Shapes, dict[str, Traced]] = {}
        for d, params in shapes:
            with contextlib.suppress(Exception):  # The first real call says what is wrong.
                self.read(d, {name: np.zeros(shape) for name, shape in params})

    @classmethod
    def of(cls, functions: Mapping[str, Callable], params: Params) -> "Equation":
        """A new equation, traced at once for the shapes with which `functions` were used before.

        Otherwise a `jit` of the user's would take the new equation for the old one.
        """
        known = [shapes for shapes in _in_use(functions) if shapes.params == _shapes_of(params)]
        return cls(functions, known)

    @property
    def dimensions(self) -> list[int]:
        """The sizes of the states for which the equation has been traced."""
        return sorted({shapes.d for shapes in self._forms})

    @property
    def fingerprint(self) -> Fingerprint:
        """A digest of the traced functions, or of the Python functions if none is traced yet."""
        forms = [self._forms[shapes].items() for shapes in sorted(self._forms)]
        parts = [(name, traced.fingerprint) for form in forms for name, traced in form]
        return fingerprint(parts or list(self.functions.values()))

    def jaxprs(self, d: int) -> list[Jaxpr]:
        """The jaxprs of the functions, as they were traced for a state of `d` coordinates."""
        forms = (form for shapes, form in self._forms.items() if shapes.d == d)
        return [traced.jaxpr for form in forms for traced in form.values()]

    def uses(self, params: Params) -> dict[str, set[str]]:
        """For each parameter, the names of the JAX primitives that depend on it as traced."""
        found: dict[str, set[str]] = {name: set() for name in sorted(params)}
        for traced in (traced for form in self._forms.values() for traced in form.values()):
            # The parameters are the last inputs of each function, so they are paired from the end.
            for names, more in zip(reversed(found.values()), reversed(traced.uses)):
                names |= more
        return found

    @property
    def has_moving_impacts(self) -> bool:
        """Whether the traced surface or reset of any impact depends on time."""
        return any(
            traced.uses[-2 - len(shapes.params)]  # The last inputs are t, x and the parameters.
            for shapes, form in self._forms.items()
            for name, traced in form.items()
            if name.startswith(("surface", "reset"))
        )

    def lifted(self) -> tuple["Equation", tuple] | None:
        """The equation that takes the constants as data, and their values for each traced form."""
        if not self._forms or any(f.captures for a in self._forms.values() for f in a.values()):
            return None
        equation, constants = Lifted(dict.fromkeys(self.functions, untraced)), []
        for shapes, form in sorted(self._forms.items()):
            functions, values = lift(*form.values())
            equation._forms[shapes] = dict(zip(form, functions, strict=True))
            constants.append(values)
        return equation, tuple(constants)

    def read(self, d: int, params: Params) -> tuple["Equation", tuple | None]:
        """Trace the functions for a state of `d` coordinates, unless that was done before.

        Returns:
            This equation and `None`. If the functions close over tracers, a new equation and those
            tracers instead.
        """
        shapes = Shapes(d, _shapes_of(params))
        if shapes in self._forms:
            return self, None
        form, captured = self._trace(shapes)
        equation = Equation(self.functions) if captured else self
        equation._forms[shapes] = form
        _in_use(self.functions).add(shapes)
        return equation, tuple(captured) or None

    def _trace(self, shapes: Shapes) -> tuple[dict[str, Traced], list]:
        t, x = np.zeros(()), np.zeros(shapes.d)
        params = {name: np.zeros(shape) for name, shape in shapes.params}
        form, captured = {}, []
        for name in self.functions:
            args = (t, x, params)[2 - arity(name) :]
            form[name], values = trace(functools.partial(self._as_written, name), *args)
            captured += values
        return form, captured

    def _as_written(self, name: str, *args: Numbers | Params) -> Numbers:
        """Call the user's Python function `name` itself, and not its jaxpr."""
        with np.errstate(all="ignore"):
            return _as_result(name, self.functions[name](*args))

    def call(
        self, name: str, params: Params, captured: tuple, *args: Numbers, is_folded: bool = True
    ) -> Numbers:
        """Evaluate the function `name`: by its jaxpr, if it was traced for these shapes.

        Args:
            captured: The tracers that the functions close over, as `read` returned them, or the
                constants, as `lifted` did.
            is_folded: Whether a function of known parameters gives a number even while JAX traces.
        """
        given = _shapes_of(params), tuple(map(jnp.shape, args))
        for shapes, form in self._forms.items():
            if given == (shapes.params, ((), (shapes.d,))[2 - len(args) :]):
                inputs: tuple = *self._closed_over(shapes, name, captured), *args, params
                if args or not is_folded or not is_concrete((params, captured)):
                    return (_evaluate if is_eager() else _call)(form[name], *inputs)
                with eagerly():  # A known period stays known under `jit`.
                    return np.asarray(_evaluate(form[name], *inputs))
        return self._as_written(name, *args, params)

    def _closed_over(self, shapes: Shapes, name: str, captured: tuple) -> tuple:
        """The first arguments of the traced function `name`: its share of `captured`."""
        form = self._forms[shapes]
        before = sum(form[other].captures for other in list(form)[: list(form).index(name)])
        return (captured[before : before + form[name].captures],)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if type(other) is not type(self) or list(self.functions) != list(other.functions):
            return False
        shared = self._forms.keys() & other._forms.keys()
        if any(self._forms[shapes] != other._forms[shapes] for shapes in shared):
            return False
        is_complete = len(self._forms) == len(shared) == len(other._forms) > 0
        return is_complete or self.functions == other.functions

    def __hash__(self) -> int:
        return hash(tuple(self.functions))

    def __repr__(self) -> str:
        return f"Equation({self.fingerprint.digest}{''.join(map(repr, self.fingerprint.opaque))})"

    def __reduce__(self) -> tuple:
        return Equation, (self.functions, list(self._forms))


class Lifted(Equation):
    """An equation without its constants and its Python functions, as compiled programs take it."""

    def lifted(self) -> None:
        return None

    def _closed_over(self, shapes: Shapes, name: str, captured: tuple) -> tuple:
        return (), captured[list(self._forms).index(shapes)]

    def __eq__(self, other: object) -> bool:
        return type(other) is Lifted and self._forms == other._forms

    __hash__ = Equation.__hash__


def untraced(*args: object) -> Never:
    raise AssertionError(f"A program called a function with shapes that were never traced: {args}")


def _evaluate(function: Traced, captured: tuple, *args: PyTree) -> Numbers:
    """Call `function` outside any trace, by a program that serves all values of its constants."""
    (lifted,), constants = lift(function)
    return _number((captured, constants, *args), function=lifted)


@functools.partial(jax.jit, static_argnums=0)  # So that each is traced only once.
def _call(function: Traced, *args: PyTree) -> Numbers:
    return function(*args)


@program("none")
def _number(args: tuple, *, function: Traced) -> jax.Array:
    return function(*args)
