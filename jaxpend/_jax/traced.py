"""A function as what it computed when it was traced.

JAX knows a function by its identity. So it compiles a fresh lambda again, and it keeps the old
program when a global that the function reads has changed. A `Traced` has neither fault.
"""

import contextlib
import dataclasses
import functools
import types
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .fingerprint import RULES, Fingerprint, fingerprint
from .jaxprs import equations, uses

_MAX_ORDER = 4  # The highest derivative that jaxpend takes of a user's function.


@dataclasses.dataclass(frozen=True)
class Traced:
    """It equals any other that computes the same, and JAX then shares their programs.

    Attributes:
        consts: `None` stands for a traced value that the function closed over. Those are passed
            to each call as `captured`, because derivative rules see only arguments.
    """

    fingerprint: Fingerprint
    structure: PyTreeDef = dataclasses.field(repr=False)
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    consts: tuple = dataclasses.field(compare=False, repr=False)

    @property
    def captures(self) -> int:
        return sum(const is None for const in self.consts)

    @functools.cached_property
    def uses(self) -> list[set[str]]:
        return uses(self.jaxpr)

    def __call__(self, captured: Sequence, *args: PyTree) -> PyTree:
        rest = iter(captured)
        consts = [next(rest) if const is None else const for const in self.consts]
        results = jax.core.eval_jaxpr(self.jaxpr, consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, results)


def trace(function: Callable, *args: PyTree, rules: bool = True) -> tuple[Traced, list]:
    """`function` as it is now, on arguments shaped like these, and the values that it captured.

    Args:
        rules: Whether custom derivative rules count. They do not if it is never differentiated.
    """
    closed, shape = _jaxpr(function, *args)
    captured = [c for c in closed.consts if isinstance(c, jax.core.Tracer)]
    # A copy, because the user may change an array in place.
    consts = tuple(
        None if isinstance(c, jax.core.Tracer) else c if isinstance(c, jax.Array) else np.array(c)
        for c in closed.consts
    )
    derivatives = _derivatives(closed) if rules else []
    identity = fingerprint(_without_consts(closed), consts, *derivatives)
    return Traced(identity, jax.tree.structure(shape), closed.jaxpr, consts), captured


def _jaxpr(function: Callable, *args: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    with jax.no_tracing(False):  # It reads the function, and compiles nothing.
        return jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)


def _without_consts(closed: ClosedJaxpr) -> types.SimpleNamespace:
    jaxpr = closed.jaxpr
    parts = {name: getattr(jaxpr, name) for name in ("constvars", "invars", "eqns", "outvars")}
    return types.SimpleNamespace(**parts)


def _derivatives(closed: ClosedJaxpr, order: int = 1, known: frozenset = frozenset()) -> list:
    """The jaxprs of the derivatives, if custom rules make them more than the function implies.

    Beyond the second they count only while the rules go on calling new functions with rules.
    """
    ruled = [eqn for eqn in equations(closed.jaxpr) if eqn.primitive.name in RULES]
    found = {fingerprint(eqn.params["call_jaxpr"]).digest for eqn in ruled}
    if not found or order > _MAX_ORDER or (order > 2 and found <= known):
        return []

    def pushed(*args: PyTree) -> PyTree:
        moves = [np.issubdtype(a.dtype, np.floating) for a in closed.in_avals]
        moved = [a for a, m in zip(args, moves) if m]

        def run(*values: jax.Array) -> list:
            new = iter(values)
            merged = (next(new) if m else a for a, m in zip(args, moves))
            return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *merged)

        return jax.jvp(run, moved, moved)

    with contextlib.suppress(Exception):  # Without a derivative there is nothing to get wrong.
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals]
        derivative = _jaxpr(pushed, *shapes)[0]
        consts = [None if isinstance(c, jax.core.Tracer) else c for c in derivative.consts]
        higher = _derivatives(derivative, order + 1, known | found)
        return [_without_consts(derivative), consts, *higher]
    return []
