"""The switching functions of a piecewise-smooth field, and its smooth piece for given outcomes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .algebra import unscaled
from .freeze import Freezer
from .graph import OUTCOME, PARAMS, STATE, TIME, Node, Switch
from .pulses import sharp_parts
from .record import record
from .steps import SIDE
from .tape import NoSeries


def _joined(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(a).astype(float) for a in arrays] or [jnp.zeros(0)])


class Switches:
    """The switches of `function(t, x, args)`, which returns a field and its impact surfaces.

    A switch is a step function, such as sign or floor, of a switching function. Its value is its
    outcome. The methods take `outcomes` as a vector with an entry for each element of each switch,
    in an order in which none depends on a later one. The signs of the impact surfaces come last.
    `point` is (t, x, args).

    Attributes:
        count, surfaces: The number of outcomes, and how many of them belong to impact surfaces.
        on_state, jumps, is_side: For each outcome, whether its switching function depends on the
            state, whether the field may jump there, and whether it is the sign of that function.
        holds: For each outcome, whether the field has a separate case on that surface, which may
            hold the state there, as static friction does.
        sharp: The operations through which the field may have a narrow pulse.
        has_externals: Whether it calls interpreted functions, which show no `sharp` parts.
        hidden: The name of a primitive in which the field may jump without a switch, or None.
        has_steep_root: Whether a root may start from zero at a switch, as in a tank that runs dry.
    """

    def __init__(self, function: Callable, x: PyTree, args: PyTree) -> None:
        closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), float), x, args)
        freezer, self._shapes = Freezer(), (x, args)
        graph = self._graph = freezer.graph
        sources = itertools.chain([TIME, STATE], itertools.repeat(PARAMS))
        self._inputs = [graph.input(a.shape, s) for a, s in zip(closed.in_avals, sources)]
        self._field, surfaces = freezer.read(closed, self._inputs)
        sides = [graph.switch(SIDE, surfaces, jumps=True, key="surfaces")][: surfaces.size]
        self._outputs = [self._field, *sides]
        nodes = graph.needed_for(self._outputs)
        self._switches = [node for node in nodes if isinstance(node, Switch)]
        self.hidden = next((freezer.hidden[node] for node in nodes if node in freezer.hidden), None)
        cases = graph.needed_for(arg for node in nodes if node.selects for arg in node.args[1:])
        at_switches = {*cases, *(node for node in nodes if node.sources & OUTCOME)}
        self.has_steep_root = not (freezer.roots - freezer.forms.radii).isdisjoint(at_switches)
        self.surfaces, self.count = surfaces.size, sum(node.size for node in self._switches)
        self.on_state = self._each(lambda node: node.args[0].sources & STATE)
        self.jumps = self._each(lambda node: node.jumps)
        self.is_side = self._each(lambda node: node.step is SIDE)
        own_cases = freezer.forms.zero_cases
        self.holds = self._each(
            lambda node: unscaled(node.args[0]) in own_cases and not node.args[0].sources & OUTCOME
        )
        self.holds &= self.is_side & self.on_state
        self.holds[self.count - self.surfaces :] = False
        self._settled = [freezer.forms.algebra.settled(node.args[0]) for node in self._switches]
        nodes = graph.needed_for([*nodes, *(a for n in nodes for a in freezer.insides.get(n, ()))])
        self.has_externals = any(node.name == "external" for node in nodes)
        self.sharp = sharp_parts(nodes, [(n.args[0], n.exponent) for n in nodes if n.exponent])

    @functools.cached_property
    def slides(self) -> np.ndarray:
        """For each outcome, whether the state can slide on its surface.

        That needs a jump of the field which changes the speed at which the state crosses it.
        """
        jumps = self.jumps & self.on_state & self._each(lambda node: node.may_slide)
        jumps[self.count - self.surfaces :] = False

        def speeds(t: Array, x: Array, args: tuple[list[Array], PyTree]) -> Array:
            outcomes, rest = jnp.stack(args[0]), args[1]
            direction = np.ones(()), self.field((t, x, rest), outcomes)
            return jax.jvp(lambda t, x: self.arguments((t, x, rest), outcomes), (t, x), direction)[
                1
            ]

        if not jumps.any():
            return jumps
        try:
            recording = record(speeds, self._shapes[0], ([0.0] * self.count, self._shapes[1]))
        except NoSeries:
            return jumps
        causes = {term for term, jump in zip(recording.constants, jumps) if jump}
        needed = (recording.time.tape.needed_for([speed]) for speed in recording.rates)
        return jumps & np.array([not causes.isdisjoint(terms) for terms in needed])

    @functools.cached_property
    def _choices(self) -> list[Node]:
        """The last nodes, on the way to the field, that depend on nothing but the outcomes."""
        nodes = self._graph.needed_for([self._field], through_switches=False)
        used = [self._field, *(a for n in nodes if n.sources & ~OUTCOME for a in n.args)]
        return list(dict.fromkeys(node for node in used if node.sources == OUTCOME))

    @property
    def _are_combined(self) -> bool:
        """Whether a condition joins several switches, as `(u > 0) & (v > 0)` does."""
        nodes = self._graph.needed_for(self._choices, through_switches=False)
        joins = (node for node in nodes if node.name in ("and", "or", "xor", "mul"))
        return any(all(arg.sources & OUTCOME for arg in node.args) for node in joins)

    @functools.cached_property
    def are_simple(self) -> bool:
        """Whether each switch always matters, and is the sign of a function that has none."""
        is_nested = any(node.args[0].sources & OUTCOME for node in self._switches)
        is_special = self.hidden or self.has_steep_root or self.holds.any() or self._are_combined
        are_live = self._graph.always_live(self._outputs).issuperset(self._switches)
        return bool(self.is_side.all() and are_live and not is_nested and not is_special)

    def _each(self, test: Callable[[Switch], Any]) -> np.ndarray:
        return np.array([test(node) for node in self._switches for _ in range(node.size)], bool)

    def _given(self, point: tuple, outcomes: Array | None) -> dict[Node, Any]:
        given: dict[Node, Any] = dict(zip(self._inputs, jax.tree.leaves(point), strict=True))
        end = 0
        for node in self._switches if outcomes is not None else ():
            given[node] = outcomes[end : (end := end + node.size)].reshape(node.shape)  # type: ignore[index]
        return given

    def _arguments(self, given: dict[Node, Any]) -> list[list[Array]]:
        values = iter(self._graph.evaluate([a for s in self._switches for a in s.args], given))
        return [[next(values) for _ in switch.args] for switch in self._switches]

    @functools.partial(jax.jit, static_argnums=0)  # So that each is traced only once.
    def field(self, point: tuple, outcomes: Array) -> Array:
        """Evaluate the smooth field that results from freezing the switches at `outcomes`."""
        return self._graph.evaluate([self._field], self._given(point, outcomes))[0]

    @functools.partial(jax.jit, static_argnums=0)
    def arguments(self, point: tuple, outcomes: Array) -> Array:
        """Evaluate the switching functions, with the switches frozen at `outcomes`."""
        nodes = [switch.args[0] for switch in self._switches]
        return _joined(self._graph.evaluate(nodes, self._given(point, outcomes)))

    @functools.partial(jax.jit, static_argnums=0)
    def edges(self, point: tuple, outcomes: Array) -> Array:
        """Return the bounds within which each switching function keeps its outcome: (2, count)."""
        given = self._given(point, outcomes)
        pairs = [
            switch.step.edges(given[switch], *self._graph.evaluate(switch.args[1:], given))
            for switch in self._switches
        ]
        return jnp.stack(list(map(_joined, zip(*pairs))))

    @functools.partial(jax.jit, static_argnums=0)
    def outcomes(self, point: tuple, frozen: Array | None = None) -> Array:
        """Compute the outcomes at `point`, each with the earlier ones as in `frozen`, if given."""
        if frozen is None:
            return _joined(self._graph.evaluate(self._switches, self._given(point, None)))
        arguments = self._arguments(self._given(point, frozen))
        return _joined([s.function(*args) for s, args in zip(self._switches, arguments)])

    @functools.partial(jax.jit, static_argnums=0)
    def are_constant(self, point: tuple, outcomes: Array) -> Array:
        """Whether each switching function is constant for as long as these outcomes last."""
        return ~jnp.isnan(
            _joined(self._graph.evaluate(self._settled, self._given(point, outcomes)))
        )

    @functools.partial(jax.jit, static_argnums=0)
    def sharp_operands(self, point: tuple, outcomes: Array | None) -> list[list[Array]]:
        """The argument and the other operand of each `sharp` part."""
        nodes = [a for part in self.sharp for a in part[1:] if isinstance(a, Node)]
        values = dict(zip(nodes, self._graph.evaluate(nodes, self._given(point, outcomes))))
        return [[jnp.real(values.get(a, a)) * 1.0 for a in part[1:]] for part in self.sharp]

    @functools.partial(jax.jit, static_argnums=0)
    def live(self, point: tuple, outcomes: Array) -> Array:
        """Whether each switch affects the result, rather than only a branch that is not taken."""
        live = self._graph.live(self._outputs, self._given(point, outcomes))
        return jnp.concatenate([jnp.full(node.size, live[node]) for node in self._switches])

    @functools.partial(jax.jit, static_argnums=0)
    def piece(self, point: tuple, outcomes: Array) -> Array:
        """Numbers that tell the smooth pieces of the field apart. Many outcomes may share one.

        The sides of the impact surfaces count too. The switches of the forcing count only if the
        field jumps there, since a mere kink in time gives the map none.
        """
        outcomes = outcomes * (self.on_state | self.jumps)
        if self.are_simple:  # As an interpreter has it, which sees no conditions.
            return outcomes
        given = self._given(point, outcomes)
        live, values = (
            self._graph.live(self._outputs, given),
            self._graph.evaluate(self._choices, given),
        )
        choices = [a * live[node] for node, a in zip(self._choices, values, strict=True)]
        return _joined([*choices, outcomes[self.count - self.surfaces :]])
