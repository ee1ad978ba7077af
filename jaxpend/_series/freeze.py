"""Convert a jaxpr to a `Graph`, replacing each nonsmooth primitive by its frozen form.

The frozen form, from `forms.py`, takes the values (outcomes) of step functions (switches) as
inputs, and is smooth while those are held fixed: |u| becomes σ · u, with σ the outcome of sign u.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.fingerprint import RULES
from .._jax.jaxprs import (
    CALLS,
    JaxprEqn,
    Literal,
    bind,
    equations,
    inner_jaxprs,
    is_call_of,
    is_float,
    is_real,
    library_function,
    open_jaxpr,
    scan_arity,
    type_of,
)
from .._jax.tracing import eagerly
from . import steps
from .algebra import is_positive, squared
from .continuity import BOUNDED, may_jump
from .forms import MAX_UNROLLED, Forms
from .graph import OUTCOME, STATE, Graph, Node

_ORDERS = {name: getattr(operator, name[:2]) for name in ("lt", "le", "gt", "ge", "lt_to", "le_to")}
_EQUALITIES = {"eq": operator.eq, "ne": operator.ne}
# A short loop that has one of these primitives is unrolled, so that they can be frozen.
_SWITCHES = """abs argmax argmin atan2 ceil clamp floor ge gt le le_to lt lt_to max min reduce_max
reduce_min rem round sign top_k"""
_ROOTS = ("pow", "sqrt", "cbrt")
_METHODS = ("scan", "scan_unrolled", "sort", "compare_all")  # The methods of `searchsorted`.


def _primitives(eqn: JaxprEqn) -> set[str]:
    return {inner.primitive.name for jaxpr in inner_jaxprs(eqn) for inner in equations(jaxpr)}


def _equalities_in(condition: Node, is_true: bool = True) -> Iterator[tuple[Node, bool]]:
    """Yield the unfrozen tests == and != on reals within a condition.

    Each comes with whether equality of its operands tends to make the condition true.
    """
    if condition.name in _EQUALITIES and all(arg.is_real for arg in condition.args):
        yield condition, is_true == (condition.name == "eq")
    elif condition.varies and not condition.is_real:
        for arg in condition.args:
            yield from _equalities_in(arg, is_true != (condition.name == "not"))


class Freezer:
    """Builds the graph of one function from its jaxpr, with the outcomes of switches as inputs.

    Attributes:
        hidden: The nodes that may jump where no switch shows it, with the name of their primitive.
        roots: The roots of varying arguments whose slope at zero is infinite, and the fractional
            powers that start from zero at a switch. Neither has a Taylor series at that zero.
        insides: For each call or loop that has no switch, and so is not inlined, its results as
            computed from its inlined body.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.forms = Forms(self.graph)
        self.hidden: dict[Node, str] = {}
        self.roots: set[Node] = set()
        self.insides: dict[Node, list[Node]] = {}
        self._has_switches = False
        self._libraries: list[str] = []  # The stack of JAX library functions being inlined.

    def read(self, program: Any, inputs: Sequence[Node]) -> list[Node]:
        """Add a jaxpr to the graph, and return the nodes of its outputs.

        A jaxpr with switches is read twice, because the meaning of `==` depends on later switches.
        """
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
            self.forms.zeros |= set() if np.any(var.val) else {node}
            return node

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._apply(eqn, *map(read, eqn.invars)), strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, *args: Node) -> Sequence[Node]:
        name, varies = eqn.primitive.name, any(arg.varies for arg in args)
        if not varies and name not in CALLS:
            self.forms.note_use(name, args)
        if varies and all(map(is_float, eqn.invars)) and (forms := self._frozen(eqn, *args)):
            return [self.forms.cast(a, type_of(var).dtype) for a, var in zip(forms, eqn.outvars)]
        if (nodes := self._inline_control_flow(eqn, args, varies)) is not None:
            return nodes
        is_root = name in _ROOTS and args[0].varies and is_real(eqn.outvars[0])
        nodes = [self._root(eqn, *args)] if is_root else self._unchanged(eqn, args)
        if self._has_switches and name in ("sort", "gather") and not any(a.sources for a in args):
            with eagerly():  # `interp` sorts a periodic table, which no kernel can do.
                return [self.graph.constant(np.asarray(a)) for a in self.graph.evaluate(nodes, {})]
        if varies and (inside := self._inline_body(eqn, args)):
            self.insides.update(dict.fromkeys(nodes, inside))
        if name == "select_n":
            self._note_choice(*args)
        has_poles = name in BOUNDED and self.forms.algebra.fraction(args[0])
        if any(a.sources & STATE for a in args) and (has_poles or may_jump(eqn)):
            self.hidden.update(dict.fromkeys(nodes, name))
        return nodes

    def _unchanged(self, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node]:
        """Return nodes that apply the primitive of `eqn` unchanged."""
        name, apply = eqn.primitive.name, self.graph.apply
        key: Any = eqn.primitive, *sorted(eqn.params.items())
        run = functools.partial(bind, eqn)
        if eqn.primitive.multiple_results:
            whole = apply(run, *args, shape=(), key=key, name=name, is_real=False)
            types = enumerate(eqn.outvars)
            return [self.forms.item(whole, i, type_of(v).shape, is_real(v)) for i, v in types]
        (var,), exponent = eqn.outvars, eqn.params["y"] if name == "integer_pow" else 0
        if name == "sub" and is_real(var):  # So that v == w and sign(v − w) share their switch.
            key = operator.sub
        details = {"name": name, "exponent": exponent, "is_real": is_real(var)}
        details["pattern"] = eqn.params["pattern"] if name == "pattern" else ""
        node = apply(run, *args, shape=type_of(var).shape, key=key, **details)
        if name in ("convert_element_type", "broadcast_in_dim") and args[0] in self.forms.zeros:
            self.forms.zeros.add(node)
        return [node]

    def _root(self, eqn: JaxprEqn, u: Node, exponent: Node | None = None) -> Node:
        power = np.asarray(getattr(eqn.invars[-1], "val", 0.5))  # If unknown, assume a root.
        vanishes = self.forms.may_vanish_at_a_switch(u) and (power % 1).any()
        is_steep = vanishes or not np.all(power > 1)

        def root_of(u: Node) -> Node:
            (node,) = self._unchanged(eqn, [u, exponent] if exponent else [u])
            self.roots |= {node} if u.varies and is_steep else set()
            return node

        if exponent is None:
            return self.forms.root(root_of, u, 1 / 2 if eqn.primitive.name == "sqrt" else 1 / 3)
        is_known = exponent.value is not None and not exponent.shape
        known = float(exponent.value) if is_known else exponent
        return root_of(u) if exponent.varies else self.forms.root(root_of, u, known)

    def _note_choice(self, which: Node, *cases: Node) -> None:
        """Make a separate case of each equality in `which` whose branch is bounded by a switch.

        Such an equality, as in static friction, is more than a guard against 0 / 0.
        """
        for test, is_true in _equalities_in(which) if len(cases) == 2 else ():
            a, b = test.args
            is_bounded = (which.sources | cases[is_true].sources) & OUTCOME & ~test.sources
            if is_bounded and a is not b and self._is_the_users:
                self.forms.single_out(a, b)

    @property
    def _is_the_users(self) -> bool:
        """Whether the user wrote the current primitive, and not a function of JAX's library."""
        return self._libraries in ([], ["_where"])

    def _inline_control_flow(
        self, eqn: JaxprEqn, args: Sequence[Node], varies: bool
    ) -> Sequence[Node] | None:
        """Inline a call, a `cond` or a short loop; return None if the equation stays whole."""
        name, params, outer = eqn.primitive.name, eqn.params, self._libraries
        if name in CALLS and name not in RULES:
            self._libraries = [*outer, *filter(None, [library_function(eqn)])]
            nodes = self._inline(params.get("jaxpr") or params["call_jaxpr"], args)
            self._libraries = outer
            return nodes
        if not varies or "while" in (inside := _primitives(eqn)):
            return None
        if name == "cond" and not params.get("branches_platforms"):
            branches = [self._inline(branch, args[1:]) for branch in params["branches"]]
            results = list(zip(*branches, strict=True))
            for cases in results:
                self._note_choice(args[0], *cases)
            return [self.forms.select(args[0], *cases) for cases in results]
        return None if inside.isdisjoint(_SWITCHES.split()) else self._inline_body(eqn, args)

    def _inline_body(self, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node] | None:
        """Inline the body of a call with a derivative rule, or of a short loop; else None."""
        name, params = eqn.primitive.name, eqn.params
        if "while" in _primitives(eqn):
            return None
        if name == "scan" and 0 < params["length"] <= MAX_UNROLLED:
            return self._unrolled(eqn, args)
        return self._inline(params["call_jaxpr"], args) if name in RULES else None

    def _unrolled(self, eqn: JaxprEqn, args: Sequence[Node]) -> list[Node]:
        fixed, carried = scan_arity(eqn)
        carry, rows = list(args[fixed : fixed + carried]), []
        way = -1 if eqn.params["reverse"] else 1
        for k in range(eqn.params["length"])[::way]:
            entries = [self.forms.item(a, k, a.shape[1:]) for a in args[fixed + carried :]]
            results = self._inline(eqn.params["jaxpr"], [*args[:fixed], *carry, *entries])
            carry = results[:carried]
            rows.append(results[carried:])
        return carry + [self.forms.stack(column) for column in zip(*rows[::way], strict=True)]

    def _frozen(self, eqn: JaxprEqn, *args: Node) -> list[Node] | None:
        """Return the frozen form of an operation on real numbers, if it has switches."""
        name, params = eqn.primitive.name, eqn.params
        if name == "top_k":
            axis = params.get("axis", -1) % len(args[0].shape)
            pairs = self.forms.leaders(operator.gt, args[0], axis, params["k"])
            return [self.forms.stack(column, axis) for column in zip(*pairs)]
        if name in ("argmax", "argmin"):
            order = operator.gt if name == "argmax" else operator.lt
            pairs = self.forms.leaders(order, args[0], params["axes"][0], 1)
            return [index for _, index in pairs]
        node = (
            self._frozen_library_call(eqn, *args)
            if name == "jit"
            else self._elementwise(eqn, *args)
        )
        return None if node is None else [node]

    def _frozen_library_call(self, eqn: JaxprEqn, a: Node, *rest: Node) -> Node | None:
        """Return the frozen form of `signbit`, `remainder`, `floor_divide` or `searchsorted`.

        Each needs one switch as a whole, but many if its primitives were frozen one by one. For any
        other call the result is None.
        """
        forms = self.forms
        if not library_function(eqn) or len(rest) > 1:
            return None
        if not rest:
            return forms.sign_bit(a) if is_call_of(jnp.signbit, eqn, (0,)) else None
        (b,) = rest
        axes = (0, 0) if a.shape == b.shape else () if b.shape else (0, None)
        if is_call_of(jnp.remainder, eqn, axes):
            return forms.remainder(steps.FLOOR_OF_QUOTIENT, a, b)
        if is_call_of(jnp.floor_divide, eqn, axes):
            return forms.quotient(steps.FLOOR_OF_QUOTIENT, a, b)
        for side, step in steps.CELL.items() if not a.varies else ():
            if any(
                is_call_of(jnp.searchsorted, eqn, (None, 0), side=side, method=m) for m in _METHODS
            ):
                # `interp` counts as continuous. If it does jump, only sliding along that jump is
                # lost, and the failure is reported.
                return forms.step(step, b, a, jumps="_interp" not in self._libraries)
        return None

    def _elementwise(self, eqn: JaxprEqn, a: Node, *rest: Node) -> Node | None:
        name, params, forms = eqn.primitive.name, eqn.params, self.forms
        b = (*rest, forms.zero)[0]
        if name in ("lt", "gt") and self._is_the_users:
            forms.note_strict(*((a, b) if name == "lt" else (b, a)))
        match name:
            case _ if name in _ORDERS:
                return forms.compare(_ORDERS[name], a, b)
            case "eq" | "ne":
                return forms.equality(_EQUALITIES[name], a, b, self._is_the_users)
            case "sign":
                return forms.sign(a) if self._is_the_users else forms.side(a, b, jumps=True)
            case "side":
                switch = forms.step(steps.SIDE, a, jumps=params["jumps"])
                switch.may_slide = params["slides"]
                return switch
            case "abs":
                return forms.modulus(a)
            case "sqrt" if root := squared(a):
                return forms.modulus(root)
            case "max" | "min":
                return forms.extreme(name, a, b)
            case "clamp":
                return forms.extreme("min", forms.extreme("max", b, a), rest[1])
            case "reduce_max" | "reduce_min":
                return forms.reduced(name[-3:], a, tuple(params["axes"]))
            case "floor":
                return forms.step(steps.FLOOR, a)
            case "ceil":
                return forms.arithmetic("neg", forms.step(steps.FLOOR, forms.arithmetic("neg", a)))
            case "round":
                return forms.step(steps.NEAREST[params["rounding_method"]], a)
            case "rem":
                return forms.remainder(steps.TRUNCATED_QUOTIENT, a, b)
            case "convert_element_type" if np.issubdtype(params["new_dtype"], np.integer):
                return forms.step(steps.TRUNCATED, a)
            case "atan2" if not is_positive(b):
                return forms.angle(a, b)
            case "atan" if fraction := forms.algebra.fraction(a):
                return forms.angle_of_line(*fraction)
        return None
