"""Event location: cut each step at the first zero of a guard.

A guard is the distance of a switching function from the value at which its switch changes.
The switching functions are integrated beside the state, as further (watched) coordinates. So the
steps resolve them, and the dense output holds their polynomials, whose roots are the events. The
sign changes of the Bernstein coefficients bound the number of roots in a step, so none is missed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core.types import Coordinates, Flag, Jump, Scalar, Time, Vector
from .._jax.rounding import EPS
from .._jax.tracing import while_loop
from .._numerics.bernstein import control_points, crossing, horner, lowest, root, sign_changes
from .control import Controller, Node, choose
from .error import SHORTEST
from .generic import Wrapper
from .modes import Mode, Modes, is_sliding
from .problem import Problem, entry
from .start import Start
from .taylor import Taylor

# Chebyshev–Lobatto points on [0, 1] for degree 7. No interpolant of Diffrax's has a higher degree.
_NODES = np.sin(np.pi * np.arange(8) / 14) ** 2
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_SIGNS = np.array([[1.0], [-1.0]])  # A watched coordinate's sign in its lower and upper guard.
# The error of a Taylor polynomial and of a fitted one, relative to its change over the step.
_SERIES_ERROR, _FIT_ERROR = 4e-15, 1e-10
_AT_ZERO = 1e-14  # A guard below this fraction of its change over the step is mere rounding.
_CANCELLATION = 16  # In rounding errors, with a margin: the rest of a rate that sliding cancels.
_TOUCH = 1e-11  # Backward in time, a sliding surface is met once its guard g is below this · g''/2.
_MIN_TOUCH_STEP = 1e3 * _TOUCH  # A shorter step h skips that test, as g'' takes a division by h².
_SHORT = 1e-9  # Within a step this short, a guard that dips below zero only touches it.
_FULL_GROWTH = 3.9  # Just below the factor 4 by which `Controller` lets a step grow at most.


@dataclasses.dataclass(frozen=True)
class WithSwitchingFunctions(Problem):
    """The problem `base`, with the switching functions `Modes.arguments` as further coordinates.

    Its `mode` argument is a pair: the mode, and a flag for each of those functions that is in use.
    """

    base: Problem

    @property
    def has_tangents(self) -> bool:
        return self.base.has_tangents

    def initial(self, start: Start) -> Vector:
        return jnp.append(self.base.initial(start), np.zeros(start.modes.watched))

    def rate(self, s: Scalar, y: Vector, start: Start, piece: Array, mode: Any) -> Array:
        (mode, is_used), modes = mode, start.modes

        def arguments(s: Scalar, x: Vector) -> Array:
            return modes.arguments(start.clock(piece, s)[0], x, start.system, mode)

        rate = self.base.rate(s, y[: -modes.watched], start, piece, mode)
        slopes = jax.jvp(arguments, (s, y[: start.size]), (np.ones(()), rate[: start.size]))[1]
        # A single switching function is always in use. Unmasked, it shares the state's series.
        return jnp.append(rate, jnp.where(is_used, slopes, 0) if len(slopes) > 1 else slopes)

    def error_scales(self, sizes: Coordinates, is_new: Coordinates, start: Start) -> Coordinates:
        end = -start.modes.watched
        return jnp.append(self.base.error_scales(sizes[:end], is_new[:end], start), sizes[end:])


class Cut(NamedTuple):
    """The point at which a step ends early, at an event or at the output time.

    All fields are floats, because Diffrax passes them on as a part of the error estimate.

    Attributes:
        share: The fraction of the step that is kept.
        trigger: The index of the guard that reaches zero there, or −1.
        turn: The time |g' / g''| of that guard g, in units of the step.
        at_stop: Whether the step ends at the output time.
    """

    share: Array
    trigger: Array
    turn: Array
    at_stop: Array

    @classmethod
    def none(cls) -> "Cut":
        return cls(*jnp.array([1, -1, np.inf, 0]))

    def unless(self, condition: Array, other: "Cut") -> "Cut":
        return choose(condition, other, self)


class _Trial(NamedTuple):
    """An uncut step and its cut. It `is_unclear` if a guard may have several roots in it."""

    end: Vector
    error: Vector
    is_unclear: Array
    cut: Cut


def _lowest_point(polygon: Array, guard: Array) -> tuple[Array, Array]:
    """Return where the control polygon is lowest, and whether the guard is negative there."""
    end = jnp.argmin(polygon) / (len(polygon) - 1)
    return end, horner(guard, end) < 0


class EventLocator(Wrapper):
    """A solver that cuts each step at `stop`, or at the first event of the problem."""

    offsets: Array
    stop: Array
    modes: Modes = eqx.field(static=True)

    def init(self, terms: diffrax.AbstractTerm, *problem: PyTree) -> PyTree:
        return self.solver.init(terms, *problem)

    def _series(self, t0: Time, t1: Time, y0: Array, dense: dict) -> tuple[Array, float]:
        """Return the watched coordinates as polynomials on [0, 1], and their relative error."""
        first = -self.modes.watched
        if isinstance(self.solver, Taylor):
            return dense["coefficients"][:, first:], _SERIES_ERROR
        curve = self.interpolation_cls(t0=t0, t1=t1, **dense)
        changes = (jax.vmap(curve.evaluate)(t0 + _NODES * (t1 - t0)) - y0)[:, first:]
        series = jnp.sum(_FIT[1:, :, None] * changes, axis=1)
        return jnp.concatenate([y0[None, first:], series]), _FIT_ERROR

    def _gaps(self, series: Array) -> Array:
        return jnp.maximum(self.offsets + _SIGNS * series[0], 0)

    def _touch(self, series: Array, h: Array, start: Start) -> Array:
        """Return the margin subtracted from each guard at the end of the step.

        It is nonzero only backward in time, where touching a sliding surface must be an event.
        """
        slides = self.modes.tiled(self.modes.slides, False)
        if not slides.any():
            return jnp.zeros(self.offsets.shape)
        needs_margin = slides & (start.direction < 0) & (h > _MIN_TOUCH_STEP)
        return jnp.where(needs_margin, _TOUCH * jnp.abs(_SIGNS * series[2]) / h**2, 0)

    def _may_cross(self, series: Array, touch: Array) -> Array:
        changes = jnp.concatenate([jnp.zeros_like(series[:1]), series[1:]])
        dips = jnp.stack([lowest(changes), lowest(-changes)])
        return jnp.any(self._gaps(series) + dips < touch)

    def _first_root(self, series: Array, error_bound: float, touch: Array) -> tuple[Cut, Flag]:
        """Return the cut at the first root of any guard, and whether a guard may have several."""
        gaps, powers = self._gaps(series), np.arange(len(series))[:, None, None]
        changes = control_points(series * (powers[:, 0] > 0))
        size = jnp.abs(changes).max(axis=0)
        first = gaps + error_bound * size
        points = first + _SIGNS * changes[:, None] - touch * powers / powers[-1]
        # A guard that only falls from zero ends the step at once, except on a sliding surface,
        # where the saltation matrix needs a nonzero speed toward the surface.
        is_off = (gaps <= _AT_ZERO * size) & (points <= first + error_bound * size).all(axis=0)
        is_off &= ~self.modes.tiled(self.modes.slides, False)
        points = points.reshape(len(points), -1)
        counts = sign_changes(points)

        def locate(state: tuple) -> tuple:
            counts, cut, is_unclear = state
            side, index = jnp.divmod(k := jnp.argmax(counts), self.modes.watched)
            polygon = lax.dynamic_index_in_dim(points, k, 1, keepdims=False)
            guard = (1 - 2 * side) * lax.dynamic_index_in_dim(series, index, 1, keepdims=False)
            guard = jnp.where(powers[:, 0, 0] == 0, entry(first.ravel(), k), guard)
            guard -= (powers[:, 0, 0] == 1) * entry(touch.ravel(), k)
            # With at most two roots, exactly one lies before any point where the guard is negative.
            end, dips = lax.cond(
                counts.max() == 1, lambda *_: (1.0, True), _lowest_point, polygon, guard
            )
            is_clear = dips & (counts.max() <= 2)
            share = jnp.where(entry(is_off.ravel(), k), 0, root(guard, crossing(polygon), end))
            turn = jnp.abs(horner(guard, share, 1) / horner(guard, share, 2))
            is_first = (is_clear | (polygon[-1] < 0)) & (share <= cut.share)
            cut = cut.unless(is_first, Cut(share, k.astype(float), turn, cut.at_stop))
            return jnp.where(np.arange(len(counts)) == k, 0, counts), cut, is_unclear | ~is_clear

        return while_loop(lambda state: state[0].any(), locate, (counts, Cut.none(), False))[1:]

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Array,
        args: tuple[Start, Array, tuple[Mode, Array]],
        state: PyTree,
        made_jump: Jump,
    ) -> tuple:
        step: Callable = functools.partial(self.solver.step, terms, t0)
        y1, error, dense, new_state, result = step(t1, y0, args, state, made_jump)
        start, piece, (mode, is_used) = args
        h = jnp.subtract(t1, t0)
        if len(mode) > 1:  # Sliding holds a coordinate still by cancelling one side's rate.
            plain = self.modes.plain(mode[0])
            rate = terms.vf(t0, y0, (start, piece, (plain, is_used)))
            error = jnp.maximum(
                jnp.abs(error) - _CANCELLATION * EPS * h * is_sliding(mode) * jnp.abs(rate), 0
            )
        series, error_bound = self._series(t0, t1, y0, dense)
        touch = self._touch(series, h, start)

        def shortened() -> tuple[Array, Cut, Flag]:
            cut, is_unclear = self._first_root(series, error_bound, touch)
            stop = Cut.none()._replace(share=(self.stop - t0) / h, at_stop=jnp.ones(()))
            cut = cut.unless(stop.share <= cut.share, stop)
            if isinstance(self.solver, Taylor):
                y = horner(dense["coefficients"], cut.share)
            else:  # An interpolant is far less accurate than a step.
                end = t0 + cut.share * h
                y = jnp.where(end == t0, y0, step(end, y0, args, state, made_jump)[0])
            return jnp.where(cut.share == 1, y1, y), cut, is_unclear & (h > _SHORT)

        is_short = self._may_cross(series, touch) | (self.stop <= t1)
        y, cut, is_unclear = lax.cond(is_short, shortened, lambda: (y1, Cut.none(), False))
        return y, _Trial(y1, error, 1.0 * is_unclear, cut), dense, new_state, result


class EventController(Controller):
    """The step controller for an `EventLocator`, which ends the solve at an event.

    Its state also holds the cut, and the node at which the cut step began.
    """

    def _next(self, node: Node) -> Array:
        """Return the end of the longest step allowed: an event would spoil any even division."""
        return jnp.minimum(node.s + jnp.minimum(node.step, self.longest), 1)

    def init(self, *problem: object) -> tuple[Array, tuple]:
        first, state = super().init(*problem)
        return first, (state, Cut.none(), self.node)

    def adapt_step_size(  # type: ignore[override]
        self,
        s0: Array,
        s1: Array,
        y0: Vector,
        _: Vector,
        args: tuple,
        trial: _Trial,
        order: Scalar,
        state: tuple,
    ) -> tuple:
        before, h = state[0][0], s1 - s0
        accept, _, _, _, (node, _, last_speed), result = super().adapt_step_size(
            s0, s1, y0, trial.end, args, trial.error, order, state[0]
        )
        # A tiny step from an event to the end of the piece must not limit the later steps.
        step = jnp.where(
            node.step >= _FULL_GROWTH * h, jnp.maximum(node.step, before.step), node.step
        )
        step = jnp.where(accept & (trial.is_unclear > 0), h / 2, step)
        accept &= trial.is_unclear == 0
        cut = Cut.none().unless(accept, trial.cut)
        s = jnp.where(accept, jnp.where(cut.share == 1, s1, s0 + cut.share * h), s0)
        node = Node(node.piece, s, None, step, node.steps, node.code)
        # Steps that have shrunk to nothing may stand before a surface that they cannot reach.
        ends = (cut.trigger >= 0) | (cut.at_stop > 0) | (accept & (h < SHORTEST))
        result = diffrax.RESULTS.where(ends, diffrax.RESULTS.event_occurred, result)
        state = (node, None, last_speed), cut._replace(turn=cut.turn * h), before._replace(y=y0)
        return accept, s, self._next(node), False, state, result
