"""Inspect and evaluate jaxprs, JAX's intermediate representation of a traced function."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import SupportsInt, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr as ClosedJaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params, subjaxprs
from jax.extend.core import Var as Var

from .fingerprint import RULES, fingerprint

# Primitives that only wrap a jaxpr. Those of `RULES` add a custom derivative.
CALLS = {"jit", "closed_call", "remat2", "checkpoint", *RULES}


def type_of(var: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, var.aval)


def open_jaxpr(program: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """The `Jaxpr` of `program`, without its constants if it is closed."""
    return cast(Jaxpr, getattr(program, "jaxpr", program))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations of `jaxpr`, and of every jaxpr that it calls."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def literal_indices(jaxpr: Jaxpr) -> Iterator[tuple[int, int]]:
    """Yield each constant index that reaches a dynamic slice, with the size of its axis.

    JAX does so with an index that is out of range, and then silently takes the last entry.
    """
    literals: dict[Var, SupportsInt] = {}
    for eqn in jaxpr.eqns:
        # An index i arrives as select_n(i < 0, i, i + size).
        if eqn.primitive.name == "select_n" and isinstance(first := eqn.invars[1], Literal):
            literals[eqn.outvars[0]] = first.val
        if eqn.primitive.name == "dynamic_slice":
            sizes = type_of(eqn.invars[0]).shape
            for var, size in zip(eqn.invars[1:], sizes):
                if not isinstance(var, Literal) and var in literals:
                    yield int(literals[var]), size
    for inner in subjaxprs(jaxpr):
        yield from literal_indices(inner)


def uses(jaxpr: Jaxpr) -> list[set[str]]:
    """For each input, the names of the primitives that depend on it.

    A set also has `"divisor"` if the input reaches a divisor, a logarithm or the base of a negative
    integer power.
    """
    found: list[set[str]] = [set() for _ in jaxpr.invars]

    def walk(jaxpr: Jaxpr, inputs: Sequence[frozenset[int]]) -> list[frozenset[int]]:
        known: dict[object, frozenset[int]] = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Sequence) -> list[frozenset[int]]:
            return [known.get(v, frozenset()) if isinstance(v, Var) else frozenset() for v in atoms]

        for eqn in jaxpr.eqns:
            name, sources = eqn.primitive.name, read(eqn.invars)
            if name in CALLS and name not in RULES:
                known.update(zip(eqn.outvars, walk(next(inner_jaxprs(eqn)), sources), strict=True))
                continue
            # "y" is the exponent of `integer_pow`. A loop or a branch counts as one operation.
            divides = name in ("div", "rem", "log") or eqn.params.get("y", 0) < 0
            for index in (merged := frozenset[int]().union(*sources)):
                found[index] |= {name, "divisor"} if divides and index in sources[-1] else {name}
            known.update(dict.fromkeys(eqn.outvars, merged))
        return read(jaxpr.outvars)

    walk(jaxpr, [frozenset([index]) for index in range(len(found))])
    return found


def evaluate(jaxpr: Jaxpr, consts: Sequence, *args: object) -> list:
    return jax.core.eval_jaxpr(jaxpr, consts, *args)


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    return jaxprs_in_params(eqn.params)


def inner_programs(eqn: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    """Yield the jaxprs among the parameters of `eqn`, with their constants if they are closed."""
    for value in eqn.params.values():
        parts = value if isinstance(value, tuple) else (value,)
        yield from (part for part in parts if isinstance(part, Jaxpr | ClosedJaxpr))


def is_float(var: Var | Literal) -> bool:
    """Whether `var` has a floating-point type of any precision."""
    dtype = getattr(var.aval, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, np.floating)


def is_real(var: Var | Literal) -> bool:
    """Whether `var` has the type float64."""
    return bool(getattr(var.aval, "dtype", None) == np.float64)


def bind(eqn: JaxprEqn, *args: object) -> object:
    """Evaluate the equation `eqn` on `args`. A primitive with several results gives a list."""
    return eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))


def scan_arity(eqn: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried.

    Both keep their shape in the body, whereas a scanned operand loses an axis.
    """
    body = open_jaxpr(eqn.params["jaxpr"])
    whole, carried = (
        sum(type_of(a).shape == type_of(b).shape for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return whole - carried, carried


def library_function(eqn: JaxprEqn) -> str | None:
    """The name of the function of `jax.numpy` that the equation calls, if it does."""
    if eqn.primitive.name != "jit":
        return None
    source = open_jaxpr(eqn.params["jaxpr"]).debug_info.func_src_info or ""
    return eqn.params["name"] if os.path.dirname(jax.__file__) + os.sep in source else None


def operand_types(eqn: JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    """The types for which the call `eqn` was traced. Its operands may no longer be as weak."""
    avals = map(type_of, open_jaxpr(eqn.params["jaxpr"]).invars)
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def is_call_of(function: Callable, eqn: JaxprEqn, in_axes: tuple = (), **options: object) -> bool:
    """Whether `eqn` computes exactly the jitted library `function` of its operands.

    The name does not tell, because a call keeps it under `vmap`, `grad` and `partial`.

    Args:
        in_axes: If given, the function may also be mapped along these axes, any number of times.
        options: The keyword arguments of `function`.
    """
    if library_function(eqn) != function.__name__:
        return False
    types, computed = operand_types(eqn), fingerprint(eqn.params["jaxpr"])
    candidate: Callable = functools.partial(function, **options)
    for _ in range(1 + max(len(a.shape) for a in types) * bool(in_axes)):
        with contextlib.suppress(TypeError, ValueError):
            (fresh,) = jax.make_jaxpr(candidate)(*types).eqns
            if fingerprint(fresh.params["jaxpr"]) == computed:
                return True
        candidate = jax.vmap(candidate, in_axes)
    return False
