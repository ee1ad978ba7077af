"""Process the events of one instant: switches, impacts, sticking, release and the end of a piece.

A guard is the distance of a switching function from the end of its current range, and is due when
it reaches zero. Transitions follow one another until no guard is due. Each has one cause, so that
its derivative is a single saltation matrix. Each also ends any sliding, and the state then starts
to slide again if it should.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.status import Status, first_failure
from .._core.types import Scalar
from .._jax.tracing import while_loop
from .control import Node
from .guards import Cause, Guards, Place, beyond, settle
from .kinks import rests_on_a_kink
from .modes import Mode, Modes, is_sliding
from .problem import Problem, Transition, reset
from .regime import EventState
from .signature import mark_of_event, mark_of_piece, velocity_jumps
from .start import Start
from .stiction import Tangency, about_to_slide, drift, settle_or_stick

_BRIEF = 1e-9  # In periods. A long run of events this close together is chatter.
_UNRESOLVED = 1e3  # It is chatter too if the guard moves by less than this many times its error.
# The longest run that is not chatter: a few events for each switch, and a margin.
_RUN_PER_SWITCH, _RUN_MARGIN = 4, 16
_STALLED = 100  # In units of `Place.instant`: a surface this near is reached if the steps stall.
# Backward in time, a state whose normal speed at a surface is below this fraction of the jump in
# that speed has reached the end of a sliding segment.
_TANGENT = 1e-3


class _GuardState(NamedTuple):
    """The guards at a node.

    Attributes:
        live: Whether each guard is finite and affects the field or an impact.
        watched: Whether each guard is live and can be crossed.
        slack: For the guard of a surface on which the state rests, its drift; else 0.
    """

    guards: Guards
    live: Array
    watched: Array
    slack: Array


@dataclasses.dataclass(frozen=True)
class Events:
    """The event handler of one problem.

    The last entries of a node's state are the watched coordinates, which integrate the switching
    functions.
    """

    problem: Problem
    start: Start
    modes: Modes
    tol: Scalar

    def _place(self, node: Node) -> Place:
        return Place(self.start, node.piece, node.s, node.y[: self.start.size])

    @property
    def _indices(self) -> np.ndarray:
        return np.arange(2.0 * self.modes.watched).reshape(2, -1)

    def _sliding_guard(self, mode: Mode) -> Array:
        """Flag the guard of the surface on which the state slides."""
        return self.modes.widened(jnp.stack([mode[-1] > 0, mode[-1] < 0]) & (len(mode) > 1))

    def _stuck_guards(self, mode: Mode) -> Array:
        """Flag the guards of the surfaces on which static friction holds the state."""
        stuck = self.modes.stuck(mode)
        return jnp.hstack([stuck, stuck, False, False])[: self.modes.watched]

    def _guard_state(self, node: Node) -> _GuardState:
        place, mode = self._place(node), node.regime.mode
        guards = place.guards(mode)
        live, *second = (self.modes.switches.live(place.point, row) for row in mode[:2])
        if second:
            live = jnp.append(live, jnp.append(second[0], np.ones(2, bool)) & is_sliding(mode))
        watched = live = live & jnp.isfinite(guards.value)
        if second:
            is_switch = self._indices % self.modes.watched < self.modes.watched - 2
            watched &= ~is_switch | (
                guards.multiple_of(guards.pick(self._sliding_guard(mode))) == 0
            )
            watched &= ~self._sliding_guard(mode)
        slack = jnp.zeros(watched.shape)
        if self.modes.may_rest.any():
            tangency = Tangency.at(place, mode[0], self.tol)
            slack = watched * self.modes.widened(
                tangency.rests * tangency.drift * ~is_sliding(mode)
            )
        return _GuardState(guards, live, watched, slack)

    @property
    def _directions(self) -> Array:
        return self.modes.directions(self.start.system)

    def _impacts_between(self, old: Array, new: Array) -> Array:
        """Flag each impact that happens when the outcomes change from `old` to `new`."""
        return self.modes.is_impact & (old * new < 0) & (self._directions * new >= 0)

    def _due(self, node: Node, current: _GuardState, blur: Array | None) -> Array:
        """Flag the guard to cross next, if any. Impacts come first, then a return to sliding."""
        regime, (value, _, slope, noise, slope_noise) = node.regime, current.guards
        window = self._place(node).instant * jnp.where(node.code == 0, 1, _STALLED)
        if blur is not None:
            is_impact = self.modes.widened(self.modes.is_impact)
            window = jnp.maximum(window, is_impact * self._place(node).in_s(blur))
        is_held = self._indices == regime.held
        is_on = current.watched & (
            value - is_held * regime.drift <= 2 * noise + window * abs(slope)
        )
        rests = self._stuck_guards(regime.mode) | (current.slack > 0)
        is_due = is_on & (slope < -slope_noise) & ~rests
        # Backward in time, the state must not start on a sliding surface.
        if self.modes.slides.any():
            is_first = (regime.previous < 0) & (node.piece == 0) & (node.s == 0)
            is_due |= is_on & self.modes.widened(self.modes.slides) & is_first & self._is_backward
        strikes = self.modes.widened(self._impacts_between(regime.mode[0], -regime.mode[0]))
        score = is_due * (1 + 2 * is_held + 4 * strikes) + 2 * (self._indices == regime.trigger)
        is_best = self._indices == jnp.argmax(score.ravel())
        return is_best & (score > 0) & (regime.is_first == 0)

    @property
    def _is_backward(self) -> Array:
        return self.start.direction < 0

    def _approach(self, node: Node, guard: Guards, strikes: Array) -> tuple[Node, Guards, Array]:
        """Move along the solution to just before the surface, and find a displacement across it.

        Returns the moved node, the guard there, and that displacement (the push) in s and the
        state. The flow itself cannot serve for crossing, because it may be nearly tangent.

        A move too short for time to resolve is made a part of the push. The field may change much
        over it, as on the upswing of a spike, and the saltation matrix must take the field at the
        point that the tangents have reached.
        """
        y, mode = node.y[: -self.modes.watched], node.regime.mode
        rate = self.problem.rate(node.s, y, self.start, node.piece, mode)
        delta = (jnp.where(strikes, 0, guard.noise) - guard.value) / guard.slope
        # The move is an Euler step, whose error of order delta² must stay near the tolerance.
        delta = jnp.where(jnp.abs(delta) < 3 * jnp.sqrt(self.tol), delta, 0)
        value, size = guard.value + delta * guard.slope, self.start.size
        tiny_delta = jnp.where(jnp.abs(delta) <= _STALLED * self._place(node).instant, delta, 0)
        delta -= tiny_delta
        y += delta * rate

        reach = jnp.abs(guard.normal) * jnp.append(1.0, jnp.abs(y[:size]) + jnp.abs(rate[:size]))
        reach = jnp.where(reach.any(), reach, jnp.abs(guard.normal))
        is_pivot = (np.arange(size + 1) == jnp.argmax(reach)) & (guard.normal != 0) & ~strikes
        depth = jnp.maximum(value + 2 * guard.noise, 0)
        push = jnp.where(is_pivot, -depth / guard.normal, 0)
        node = node._replace(s=node.s + delta, y=y + push[0] * rate)
        push += tiny_delta * jnp.append(1.0, rate[:size])
        return node, guard._replace(value=value - is_pivot.any() * depth), push

    def _outcomes(
        self, place: Place, old: Array, new: Array, cause: Cause
    ) -> tuple[Place, Array, Array]:
        """Return the point after any impact, the outcomes there, and a flag for that impact."""
        switches = self.modes.switches
        if switches.holds.any():
            new = settle_or_stick(place, old, new, cause)
        elif switches.count > switches.surfaces:
            new = settle(place, new, cause)
        if self.modes.slides.any() and self.problem.has_tangents and not self.problem.is_one_sided:
            new = about_to_slide(place, new, cause)
        fired = self._impacts_between(old, new) & ~cause.begins
        if not switches.surfaces:
            return place, new, fired
        t, x, system = place.point
        place = place._replace(x=reset(system, t, x, fired[-switches.surfaces :]))
        nowhere = cause.surface._replace(normal=0 * cause.surface.normal)
        return place, settle(place, new, cause._replace(surface=nowhere, struck=fired * old)), fired

    def _past_tangencies(
        self, place: Place, old: Array, new: Array, cause: Cause
    ) -> tuple[Array, Array]:
        """The outcomes `new`, past each surface of rest that the event bends the state across.

        That crossing belongs to this event. Found by itself, it would come later by the square root
        of the rounding error. The second result flags the surfaces on which the state now rests.
        """
        if not self.modes.may_rest.any():
            return new, jnp.zeros(len(new), bool)
        tangency = Tangency.at(place, new, self.tol)
        leaves = tangency.touches & (new == old) & (tangency.bend == -new)

        def crossed() -> Array:
            slack = cause.slack + leaves * tangency.drift
            return settle(place, jnp.where(leaves, -new, new), cause._replace(slack=slack), leaves)

        return lax.cond(leaves.any(), crossed, lambda: new), tangency.rests

    def _mode_after_crossing(
        self, place: Place, guard: Guards, old: Array, new: Array, crossed: Array
    ) -> tuple[Mode, Array]:
        """Return the mode after a crossing, and whether it meets sliding backward in time.

        The mode is a sliding one if the new field points back to the surface that was `crossed`.
        """
        plain, can_stick = self.modes.plain(new), (crossed & self.modes.slides).any()
        if not self.modes.slides.any():
            return plain, jnp.array(False)
        old_slope, new_slope = guard.slope, jnp.sum(guard.normal * place.velocity(new[None]))
        sticks = can_stick & (new_slope > jnp.maximum(old_slope, 0)) & ~self._is_backward
        mode = jnp.where(sticks, jnp.stack([old, new, 1.0 * crossed[0] - crossed[1]]), plain)
        is_gentle = jnp.abs(old_slope) < _TANGENT * jnp.abs(new_slope - old_slope)
        return mode, can_stick & self._is_backward & (is_gentle | (old_slope * new_slope < 0))

    def _transition(self, node: Node, current: _GuardState, due: Array) -> Node:
        """Cross the guard that is `due`; if none is, enter the first piece or the next one."""
        modes, before, is_first = self.modes, node.regime.mode, node.regime.is_first > 0
        is_event, on_second, passed = due.any(), modes.is_of_second(due), modes.folded(due)
        old = jnp.where(on_second, before[:2][-1], before[0])
        strikes = self._impacts_between(old, new := beyond(modes, old, passed)).any()
        node, guard, push = self._approach(node, current.guards.pick(due), strikes)

        wraps = ~is_event & ~is_first
        s, x = jnp.where(wraps, 0, node.s + push[0]), node.y[: self.start.size] + push[1:]
        behind = jnp.where(current.live, jnp.maximum(-current.guards.value, 0), 0)
        cause = Cause(
            surface=guard._replace(normal=guard.normal * ~strikes),
            slack=modes.of_side(behind, on_second) + passed.any(axis=0) * jnp.abs(guard.value),
            is_set=passed.any(axis=0) & (old == 0),
            struck=0 * old,
            begins=~is_event,
            is_first=is_first,
        )
        place, new, fired = self._outcomes(
            Place(self.start, node.piece + wraps, s, x), old, new, cause
        )
        new, rests = self._past_tangencies(place, old, new, cause)
        sticks = (modes.stuck(new[None]) & (old != 0)).any()
        crossed = passed & ~is_sliding(before) & ~fired.any() & ~sticks & ~rests
        mode, is_irreversible = self._mode_after_crossing(place, guard, old, new, crossed)
        is_irreversible |= self._is_backward & sticks

        impacts = fired[len(old) - modes.switches.surfaces :]
        event = Transition(node.piece, before, mode, jnp.argmax(due.ravel()), impacts, push)
        y = jnp.where(is_event, self.problem.jump(node.s, node.y, self.start, event), node.y)
        regime = self._recorded(node, current, due, mode, fired)
        is_endless = regime.chatter_count > _RUN_PER_SWITCH * modes.switches.count + _RUN_MARGIN
        slides = (is_sliding(before) | is_sliding(mode)) & ~fired.any()
        code = first_failure(
            (is_irreversible, Status.IRREVERSIBLE),
            (is_endless & slides, Status.DOUBLE_SLIDING),
            (is_endless, Status.CHATTER),
        )
        is_other = (regime.log.last > node.regime.log.last) & (node.regime.step > 0)
        step, steps = jnp.where(is_other, node.regime.step, node.step), node.steps * ~wraps
        return Node(
            place.piece, s, jnp.append(y, np.zeros(modes.watched)), step, steps, code, regime
        )

    def _recorded(
        self, node: Node, current: _GuardState, due: Array, mode: Mode, fired: Array
    ) -> EventState:
        """Return the regime, with its event log updated, after a transition to `mode`."""
        modes, regime, log = self.modes, node.regime, node.regime.log
        now, is_event = self.start.elapsed(node.piece, node.s), due.any()
        held = self._sliding_guard(regime.mode) & (modes.folded(due).any() | ~is_event)
        surface = current.guards.pick(held)
        held = jnp.where(modes.is_of_second(due), held[::-1], held)

        is_again = (due & (self._indices == regime.held)).any()
        sticks = is_sliding(mode) | (modes.stuck(mode) & ~modes.stuck(regime.mode)).any()
        begins_stuck = sticks & (now < _BRIEF)
        counts = (due & modes.is_logged).any() & ~(is_again & is_sliding(mode)) & ~begins_stuck
        changes, mark = mark_of_event(place := self._place(node), regime.mode, mode, fired)
        counts &= changes
        jumps = self.problem.has_tangents and velocity_jumps(place, regime.mode, mode)
        log = log._replace(
            last=jnp.where(counts, now, log.last),
            signature=log.signature + counts * (1 + mark),
            turn=jnp.where(counts, jnp.fmin(regime.turn, log.turn), log.turn),
            sticks=log.sticks + sticks,
            jumps=log.jumps + (counts & (fired.any() | sticks | jumps)),
        )
        since, (value, _, slope, noise, _) = now - regime.previous, current.guards.pick(due)
        is_idle = (since < _BRIEF) | (
            counts & (since * abs(slope) < _UNRESOLVED * (noise + abs(value)))
        )
        return regime._replace(
            mode=mode,
            trigger=jnp.array(-1.0),
            turn=jnp.array(np.inf),
            held=jnp.max(jnp.where(held, self._indices, -1)),
            drift=2 * jnp.abs(surface.value),
            previous=jnp.where(is_event, now, regime.previous),
            chatter_count=jnp.where(
                is_event, (regime.chatter_count + 1) * is_idle, regime.chatter_count
            ),
            fired=jnp.maximum(regime.fired, jnp.max(fired * (2 - abs(self._directions)))),
            step=jnp.where(counts, node.step, regime.step),
            is_first=jnp.zeros(()),
            log=log,
        )

    def _with_rest_noted(self, node: Node, current: _GuardState) -> Node:
        """Log whether the state rested on a kink during the event-free interval that ends here."""
        if not self.problem.has_tangents:
            return node
        regime, count = node.regime, self.modes.switches.count
        began = self.start.elapsed(node.piece, jnp.zeros(()))
        since = (regime.previous - began).clip(0) / self.start.span(node.piece)[1]
        rests = current.live[0, :count] & self.modes.switches.is_side & (regime.mode[0] == 0)
        rests &= ~(self.modes.stuck(regime.mode) & (regime.log.sticks > 0))
        rests &= ~is_sliding(regime.mode) & (node.s - since > _BRIEF) & (regime.is_first == 0)
        y, normals = node.y[: -self.modes.watched], current.guards.normal[0, :count]
        is_kinked = rests_on_a_kink(
            self.problem,
            self._place(node),
            y,
            regime.mode[0],
            jnp.where(rests[:, None], normals, 0),
            since,
        )
        log = regime.log._replace(kinked=jnp.maximum(regime.log.kinked, is_kinked))
        return node._replace(regime=regime._replace(log=log))

    def _with_guards_reset(self, node: Node, current: _GuardState) -> Node:
        """Reset the watched coordinates to their guards, with a margin against rounding."""
        value, _, slope, noise, _ = current.guards
        mode, log, noise = node.regime.mode, node.regime.log, noise + current.slack
        if self.modes.switches.holds.any():
            slack = drift(self._place(node), mode[0], self.tol)
            noise += (
                self._stuck_guards(mode) * jnp.hstack([slack, slack, 0, 0])[: self.modes.watched]
            )
        gaps = jnp.where(current.watched, jnp.maximum(value, 0) + noise, np.inf)
        nearest = jnp.where(current.watched[0], gaps[0], jnp.where(current.watched[1], -gaps[1], 0))
        nears = current.watched & self.modes.is_logged & (slope < 0)
        ahead = jnp.where(nears, -gaps / slope, np.inf).min() * self.start.span(node.piece)[1]
        # Beside a state that is stuck there may be one that slips, so it is never clear of events.
        ahead = jnp.where(self.modes.stuck(mode).any() | current.slack.any(), 0, ahead)
        is_logged = current.watched & self.modes.is_logged
        is_aside = is_logged.any(axis=0) & ~(is_logged & (value <= _UNRESOLVED * noise)).any(axis=0)
        sides = mark_of_piece(self._place(node), mode[0] * is_aside[: len(mode[0])])
        regime = node.regime._replace(
            offsets=gaps + jnp.stack([-nearest, nearest]),
            held=jnp.array(-1.0),
            log=log._replace(ahead=ahead, sides=sides),
        )
        has_no_derivative = (log.kinked > 0) & (not self.problem.is_one_sided)
        code = jnp.where(has_no_derivative, Status.NO_DERIVATIVE.value, node.code)
        return node._replace(
            y=jnp.append(node.y[: -len(nearest)], nearest), code=code, regime=regime
        )

    @property
    def _wraps_unchanged(self) -> bool:
        """Whether the next piece can go on in the same mode, with the same guards."""
        switches = self.modes.switches
        return bool(np.all(switches.on_state & switches.is_side & ~self.modes.slides))

    def resolve(self, node: Node, blur: Array | None = None) -> Node:
        """Apply all transitions at the instant of `node`, and return it ready for the next step.

        A `BLOW_UP` is cleared if the steps only shrank to nothing before a surface, as they do
        before the end of a Hertzian contact.

        Args:
            blur: An impact that lies this many periods ahead is due already. It is so only within
                the same piece, as the next one begins before that impact again.
        """

        def next_transition(state: tuple[Node, Array]) -> tuple[Node, Array]:
            node = state[0]
            ahead = None if blur is None else blur * (node.piece == piece)
            due = self._due(node, current := self._guard_state(node), ahead)
            node = self._with_rest_noted(node, current)
            if self._wraps_unchanged:
                wraps = (node.s >= 1) & ~due.any()
                s, steps = (jnp.where(wraps, 0, a) for a in (node.s, node.steps))
                node = node._replace(piece=node.piece + wraps, s=s, steps=steps)
            is_open = due.any() | (((node.s >= 1) | (node.regime.is_first > 0)) & (node.code == 0))
            node = lax.cond(
                is_open,
                lambda: self._transition(node, current, due),
                lambda: self._with_guards_reset(node, current),
            )
            met = jnp.where(node.piece == piece, node.regime.mode, node.regime.met)
            return node._replace(regime=node.regime._replace(met=met)), is_open & (node.code == 0)

        piece, regime = node.piece, node.regime._replace(fired=jnp.zeros(()), met=node.regime.mode)
        node = node._replace(regime=regime)
        may_go_on = (node.code == 0) | (node.code == Status.BLOW_UP.value)
        return while_loop(lambda state: state[1], next_transition, (node, may_go_on))[0]
