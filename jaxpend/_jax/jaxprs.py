"""Reading jaxprs."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params, subjaxprs
from jax.extend.core import Var as Var

from .fingerprint import RULES

# Primitives that only wrap a jaxpr.
CALLS = {"jit", "closed_call", "remat2", "checkpoint", *RULES}


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of `jaxpr`, and of all that it calls."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def literal_indices(jaxpr: Jaxpr) -> Iterator[tuple[int, int]]:
    """Literal indices that JAX leaves for run time, and the sizes of their axes.

    It does so with one that is out of range, and then silently takes the last entry.
    """
    literals: dict[Any, Any] = {}
    for eqn in jaxpr.eqns:
        # An index i arrives as select_n(i < 0, i, i + size).
        if eqn.primitive.name == "select_n" and isinstance(first := eqn.invars[1], Literal):
            literals[eqn.outvars[0]] = first.val
        if eqn.primitive.name == "dynamic_slice":
            sizes = eqn.invars[0].aval.shape  # type: ignore[attr-defined]
            for var, size in zip(eqn.invars[1:], sizes):
                if not isinstance(var, Literal) and var in literals:
                    yield int(literals[var]), size
    for inner in subjaxprs(jaxpr):
        yield from literal_indices(inner)


def evaluate(jaxpr: Jaxpr, consts: Sequence, *args: object) -> list:
    return jax.core.eval_jaxpr(jaxpr, consts, *args)


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    return jaxprs_in_params(eqn.params)
