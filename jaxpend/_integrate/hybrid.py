"""Integrate a system with switches or impacts, alternating smooth segments and events."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.status import Status, first_failure
from .control import Node, choose
from .event_location import EventController, EventLocator, WithSwitchingFunctions
from .events import Events
from .guards import Place
from .modes import Modes
from .regime import EventState
from .stepper import Stepper


class Leap(NamedTuple):
    """One integration up to the next event, the output time or the end of the piece of time.

    Attributes:
        before, after: The nodes just before and just after the first of those three instants.
        resume: The node from which to go on, so that an output time changes no later step.
        has_arrived: Whether the output time has been reached.
    """

    before: Node
    after: Node
    resume: Node
    has_arrived: Array


@dataclasses.dataclass(frozen=True)
class HybridStepper(Stepper):
    """A `Stepper` for a system with switches or impacts, which stops at each event to apply it."""

    @property
    def modes(self) -> Modes:
        return self.start.modes

    def first(self) -> Node:
        node, modes = super().first(), self.modes
        place = Place(self.start, node.piece, node.s, node.y[: self.start.size])
        is_irreversible = (self.start.direction < 0) & (modes.switches.surfaces > 0)
        return node._replace(
            y=jnp.append(node.y, np.zeros(modes.watched)),
            code=first_failure((node.code != 0, node.code), (is_irreversible, Status.IRREVERSIBLE)),
            regime=EventState.first(modes, modes.switches.outcomes(place.point)),
        )

    def state(self, node: Node) -> Array:
        return super().state(node)[: -self.modes.watched]

    def leap(self, node: Node, piece: Array, s: Array | None) -> Leap:
        """Integrate toward (piece, s), no further than the next event or the end of a piece.

        With `s=None` the target is the start of `piece`.
        """
        regime, problem = node.regime, WithSwitchingFunctions(self.problem)
        stop = (
            np.inf
            if s is None
            else jnp.where(node.piece < piece, np.inf, s * (node.piece == piece))
        )
        solver = EventLocator(self._solver(problem), regime.offsets, jnp.asarray(stop), self.modes)
        mode = regime.mode, jnp.isfinite(regime.offsets).any(axis=0)
        begin = jnp.where(regime.is_first > 0, 1, node.s)  # The first leap takes no step.
        y, ((last, _, _), cut, kept) = self._diffeqsolve(
            problem, solver, EventController, node._replace(regime=None), None, begin, mode
        )
        turn = cut.turn * self.start.span(node.piece)[1]
        before = last._replace(y=y, regime=regime._replace(trigger=cut.trigger, turn=turn))
        after = Events(self.problem, self.start, self.modes, self.settings.tol).resolve(before)
        if s is None:
            return Leap(before, after, after, after.piece >= piece)
        kept = kept._replace(regime=regime, code=after.code)
        resume = choose(cut.at_stop > 0, kept, after)
        return Leap(before, after, resume, (cut.at_stop > 0) | _is_at(after, piece, s))

    def reach(self, node: Node, piece: Array, s: Array | None) -> tuple[Node, Node]:
        def onward(state: tuple[Node, Node, Array]) -> tuple[Node, Node, Array]:
            return self.leap(state[1], piece, s)[1:]

        start = node, node, _is_at(node, piece, s)
        return lax.while_loop(lambda state: ~state[2] & (state[1].code == 0), onward, start)[:2]


def _is_at(node: Node, piece: Array, s: Array | None) -> Array:
    return (node.piece > piece) | ((node.piece == piece) & (True if s is None else s == 0))
