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
from .guards import INSTANT, Place
from .modes import Modes
from .regime import EventState
from .stepper import Stepper


class Leap(NamedTuple):
    """One integration up to the next event, the output time or the end of the piece of time.

    Attributes:
        before, after: The nodes just before and just after the first of those three instants.
        resume: The node from which to go on, so that an output time changes no later step.
        kept: The node at which the last step began.
        has_arrived: Whether the output time has been reached.
    """

    before: Node
    after: Node
    resume: Node
    kept: Node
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

    def leap(self, node: Node, piece: Array, s: Array | None, is_output: bool = False) -> Leap:
        """Integrate toward (piece, s), no further than the next event or the end of a piece.

        With `s=None` the target is the start of `piece`. If it `is_output`, an impact within the
        rounding error of that time happens there.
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
        events = Events(self.problem, self.start, self.modes, self.settings.tol)
        is_blurred = is_output and self.modes.switches.surfaces
        after = events.resolve(before, self._blur(before, piece, s) if is_blurred else None)
        kept = kept._replace(regime=regime, code=after.code)
        if s is None:
            return Leap(before, after, after, kept, after.piece >= piece)
        resume = choose(cut.at_stop > 0, kept, after)
        return Leap(before, after, resume, kept, (cut.at_stop > 0) | _is_at(after, piece, s))

    def reach(self, node: Node, piece: Array, s: Array | None) -> tuple[Node, Node]:
        def onward(state: tuple[Node, Node, Array]) -> tuple[Node, Node, Array]:
            leap = self.leap(state[1], piece, s, is_output=True)
            found = leap.after, leap.resume, leap.has_arrived
            if not self.modes.switches.surfaces:
                return found
            return choose(self._ends_on_impact(leap, piece, s), _on_impact(leap), found)

        start = node, node, _is_at(node, piece, s)
        return lax.while_loop(lambda state: ~state[2] & (state[1].code == 0), onward, start)[:2]

    def _blur(self, node: Node, piece: Array, s: Array | None) -> Array:
        """The error of the output time (piece, s) if `node` is at it to within that, or else 0."""
        target = piece, jnp.zeros(()) if s is None else s
        offset = self.start.elapsed(node.piece, node.s) - self.start.elapsed(*target)
        blur = INSTANT + self.start.blur(*target)
        return jnp.where(jnp.abs(offset) <= blur, blur, 0)

    def _ends_on_impact(self, leap: Leap, piece: Array, s: Array | None) -> Array:
        """Whether the leap has ended in an impact at the output time (piece, s)."""
        is_now = leap.has_arrived | (self._blur(leap.after, piece, s) > 0)
        return (leap.after.regime.fired > 0) & (leap.after.code == 0) & is_now


def _on_impact(leap: Leap) -> tuple[Node, Node, Array]:
    """The output at the very time of an impact, the node from which to go on, and `True`.

    It is the state from which a new integration goes on in the same way. That strikes a surface at
    its start, so it is the state before the impact, unless that acts in both directions.
    """
    before, after = leap.before, leap.after
    before = before._replace(code=after.code, regime=before.regime._replace(log=after.regime.log))
    return choose(after.regime.fired == 1, before, after), leap.kept, jnp.array(True)


def _is_at(node: Node, piece: Array, s: Array | None) -> Array:
    return (node.piece > piece) | ((node.piece == piece) & (True if s is None else s == 0))
