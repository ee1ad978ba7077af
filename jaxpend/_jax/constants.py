"""Turn the constants of traced functions into an argument, so that other values share programs.

This is lambda lifting (Johnsson 1985), after constant folding and the elimination of common
subexpressions. What decides the structure of a function stays in it:

- integers, exponents, numbers that are not finite, and entries that are 0, 1 or −1;
- numbers written inside a `cond`, a loop, or a function with a derivative rule;
- the signs of the constants that reach a switch, a root or a bounded function, and which of those
  have the same size. So `u > 1.5` and `sqrt(u - 1.5)` keep their common surface, while the two
  numbers of `0.1 * v + 0.1 * cos(t)` can be edited one by one. For the same reason such a constant
  stays if a number of its size does.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .fingerprint import RULES
from .folding import REARRANGEMENTS, fold
from .jaxprs import (
    CALLS,
    bind,
    equations,
    inner_jaxprs,
    inner_programs,
    is_float,
    library_function,
    open_jaxpr,
    type_of,
)
from .pattern import pattern_of, with_pattern
from .traced import Traced, trace

Constants = tuple  # A vector of all the scalars, and then each array.
_Getter = Callable[[Constants], Array | np.ndarray]

# Primitives that are read the same way whatever the signs and the sizes of their operands are.
_ARITHMETIC = """add add_any convert_element_type cos cosh cumsum div dot_general exp exp2 expm1
integer_pow log log1p mul neg reduce_prod reduce_sum select_n sin sinh square sub tan"""
_PLAIN = {*_ARITHMETIC.split(), *REARRANGEMENTS, *CALLS}
_NUMPY = "jax._src.numpy."
_SUMS = ("add", "add_any", "sub")


@dataclasses.dataclass(eq=False)
class _Value:
    """An input, the result of an operation, or a known `number`.

    Attributes:
        is_exponential: Whether it is a multiple of an exponential. In c · exp u − c the two
            constants must stay one, for the tape to see an `expm1`.
    """

    number: np.ndarray | None = None
    is_exponential: bool = False


@dataclasses.dataclass(eq=False)
class _Operation:
    """A jaxpr equation, of whose operands at least one is not known."""

    eqn: JaxprEqn
    operands: tuple[_Value, ...]
    results: list[_Value]

    @functools.cached_property
    def _equations(self) -> list[JaxprEqn]:
        return [self.eqn, *(e for jaxpr in inner_jaxprs(self.eqn) for e in equations(jaxpr))]

    @property
    def is_plain(self) -> bool:
        return all(e.primitive.name in _PLAIN and is_float(e.outvars[0]) for e in self._equations)

    def needs_number(self, position: int) -> bool:
        """Whether an operand must stay known: an exponent, or a table that may get sorted."""
        if self.eqn.primitive.name == "pow":
            return position == 1
        on_reals = (e for e in self._equations if e.invars and is_float(e.invars[0]))
        return any(e.primitive.name in ("pow", "sort") for e in on_reals)

    def kept_numbers(self) -> Iterator[np.ndarray]:
        """Yield the numbers that stay within the operation, or among its operands."""
        inner = self._equations[1:]
        yield from (
            v.val for e in inner for v in e.invars if isinstance(v, Literal) and is_float(v)
        )
        for k, a in enumerate(self.operands if inner else ()):
            if a.number is not None and self.needs_number(k):
                yield a.number


class _Listing:
    """A function's operations, with the user's calls inlined, constants folded and no repeats."""

    def __init__(self, function: Traced) -> None:
        self._numbers: dict[Hashable, _Value] = {}
        self.operations: dict[Hashable, _Operation] = {}
        self.structure = function.structure
        self.inputs = [_Value() for _ in function.jaxpr.invars]
        self.outputs = self._read(function.jaxpr, function.consts, self.inputs)

    def _known(self, number: object, var: Var | Literal) -> _Value:
        array = np.asarray(number, type_of(var).dtype)
        return self._numbers.setdefault((array.dtype, array.shape, array.tobytes()), _Value(array))

    def _read(self, jaxpr: Jaxpr, consts: Sequence, inputs: Sequence[_Value]) -> list[_Value]:
        given = *map(self._known, consts, jaxpr.constvars), *inputs
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

        def value(var: Var | Literal) -> _Value:
            return self._known(var.val, var) if isinstance(var, Literal) else values[var]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, tuple(map(value, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(value, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, operands: tuple[_Value, ...]) -> list[_Value]:
        name, is_known = eqn.primitive.name, all(a.number is not None for a in operands)
        if name in CALLS and name not in RULES and (is_known or not library_function(eqn)):
            body: Jaxpr | ClosedJaxpr = next(inner_programs(eqn))
            return self._read(open_jaxpr(body), getattr(body, "consts", ()), operands)
        if is_known:
            return list(map(self._known, fold(eqn, [a.number for a in operands]), eqn.outvars))
        key = eqn.primitive, operands, *sorted(eqn.params.items())
        grows = name == "exp" or (name not in _SUMS and any(a.is_exponential for a in operands))
        new = _Operation(eqn, operands, [_Value(is_exponential=grows) for _ in eqn.outvars])
        return self.operations.setdefault(key, new).results

    def comparing(self) -> set[_Operation]:
        """The operations whose constants may be compared, with zero or with each other."""
        found, reached = set(), set[_Value]()
        for operation in reversed(self.operations.values()):
            if not operation.is_plain or not reached.isdisjoint(operation.results):
                found.add(operation)
                reached.update(operation.operands)
            elif any(a.is_exponential for a in operation.operands):
                found.add(operation)
        return found


class _Table:
    """Collects the constants that become data.

    Args:
        kept: The numbers that stay in the functions.
    """

    def __init__(self, kept: Iterable[np.ndarray]) -> None:
        self._kept_sizes = np.abs(np.concatenate([[0, 1], *kept], axis=None))
        self._scalars: list[float] = []
        self._arrays: list[np.ndarray] = []
        self._places: dict[Hashable, int] = {}

    @property
    def constants(self) -> Constants:
        return np.array(self._scalars, float), *self._arrays

    def enter(self, number: np.ndarray, is_compared: bool) -> _Getter:
        """Enter one use of a constant, and return the function that takes it from the data."""
        if number.dtype != float or not number.size or not np.isfinite(number).all():
            return lambda _: number
        if number.ndim and (number.size == 1 or not any(number.strides)):  # A broadcast scalar.
            entry = self.enter(np.array(number.flat[0]), is_compared)
            return lambda data: lax.broadcast(entry(data), number.shape)
        if np.isin(np.abs(number), self._kept_sizes if is_compared else [0, 1]).all():
            return lambda _: number
        return (self._array if number.ndim else self._scalar)(number, is_compared)

    def _array(self, number: np.ndarray, is_compared: bool) -> _Getter:
        k = self._place(self._arrays, np.array(number), (number.shape, number.tobytes()))
        pattern = pattern_of(number, is_compared)
        return lambda data: with_pattern(data[1 + k], pattern)

    def _scalar(self, number: np.ndarray, is_compared: bool) -> _Getter:
        if is_compared and number < 0:
            size = self._scalar(-number, is_compared)
            return lambda data: lax.neg(size(data))
        k = self._place(self._scalars, float(number), float(number) if is_compared else None)
        pattern = pattern_of(number, is_compared)
        return lambda data: with_pattern(lax.index_in_dim(data[0], k, keepdims=False), pattern)

    def _place(self, values: list, value: object, key: Hashable) -> int:
        """Add `value` unless `values` has it under this `key`, and return its position."""
        if key is None or key not in self._places:
            self._places[key] = len(values)
            values.append(value)
        return self._places[key]


def _with_data(listing: _Listing, table: _Table) -> Callable:
    """The listed function, with the constants that it enters in `table` as its first argument."""
    comparing = listing.comparing()
    getters: dict[tuple, _Getter] = {
        (operation, k): table.enter(a.number, operation in comparing)
        for operation in listing.operations.values()
        for k, a in enumerate(operation.operands)
        if a.number is not None and not operation.needs_number(k)
    }
    known_outputs = ((k, a.number) for k, a in enumerate(listing.outputs) if a.number is not None)
    getters |= {(None, k): table.enter(number, False) for k, number in known_outputs}

    def evaluate(data: Constants, *inputs: Array) -> object:
        values: dict[_Value, object] = dict(zip(listing.inputs, inputs, strict=True))

        def read(user: _Operation | None, operands: Sequence[_Value]) -> list:
            return [
                getters[user, k](data) if (user, k) in getters else values.get(a, a.number)
                for k, a in enumerate(operands)
            ]

        for operation in listing.operations.values():
            result = bind(operation.eqn, *read(operation, operation.operands))
            results = result if operation.eqn.primitive.multiple_results else [result]
            values.update(zip(operation.results, results, strict=True))  # type: ignore[call-overload]
        return listing.structure.unflatten(read(None, listing.outputs))

    return evaluate


def _can_lift(function: Traced) -> bool:
    """Whether the jaxpr shows all that the function does, and on plain arrays alone."""
    variables = (v for eqn in equations(function.jaxpr) for v in (*eqn.invars, *eqn.outvars))
    are_plain = all(isinstance(getattr(v.aval, "dtype", None), np.dtype) for v in variables)
    # From JAX 0.12, some functions of `jax.numpy` are objects in a jaxpr. They hide no user's code.
    opaque = (a for a in function.fingerprint.opaque if not type(a).__module__.startswith(_NUMPY))
    is_hidden = function.captures or list(opaque) or function.jaxpr.effects
    return are_plain and not is_hidden


@functools.lru_cache(maxsize=32)
def lift(*functions: Traced) -> tuple[Sequence[Traced], Constants]:
    """The `functions` with one more argument, in front, and the value of that: their constants.

    Functions that cannot be lifted are returned as they are, with an empty tuple for that argument.
    """
    if not all(map(_can_lift, functions)):
        return functions, ()
    listings = list(map(_Listing, functions))
    operations = (operation for listing in listings for operation in listing.operations.values())
    table = _Table(number for operation in operations for number in operation.kept_numbers())
    bodies = [_with_data(listing, table) for listing in listings]
    constants = table.constants

    def traced(body: Callable, function: Traced) -> Traced:
        types = map(type_of, function.jaxpr.invars)
        return trace(body, constants, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types))[0]

    return list(map(traced, bodies, functions)), constants
