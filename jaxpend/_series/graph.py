"""A function as a graph of array operations, in which the outcome of each switch is an input."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

TIME, STATE, OUTCOME, PARAMS = 1, 2, 4, 8


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One array of the function.

    Attributes:
        function: Of the values of `args`. An input has none.
        sources: Which of `TIME`, `STATE`, `OUTCOME` and `PARAMS` reach it, as bits.
        selects: Whether the first argument picks among the others.
    """

    function: Any
    args: tuple[Node, ...]
    shape: tuple[int, ...]
    sources: int
    selects: bool = False

    @property
    def varies(self) -> bool:
        """Whether it changes between two switches."""
        return bool(self.sources & (TIME | STATE))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False, repr=False)
class Switch(Node):
    """An integer that stays the same while the first argument lies between two `edges`.

    Attributes:
        jumps: Whether the function may jump there, and not only bend.
    """

    jumps: bool = False

    def outcome(self, u: Array, *table: Array) -> Array:
        raise NotImplementedError

    def edges(self, n: Array, *table: Array) -> tuple[Array, Array]:
        raise NotImplementedError


class Side(Switch):
    """The sign. It is 0 only while the argument stays at zero."""

    def outcome(self, u: Array, *table: Array) -> Array:
        return jnp.where(u > 0, 1.0, jnp.where(u < 0, -1.0, 0.0))

    def edges(self, n: Array, *table: Array) -> tuple[Array, Array]:
        return jnp.where(n < 0, -np.inf, 0.0), jnp.where(n > 0, np.inf, 0.0)


class Floor(Switch):
    def outcome(self, u: Array, *table: Array) -> Array:
        return jnp.floor(u)

    def edges(self, n: Array, *table: Array) -> tuple[Array, Array]:
        return n, n + 1


class Cell(Switch):
    """How many entries of a sorted table the argument has passed."""

    def outcome(self, u: Array, *table: Array) -> Array:
        def halve(k: Array, n: Array) -> Array:
            ahead = n + jnp.exp2(bits - 1.0 - k).round()
            return jnp.where(_entry(table[0], ahead - 1) <= u, ahead, n)

        bits = len(table[0]).bit_length()
        return lax.fori_loop(0, bits, halve, jnp.zeros(self.shape))

    def edges(self, n: Array, *table: Array) -> tuple[Array, Array]:
        return _entry(table[0], n - 1), _entry(table[0], n)


def _entry(table: Array, index: Array) -> Array:
    """Infinite beyond both ends."""
    inside = jnp.asarray(table)[jnp.clip(index, 0, len(table) - 1).astype(int)]
    return jnp.where(index < 0, -np.inf, jnp.where(index < len(table), inside, np.inf))


class Graph:
    """The nodes of one function, each after its arguments, and none twice."""

    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}

    def known(self, key: Hashable, *args: Node) -> Any:
        return self._nodes.get((key, args))

    def input(self, shape: tuple[int, ...], sources: int) -> Node:
        return self._nodes.setdefault(object(), Node(None, (), shape, sources))

    def constant(self, value: Any) -> Node:
        key = id(value) if np.ndim(value) else (str(jnp.result_type(value)), repr(value))
        return self.apply(lambda: value, shape=np.shape(value), key=key)

    def apply(
        self,
        function: Callable,
        *args: Node,
        shape: tuple[int, ...] | None = None,
        key: Hashable = None,
        selects: bool = False,
    ) -> Node:
        """By default the function is its own `key`, and acts on each element."""
        shape = np.broadcast_shapes(*(a.shape for a in args)) if shape is None else shape
        sources = int(np.bitwise_or.reduce([0, *(a.sources for a in args)]))
        node = Node(function, args, shape, sources, selects)
        return self._nodes.setdefault((function if key is None else key, args), node)

    def switch(self, kind: type[Switch], *args: Node, jumps: bool, key: Hashable = None) -> Switch:
        found: Any = self._nodes.setdefault(
            (key or kind, args), kind(None, args, args[0].shape, OUTCOME)
        )
        found.jumps |= jumps
        return found

    def needed_for(self, outputs: Iterable[Node], through_switches: bool = True) -> list[Node]:
        needed, pending = set(), list(outputs)
        while pending:
            if (node := pending.pop()) not in needed:
                needed.add(node)
                pending += node.args if through_switches or not isinstance(node, Switch) else ()
        return [node for node in self._nodes.values() if node in needed]

    def evaluate(self, outputs: Sequence[Node], given: dict[Node, Any]) -> list[Array]:
        """Either all switches are `given` their outcomes, or all take those of their arguments."""
        values, is_frozen = dict(given), any(isinstance(node, Switch) for node in given)
        for node in self.needed_for(outputs, not is_frozen):
            if node not in values:
                function = node.outcome if isinstance(node, Switch) else node.function
                values[node] = function(*(values[arg] for arg in node.args))
        return [values[node] for node in outputs]

    def live(self, outputs: Sequence[Node], given: dict[Node, Any]) -> dict[Node, Any]:
        """Whether each node reaches an output, or lies only in branches that are not taken."""
        nodes = self.needed_for(outputs)
        picks = [n.args[0] for n in nodes if n.selects and not n.args[0].varies]
        picked = dict(zip(picks, self.evaluate(picks, given)))
        live: dict[Node, Any] = dict.fromkeys(outputs, True)
        for node in reversed(nodes):
            for case, arg in enumerate(node.args, -1):
                reaches = live[node]
                if arg.sources & OUTCOME and case >= 0 and node.selects and node.args[0] in picked:
                    reaches &= jnp.any(picked[node.args[0]] == case)
                other = live.get(arg, False)
                is_sure = other is True or reaches is True or not arg.sources & OUTCOME
                live[arg] = is_sure or (reaches if other is False else other | reaches)
        return live
