"""A function as a graph of array operations, in which the outcome of each switch is an input."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.tracing import is_concrete
from .steps import Step

TIME, STATE, OUTCOME, PARAMS = 1, 2, 4, 8


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One array of the function.

    Attributes:
        function: Of the values of `args`. An input has none.
        sources: Which of `TIME`, `STATE`, `OUTCOME` and `PARAMS` reach it, as bits.
        name: That of the primitive which it computes; `"kink"`, `"modulus"` or `"mask"` for the
            frozen forms of a maximum, of `abs` and of a root; or none.
        exponent: Of a whole power.
        is_real: Whether its entries are float64.
        value: Of a constant that is an array of numbers.
    """

    function: Any
    args: tuple[Node, ...]
    shape: tuple[int, ...]
    sources: int
    name: str = ""
    exponent: int = 0
    is_real: bool = True
    value: Any = None

    @property
    def selects(self) -> bool:
        """Whether the first argument picks among the others."""
        return self.name in ("select_n", "kink")

    def takes(self, case: int, which: Array) -> Array:
        """Whether it picks this one of them anywhere, given the first argument."""
        return jnp.any((which >= 0 if self.name == "kink" else which) == case)

    @property
    def varies(self) -> bool:
        """Whether it changes between two switches."""
        return bool(self.sources & (TIME | STATE))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False, repr=False)
class Switch(Node):
    """The outcome of a `step` function of its arguments.

    Attributes:
        jumps: Whether the function may jump there, and not only bend.
    """

    step: Any = None
    jumps: bool = False


class Graph:
    """The nodes of one function, each after its arguments, and none twice."""

    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}

    def known(self, key: Hashable, *args: Node) -> Any:
        return self._nodes.get((key, args))

    def input(self, shape: tuple[int, ...], sources: int) -> Node:
        return self._nodes.setdefault(object(), Node(None, (), shape, sources))

    def constant(self, value: Any) -> Node:
        is_known = is_concrete(value) and isinstance(jnp.result_type(value), np.dtype)
        key: Hashable = id(value)
        if is_known and not np.ndim(value):
            key = str(jnp.result_type(value)), np.asarray(value).tobytes()
        known = {"value": value} if is_known else {}
        return self.apply(lambda: value, shape=np.shape(value), key=key, **known)

    def apply(
        self,
        function: Callable,
        *args: Node,
        shape: tuple[int, ...] | None = None,
        key: Hashable = None,
        **details: Any,
    ) -> Node:
        """By default the function is its own `key`, and acts on each element.

        Args:
            details: Further attributes of the node.
        """
        shape = np.broadcast_shapes(*(a.shape for a in args)) if shape is None else shape
        sources = int(np.bitwise_or.reduce([0, *(a.sources for a in args)]))
        node = Node(function, args, shape, sources, **details)
        return self._nodes.setdefault((function if key is None else key, args), node)

    def switch(self, step: Step, *args: Node, jumps: bool, key: Hashable = None) -> Switch:
        new = Switch(step.outcome, args, args[0].shape, OUTCOME, step=step)
        found: Any = self._nodes.setdefault((key or step, args), new)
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
                values[node] = node.function(*(values[arg] for arg in node.args))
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
                    reaches &= node.takes(case, picked[node.args[0]])
                other = live.get(arg, False)
                is_sure = other is True or reaches is True or not arg.sources & OUTCOME
                live[arg] = is_sure or (reaches if other is False else other | reaches)
        return live
