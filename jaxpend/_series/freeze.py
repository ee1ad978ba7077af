"""From a jaxpr to its graph: one rule for each primitive that is not smooth."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.fingerprint import RULES
from .._jax.jaxprs import (
    CALLS,
    JaxprEqn,
    Literal,
    bind,
    equations,
    inner_jaxprs,
    is_float,
    library_function,
    open_jaxpr,
    scan_arity,
    type_of,
)
from .._jax.tracing import eagerly
from .graph import OUTCOME, STATE, Cell, Floor, Graph, Node, Side

_ORDERS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
_EQUALITIES = {"eq": operator.eq, "ne": operator.ne}
_JUMPS = {*_ORDERS, "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_SWITCHES = {*_JUMPS, "abs", "max", "min", "clamp", "reduce_max", "reduce_min"}
_ROOTS = ("pow", "sqrt", "cbrt")
_MAX_UNROLLED = 64  # The turns of a loop, or the entries of a maximum.
_UNDER_A_ROOT = 1e-200  # In place of a zero that stays zero, where a root has no series.


def _primitives(eqn: JaxprEqn) -> set[str]:
    return {inner.primitive.name for jaxpr in inner_jaxprs(eqn) for inner in equations(jaxpr)}


def _choose(which: Array, *cases: Array) -> Array:
    return lax.select_n(which, *jnp.broadcast_arrays(*cases, which)[:-1])


def _as_float(value: Array) -> Array:
    return jnp.asarray(value, float)


def _lifted(u: Array) -> Array:
    return u + _UNDER_A_ROOT


class Freezer:
    """It reads one function.

    Attributes:
        hidden: The nodes that may jump where no switch shows it, with the name of their primitive.
        roots: The square roots of what varies, and the like, whose slope at zero is infinite.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.hidden: dict[Node, str] = {}
        self.roots: set[Node] = set()
        self._zero, self._has_switches = self.graph.constant(0.0), False
        self._zeros, self._is_generic = {self._zero}, False
        self._picks: dict[frozenset[Node], Node] = {}  # Whether a maximum is this argument.
        self._squares: dict[Node, Node] = {}

    def read(self, program: Any, inputs: Sequence[Node]) -> list[Node]:
        """Twice, because what `==` means depends on the switches that come after it."""
        outputs = self._inline(program, inputs)
        self._has_switches = any(node.sources & OUTCOME for node in outputs)
        return self._inline(program, inputs) if self._has_switches else outputs

    def _inline(self, program: Any, inputs: Sequence[Node]) -> list[Node]:
        jaxpr, consts = open_jaxpr(program), getattr(program, "consts", ())
        nodes = *map(self.graph.constant, consts), *inputs
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), nodes, strict=True))

        def read(var: Any) -> Node:
            if not isinstance(var, Literal):
                return known[var]
            node = self.graph.constant(var.val)
            self._zeros |= set() if np.any(var.val) else {node}
            return node

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._apply(eqn, *map(read, eqn.invars)), strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, *args: Node) -> Sequence[Node]:
        varies = any(arg.varies for arg in args)
        if varies and all(map(is_float, eqn.invars)) and (node := self._elementwise(eqn, *args)):
            dtype = type_of(eqn.outvars[0]).dtype
            return [self.graph.apply(lambda a: jnp.asarray(a, dtype), node, key=dtype)]
        if (nodes := self._opened(eqn, args, varies)) is not None:
            return nodes
        nodes = self._as_it_is(eqn, args)
        name = eqn.primitive.name
        if self._has_switches and name in ("sort", "gather") and not any(a.sources for a in args):
            with eagerly():  # `interp` sorts a periodic table, which no kernel can do.
                return [self.graph.constant(np.asarray(a)) for a in self.graph.evaluate(nodes, {})]
        if any(a.sources & STATE for a in args) and _JUMPS & {name, *_primitives(eqn)}:
            self.hidden.update(dict.fromkeys(nodes, name))
        return nodes

    def _as_it_is(self, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node]:
        name, apply = eqn.primitive.name, self.graph.apply
        if name in _ROOTS and args[0].varies and args[0].sources & OUTCOME:
            args = apply(_lifted, args[0]), *args[1:]
        key = eqn.primitive, *sorted(eqn.params.items())
        shapes = [type_of(var).shape for var in eqn.outvars]
        run = functools.partial(bind, eqn)
        if eqn.primitive.multiple_results:
            whole = apply(run, *args, shape=(), key=key)
            return [self._item(whole, i, shape) for i, shape in enumerate(shapes)]
        node = apply(run, *args, shape=shapes[0], key=key, selects=name == "select_n")
        if name in _ROOTS and args[0].varies and not np.all(getattr(eqn.invars[-1], "val", 0) > 1):
            self.roots.add(node)
        is_power = name == "integer_pow" and eqn.params["y"] == 2
        if is_power or name == "square" or (name == "mul" and args[0] is args[1]):
            self._squares[node] = args[0]
        if name in ("convert_element_type", "broadcast_in_dim") and args[0] in self._zeros:
            self._zeros.add(node)
        return [node]

    def _item(self, node: Node, index: Any, shape: tuple[int, ...]) -> Node:
        return self.graph.apply(operator.itemgetter(index), node, shape=shape, key=repr(index))

    def _opened(self, eqn: JaxprEqn, args: Sequence[Node], varies: bool) -> Sequence[Node] | None:
        """The inside of a call, a choice or a short loop."""
        name, params = eqn.primitive.name, eqn.params
        if name in CALLS and name not in RULES:
            was_generic = self._is_generic
            self._is_generic |= library_function(eqn) == "_interp"  # Its `==` only guard the knots.
            nodes = self._inline(params.get("jaxpr") or params["call_jaxpr"], args)
            self._is_generic = was_generic
            return nodes
        if not varies or "while" in (inside := _primitives(eqn)):
            return None
        if name == "cond" and not params.get("branches_platforms"):
            branches = [self._inline(branch, args[1:]) for branch in params["branches"]]
            return [self._select(args[0], *cases) for cases in zip(*branches, strict=True)]
        if name in RULES and (inside & _SWITCHES or self._is_generic):
            return self._inline(params["call_jaxpr"], args)
        if name == "scan" and inside & _SWITCHES and 0 < params["length"] <= _MAX_UNROLLED:
            return self._unrolled(eqn, args)
        return None

    def _unrolled(self, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node]:
        fixed, carried = scan_arity(eqn)
        carry, rows = list(args[fixed : fixed + carried]), []
        way = -1 if eqn.params["reverse"] else 1
        for k in range(eqn.params["length"])[::way]:
            entries = [self._item(a, k, a.shape[1:]) for a in args[fixed + carried :]]
            results = self._inline(eqn.params["jaxpr"], [*args[:fixed], *carry, *entries])
            carry = results[:carried]
            rows.append(results[carried:])
        stacked = [
            self.graph.apply(lambda *a: jnp.stack(a), *c, shape=(len(c), *c[0].shape), key="stack")
            for c in zip(*rows[::way], strict=True)
        ]
        return carry + stacked

    def _elementwise(self, eqn: JaxprEqn, a: Node, *rest: Node) -> Node | None:
        """The frozen form of an operation on real numbers, if it has switches."""
        name, apply, b = eqn.primitive.name, self.graph.apply, (*rest, self._zero)[0]
        match library_function(eqn) if len(eqn.outvars) == 1 else None:
            case "searchsorted" if len(rest) == 1 and len(a.shape) == 1 and not a.varies:
                return self.graph.switch(Cell, b, a, jumps=not self._is_generic)
            case "remainder" if len(rest) == 1:
                return self._less_multiple(a, b, self._floor)
            case "floor_divide" if len(rest) == 1:
                return self._floor(apply(operator.truediv, a, b))
            case "signbit" if not rest and not is_float(eqn.outvars[0]):
                return self._compare(operator.lt, a, b)
        match name:
            case "lt" | "le" | "gt" | "ge":
                return self._compare(_ORDERS[name], a, b)
            case "eq" | "ne":
                return self._equality(_EQUALITIES[name], a, b)
            case "sign":
                return self._side(a, b, jumps=True)
            case "abs":
                return self._abs(a)
            case "sqrt" if a in self._squares:
                return self._abs(self._squares[a])
            case "max" | "min":
                return self._extreme(name, a, b)
            case "clamp":
                return self._extreme("min", self._extreme("max", b, a), rest[1])
            case "reduce_max" | "reduce_min":
                return self._reduced(name[-3:], a, tuple(eqn.params["axes"]))
            case "floor":
                return self._floor(a)
            case "ceil":
                return apply(operator.neg, self._floor(apply(operator.neg, a)))
            case "round":
                return self._floor(apply(operator.add, a, self.graph.constant(0.5)))
            case "rem":
                return self._less_multiple(a, b, self._truncated)
            case "convert_element_type" if np.issubdtype(eqn.params["new_dtype"], np.integer):
                return self._truncated(a)
            case "atan2" if self._has_switches:
                return apply(_angle, a, b, *(self._side(u, self._zero, True) for u in (a, b)))
        return None

    def _difference(self, a: Node, b: Node) -> Node:
        is_plain = b in self._zeros and b.shape in ((), a.shape)
        return self.graph.apply(_as_float, a if is_plain else self.graph.apply(operator.sub, a, b))

    def _side(self, a: Node, b: Node, jumps: bool) -> Node:
        """The sign of a − b."""
        if a in self._zeros or self.graph.known(Side, self._difference(b, a)):
            opposite = self.graph.switch(Side, self._difference(b, a), jumps=jumps)
            return self.graph.apply(operator.neg, opposite)
        return self.graph.switch(Side, self._difference(a, b), jumps=jumps)

    def _compare(self, order: Callable, a: Node, b: Node, jumps: bool = True) -> Node:
        return self.graph.apply(order, self._side(a, b, jumps), self._zero)

    def _equality(self, test: Callable, a: Node, b: Node) -> Node | None:
        """It holds only at isolated times, so it is left alone unless a switch decides it."""
        if (picked := self._picks.get(frozenset([a, b]))) is not None:
            return self.graph.apply(test, picked, self.graph.constant(True))
        if a is b or self._is_generic:
            shape = np.broadcast_shapes(a.shape, b.shape)
            return self.graph.constant(np.full(shape, test(a is b, True)))
        if any(self.graph.known(Side, self._difference(*pair)) for pair in ((a, b), (b, a))):
            return self._compare(test, a, b, jumps=False)
        return None

    def _select(self, which: Node, *cases: Node) -> Node:
        return self.graph.apply(_choose, which, *cases, selects=True)

    def _abs(self, a: Node) -> Node:
        return self.graph.apply(operator.mul, self._side(a, self._zero, jumps=False), a)

    def _extreme(self, name: str, a: Node, b: Node) -> Node:
        if not (a.varies or b.varies):
            return self.graph.apply(jnp.maximum if name == "max" else jnp.minimum, a, b)
        order = operator.ge if name == "max" else operator.le
        picks = [self._compare(order, *pair, jumps=False) for pair in ((a, b), (b, a))]
        node = self._select(picks[0], b, a)
        result = self.graph.apply(lambda a: jnp.asarray(a, float), node, key=np.dtype(float))
        self._picks.update({frozenset([result, u]): pick for u, pick in zip((a, b), picks)})
        return node

    def _reduced(self, name: str, a: Node, axes: tuple[int, ...]) -> Node | None:
        if not 0 < math.prod(lengths := [a.shape[axis] for axis in axes]) <= _MAX_UNROLLED:
            return None
        shape = tuple(n for axis, n in enumerate(a.shape) if axis not in axes)
        places = (dict(zip(axes, index)) for index in np.ndindex(*lengths))
        indices = (tuple(p.get(axis, slice(None)) for axis in range(len(a.shape))) for p in places)
        entries = [self._item(a, index, shape) for index in indices]
        return functools.reduce(functools.partial(self._extreme, name), entries)

    def _floor(self, a: Node) -> Node:
        return self.graph.switch(Floor, self.graph.apply(_as_float, a), jumps=True)

    def _truncated(self, a: Node) -> Node:
        return self.graph.apply(lambda n: n + (n < 0), self._floor(a), key="toward zero")

    def _less_multiple(self, a: Node, b: Node, whole: Callable[[Node], Node]) -> Node:
        count = whole(self.graph.apply(operator.truediv, a, b))
        return self.graph.apply(lambda a, b, n: a - n * b, a, b, count, key="remainder")


def _angle(y: Array, x: Array, side_of_y: Array, side_of_x: Array) -> Array:
    """`atan2`, continued smoothly across its cut."""
    flip = jnp.where(side_of_x < 0, -1.0, 1.0)
    return jnp.arctan2(flip * y, flip * x) + (1 - flip) / 2 * jnp.where(
        side_of_y < 0, -np.pi, np.pi
    )
