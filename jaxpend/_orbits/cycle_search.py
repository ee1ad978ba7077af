"""Find a limit cycle of an autonomous system, from the close returns of a trajectory.

The search goes in rounds. Each samples a window of the trajectory, takes its best close return as a
guess (`returns.py`), and runs Newton's method from that (`autonomous_newton.py`). A round backward
in time finds a cycle that repels.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.autonomous import Autonomous, with_any_period, with_period
from .._core.limits import MAX_UNKNOWNS
from .._core.settings import Settings
from .._core.status import Status, first_failure
from .._core.system import turns_in, wrap
from .._core.types import Flag, Integer, Nodes, Scalar, State
from .._integrate.control import choose
from .._jax.programs import program
from .._jax.tracing import is_eager, while_loop
from .._numerics.newton import MAX_ITERATIONS
from .autonomous_newton import Closed, as_orbit, blank, close, unknowns
from .conservation import conserved_by_equation
from .multipliers import product
from .node_shift import MIN_CLEARANCE
from .orbit import Orbit
from .problem import ShootingProblem, ends_of
from .returns import Return, Window, first_length, near_return, watch

# The indices of the rounds: forward from x, backward from x, further backward, and from `_ONWARD`
# on ever further forward. `_AGAIN` follows a first round that has found an unstable cycle: x may
# lie on a longer, stable one beside it, as after a period doubling.
_AHEAD, _BEHIND, _FURTHER_BACK, _ONWARD, _ROUNDS, _AGAIN = 0, 1, 2, 3, 14, -1
_LOOPS = np.array([5, 2, 2, 5, 8, 16, 32, *[48] * 7, 20])  # The loops that each window spans.
# The windows skipped before each round. At the end they double, to outlast a slow transient.
_SKIPS = np.array([*[0] * 7, *2.0 ** np.arange(7), 0])
_GIVEN_PERIODS = 1.5  # A window spans this many given periods, as the guess may be too short.
_BACK_DIVISOR = 4  # A backward window starts this much shorter, as its trajectory may blow up.
# Relative to the size of its loop, a return nearer than `_NEAR` is evidence of a cycle, and one
# beyond `_FAR` is not worth a Newton solve.
_NEAR, _FAR = 0.1, 0.35
_VERY_NEAR_DIVISOR = 10  # A return this much nearer than `_NEAR` is strong evidence.
# Single shooting amplifies errors by the multiplier, so above this one it gets this many segments.
_MAX_MULTIPLIER, _SEGMENTS = 1e5, 32
# A motion that has shrunk to this fraction of its largest range has reached an equilibrium.
_DECAYED = 1e-8


class _Search(NamedTuple):
    """The loop state of the search for a cycle.

    Attributes:
        round: The index of the next round, or `_ROUNDS` once the search is over.
        ahead, behind: The forward and the backward end of the trajectory so far.
        length: The duration of the last forward window.
        largest: The largest range of each coordinate in any forward window.
        code: Why the search has ended, or would if it did now.
        closed: The best result of Newton's method so far.
        is_kept: Whether `closed` is a cycle.
        shift: How far Newton's method has moved in the last round, relative to the cycle's size.
        wants_segments: Whether a cycle seems to repel too strongly for the segments at hand.
        shrinks: Whether the last quarter of the last window had at most half its range.
    """

    round: Integer
    ahead: State
    behind: State
    length: Scalar
    largest: State
    code: Array
    closed: Closed
    is_kept: Flag
    shift: Scalar
    wants_segments: Flag
    shrinks: Flag

    @property
    def is_back(self) -> Flag:
        return (self.round == _BEHIND) | (self.round == _FURTHER_BACK)


def _window_and_return(
    cycle: ShootingProblem, x: State, period: Scalar, state: _Search
) -> tuple[Window, Return]:
    """Sample the window of this round, and find its best close return.

    In the first round a given `period` serves as a guess even if the trajectory does not return.
    """
    k, system, is_back = state.round, cycle.system, state.is_back
    end = wrap(system, jnp.where(is_back, state.behind, state.ahead))
    length = jnp.where(
        period > 0, _GIVEN_PERIODS * period, state.length / jnp.where(is_back, _BACK_DIVISOR, 1)
    )
    loops, skip = jnp.where(period > 0, 0, jnp.asarray(_LOOPS)[k]), jnp.asarray(_SKIPS)[k]
    start, length = jnp.where(k <= _BEHIND, x, end), jnp.where(is_back, -length, length)
    window = watch(system, start, length, loops, cycle.settings, skip)
    found = near_return(system, window, period, may_wait=state.is_kept)
    # A distance just inside `_FAR` gets the guess a Newton solve, but is no evidence of a cycle.
    fallback = found._replace(period=period, distance=0.99 * _FAR, extent=window.extent)
    needs_fallback = jnp.logical_not(found.distance < _FAR) & (period > 0) & (k == _AHEAD)
    return window, choose(needs_fallback, fallback, found)


def _shift(guess: Return, closed: Closed) -> Array:
    """How far Newton's method has moved from its guess, relative to the size of the cycle."""
    root, setting = closed
    moved = wrap(setting.cycle.system, root.z[: len(guess.x)] - guess.x)
    return jnp.max(jnp.abs(moved) / setting.cycle.scale)


def _attracts(closed: Closed) -> Flag:
    """Whether no nontrivial multiplier of the cycle lies outside the unit circle."""
    monodromy = jnp.nan_to_num(product(closed[0].value.extra.transverse_blocks))
    return jnp.all(jnp.abs(jnp.linalg.eigvals(monodromy)) <= 1) if monodromy.size else True


def _round(cycle: ShootingProblem, x: State, period: Scalar, state: _Search) -> _Search:
    """One round of the search: sample a window, run Newton's method, and choose the next round."""
    k, is_back = state.round, state.is_back
    has_period, direction = (period > 0) & (k <= _ONWARD), jnp.where(is_back, -1.0, 1.0)
    window, guess = _window_and_return(cycle, x, jnp.where(has_period, period, jnp.nan), state)
    is_tried = (guess.distance < jnp.where(k == _AGAIN, state.shift, _FAR)) & (k != _BEHIND)
    problem = cycle._replace(winding=guess.winding, scale=guess.extent)
    segments = len(state.closed[0].value.extra.blocks)
    z = unknowns(problem, guess.x, jnp.where(is_tried, guess.period, jnp.nan), segments, direction)
    closed = close(problem, z, direction, state.closed)

    # Newton's method might find any cycle. It belongs to the trajectory if the return was close, or
    # if the solution has stayed near the guess.
    failure, shift, attracts = closed[0].code, _shift(guess, closed), _attracts(closed)
    belongs = (guess.distance < _NEAR / 2) | (shift <= 2 * _NEAR)
    is_cycle = (failure == 0) & (has_period | jnp.where(k == _AGAIN, shift < state.shift, belongs))
    # A saddle that the trajectory merely passes is an answer only if it never settles.
    is_found = is_cycle & (has_period | is_back | attracts)
    # Newton's method may move its node onto an event. The next round takes a clear one, if it can.
    is_found &= (closed[0].value.extra.clearance > MIN_CLEARANCE) | (k != _AHEAD)
    largest = jnp.fmax(state.largest, window.extent * ~is_back)
    has_decayed = (window.extent <= _DECAYED * largest + window.floor).all()
    is_diagnostic = (failure == Status.EQUILIBRIUM.value) | (failure == Status.SINGULAR.value)
    is_halted = jnp.any(jnp.array([failure, window.code]) == Status.INTERRUPTED.value)
    code = first_failure(
        (is_found, Status.SUCCESS),
        (is_halted, Status.INTERRUPTED),
        (is_back | (k == _AGAIN), state.code),
        (is_cycle & (k == _AHEAD), Status.SUCCESS),
        (window.code != 0, window.code),
        (has_decayed, Status.EQUILIBRIUM),
        (is_cycle | state.is_kept, Status.SUCCESS),
        (is_diagnostic & (guess.distance < _NEAR), failure),
        (True, Status.NO_CYCLE),
    )
    # A trajectory that dies out or fails in forward time may still come from a repelling cycle.
    # But a start that spirals inward indicates such a cycle only if it lies very near it.
    is_repelled = guess.distance < jnp.where(
        has_period, _FAR, _NEAR / jnp.where(state.shrinks, _VERY_NEAR_DIVISOR, 1)
    )
    following = jnp.where((k == _BEHIND) & ~is_repelled, _ONWARD, k + 1)
    following = jnp.select([k == _AGAIN, is_cycle & (k == _AHEAD)], [_ROUNDS, _AGAIN], following)
    last = jnp.where(has_decayed | (window.code != 0), jnp.nan, window.states[-1])
    ahead = jnp.where(is_back, state.ahead, last)
    is_over = (following >= _ONWARD) & jnp.isnan(ahead).any()
    is_new = is_found | ~state.is_kept & (is_tried | (k == _AHEAD))
    is_missed = is_back & is_tried & (guess.distance < _NEAR / _VERY_NEAR_DIVISOR) & (failure != 0)
    return _Search(
        round=jnp.where(is_found | is_halted | is_over, _ROUNDS, following),
        ahead=ahead,
        behind=window.states[-1],
        length=jnp.where(is_back, state.length, jnp.abs(window.length)),
        largest=largest,
        code=code,
        closed=choose(is_new, closed, state.closed),
        shrinks=(window.late <= window.extent / 2).all(),
        is_kept=state.is_kept | is_cycle,
        shift=shift,
        wants_segments=state.wants_segments | is_missed & (failure != Status.EQUILIBRIUM.value),
    )


@program("some", interprets=True)
def _search(
    cycle: ShootingProblem, x: State, period: Scalar, *, segments: int, room: int
) -> tuple[Orbit, Flag]:
    """Search from `x`: the cycle, and whether it needs more segments.

    Args:
        period: A guess, or NaN for none.
        room: The most Newton iterations in each solve.
    """
    fixed, x, period = lax.stop_gradient((cycle._replace(scale=x), x, period))
    like, no = blank(fixed, jnp.zeros(segments * len(x) + 1), room), jnp.array(False)
    zero, length = jnp.zeros((), int), first_length(fixed.system, x)
    end = while_loop(
        lambda state: state.round < _ROUNDS,
        functools.partial(_round, fixed, x, period),
        _Search(zero, x, x, length, jnp.zeros_like(x), zero, like, no, jnp.zeros(()), no, no),
    )
    root, setting = end.closed
    return as_orbit(cycle, root._replace(code=end.code), setting), end.wants_segments


@program("some", interprets=True)
def _from_nodes(cycle: ShootingProblem, nodes: Nodes, period: Scalar, *, room: int) -> Orbit:
    """The cycle that Newton's method finds from a guess for each node and for the period."""
    fixed, nodes, period = lax.stop_gradient((cycle, nodes, period))
    gained = ends_of(fixed._replace(system=with_period(fixed.system, period)), nodes)[-1] - nodes[0]
    turns = turns_in(fixed.system, gained)
    fixed = fixed._replace(winding=jnp.nan_to_num(turns).astype(int), scale=jnp.ptp(nodes, axis=0))
    z = jnp.append(nodes, period)
    return as_orbit(cycle, *close(fixed, z, 1.0, blank(fixed, z, room)))


def search_cycle(
    system: Autonomous,
    x: State | Nodes,
    period: Scalar,
    settings: Settings,
    room: int = MAX_ITERATIONS,
    segments: int | None = None,
) -> Orbit:
    """Search for an isolated cycle from the state `x`, or solve for it from the nodes `x`.

    Linear conserved quantities keep the values that they have at `x`.

    Args:
        period: A guess, or NaN for none.
        room: The most Newton iterations in each solve.
        segments: By default 1. Outside JAX's transformations a very unstable cycle then gets more.
    """
    cycle, anchor = free_problem(system, x.shape[-1], settings), x[0] if x.ndim == 2 else x
    solve = functools.partial(_isolated_cycle, x=x, period=period, room=room, segments=segments)
    orbit = solve(cycle) if is_eager() else None  # Most systems conserve nothing, so that is first.
    if orbit is not None and orbit.status in (Status.SUCCESS, Status.INTERRUPTED):
        return orbit
    conserved = conserved_by_equation(cycle, anchor)
    return (
        orbit if orbit is not None and not conserved else solve(cycle._replace(conserved=conserved))
    )


def _isolated_cycle(
    cycle: ShootingProblem, x: State | Nodes, period: Scalar, room: int, segments: int | None
) -> Orbit:
    if x.ndim == 2:
        return _from_nodes(cycle, x, period, room=room)
    orbit, wants_segments = _search(cycle, x, period, segments=segments or 1, room=room)
    if segments or not is_eager() or _SEGMENTS * len(x) > MAX_UNKNOWNS:
        return orbit
    if orbit.converged and np.abs(orbit.multipliers).max(initial=0) > _MAX_MULTIPLIER:
        x, period = np.asarray(orbit.x), np.asarray(orbit.period)
    elif orbit.converged or not (wants_segments and orbit.status != Status.SINGULAR):
        return orbit
    finer = _search(cycle, x, period, segments=_SEGMENTS, room=room)[0]
    return finer if finer.converged else orbit


def free_problem(system: Autonomous, d: int, settings: Settings) -> ShootingProblem:
    """The shooting problem of an autonomous system, with its period and winding still unknown."""
    return ShootingProblem(
        with_any_period(system), np.zeros(()), np.int64(1), np.zeros(d, np.int64), settings
    )
