"""Freeze a function as the jaxpr and the constants that it had when it was traced.

JAX knows a function by its identity. So it compiles a fresh lambda again, and it keeps the old
program when a global that the function reads has changed. A `Traced` has neither fault.
"""

import dataclasses
import functools
import types
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .complex_parts import in_real_arithmetic
from .fingerprint import RULES, Fingerprint, fingerprint
from .jaxprs import equations, uses
from .snapshot import has_mutable_arrays, snapshot
from .tangents import restrict

_MAX_ORDER = 4  # The highest derivative that jaxpend takes of a user's function.
# Stands for a derivative rule that JAX traces again for each program, and that may have changed by
# then. A program with this in its fingerprint is not cached on disk.
_MUTABLE_RULE = Fingerprint("", ("a derivative rule that may change",))


@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function. It equals any other that computes the same, so JAX shares their programs.

    Attributes:
        structure: The pytree structure of the result.
        consts: The constants of the jaxpr, with `None` for each tracer that the function closed
            over. Tracers are passed to each call as `captured`, because derivative rules see only
            arguments.
    """

    fingerprint: Fingerprint
    structure: PyTreeDef = dataclasses.field(repr=False)
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    consts: tuple = dataclasses.field(compare=False, repr=False)

    @property
    def captures(self) -> int:
        """The number of tracers that the function closed over."""
        return sum(const is None for const in self.consts)

    @functools.cached_property
    def uses(self) -> list[set[str]]:
        """For each input, the names of the primitives that depend on it."""
        return uses(self.jaxpr)

    def __call__(self, captured: Sequence, *args: PyTree) -> PyTree:
        rest = iter(captured)
        consts = [next(rest) if const is None else const for const in self.consts]
        results = jax.core.eval_jaxpr(self.jaxpr, consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, results)


def trace(function: Callable, *args: PyTree, rules: bool = True) -> tuple[Traced, list]:
    """Trace `function` on arguments shaped like `args`. Return it and the tracers it closes over.

    Args:
        rules: Whether the function is part of an equation, which jaxpend differentiates. Then its
            custom derivative rules enter the fingerprint, `stop_gradient` is removed, and complex
            numbers are taken apart.
    """
    closed, shape = _jaxpr(function, *args)
    closed = (
        _differentiable(in_real_arithmetic(closed)) if rules else snapshot(closed, keeps_stops=True)
    )
    captured = [c for c in closed.consts if isinstance(c, jax.core.Tracer)]
    consts = tuple(None if isinstance(c, jax.core.Tracer) else c for c in closed.consts)
    derivatives = _derivatives(closed) if rules else []
    identity = fingerprint(_without_consts(closed), consts, *derivatives)
    return Traced(identity, jax.tree.structure(shape), closed.jaxpr, consts), captured


def _jaxpr(function: Callable, *args: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    with jax.no_tracing(False):  # Allowed even where tracing is not: nothing is compiled.
        return jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)


def _without_consts(closed: ClosedJaxpr) -> types.SimpleNamespace:
    jaxpr = closed.jaxpr
    parts = {name: getattr(jaxpr, name) for name in ("constvars", "invars", "eqns", "outvars")}
    return types.SimpleNamespace(**parts)


def _derivative(closed: ClosedJaxpr, reverse: bool = False) -> ClosedJaxpr | None:
    """The jaxpr of the JVP of `closed`, or of its VJP if `reverse`; `None` if JAX has none."""
    moves = [np.issubdtype(a.dtype, np.floating) for a in closed.in_avals]

    def derivative(*args: PyTree) -> PyTree:
        whole = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
        function, moved = restrict(lambda args: whole(*args), args, moves)
        if not reverse:
            return jax.jvp(function, (moved,), (moved,))
        results, pull = jax.vjp(function, moved)
        return pull(results)

    try:
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals]
        return _jaxpr(derivative, *shapes)[0]
    except Exception:  # The user's derivative rules may raise anything.
        return None


def _differentiable(closed: ClosedJaxpr) -> ClosedJaxpr:
    """A snapshot without `stop_gradient`, unless that shields something which has no derivative."""
    has_stops = any(eqn.primitive.name == "stop_gradient" for eqn in equations(closed.jaxpr))
    plain = snapshot(closed, keeps_stops=False)
    return snapshot(closed, keeps_stops=True) if has_stops and not _derivative(plain) else plain


def _derivatives(closed: ClosedJaxpr, order: int = 1, known: frozenset = frozenset()) -> list:
    """The jaxprs of the derivatives, for the fingerprint of a function with custom rules.

    Orders beyond the second count only while the rules go on calling new functions with rules.
    """
    ruled = [eqn for eqn in equations(closed.jaxpr) if eqn.primitive.name in RULES]
    found = {fingerprint(eqn.params["call_jaxpr"]).digest for eqn in ruled}
    if not found or (order > 2 and found <= known):
        return []
    is_reverse = any(eqn.primitive.name == "custom_vjp_call" for eqn in ruled)
    if order > _MAX_ORDER or not (derivative := _derivative(closed, is_reverse)):
        return [_MUTABLE_RULE]
    consts = [None if isinstance(c, jax.core.Tracer) else c for c in derivative.consts]
    parts = [
        _without_consts(derivative),
        consts,
        *_derivatives(derivative, order + 1, known | found),
    ]
    is_settled = not is_reverse and not has_mutable_arrays(derivative)
    return parts if is_settled else [*parts, _MUTABLE_RULE]
