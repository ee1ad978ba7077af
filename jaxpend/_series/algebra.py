"""Symbolic tests on an expression graph: positivity, poles, NaN, and piecewise constancy."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.pattern import POSITIVE
from .continuity import CONTINUOUS, TOTAL
from .graph import OUTCOME, Graph, Node

_COPIES = ("convert_element_type", "copy")
_SCALAR_RESHAPES = ("broadcast_in_dim", "reduce_sum", "reshape", "squeeze")
_AFFINE: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "neg", "mul")},
    **dict.fromkeys(_COPIES, operator.pos),
    "div": operator.truediv,
}


def _product(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def _quotient(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, 0, a / b)


def by_side(side: Array, below: Array | float, above: Array | float) -> Array:
    """Return `below` where `side` is negative, and `above` elsewhere.

    On the switching surface the two are equal. Always taking `above` there lets kinks cancel.
    """
    return jnp.where(side < 0, below, above)


def _settled_by_side(side: Array, below: Array, above: Array) -> Array:
    return jnp.where(side == 0, jnp.fmax(below, above), by_side(side, below, above))


_SETTLED: dict[str, Callable] = {
    "mul": _product,
    "div": _quotient,
    "kink": _settled_by_side,
    "modulus": _product,
}


class Algebra:
    """Cached symbolic analyses of the nodes of one graph, which may add new nodes to that graph."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.settled = functools.cache(self._settled)
        self.fraction = functools.cache(self._fraction)

    def _settled(self, node: Node) -> Node:
        """Return a node with the entries of `node` that are constant until a switch, else NaN.

        An example is max(u, 0) while u < 0. The new node repeats the computation with NaN for the
        time and the state, and with the rule 0 · NaN = 0.
        """
        if not node.varies:
            return node
        is_known = node.name in CONTINUOUS or node.name in (*_SETTLED, "mask")
        are_real = node.is_real and all(arg.is_real for arg in node.args if arg.varies)
        if not (node.sources & OUTCOME and is_known and are_real):
            return self._graph.constant(np.full(node.shape, np.nan))
        function = _SETTLED.get(node.name, node.function)
        args = map(self.settled, node.args)
        return self._graph.apply(function, *args, shape=node.shape, key=("settled", node))

    def _affine_in_a_norm(self, node: Node) -> tuple[Node, Node, Node | None] | None:
        """Write a node as a · r + b, with a and b constant and r the root of a sum of squares."""
        name, apply = node.name, self._graph.apply
        if name == "sqrt" and _count_of_squares(node.args[0]) > 1:
            return node, self._graph.constant(1.0), None
        varying, is_sum = [arg for arg in node.args if arg.varies], name in ("add", "sub")
        is_affine = len(varying) == 1 and (is_sum or unscaled(node) is not node)
        if not is_affine or not (found := self._affine_in_a_norm(varying[0])):
            return None

        def with_operand(new: Node) -> Node:
            operands = (new if arg.varies else arg for arg in node.args)
            return apply(_AFFINE[name], *operands)

        norm, a, b = found
        if not is_sum:
            return norm, with_operand(a), b and with_operand(b)
        is_subtracted = name == "sub" and node.args[1].varies
        offset = with_operand(b or self._graph.constant(0.0))
        return norm, apply(operator.neg, a) if is_subtracted else a, offset

    def without_norm(self, u: Node) -> tuple[Node, Node] | None:
        """For u = a √q + b, with q a sum of squares, a|a| q + b|b| and the node √q; else None.

        The first has the sign of u, but is smooth at q = 0, where a rotor starts in its clearance.
        """
        if not (found := self._affine_in_a_norm(u)) or found[2] is None:
            return None
        apply, norm = self._graph.apply, found[0]
        a, b = (apply(_signed_square, part) for part in (found[1], found[2]))
        return apply(
            operator.add, apply(operator.mul, a, *norm.args, name="mul"), b, name="add"
        ), norm

    def _fraction(self, node: Node) -> tuple[Node, Node] | None:
        """Write a node as (numerator, denominator) without poles; None if it shows no pole."""
        name, args, apply = node.name, node.args, self._graph.apply
        one, times = self._graph.constant(1.0), functools.partial(apply, operator.mul, name="mul")
        if not node.varies or not node.is_real:
            return None
        if name == "tan":
            return apply(jnp.sin, *args, name="sin"), apply(jnp.cos, *args, name="cos")
        if name == "integer_pow" and node.exponent < 0 and not is_positive(args[0]):
            return one, functools.reduce(times, args * -node.exponent)
        if name not in (*_COPIES, "neg", "add", "sub", "mul", "div"):
            return None
        parts = [self.fraction(arg) for arg in args]
        if not any(parts) and (name != "div" or not args[1].varies or is_positive(args[1])):
            return None
        (a, b), (c, d), *_ = *(part or (arg, one) for part, arg in zip(parts, args)), (one, one)
        if name in ("add", "sub"):
            return apply(getattr(operator, name), times(a, d), times(c, b), name=name), times(b, d)
        if name in ("mul", "div"):
            return (times(a, c), times(b, d)) if name == "mul" else (times(a, d), times(b, c))
        return apply(operator.neg, a, name=name) if name == "neg" else a, b


def is_positive(node: Node, or_zero: bool = False) -> bool:
    """Whether the form of the expression shows that it is positive (or zero), as for 1 + u²."""
    name, args = node.name, node.args
    if node.value is not None:
        return bool(np.all(np.asarray(node.value) >= 0 if or_zero else np.asarray(node.value) > 0))
    if node.pattern:
        return set(node.pattern) <= {POSITIVE, "1", *"0" * or_zero}
    if name == "add":
        return all(is_positive(a, True) for a in args) and (or_zero or any(map(is_positive, args)))
    if squared(node) or name in ("abs", "modulus"):
        return or_zero
    if name in (*_COPIES, "broadcast_in_dim", "sqrt", "mul", "div"):
        return all(is_positive(arg, or_zero) for arg in args)
    return name in ("exp", "cosh")


def _count_of_squares(node: Node) -> float:
    """How many varying squares a sum has, with positive weights; −∞ if it has any other term."""
    if not node.varies:
        return 0 if is_positive(node, or_zero=True) else -np.inf
    if squared(node):
        return 1
    if node.name == "dot_general" and node.args[0] is node.args[1] and node.size == 1:
        return node.args[0].size
    if node.name == "reduce_sum":
        return node.args[0].size // node.size * _count_of_squares(node.args[0])
    is_sum = node.name == "add" or (node.name != "neg" and unscaled(node) is not node)
    return sum(map(_count_of_squares, node.args)) if is_sum else -np.inf


def _signed_square(a: Array) -> Array:
    return a * jnp.abs(a)


def squared(node: Node) -> Node | None:
    """Return u if the node computes u², and None otherwise."""
    is_product = node.name == "mul" and node.args[0] is node.args[1]
    return node.args[0] if is_product or node.name == "square" or node.exponent == 2 else None


def unwrapped(node: Node) -> Node:
    """Strip from a node any copies, type conversions and reshapings of a single entry."""
    is_single = node.name in _SCALAR_RESHAPES and node.size == node.args[0].size == 1
    is_same = node.args and node.args[0].varies and (is_single or node.name in _COPIES)
    return unwrapped(node.args[0]) if is_same else node


def unscaled(node: Node) -> Node:
    """Strip the constant factors from a node. The result has the same zeros."""
    varying = [arg for arg in node.args if arg.varies]
    is_scaled = node.name in (*_COPIES, "neg", "mul") or (
        node.name == "div" and node.args[0].varies
    )
    return unscaled(varying[0]) if is_scaled and len(varying) == 1 else node


def may_be_nan(graph: Graph, node: Node) -> bool:
    """Whether a node may be NaN at a finite state. A constant divisor is taken not to be zero."""

    def is_total(node: Node) -> bool:
        if node.value is not None:
            return bool(np.all(np.isfinite(node.value)))
        if node.name == "div":
            return not node.args[1].varies or is_positive(node.args[1])
        is_harmless = node.name in ("", "integer_pow", "mask", *_SETTLED) and node.exponent >= 0
        return node.name in TOTAL or is_harmless or not node.is_real

    return not all(map(is_total, graph.needed_for([node], through_switches=False)))
