"""Rewrite each nonsmooth function as a smooth function of its operands and of switch outcomes.

A switch is a step function, such as sign u, and its outcome is its value. Holding the outcomes
fixed gives the frozen form of the function: |u| becomes σ · u, with σ = ±1 fixed until u crosses 0.
Each form is built as nodes of a `Graph`.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .algebra import Algebra, by_side, may_be_nan, squared, unscaled, unwrapped
from .continuity import MOVES
from .graph import OUTCOME, Graph, Node, Switch
from .steps import SIDE, SIGN_BIT, Step

# The most iterations of a loop, or comparisons of a maximum, to write out: each may add a switch
# to compile. A longer operation stays whole, and a jump within it is not located.
MAX_UNROLLED = 64
_LINEAR = {*MOVES.split(), "add", "add_any", "sub", "neg", "div", "dot_general", "reduce_sum"}
_RADICAND_OFFSET = 1e-200  # Added to a radicand, since a root has no Taylor series at zero.


def _choose(which: Array, *cases: Array) -> Array:
    return lax.select_n(which, *jnp.broadcast_arrays(*cases, which)[:-1])


def _modulus(side: Array, u: Array) -> Array:
    return by_side(side, -1.0, 1.0) * u


def _angle(y: Array, x: Array, bit_of_y: Array, bit_of_x: Array) -> Array:
    """Return atan2(y, x), continued smoothly across its branch cut by the frozen sign bits."""
    flip = 1 + 2 * bit_of_x
    return jnp.arctan2(flip * y, flip * x) - bit_of_x * (1 + 2 * bit_of_y) * np.pi


def _angle_of_line(y: Array, x: Array, bit_of_x: Array) -> Array:
    """Return atan(y / x), continued smoothly across x = 0 by the frozen sign bit of x."""
    flip = 1 + 2 * bit_of_x
    return jnp.arctan2(flip * y, flip * x)


def _vanishes(settled: Array, exponent: Array) -> Array:
    return (settled == 0) & (exponent > 0)


def _nonzero_radicand(vanishes: Array, u: Array) -> Array:
    return jnp.where(vanishes, 1, u + _RADICAND_OFFSET)


def _masked(vanishes: Array, root: Array) -> Array:
    return jnp.where(vanishes, 0, root)


class _Factored(NamedTuple):
    """An expression factored as root(base) · rest.

    The `exponent` of the root is a node, or a number if it is known.
    """

    root: Callable[[Node], Node]
    base: Node
    exponent: Any
    rest: Node


class Forms:
    """Adds frozen forms to a graph, so that all functions with one surface share one switch.

    Attributes:
        zeros: The nodes that are known to be zero.
        zero_cases: The switching functions u, without their constant factors, for which the user's
            function has a separate case u == 0.
        radii: The norms that are compared with a clearance, and so are far from zero at the switch.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.algebra, self.zero = graph, Algebra(graph), graph.constant(0.0)
        self.zeros, self.zero_cases = {self.zero}, set[Node]()
        self.radii: set[Node] = set()
        self._surfaces: set[Node] = set()
        self._signs: dict[Node, Node] = {}  # Maps each `sign` of the user's to its argument.
        self._factors: dict[Node, _Factored | None] = {}
        # Maps a pair such as {max(a, b), a} to the frozen test of whether the two are equal.
        self._picks: dict[frozenset[Node], Node] = {}
        self._strict: set[tuple[Node, Node]] = set()  # The pairs (a, b) of each test a < b.

    def cast(self, a: Node, dtype: Any = np.float64) -> Node:
        dtype = np.dtype(dtype)
        details: dict = {"name": "convert_element_type", "is_real": dtype == np.float64}
        return self.graph.apply(lambda a: jnp.asarray(a, dtype), a, key=dtype, **details)

    def item(
        self, a: Node, index: Any, shape: tuple[int, ...], is_real: bool | None = None
    ) -> Node:
        details: dict = {"name": "slice", "is_real": a.is_real if is_real is None else is_real}
        entry = operator.itemgetter(index)
        return self.graph.apply(entry, a, shape=shape, key=repr(index), **details)

    def stack(self, parts: Sequence[Node], axis: int = 0) -> Node:
        shape = (*parts[0].shape[:axis], len(parts), *parts[0].shape[axis:])
        details: dict = {"key": ("stack", axis), "name": "stack", "is_real": parts[0].is_real}
        return self.graph.apply(lambda *a: jnp.stack(a, axis), *parts, shape=shape, **details)

    def arithmetic(self, name: str, *args: Node) -> Node:
        function = getattr(operator, "truediv" if name == "div" else name)
        return self.graph.apply(function, *args, name=name)

    def select(self, which: Node, *cases: Node) -> Node:
        return self.graph.apply(_choose, which, *cases, name="select_n", is_real=cases[0].is_real)

    def step(self, step: Step, a: Node, *operands: Node, jumps: bool = True) -> Switch:
        """Return the switch that applies the step function `step` to `a`."""
        return self.graph.switch(step, self.cast(a), *operands, jumps=jumps)

    def _difference(self, a: Node, b: Node) -> Node:
        is_plain = b in self.zeros and b.shape in ((), a.shape)
        return self.cast(a if is_plain else self.arithmetic("sub", a, b))

    def _surfaces_of(self, a: Node, b: Node) -> set[Node]:
        return {unscaled(self._difference(*pair)) for pair in ((a, b), (b, a))}

    def side(self, a: Node, b: Node, jumps: bool) -> Node:
        """Return the frozen sign of a − b. `jumps` says whether the field may jump at a = b."""
        if a in self.zeros or self.graph.known(SIDE, self._difference(b, a)):
            return self.arithmetic("neg", self._side_of(self._difference(b, a), jumps))
        return self._side_of(self._difference(a, b), jumps)

    def _side_of(self, u: Node, jumps: bool) -> Node:
        inner = unwrapped(u)
        if root := inner.args[1] if inner.name == "modulus" else squared(inner):
            # |r| and r² touch zero without crossing it, so the switch is that of r.
            self.zero_cases.add(unscaled(root := unwrapped(root)))
            side = self.side(root, self.zero, jumps)
            return self.graph.apply(
                lambda n: jnp.abs(n).reshape(u.shape), side, shape=u.shape, key=("touch", u.shape)
            )
        self._surfaces.add(unscaled(u))
        if unscaled(u) not in self.zero_cases and (found := self.algebra.without_norm(u)):
            self.radii.add(found[1])
            return self.graph.switch(SIDE, found[0], jumps=jumps)
        if parts := self._factored(u):  # Switch on the radicand, which has a series at zero.
            of_root = self.graph.apply(
                SIDE.outcome, parts.root(self.side(parts.base, self.zero, jumps))
            )
            return self.arithmetic("mul", of_root, self.side(parts.rest, self.zero, jumps))
        if not u.varies:
            return self.graph.apply(SIDE.outcome, u)
        return self.graph.switch(SIDE, u, jumps=jumps)

    def sign(self, a: Node) -> Node:
        """Return the frozen form of a `sign` that the user wrote.

        `note_use` later decides, from how it is used, whether its value 0 is a separate case.
        """
        self._signs[self.cast(node := self.side(a, self.zero, jumps=True))] = a
        return node

    def note_use(self, name: str, args: Sequence[Node]) -> None:
        """Record whether the primitive `name` makes a separate case of sign v = 0 in its operands.

        A linear primitive leaves the value at 0 midway between those at ±1. Any other, as in 1 −
        |sign v|, makes it a separate case.
        """
        if not self._signs or name in _LINEAR:
            return
        frozen = (arg for arg in args if arg.sources & OUTCOME)
        signs = [self._signs.keys() & self.graph.needed_for([arg], False) for arg in frozen]
        if name == "mul":
            signs = [signs[0] & signs[1]] if len(signs) == 2 else []
        for sign in set().union(*signs):
            self.single_out(self._signs[sign], self.zero)

    def may_vanish_at_a_switch(self, a: Node) -> bool:
        return bool(a.sources & OUTCOME) or unscaled(a) in self._surfaces

    def compare(self, order: Callable, a: Node, b: Node, jumps: bool = True) -> Node:
        return self.graph.apply(order, self.side(a, b, jumps), self.zero, is_real=False)

    def note_strict(self, low: Node, high: Node) -> None:
        """Record a test low < high. If high < low is tested too, equality is a third case."""
        low, high = (self.zero if node in self.zeros else node for node in (low, high))
        self._strict.add((low, high))
        if (high, low) in self._strict:
            self.single_out(low, high)

    def single_out(self, a: Node, b: Node) -> None:
        """Make a == b a switching surface with a separate case, which may hold the state on it."""
        self.zero_cases |= (surfaces := self._surfaces_of(a, b))
        self._surfaces |= surfaces

    def equality(self, test: Callable, a: Node, b: Node, is_the_users: bool) -> Node | None:
        """Return the frozen form of a == b or a != b, or None if no switch decides it.

        Such an equality holds only at isolated times, so the caller leaves it unchanged.
        """
        if (picked := self._picks.get(frozenset([a, b]))) is not None:
            return self.graph.apply(test, picked, self.graph.constant(True), is_real=False)
        if a is b:  # This is `isnan`.
            known = np.full(a.shape, test(True, True))
            return None if may_be_nan(self.graph, a) else self.graph.constant(known)
        if self._surfaces.isdisjoint(self._surfaces_of(a, b)):
            return None
        if is_the_users:
            self.single_out(a, b)
        return self.compare(test, a, b, jumps=False)

    def sign_bit(self, a: Node) -> Node:
        return self.graph.apply(operator.lt, self.step(SIGN_BIT, a), self.zero, is_real=False)

    def modulus(self, a: Node) -> Node:
        """Return the frozen form of |a|."""
        return self.graph.apply(_modulus, self.side(a, self.zero, jumps=False), a, name="modulus")

    def extreme(self, name: str, a: Node, b: Node) -> Node:
        """Return the frozen form of max(a, b) or min(a, b), as `name` says."""
        if not (a.varies or b.varies):
            return self.graph.apply(jnp.maximum if name == "max" else jnp.minimum, a, b)
        order, cases = (operator.ge, (b, a)) if name == "max" else (operator.le, (a, b))
        node = self.graph.apply(by_side, self.side(a, b, jumps=False), *cases, name="kink")
        for u, other in ((a, b), (b, a)):
            self._picks[frozenset([self.cast(node), u])] = self.compare(order, u, other, False)
        return node

    def _entries(self, a: Node, axes: tuple[int, ...]) -> list[Node]:
        shape = tuple(n for axis, n in enumerate(a.shape) if axis not in axes)
        places = (dict(zip(axes, index)) for index in np.ndindex(*(a.shape[k] for k in axes)))
        indices = (tuple(p.get(axis, slice(None)) for axis in range(len(a.shape))) for p in places)
        return [self.item(a, index, shape) for index in indices]

    def reduced(self, name: str, a: Node, axes: tuple[int, ...]) -> Node | None:
        """Return the frozen maximum or minimum along `axes`, or None if they are too long."""
        if not 0 < math.prod(a.shape[axis] for axis in axes) <= MAX_UNROLLED:
            return None
        return functools.reduce(functools.partial(self.extreme, name), self._entries(a, axes))

    def leaders(self, order: Callable, a: Node, axis: int, count: int) -> list[tuple]:
        """Return the first `count` (entry, index) pairs in the strict `order`, by a bubble sort.

        The list is empty if that takes too many comparisons.
        """
        if not 0 < count * a.shape[axis] <= MAX_UNROLLED:
            return []
        entries = self._entries(a, (axis,))
        pairs = [(u, self.graph.constant(np.full(u.shape, k))) for k, u in enumerate(entries)]
        for done in range(count):
            for k in range(len(pairs) - 1, done, -1):
                first, second = pairs[k - 1 : k + 1]
                swaps = functools.partial(self.select, self.compare(order, second[0], first[0]))
                pairs[k - 1], pairs[k] = (
                    (swaps(u[0], w[0]), swaps(u[1], w[1]))
                    for u, w in ((first, second), (second, first))
                )
        return pairs[:count]

    def quotient(self, step: Step, a: Node, b: Node) -> Node:
        """Return the switch whose outcome is a / b, rounded to an integer by `step`."""
        return self.step(step, self.arithmetic("div", a, b), a, b)

    def remainder(self, step: Step, a: Node, b: Node) -> Node:
        return self.arithmetic("sub", a, self.arithmetic("mul", self.quotient(step, a, b), b))

    def angle(self, y: Node, x: Node) -> Node:
        return self.graph.apply(_angle, y, x, self.step(SIGN_BIT, y), self.step(SIGN_BIT, x))

    def angle_of_line(self, y: Node, x: Node) -> Node:
        return self.graph.apply(_angle_of_line, y, x, self.step(SIGN_BIT, x))

    def root(self, root_of: Callable[[Node], Node], u: Node, exponent: Node | float) -> Node:
        """Return `root_of(u)`, made zero with all its derivatives while u is identically zero."""
        apply, node = self.graph.apply, root_of(u)
        if u.sources & OUTCOME:
            r = exponent if isinstance(exponent, Node) else self.graph.constant(exponent)
            vanishes = apply(_vanishes, self.algebra.settled(u), r, is_real=False)
            node = apply(
                _masked, vanishes, root_of(apply(_nonzero_radicand, vanishes, u)), name="mask"
            )
        self._factors[node] = _Factored(root_of, u, exponent, self.graph.constant(1.0))
        return node

    def _factored(self, node: Node) -> _Factored | None:
        """Factor a node as a multiple of a root, as in a Hertzian contact force, or return None."""
        if node not in self._factors:
            self._factors[node] = self._common_root(node) if node.varies else None
        return self._factors[node]

    def _common_root(self, node: Node) -> _Factored | None:
        name, args = node.name, node.args
        if name in ("mul", "div", "neg", "convert_element_type") and node.is_real:
            for k, arg in enumerate(args[: 1 if name == "div" else 2]):
                if arg.is_real and (part := self._factored(arg)):
                    return part._replace(
                        rest=self._reapplied(node, *args[:k], part.rest, *args[k + 1 :])
                    )
        if name not in ("add", "sub", "select_n"):
            return None
        terms = args[name == "select_n" :]
        found = {term: self._factored(term) for term in terms if term not in self.zeros}
        parts = [part for part in found.values() if part]
        if not parts or len(parts) < len(found) or len({part.base for part in parts}) > 1:
            return None
        exponents = {part.exponent for part in parts}
        if len(exponents) > 1 and not all(isinstance(r, float) for r in exponents):
            return None
        least = min(parts, key=lambda part: part.exponent if len(exponents) > 1 else 0)
        rests = {term: self._divided_by_root(part, least) for term, part in zip(found, parts)}
        return least._replace(rest=self._reapplied(node, *(rests.get(arg, arg) for arg in args)))

    def _divided_by_root(self, part: _Factored, least: _Factored) -> Node:
        """Return `part` divided by the root of `least`, which has the same base."""
        if part.exponent == least.exponent:
            return part.rest
        r = self.graph.constant(excess := part.exponent - least.exponent)
        root = self.root(lambda u: self.arithmetic("pow", u, r), part.base, excess)
        return self.graph.apply(operator.mul, part.rest, root)

    def _reapplied(self, node: Node, *args: Node) -> Node:
        """Apply the operation of `node` to other arguments; the first may be a selector."""

        def function(*values: Array) -> Array:
            pairs = zip(values, node.args, strict=True)
            return node.function(*(jnp.broadcast_to(a, old.shape) for a, old in pairs))

        return self.graph.apply(function, *args, shape=node.shape, key=node, name=node.name)
