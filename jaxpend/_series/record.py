"""Trace a vector field, and record its jaxpr on a `Tape` as a list of scalar operations."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._jax.folding import fold
from .._jax.jaxprs import (
    CALLS,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    equations,
    is_real,
    open_jaxpr,
    type_of,
)
from .._jax.tracing import eagerly, is_concrete
from . import rules
from .inputs import ArrayInput, by_entry
from .pulses import PulseSource, sharp_parts
from .tape import NoSeries, Tape, Term, Value, affine, degree

_MAX_SQUARES = 3  # One more squaring can make a 16th power, such as cos¹⁶ t: a narrow pulse.


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """The scalar operations of `field(t, y, args)`, with `y` and `args` flattened.

    Attributes:
        time, state, constants: The input terms for `t`, each entry of `y` and each leaf of `args`.
        rates: The components of the field.
        terms: The terms that the Taylor recurrences need, in the order of evaluation.
        sharp: The arguments through which the field may have a narrow pulse.
    """

    time: Term
    state: list[Term]
    constants: list[Term]
    rates: list[Value]
    terms: list[Term]
    sharp: list[PulseSource]

    @classmethod
    def of(
        cls, time: Term, state: list[Term], constants: list[Term], rates: list[Value]
    ) -> "Recording":
        """The recording of the field with these inputs and `rates`."""
        tape = time.tape
        sharp = sharp_parts(tape.needed_for(rates, with_slopes=False), tape.powers)
        terms = tape.needed_for([*rates, *(part.argument for part in sharp)])
        return cls(time, state, constants, rates, terms, sharp)

    @property
    def externals(self) -> list[Term]:
        """The calls of functions that the program is given only when it runs."""
        return [term for term in self.terms if term.op == "external"]

    @functools.cached_property
    def watched(self) -> list[Term]:
        """The terms of which the `sharp` arguments are affine functions. Many often share one."""
        return list(dict.fromkeys(affine(part.argument)[1] for part in self.sharp))

    @property
    def has_branch_points(self) -> bool:
        """Whether the field has roots or powers, which have no series at zero."""
        return any(t.degree and (t.op == "sqrt" or t.function in rules.ROOTS) for t in self.terms)

    @property
    def has_quotients(self) -> bool:
        """Whether the field divides by something that depends on the state."""
        return any(t.op == "div" and getattr(t.args[1], "on_state", False) for t in self.terms)

    @property
    def may_pulse(self) -> bool:
        """Whether the forcing could hide a narrow pulse, as a few sines and cosines cannot."""
        forced = [t for t in self.terms if t.forced]
        sharp = [
            isinstance(t.args[1], Term) and t.args[1].forced
            if t.op == "div"
            else t.op in ("sqrt", "call") and t.function not in rules.WAVES
            for t in forced
        ]
        squares = [t for t in forced if t.op == "mul" and t.args[0] is t.args[1]]
        sharp += [term.function.may_pulse for term in self.externals]
        return any(sharp) or len(squares) > _MAX_SQUARES


def record(field: Callable, y: PyTree, args: PyTree) -> Recording:
    """Record `field` for arguments shaped like these, or raise `NoSeries`."""
    leaves, structure = jax.tree.flatten((y, args))
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)) for a in leaves)
    return _record(field, structure, types)


@functools.lru_cache(maxsize=256)
def _record(field: Callable, structure: PyTreeDef, types: tuple) -> Recording:
    y, args = jax.tree.unflatten(structure, types)
    closed = jaxpr_of(field, jax.ShapeDtypeStruct((), float), y, args)
    tape = Tape()
    time = tape.input(degree=1, forced=True)
    state = [_coordinates(tape, leaf.shape) for leaf in jax.tree.leaves(y)]
    constants = {tape.input(0): leaf.shape for leaf in jax.tree.leaves(args)}
    inputs = [ArrayInput(a, shape) if shape else np.array(a) for a, shape in constants.items()]
    with np.errstate(all="ignore"):  # As in JAX, a constant such as log 0 is no error.
        outputs = Reader(tape).read(closed, [np.array(time), *state, *inputs])
    return Recording.of(time, _flat(state), list(constants), _flat(map(by_entry, outputs)))


def jaxpr_of(function: Callable, *args: PyTree) -> ClosedJaxpr:
    closed = jax.make_jaxpr(function)(*args)
    avals = [v.aval for eqn in equations(closed.jaxpr) for v in (*eqn.invars, *eqn.outvars)]
    if any(jax.dtypes.issubdtype(getattr(a, "dtype", bool), jax.dtypes.prng_key) for a in avals):
        raise NoSeries("the field uses a random key, which has no series rule")
    return closed


def _coordinates(tape: Tape, shape: tuple[int, ...]) -> np.ndarray:
    return np.array([tape.input(math.inf) for _ in range(math.prod(shape))], object).reshape(shape)


def _flat(arrays: Iterable[np.ndarray | ArrayInput]) -> list:
    """All the entries of `arrays`, but a single term for a whole input."""
    parts = ([a.term] if isinstance(a, ArrayInput) else a.ravel().tolist() for a in arrays)
    return [value for part in parts for value in part]


class Reader:
    """Records jaxprs on a tape, folding operations on known numbers in floating point."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def read(self, program: Jaxpr | ClosedJaxpr, inputs: Sequence) -> list[np.ndarray]:
        jaxpr, consts = open_jaxpr(program), getattr(program, "consts", ())
        if not is_concrete(consts):
            raise NoSeries("the field closes over a traced value")
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

        def value(var: Var | Literal) -> np.ndarray:
            return self.operand(var.val if isinstance(var, Literal) else known[var], var)

        for eqn in jaxpr.eqns:
            outputs = self.apply(eqn, list(map(value, eqn.invars)))
            known.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(value, jaxpr.outvars))

    def operand(self, value: Any, var: Var | Literal) -> Any:
        return value if isinstance(value, ArrayInput) else np.asarray(value)

    def apply(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        name, params = eqn.primitive.name, eqn.params
        if not any(type_of(var).size for var in eqn.outvars):
            return [np.zeros(type_of(var).shape, type_of(var).dtype) for var in eqn.outvars]
        if name in CALLS:
            return self.read(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if name == "cond" and params.get("branches_platforms"):  # Its branches are equivalent.
            return self.read(params["branches"][-1], inputs[1:])
        if name == "external":
            return [_external(eqn, *inputs)]
        if any(isinstance(a, ArrayInput) for a in inputs):
            return self._on_whole_inputs(eqn, inputs)
        if name == "pattern":
            return inputs

        if name == "dot_general" and _is_real_but_for_integers(eqn, inputs):
            operands = (a.astype(float) if a.dtype.kind in "biu" else a for a in inputs)
            return [rules.ARRAYWISE[name](*operands, **params)]  # JAX leaves integers as they are.
        if all(is_real(var) for var in (*eqn.invars, *eqn.outvars)):
            if name in rules.ARRAYWISE:
                result = rules.ARRAYWISE[name](*inputs, **params)
                return result if eqn.primitive.multiple_results else [result]
            if name == "convert_element_type":
                return inputs
        if not _has_terms(inputs):
            return self.evaluate(eqn, inputs)
        if is_real(eqn.outvars[0]):
            if name in rules.ELEMENTWISE:
                return [np.frompyfunc(functools.partial(_element, eqn), len(inputs), 1)(*inputs)]
            if name == "select_n" and not _varies(inputs[:1]):
                return [np.frompyfunc(rules.select, len(inputs), 1)(*inputs)]
            indices = [a for a, var in zip(inputs, eqn.invars, strict=True) if not is_real(var)]
            if rules.is_indexing(name, params) and not _has_terms(indices):
                return [_index(eqn, inputs)]
        if _varies(inputs):
            raise NoSeries(f"the field uses `{name}`, which is not smooth or has no series rule")
        return self.on_constants(eqn, inputs)

    def _on_whole_inputs(self, eqn: JaxprEqn, inputs: list) -> Sequence:
        """Record a primitive on `ArrayInput`s. A look-up in a long table takes that as one term."""
        name, params, first = eqn.primitive.name, eqn.params, inputs[0]
        if name in ("pattern", "copy", "stop_gradient"):
            return [dataclasses.replace(first, pattern=params.get("pattern", first.pattern))]
        if name == "slice":
            return [first.entries(rules.ARRAYWISE[name](first.indices, **params))]
        is_look_up = name in ("gather", "dynamic_slice") and _has_terms(inputs[1:])
        if is_look_up and not _varies(inputs):
            return self.on_constants(eqn, inputs)
        return self.apply(eqn, list(map(by_entry, inputs)))

    def evaluate(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        """Evaluate a jaxpr equation whose inputs are all known numbers."""
        return fold(eqn, inputs)

    def on_constants(self, eqn: JaxprEqn, inputs: list[np.ndarray]) -> Sequence:
        """Record any primitive on constant terms, as `abs` of a parameter: it needs no series."""
        return _opaque(self.tape, eqn, inputs)


def _is_real_but_for_integers(eqn: JaxprEqn, inputs: Sequence[np.ndarray]) -> bool:
    """Whether the result is real, and each operand is real or holds known integers."""
    operands = zip(inputs, eqn.invars, strict=True)
    return is_real(eqn.outvars[0]) and all(
        is_real(var) or a.dtype.kind in "biu" for a, var in operands
    )


def _has_terms(arrays: Sequence[np.ndarray]) -> bool:
    return any(isinstance(value, Term) for value in _flat(arrays))


def _varies(arrays: Sequence[np.ndarray]) -> bool:
    return any(map(degree, _flat(arrays)))


def _bind(eqn: JaxprEqn, inputs: Sequence) -> list[jax.Array]:
    arrays = [jnp.asarray(a, type_of(var).dtype) for a, var in zip(inputs, eqn.invars, strict=True)]
    result = eqn.primitive.bind(*arrays, **eqn.params)
    return result if eqn.primitive.multiple_results else [result]


def _element(eqn: JaxprEqn, *args: Value) -> Value:
    name = eqn.primitive.name
    if name == "mul" and 0 in args:  # 0 · ∞ is 0 too, as for an infinity with a zero tangent.
        return 0.0
    if not any(isinstance(arg, Term) for arg in args):
        return fold(eqn, args)[0].item()
    return rules.ELEMENTWISE[name](*args, *([eqn.params["y"]] if name == "integer_pow" else []))


def _index(eqn: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    """Record an indexing primitive as the affine map that it is, by computing its matrix."""
    data = [i for i, var in enumerate(eqn.invars) if is_real(var)]
    values = np.array(_flat([inputs[i] for i in data]), object)
    ends = np.cumsum([inputs[i].size for i in data])[:-1]

    def moved(flat: jax.Array) -> jax.Array:
        parts = dict(zip(data, jnp.split(flat, ends), strict=True))
        operands = [parts[i].reshape(a.shape) if i in parts else a for i, a in enumerate(inputs)]
        return _bind(eqn, operands)[0]

    with eagerly():
        basis = np.eye(len(values) + 1, len(values))
        images = np.asarray(jax.jit(jax.vmap(moved))(basis))
    # Only the entries that an output takes enter it, as the others may be infinite.
    result, weights = images[-1, ...].astype(object), np.nan_to_num(images[:-1] - images[-1])
    for source, *target in np.argwhere(weights):
        result[*target] += values[source] * float(weights[source, *target])
    return result


def _external(eqn: JaxprEqn, code: Any, *operands: Any) -> np.ndarray:
    """Record the call of an external function, which counts as varying whatever its operands."""
    function, tape = eqn.params["function"], code.term.tape
    rows = np.concatenate(list(map(by_entry, operands)), axis=-1, dtype=object)
    calls = [
        tape.record("external", (code.term, *row), math.inf, function)
        for row in rows.reshape(-1, rows.shape[-1])
    ]
    results = [tape.apply("result", a, function=k) for a in calls for k in range(function.size)]
    return np.array(results, object).reshape(type_of(eqn.outvars[0]).shape)


def _opaque(tape: Tape, eqn: JaxprEqn, inputs: list) -> list[np.ndarray]:
    """Record a primitive on constant terms as one operation, with a term for each output entry."""

    def run(*terms: jax.Array) -> list[jax.Array]:
        rest = iter(terms)  # The plain numbers stay off the tape, as they may be complex.
        parts = [[next(rest) if isinstance(v, Term) else v for v in _flat([a])] for a in inputs]
        return _bind(eqn, [jnp.array(p).reshape(a.shape) for p, a in zip(parts, inputs)])

    results = tape.apply("opaque", *(v for v in _flat(inputs) if isinstance(v, Term)), function=run)

    def entry(i: int, index: tuple[int, ...]) -> Term:
        return tape.apply("opaque", results, function=lambda arrays: arrays[i][index])

    shapes = [type_of(var).shape for var in eqn.outvars]
    return [
        np.array([entry(i, index) for index in np.ndindex(shape)], object).reshape(shape)
        for i, shape in enumerate(shapes)
    ]
