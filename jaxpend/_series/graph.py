"""A function as a graph of array operations, in which the outcome of each switch is an input.

A switch is a step function, such as sign or floor, and its outcome is its value. With all outcomes
held fixed (frozen), the graph computes one smooth piece of a piecewise-smooth function.
"""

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

TIME, STATE, OUTCOME, PARAMS = 1, 2, 4, 8  # The bits of `Node.sources`.


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One array-valued operation, input or constant in a `Graph`.

    Attributes:
        function: Computes the node from the values of `args`. An input has none.
        sources: A bit mask of what it depends on: `TIME`, `STATE`, `OUTCOME` and `PARAMS`.
        name: The name of the primitive that it computes; `"kink"`, `"modulus"` or `"mask"` for the
            frozen forms of a maximum, of `abs` and of a root; or empty.
        exponent: The exponent, if the node is an integer power.
        is_real: Whether its entries are float64.
        value: The value, if the node is a constant array of known numbers.
        pattern: What is known of its entries, if it is a constant that is data.
    """

    function: Any
    args: tuple[Node, ...]
    shape: tuple[int, ...]
    sources: int
    name: str = ""
    exponent: int = 0
    is_real: bool = True
    value: Any = None
    pattern: str = ""

    @property
    def selects(self) -> bool:
        """Whether the node is a selection, whose first argument chooses among the others."""
        return self.name in ("select_n", "kink")

    def takes(self, case: int, which: Array) -> Array:
        """Whether a selection chooses `case` for any entry, when its first argument is `which`."""
        return jnp.any((which >= 0 if self.name == "kink" else which) == case)

    @property
    def varies(self) -> bool:
        """Whether the node depends on the time or the state while the outcomes are frozen."""
        return bool(self.sources & (TIME | STATE))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False, repr=False)
class Switch(Node):
    """A node whose value, the outcome, is the step function `step` of its arguments.

    Attributes:
        jumps: Whether the graph's function may be discontinuous there, and not only have a kink.
        may_slide: False if it is known that the state cannot slide on the surface.
    """

    step: Any = None
    jumps: bool = False
    may_slide: bool = True


class Graph:
    """The nodes of one function, in topological order and with common subexpressions shared."""

    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}

    def known(self, key: Hashable, *args: Node) -> Any:
        """Return the existing node with this key and these arguments, or None."""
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
        """Return the node for `function(*args)`, adding it unless the graph has it already.

        Args:
            shape: The shape of the result. By default the function is taken to act elementwise.
            key: Identifies the operation. By default it is the function itself.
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
        """Return `outputs` and the nodes on which they depend, in topological order."""
        needed, pending = set(), list(outputs)
        while pending:
            if (node := pending.pop()) not in needed:
                needed.add(node)
                pending += node.args if through_switches or not isinstance(node, Switch) else ()
        return [node for node in self._nodes.values() if node in needed]

    def evaluate(self, outputs: Sequence[Node], given: dict[Node, Any]) -> list[Array]:
        """Return the values of `outputs`, from the `given` values of the inputs.

        Either `given` holds the outcomes of all switches, or all are computed from their arguments.
        """
        values, is_frozen = dict(given), any(isinstance(node, Switch) for node in given)
        for node in self.needed_for(outputs, not is_frozen):
            if node not in values:
                values[node] = node.function(*(values[arg] for arg in node.args))
        return [values[node] for node in outputs]

    def always_live(self, outputs: Sequence[Node]) -> set[Node]:
        """The nodes that affect an output whichever branches are taken."""
        found = set(outputs)
        for node in reversed(self.needed_for(outputs)):
            is_choice = node.selects and not node.args[0].varies
            found.update(node.args[: 1 if is_choice else None] if node in found else ())
        return found

    def live(self, outputs: Sequence[Node], given: dict[Node, Any]) -> dict[Node, Any]:
        """Map each node to whether it affects an output, rather than only branches not taken."""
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
